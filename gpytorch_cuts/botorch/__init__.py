"""The BoTorch surrogate. Importing this module imports botorch, which changes GPyTorch's global settings."""

try:
    import botorch as _botorch  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'gpytorch_cuts.botorch needs BoTorch. Install it with: pip install "botorch>=0.18.1"'
    ) from error

from . import _paths  # noqa: F401  # registers with BoTorch's dispatchers
from ._model import CutsSingleTaskGP

__all__ = ["CutsSingleTaskGP"]

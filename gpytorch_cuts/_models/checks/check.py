"""What every check takes, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..fitting.held_out import HeldOut
from ..regression import Regression


class FittedModel(NamedTuple):
    """One output of the default recipe after its fit, and what that has found out about the data."""

    regression: Regression
    tests: HeldOut
    #: One per grid point, less the mean, with estimates for those that are missing.
    values: Tensor


class Finding(NamedTuple):
    """Something that a user must know of a fitted model, and that its error bars cannot tell."""

    #: What was seen, and what to try. It becomes a `RuntimeWarning`.
    message: str
    #: The rows that seem wrong, by their numbers among those that were passed in.
    rows: tuple[int, ...] = ()


#: A check sets a fitted model against its data. It changes nothing and warns of nothing, so no fit depends on one.
Check = Callable[[FittedModel], list[Finding]]

"""Exact Gaussian processes on incomplete grids.

The subpackages `botorch`, `chemistry`, `io` and `plots` are not imported here.
"""

from ._data.data import IncompleteGridData
from ._design.design import AdaptiveDesign
from ._errors import ConvergenceWarning, FallbackWarning
from ._factors.factor import SolverInfo
from ._gpytorch.additive import CutsAdditiveKernel
from ._gpytorch.diagnosis import solver_info
from ._gpytorch.likelihood import CutsMarginalLogLikelihood
from ._gpytorch.model import CutsExactGP
from ._gpytorch.operators.cuts import CutsLinearOperator
from ._gpytorch.paper import paper_settings
from ._gpytorch.product import CutsProductKernel
from ._gpytorch.product_grad import CutsProductKernelGrad
from ._gpytorch.wrapper import CutsKernel
from ._grid.grid import IncompleteGrid
from ._kernels.envelope import EnvelopeKernel
from ._models.explanation.sensitivity import SobolIndices
from ._models.model import CutsGP
from ._models.optimiser.result import FitResult
from ._recognition.recognition import NotAGridError

__version__ = "0.3.0"

__all__ = [
    "AdaptiveDesign",
    "ConvergenceWarning",
    "CutsAdditiveKernel",
    "CutsExactGP",
    "CutsGP",
    "CutsKernel",
    "CutsLinearOperator",
    "CutsMarginalLogLikelihood",
    "CutsProductKernel",
    "CutsProductKernelGrad",
    "EnvelopeKernel",
    "FallbackWarning",
    "FitResult",
    "IncompleteGrid",
    "IncompleteGridData",
    "NotAGridError",
    "SobolIndices",
    "SolverInfo",
    "paper_settings",
    "solver_info",
]

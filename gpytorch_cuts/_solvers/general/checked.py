"""What the solvers of general grids share: missing points, and the check of each solve against the kernel."""

import warnings

import numpy as np
from torch import Tensor

from ..._contractions.general.matrix import GeneralMatrix
from ..._errors import ConvergenceWarning
from ..solver import Solver

#: A solve warns if its residual, relative to the right-hand side, is larger.
_ACCEPTABLE_RESIDUAL = 1e-6


class CheckedSolver(Solver):
    """Vectors keep a row for every grid point, which is zero where the point is missing."""

    matrix: GeneralMatrix

    def __init__(self, matrix: GeneralMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        self._observed = noise.isfinite()
        self._noise = noise.masked_fill(~self._observed, 0.0)[:, None]
        self._residual = float("nan")

    def _values(self, increments: Tensor) -> Tensor:
        return self.matrix.increment_map.apply(increments).mul_(self._observed[:, None])

    def _covariance_product(self, vectors: Tensor) -> Tensor:
        """C vectors, but for the rows of missing points."""
        return self.matrix.multiply(vectors).addcmul_(self._noise, vectors)

    def _residuals(self, values: Tensor, solution: Tensor) -> tuple[Tensor, float]:
        """values - C solution, and the largest norm of a column relative to its values."""
        residuals = (values - self._covariance_product(solution)).mul_(self._observed[:, None])
        sizes = residuals.norm(dim=0) / values.norm(dim=0).clamp_min(1e-300)
        return residuals, float(sizes.max()) if len(sizes) else 0.0

    def _report(self, residual: float) -> None:
        self._residual = residual
        if not residual <= _ACCEPTABLE_RESIDUAL:
            warnings.warn(
                f"A solve stopped at a relative residual of {residual:.1e}: a noise of "
                f"{self._noise[self._observed].min():.1e} is too small for this kernel in float64. Raise the noise.",
                ConvergenceWarning,
                stacklevel=3,
            )

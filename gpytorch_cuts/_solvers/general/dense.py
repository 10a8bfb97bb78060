"""Cholesky's method on the covariance of the observed points."""

from functools import cached_property

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.general.increments import writable_copy
from ..._contractions.general.matrix import GeneralMatrix
from ..._memory import require_memory
from ..solver import Solver, SolverInfo
from .observed import Observed, relative_size

#: Up to this many points, a likelihood and its gradient take under a second, which exactness is worth.
MOST_DENSE_POINTS = 2000
#: N x N matrices alive at once during a gradient.
_COPIES = 3
#: The residual is checked on this many columns. Cholesky's error is much the same for all.
_CHECKED_COLUMNS = 4


class DenseSolver(Solver):
    """Exact, in O(N^3) time and O(N^2) memory."""

    matrix: GeneralMatrix

    def __init__(self, matrix: GeneralMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> None:
        super().__init__(matrix, noise, method, mirror)
        require_memory(
            8.0 * _COPIES * len(noise) ** 2,
            f"The direct solver on a general grid of {len(noise):,} points",
            'Use solver="auto" or "iterative".',
        )
        self._observed = Observed(matrix, noise)
        covariance = self._both_sides(matrix.dense_increments(), transpose=False)
        # A missing point keeps its place, as an independent one of unit variance.
        missing = noise.isinf().nonzero()[:, 0]
        covariance.index_fill_(0, missing, 0.0).index_fill_(1, missing, 0.0)
        covariance.diagonal().add_(noise.index_fill(0, missing, 1.0))
        self._factor, failed = torch.linalg.cholesky_ex(covariance.T)
        if failed:
            raise NotPSDError(
                f"The covariance is singular in float64 at a noise of {noise.min():.3g}, or the base matrices are not "
                "positive semi-definite. Raise the noise."
            )

    def _both_sides(self, symmetric: Tensor, transpose: bool) -> Tensor:
        """L symmetric L', or with `transpose` L' symmetric L. The argument is overwritten."""
        apply_ = self.matrix.increment_map.apply_
        return apply_(apply_(symmetric, transpose).T.contiguous(), transpose)

    def solve(self, increments: Tensor) -> tuple[Tensor, Tensor]:
        values = self._observed.values(increments)
        whitened = torch.linalg.solve_triangular(self._factor, values, upper=False)
        solution = writable_copy(torch.linalg.solve_triangular(self._factor.T, whitened, upper=True))
        checked = values[:, :_CHECKED_COLUMNS]
        residuals = checked - self._observed.multiply(solution[:, :_CHECKED_COLUMNS])
        self._observed.report(relative_size(residuals, checked))
        return self.matrix.increment_map.apply_(solution, transpose=True), whitened.square().sum(0)

    @cached_property
    def logdet(self) -> float:
        return 2 * float(self._factor.diagonal().log().sum())

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        inverse = torch.cholesky_inverse(self._factor).T.contiguous()
        diagonal = inverse.diagonal().mul_(self._observed.mask[:, 0]).clone()
        by_base, by_variance = self.matrix.dense_gradient(self._both_sides(inverse, transpose=True))
        return by_base, by_variance, diagonal if with_diagonal else None

    def info(self) -> SolverInfo:
        detail = f"dense Cholesky factor of {self._observed.count:,} points of a general grid"
        return SolverInfo("direct", detail, 0.0, self._observed.residual)

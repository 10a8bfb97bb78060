"""Points off the grid, added exactly through a Schur complement."""

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.cross import column_blocks, column_gradient, increment_columns
from ..._contractions.product import increment_gradient, increment_matrices
from ..._contractions.sweeps import to_point_weights
from ..._memory import require_memory
from ..problem import Matrices, Weights
from .uneven import UnevenNoise


class Border:
    """The covariance of grid and extra points together."""

    def __init__(self, grid: UnevenNoise, matrices: Matrices, noise: Tensor) -> None:
        self._grid, self._layout, self._matrices = grid, grid.grid.layout, matrices
        length, count = self._layout.num_points, len(noise)
        require_memory(
            16.0 * length * count,
            f"Adding {count:,} off-grid points to a grid of {length:,}",
            "Keep fewer of the off-grid points.",
        )
        self._blocks = column_blocks(length, count)
        # One row per extra point: the grid weights that predict it.
        self._response = noise.new_empty(count, length)
        schur = matrices.extra + torch.diag(noise)
        for block in self._blocks:
            columns = increment_columns(self._layout, matrices.cross[block], matrices.variances)
            self._response[block] = grid.solve(columns)[0].T
            schur[block, : block.stop] -= columns.T @ self._response[: block.stop].T
        self._factor, failed = torch.linalg.cholesky_ex(schur)
        if failed:
            raise NotPSDError(
                "The covariance of the off-grid points is singular in float64 at this noise. Raise the noise."
            )
        self.logdet = 2 * float(self._factor.diagonal().log().sum())

    def solve(self, increments: Tensor, extra: Tensor) -> tuple[Weights, Tensor]:
        """The weights, and each column's y' C^-1 y."""
        weights, quadratic = self._grid.solve(increments)
        if not len(extra):
            return Weights(weights, extra), quadratic
        surprise = extra - self._response @ increments
        extra_weights = torch.cholesky_solve(surprise, self._factor)
        weights = weights.addmm_(self._response.T, extra_weights, alpha=-1)
        return Weights(weights, extra_weights), quadratic + (surprise * extra_weights).sum(0)

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Matrices, Tensor]:
        """What the extra points add to the gradient (for M_d in place of base), and to the grid's diag(C^-1)."""
        layout, (base, variances, cross, _) = self._layout, self._matrices
        inverse = torch.cholesky_inverse(self._factor)
        total = Matrices(torch.zeros_like(base), torch.zeros_like(variances), torch.zeros_like(cross), inverse)
        diagonal = base.new_zeros(layout.num_points)
        for block in self._blocks:
            left, right = self._response.T @ inverse[:, block], self._response[block].T
            by_matrix, by_variance = increment_gradient(layout, increment_matrices(base), variances, left, right)
            total.cross[block], through_cross = column_gradient(self._layout, cross[block], variances, -2 * left)
            total.base.add_(by_matrix)
            total.variances.add_(by_variance + through_cross)
            if with_diagonal:
                diagonal += (to_point_weights(layout, left) * to_point_weights(layout, right)).sum(1)
        return total, diagonal

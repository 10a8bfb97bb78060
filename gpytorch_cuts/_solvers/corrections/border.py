"""Points off the grid, added exactly through a Schur complement."""

from dataclasses import replace

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._contractions.cross import column_blocks
from ..._memory import require_memory
from ..problem import Matrices, Weights
from ..solver import Solver, SolverInfo


class Border:
    """The covariance of grid and extra points together. `covariance` is that of the extra points, noise included."""

    def __init__(self, grid: Solver, cross: Tensor, covariance: Tensor) -> None:
        self._grid = grid
        self._cross = cross
        length = grid.matrix.layout.num_points
        count = len(cross)
        require_memory(
            16.0 * length * count,
            f"Adding {count:,} off-grid points to a grid of {length:,}",
            "Keep fewer of the off-grid points.",
        )
        self._blocks = column_blocks(length, count)
        #: One column per extra point: the grid weights that predict it.
        self.response = cross.new_empty(length, count)
        schur = covariance.clone()
        for block in self._blocks:
            columns = grid.matrix.increment_columns(cross[block])
            self.response[:, block] = grid.solve(columns)[0]
            schur[block, : block.stop] -= columns.T @ self.response[:, : block.stop]
        self._factor, failed = torch.linalg.cholesky_ex(schur)
        if failed:
            raise NotPSDError(
                "The covariance of the off-grid points is singular in float64 at this noise. Raise the noise."
            )

    @property
    def logdet(self) -> float:
        return self._grid.logdet + 2 * float(self._factor.diagonal().log().sum())

    def info(self) -> SolverInfo:
        info, count = self._grid.info(), len(self._cross)
        return replace(info, detail=f"{info.detail}; {count:,} extra points bordered on") if count else info

    def solve(self, increments: Tensor, extra: Tensor) -> tuple[Weights, Tensor]:
        """The weights, and each column's y' C^-1 y."""
        weights, quadratic = self._grid.solve(increments)
        if not len(extra):
            return Weights(weights, extra), quadratic
        surprise = extra - self.response.T @ increments
        extra_weights = torch.cholesky_solve(surprise, self._factor)
        weights = weights.addmm_(self.response, extra_weights, alpha=-1)
        return Weights(weights, extra_weights), quadratic + (surprise * extra_weights).sum(0)

    def multipliers(self, covariances: Tensor) -> Tensor:
        """m x extra: the extra points' weights in predictions at m points, from their covariances given the grid."""
        return torch.cholesky_solve(covariances.T, self._factor).T

    def logdet_gradient(self, with_diagonal: bool) -> tuple[Matrices, Tensor | None]:
        """The gradient and, if asked for, the grid's diag(C^-1)."""
        matrix = self._grid.matrix
        inverse = torch.cholesky_inverse(self._factor)
        by_base, by_variance, diagonal = self._grid.logdet_gradient(with_diagonal)
        total = Matrices(by_base.clone(), by_variance.clone(), torch.zeros_like(self._cross), inverse)
        for block in self._blocks:
            left = self.response @ inverse[:, block]
            right = self.response[:, block]
            by_base, by_variance = matrix.increment_gradient(left, right)
            total.cross[block], through_cross = matrix.column_gradient(self._cross[block], -2 * left)
            total.base.add_(by_base)
            total.variances.add_(by_variance + through_cross)
            if diagonal is not None:
                diagonal = diagonal + (matrix.to_point_weights(left) * matrix.to_point_weights(right)).sum(1)
        return total, diagonal

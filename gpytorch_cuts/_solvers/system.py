"""Kernel plus noise for the rows of a data set: the one entry point to the solvers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._contractions.cross import column_blocks
from .._contractions.product import increment_gradient, increment_matrices
from .._contractions.sweeps import to_increments, to_point_weights
from .corrections.border import Border
from .corrections.uneven import UnevenNoise, choose_noise
from .elimination.solver import Elimination, require_solver_memory
from .elimination.variance import inverse_diagonal
from .problem import Matrices, Rows, Weights, base_gradient


@dataclass(frozen=True)
class SolverInfo:
    """Which solver a covariance uses, and how exact it is.

    Attributes:
        name: "direct" (exact), "iterative" (converged solves, estimated log-determinant), "gpytorch" (the
            library's own methods on the fast product) or "dense" (no grid structure).
        detail: the same in words, with sizes or the cause.
        logdet_error: the standard error of the log-determinant: 0 if it is exact, NaN if unknown.
        residual: the relative residual of the latest solve on the grid, NaN if unknown.
    """

    name: str
    detail: str
    logdet_error: float = float("nan")
    residual: float = float("nan")


class Solution(NamedTuple):
    weights: Weights
    values: Tensor  # C^-1 y, row by row
    quadratic: Tensor  # y' C^-1 y for each column


def factorise(rows: Rows, matrices: Matrices, noise: Tensor, method: str, keep: int = 1) -> "System":
    """The system for these values. The last `keep` are reused, so each is factorised once."""
    for system in rows.cache:
        if system.method == method and all(map(torch.equal, (*matrices, noise), (*system.matrices, system.noise))):
            return system
    del rows.cache[: max(0, len(rows.cache) - keep + 1)]
    system = System(rows, Matrices(*(part.detach().clone() for part in matrices)), noise.detach().clone(), method)
    rows.cache.append(system)
    return system


class System:
    """Repeats are averaged, missing and unevenly noisy points corrected for, and extra points bordered on."""

    def __init__(self, rows: Rows, matrices: Matrices, noise: Tensor, method: str) -> None:
        require_solver_memory(rows.layout)
        if not all(part.isfinite().all() for part in (matrices.variances, matrices.extra, noise)):
            raise NanError("The variances or the noise hold NaN or infinity. Check the hyperparameters.")
        if noise.min() <= 0 or matrices.variances.min() < 0:
            raise NotPSDError(
                f"A solve needs positive noise and no negative variance; got a noise of {noise.min():.3g} and a "
                f"variance of {matrices.variances.min():.3g}. Add a small noise, as in op.add_jitter(1e-8)."
            )
        # A copy without the cache, so that a dropped system is freed at once and not by the cycle collector.
        self.rows = rows.uncached()
        self.layout, self.matrices, self.noise, self.method = rows.layout, matrices, noise, method
        self._has_repeats = not rows.is_plain and int(rows.repeats.max()) > 1
        if self._has_repeats:
            self._grid_noise = 1 / rows.collect(1 / noise)[0]
        else:
            self._grid_noise = rows.collect(noise)[0]
            self._grid_noise = self._grid_noise.masked_fill(self._grid_noise == 0, torch.inf)
        # Each row's share in the average at its point.
        self._share = (rows.distribute(self._grid_noise, noise[rows.extra]) / noise)[:, None]
        self.grid = Elimination(
            rows.layout, rows.mirror, matrices.base, matrices.variances, choose_noise(self._grid_noise), method
        )
        self._uneven = UnevenNoise(self.grid, self._grid_noise)
        self._border = Border(self._uneven, matrices, noise[rows.extra])
        #: Whether `grid` is the whole story.
        self.is_clean = not len(self._uneven.positions) and not len(rows.extra) and rows.layout.family.level > 0

    @cached_property
    def logdet(self) -> float:
        logdet = self._uneven.logdet + self._border.logdet
        if self._has_repeats:
            averaged = torch.cat([self._grid_noise[self.rows.repeats > 0], self.noise[self.rows.extra]])
            logdet += float(self.noise.log().sum() - averaged.log().sum())
        return logdet

    def info(self) -> SolverInfo:
        grid, uneven = self.grid, self._uneven
        sizes, missing = grid.blocks.sizes, int(self._grid_noise.isinf().sum())
        parts = [
            f"{len(grid.tree.top.order):,} top points eliminated",
            f"interface of {sizes.sum():,} in {len(sizes):,} blocks, the largest ({sizes.max(initial=0):,}) "
            + ("iterated on" if grid.krylov else "factorised"),
        ]
        if len(uneven.positions):
            how = "factorised" if uneven.is_direct else "iterated on"
            parts.append(f"{missing:,} missing and {len(uneven.positions) - missing:,} unevenly noisy points {how}")
        if len(self.rows.extra):
            parts.append(f"{len(self.rows.extra):,} extra points bordered on")
        name = "direct" if uneven.is_direct and not grid.krylov else "iterative"
        return SolverInfo(name, "; ".join(parts), uneven.logdet_error, grid.residual)

    def solve_increments(self, increments: Tensor, extra: Tensor) -> Weights:
        """Solve for a right-hand side that is the same at repeated rows, given as increments and extra values."""
        return self._border.solve(increments, extra)[0]

    def solve(self, rhs: Tensor) -> Solution:
        if not rhs.isfinite().all():
            raise NanError(
                "The targets or right-hand side hold NaN or infinity. Drop those rows (the kernel treats absent rows "
                "as missing), or use CutsMarginalLogLikelihood, which does so."
            )
        parts = [self._solve(rhs[:, block]) for block in column_blocks(len(rhs), rhs.shape[1])]
        grid, extra, values, quadratic = (torch.cat(columns, -1) for columns in zip(*parts, strict=True))
        return Solution(Weights(grid, extra), values, quadratic)

    def _solve(self, rhs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        averages, extra = self.rows.collect(self._share * rhs)
        weights, quadratic = self._border.solve(to_increments(self.layout, averages), extra)
        values = self._share * self.rows.distribute(to_point_weights(self.layout, weights.grid), weights.extra)
        if self._has_repeats:
            scatter = rhs - self.rows.distribute(averages, extra)
            values += scatter / self.noise[:, None]
            quadratic = quadratic + (scatter.square() / self.noise[:, None]).sum(0)
        return *weights, values, quadratic

    def logdet_gradient(self, per_row: bool) -> tuple[Matrices, Tensor]:
        """The gradient with respect to the matrices and the noise.

        Without `per_row` the noise's gradient is right only along the noise itself, which suffices for one number.
        """
        layout, (base, variances, _, _) = self.layout, self.matrices
        total, diagonal = self._border.logdet_gradient(per_row)
        for left, right in self._uneven.corrections():
            by_matrix, by_variance = increment_gradient(layout, increment_matrices(base), variances, left, right)
            total.base.add_((by_matrix + by_matrix.mT) / 2)
            total.variances.add_(by_variance)
            if per_row:
                diagonal += (to_point_weights(layout, left) * to_point_weights(layout, right)).sum(1)
        by_base, by_variance = self.grid.logdet_gradient()
        total = total._replace(base=base_gradient(total.base) + by_base, variances=total.variances + by_variance)

        # Scaling kernel and noise together adds one log of the factor per row.
        along_noise = self.rows.count - total.variances @ variances - (total.extra * self.matrices.extra).sum()
        by_noise = torch.zeros_like(self.noise)
        if per_row:
            share = self._share[:, 0]
            averaged = self.rows.distribute(diagonal + inverse_diagonal(self.grid), total.extra.diagonal())
            by_noise = (1 - share) / self.noise + share.square() * averaged
        return total, by_noise + (along_noise - by_noise @ self.noise) / (self.rows.count * self.noise)

"""Kernel plus noise for the rows of a data set: the one entry point to the solvers."""

from functools import cached_property
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._arrays import all_finite
from .._contractions.autograd import plain_tensors
from .._contractions.choice import grid_matrix
from .._contractions.cross import column_blocks
from .._contractions.matrix import Kind
from .choice import border_of, choose_solver
from .problem import Matrices, Rows, Weights, weight_gradient
from .solver import SolverInfo


class Solution(NamedTuple):
    weights: Weights
    values: Tensor  # C^-1 y, row by row
    quadratic: Tensor  # y' C^-1 y for each column


@plain_tensors()
def factorise(rows: Rows, kind: Kind, matrices: Matrices, noise: Tensor, method: str, keep: int = 1) -> "System":
    """The system for these values. The last `keep` are reused, so each is factorised once."""

    def matches(system: System) -> bool:
        same_values = map(torch.equal, (*matrices, noise), (*system.matrices, system.noise))
        return (system.kind, system.method) == (kind, method) and all(same_values)

    # Other threads may change the list meanwhile, which at worst costs a second factorisation.
    if known := next(filter(matches, tuple(rows.cache)), None):
        return known
    del rows.cache[: max(0, len(rows.cache) - keep + 1)]
    system = System(rows, kind, Matrices(*(part.clone() for part in matrices)), noise.clone(), method)
    rows.cache.append(system)
    return system


class System:
    """Any solver on the rows of a data set: repeats are averaged, and extra points bordered on."""

    def __init__(self, rows: Rows, kind: Kind, matrices: Matrices, noise: Tensor, method: str) -> None:
        self._has_repeats = rows.has_repeats
        _check_values(matrices, noise, self._has_repeats)
        # A copy without the cache, so that a dropped system is freed at once and not by the cycle collector.
        self.rows = rows.uncached()
        self.layout = rows.layout
        self.kind = kind
        self.matrices = matrices
        self.noise = noise
        self.method = method
        # Each row's share in the average at its point.
        self._share = noise.new_ones(()).expand(len(noise), 1)
        if self._has_repeats:
            self._grid_noise = 1 / rows.collect(1 / noise)[0]
            self._share = (rows.distribute(self._grid_noise, noise[rows.extra]) / noise)[:, None]
        elif rows.is_plain or rows.order is not None:
            self._grid_noise = rows.collect(noise)[0]
        else:
            self._grid_noise = rows.collect(noise)[0].masked_fill(rows.repeats == 0, torch.inf)
        matrix = grid_matrix(kind, self.layout, matrices.base, matrices.variances)
        chosen = choose_solver(kind, matrix, self._grid_noise, method, rows.mirror)
        self.solver = chosen(matrix, self._grid_noise, method, rows.mirror)
        #: The kernel on the grid, in whose increments the weights are.
        self.matrix = self.solver.matrix
        self.border = border_of(self.solver, matrices.cross, matrices.extra + noise[rows.extra].diag())

    @cached_property
    @plain_tensors()
    def logdet(self) -> float:
        logdet = self.border.logdet
        if self._has_repeats:
            averaged = torch.cat([self._grid_noise[self.rows.repeats > 0], self.noise[self.rows.extra]])
            logdet += float(self.noise.log().sum() - averaged.log().sum())
        return logdet

    @plain_tensors()
    def info(self) -> SolverInfo:
        return self.border.info()

    @plain_tensors()
    def solve_increments(self, increments: Tensor, extra: Tensor) -> Weights:
        """Solve for a right-hand side that is the same at repeated rows, given as increments and extra values."""
        return self.border.solve(increments, extra)[0]

    @plain_tensors()
    def solve(self, rhs: Tensor) -> Solution:
        if not all_finite(rhs):
            raise NanError(
                "The targets or right-hand side hold NaN or infinity. Drop those rows (the kernel treats absent rows "
                "as missing), or use CutsMarginalLogLikelihood, which does so."
            )
        parts = [self._solve(rhs[:, block]) for block in column_blocks(len(rhs), rhs.shape[1])]
        grid, extra, values, quadratic = (
            torch.cat(columns, -1) if len(parts) > 1 else columns[0] for columns in zip(*parts, strict=True)
        )
        return Solution(Weights(grid, extra), values, quadratic)

    def _solve(self, rhs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        averages, extra = self.rows.collect(self._share * rhs)
        weights, quadratic = self.border.solve(self.matrix.to_increments(averages), extra)
        values = self._share * self.rows.distribute(self.matrix.to_point_weights(weights.grid), weights.extra)
        if self._has_repeats:
            scatter = rhs - self.rows.distribute(averages, extra)
            values += scatter / self.noise[:, None]
            quadratic = quadratic + (scatter.square() / self.noise[:, None]).sum(0)
        return *weights, values, quadratic

    def gradient(self, left: Weights, right: Weights) -> Matrices:
        """The gradient of sum(u * (K v)), for the solutions u and v that have these weights."""
        return weight_gradient(self.matrix, self.matrices.cross, left, right)

    @plain_tensors()
    def logdet_gradient(self, per_row: bool) -> tuple[Matrices, Tensor]:
        """The gradient with respect to the matrices and the noise. The rows of a noise-free grid get none.

        Without `per_row` the noise's gradient is right only along the noise itself, which suffices for one number.
        """
        total, diagonal = self.border.logdet_gradient(per_row and bool(self._grid_noise.min() > 0))
        if self.noise.min() == 0:
            on_grid = torch.zeros_like(self._grid_noise) if diagonal is None else diagonal
            return total, self.rows.distribute(on_grid, total.extra.diagonal())
        by_noise = torch.zeros_like(self.noise)
        if diagonal is not None:
            by_noise = self._on_rows(diagonal, total.extra.diagonal())
        # Scaling kernel and noise together adds one log of the factor per row.
        along_kernel = total.variances @ self.matrices.variances + (total.extra * self.matrices.extra).sum()
        unexplained = self.rows.count - along_kernel - by_noise @ self.noise
        return total, by_noise + unexplained / (self.rows.count * self.noise)

    @plain_tensors()
    def inverse_diagonal(self) -> Tensor:
        """diag(C^-1), for a positive noise. The noise's gradient is not it: at low noise its correction is rounding."""
        total, diagonal = self.border.logdet_gradient(True)
        assert diagonal is not None
        return self._on_rows(diagonal, total.extra.diagonal())

    def _on_rows(self, on_grid: Tensor, on_extra: Tensor) -> Tensor:
        """The inverse's diagonal for the rows, from that for their averages at each point."""
        share = self._share[:, 0]
        return (1 - share) / self.noise + share.square() * self.rows.distribute(on_grid, on_extra)


def _check_values(matrices: Matrices, noise: Tensor, has_repeats: bool) -> None:
    if not all(map(all_finite, (matrices.variances, matrices.extra, noise))):
        raise NanError("The variances or the noise hold NaN or infinity. Check the hyperparameters.")
    if noise.min() < 0 or matrices.variances.min() < 0:
        raise NotPSDError(
            f"A solve needs no negative noise and no negative variance; got a noise of {noise.min():.3g} and a "
            f"variance of {matrices.variances.min():.3g}."
        )
    if has_repeats and noise.min() == 0:
        raise NotPSDError("Repeated points need positive noise; got 0. Average them, or add a small noise.")

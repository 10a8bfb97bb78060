"""The exact posterior given a factorised training covariance."""

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces_of, linear, slices
from .._contractions.cross import column_blocks, increment_columns
from .._kernels.function import KernelFunction
from .._solvers.elimination.variance import Split, is_centred, split, variance_anywhere, variance_on_cuts
from .._solvers.problem import Weights
from .._solvers.system import System
from .kernel_sum import FEW_POINTS, KernelSum, sort_by_cut

#: Entries of solved kernel columns held at once for a large joint covariance.
_HELD_ENTRIES = 100_000_000
#: Each block's backward pass writes a gradient for all the points that it was sliced from, so those are kept few.
_SLICED_POINTS = 16_384


class GridPosterior:
    """One zero-mean posterior. Its results are differentiable with respect to the points alone."""

    def __init__(self, function: KernelFunction, system: System, residuals: Tensor, extra_x: Tensor) -> None:
        self.function, self.system = function, system
        self.mean = KernelSum(function, system.solve(residuals[:, None]).weights, extra_x)
        #: Whether `function` is the kernel that was trained on, and not a part of it.
        self.is_whole = True
        self._length = system.layout.num_points + len(extra_x)

    def mean_at(self, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self.mean.at_points(x)
        parts = [
            in_pieces_of(lambda rows, points: self.mean.at_points(points[rows]), self.mean.blocks(len(part)), part)
            for part in x.split(_SLICED_POINTS)
        ]
        return torch.cat(parts)

    def variance(self, x: Tensor) -> Tensor:
        if torch.is_grad_enabled() or not (self.system.is_clean and self.is_whole):
            return self.covariance(x[:, None], x[:, None])[:, 0, 0]
        function, solver = self.function, self.system.grid
        result = torch.full((len(x),), torch.nan, dtype=torch.float64)
        if len(x) >= FEW_POINTS and not solver.krylov:
            self._variance_on_cuts(x, result)
        rest = result.isnan().nonzero()[:, 0]
        for chunk in column_blocks(max(len(solver.interface), len(solver.variances), x.shape[1] * 16), len(rest)):
            points = x[rest[chunk]]
            result[rest[chunk]] = variance_anywhere(solver, function.cross(points), function.own(points, points))
        return result

    def _variance_on_cuts(self, x: Tensor, result: Tensor) -> None:
        function, solver, grid = self.function, self.system.grid, self.function.grid
        assert grid is not None
        for table, groups in sort_by_cut(grid, x, grid.cut_level):
            parts = split(solver, function.cross(table), function.own(table, table))
            for rows, modes, entries in groups if is_centred(solver, parts) else []:
                known = solver.layout.family.find(modes) >= 0
                chosen = Split(*(part[entries[known], modes[known]] for part in parts))
                result[rows[torch.from_numpy(known)]] = variance_on_cuts(solver, modes[known], chosen)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """B x q1 x q2, for B x q x D points. It takes one solve per point of `x2`."""
        size = max(x1.shape[1], x2.shape[1], 1)
        batches = column_blocks(self._length * size, len(x1), at_least=16 // size)
        return in_pieces_of(lambda rows, a, b: self._covariance(a[rows], b[rows], x1 is x2), batches, x1, x2)

    def _covariance(self, x1: Tensor, x2: Tensor, same: bool) -> Tensor:
        if len(x1) > 1 or len(column_blocks(self._length, max(x1.shape[1], x2.shape[1]), 16)) <= 1:
            right = self._columns(x2.flatten(0, 1))
            left = right if same else self._columns(x1.flatten(0, 1))
            solved = self._solve(right).T.unflatten(0, x2.shape[:2])
            return self.function.dense(x1, x2) - left.T.unflatten(0, x1.shape[:2]) @ solved.mT

        def explained(held: slice, left: Tensor, right: Tensor) -> Tensor:
            blocks = column_blocks(self._length, len(right[held]), 16)
            solved = in_pieces_of(lambda block, x: self._solve(self._columns(x[block])).T, blocks, right[held])
            blocks = column_blocks(self._length, len(left), 16)
            return in_pieces_of(lambda block, x, weights: self._columns(x[block]).T @ weights.T, blocks, left, solved)

        groups = slices(x2.shape[1], _HELD_ENTRIES // self._length)
        return self.function.dense(x1, x2) - in_pieces_of(explained, groups, x1[0], x2[0], dim=1)

    def _columns(self, x: Tensor) -> Tensor:
        """Covariances with the grid's increments and, below them, with the extra points."""
        function, extra_x = self.function, self.mean.extra_x
        columns = increment_columns(function.layout, function.cross(x), function.variances)
        return torch.cat([columns, function.dense(extra_x, x)]) if len(extra_x) else columns

    def _solve(self, columns: Tensor) -> Tensor:
        def solve(rhs: Tensor) -> Tensor:
            length = self.system.layout.num_points
            weights: Weights = self.system.solve_increments(rhs[:length], rhs[length:])
            return torch.cat(weights) if len(weights.extra) else weights.grid

        return linear(solve, solve, columns) if columns.numel() else columns

"""The exact posterior given a factorised training covariance."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import Map, in_pieces, linear, plain_tensors, slices
from .._contractions.cross import column_blocks
from .._contractions.matrix import GridMatrix
from .._kernels.function import KernelFunction
from .._solvers.problem import Weights
from .._solvers.solver import SolverInfo
from .._solvers.system import System
from .bounds import ROUNDINGS, kernel_rounding, rounding_of_sum, with_bounded_diagonal
from .kernel_sum import ColumnSum, kernel_sum_of

#: Entries of solved kernel columns held at once for a large joint covariance.
_HELD_ENTRIES = 100_000_000
#: Each block's backward pass writes a gradient for all the points that it was sliced from, so those are kept few.
_SLICED_POINTS = 16_384


class GridPosterior:
    """One zero-mean posterior, on any solver. Its results are differentiable with respect to the points alone."""

    @plain_tensors()
    def __init__(self, function: KernelFunction, system: System, residuals: Tensor, extra_x: Tensor) -> None:
        self.function = function
        #: The error in a value of the kernel. Finding it fills the function's caches, outside any caller's grad mode.
        self.rounding = kernel_rounding(function)
        self.system = system
        self.extra_x = extra_x.clone()
        self.mean = self.kernel_sum(system.solve(residuals[:, None]).weights)
        #: Whether `function` is the kernel that was trained on, and not a part of it.
        self.is_whole = True
        self._length = system.layout.num_points + len(extra_x)

    @property
    def matrix(self) -> GridMatrix:
        """The matrix of `function`, in the increments that `system` works in."""
        return self.mean.matrix

    def info(self) -> SolverInfo:
        return self.system.info()

    def kernel_sum(self, weights: Weights) -> ColumnSum:
        """The functions that have the weights of a solve with `system`."""
        return kernel_sum_of(self.function, weights, self.extra_x)

    def mean_at(self, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self.mean.at_points(x)
        parts = [
            in_pieces(lambda rows, points: self.mean.at_points(points[rows]), self.mean.blocks(len(part)), 0, [part])
            for part in x.split(_SLICED_POINTS)
        ]
        return torch.cat(parts)

    def variance(self, x: Tensor) -> Tensor:
        points = x[:, None]
        return self.covariance(points, points)[:, 0, 0]

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """B x q1 x q2, for B x q x D points. It takes one solve per distinct point of `x2`."""
        size = max(x1.shape[1], x2.shape[1], 1)
        batches = column_blocks(self._length * size, len(x1), at_least=16 // size)
        return in_pieces(lambda rows, a, b: self._covariance(a[rows], b[rows], x1 is x2), batches, 0, [x1, x2])

    def _covariance(self, x1: Tensor, x2: Tensor, same: bool) -> Tensor:
        if len(x1) > 1 or len(column_blocks(self._length, max(x1.shape[1], x2.shape[1]), 16)) <= 1:
            return self._joint(x1) if same else self._between(x1, x2)

        def explained(held: slice, left: Tensor, right: Tensor) -> Tensor:
            blocks = column_blocks(self._length, len(right[held]), 16)
            solved = in_pieces(lambda block, x: self._solve(self._columns(x[block])).T, blocks, 0, [right[held]])
            blocks = column_blocks(self._length, len(left), 16)
            return in_pieces(lambda block, x, weights: self._columns(x[block]).T @ weights.T, blocks, 0, [left, solved])

        groups = slices(x2.shape[1], _HELD_ENTRIES // self._length)
        return self._reduced(self.function.dense(x1, x2), in_pieces(explained, groups, 1, [x1[0], x2[0]]), same)

    def _reduced(self, prior: Tensor, explained: Tensor, same: bool) -> Tensor:
        """The posterior covariance. With `same`, its diagonal holds variances."""
        if not same:
            return prior - explained
        return with_bounded_diagonal(prior - explained, prior, rounding_of_sum(self._length), ROUNDINGS * self.rounding)

    def _between(self, x1: Tensor, x2: Tensor, same: bool = False) -> Tensor:
        left = self._columns(x1.flatten(0, 1)).T.unflatten(0, x1.shape[:2])
        solved = self._solve(self._columns(x2.flatten(0, 1))).T.unflatten(0, x2.shape[:2])
        return self._reduced(self.function.dense(x1, x2), left @ solved.mT, same)

    def _joint(self, x: Tensor) -> Tensor:
        """The sets of a batch often share points, as they do BoTorch's baseline, and each is solved for once."""
        points = x.flatten(0, 1)
        _, firsts, places = np.unique(points.detach().numpy(), return_index=True, return_inverse=True, axis=0)
        places = places.reshape(x.shape[:2])
        if len(firsts) ** 2 < places.size * x.shape[1] and not (torch.is_grad_enabled() and x.requires_grad):
            distinct = points[None, firsts]
            return self._between(distinct, distinct, same=True)[0, places[:, :, None], places[:, None]]
        columns = self._columns(points)
        solved = self._solve(columns.detach()[:, firsts]).T[places]
        return self._reduced(self.function.dense(x, x), _Explained.apply(self._solve, solved, columns), same=True)

    def _columns(self, x: Tensor) -> Tensor:
        """Covariances with the grid's increments and, below them, with the extra points."""
        function, extra_x = self.function, self.extra_x
        columns = self.matrix.increment_columns(function.cross(x))
        return torch.cat([columns, function.dense(extra_x, x)]) if len(extra_x) else columns

    def _solve(self, columns: Tensor) -> Tensor:
        def solve(rhs: Tensor) -> Tensor:
            length = self.system.layout.num_points
            weights: Weights = self.system.solve_increments(rhs[:length], rhs[length:])
            return torch.cat(weights) if len(weights.extra) else weights.grid

        return linear(solve, solve, columns) if columns.numel() else columns


class _Explained(torch.autograd.Function):
    """columns' solve(columns) within each of B sets of q columns. Its first derivative takes no further solve."""

    @staticmethod
    def forward(ctx: Any, solve: Map, solved: Tensor, columns: Tensor) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(solved, columns)
        return columns.T.unflatten(0, solved.shape[:2]) @ solved.mT

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[None, None, Tensor]:
        solved, columns = ctx.saved_tensors
        if torch.is_grad_enabled():
            solved = ctx.solve(columns).T.unflatten(0, solved.shape[:2])
        return None, None, ((adjoints[0] + adjoints[0].mT) @ solved).flatten(0, 1).T

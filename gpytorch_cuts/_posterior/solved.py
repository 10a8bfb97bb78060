"""A posterior's covariance as the prior's, less what one solve per point explains."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import Map, in_pieces, linear, slices
from .._contractions.cross import column_blocks
from .._kernels.function import KernelFunction

#: Entries of solved kernel columns held at once for a large joint covariance.
_HELD_ENTRIES = 100_000_000


class SolvedPosterior(ABC):
    """Its results are differentiable with respect to the points alone."""

    function: KernelFunction
    #: Of a column.
    _length: int

    @abstractmethod
    def mean_at(self, x: Tensor) -> Tensor:
        """m x 1."""

    @abstractmethod
    def _columns(self, x: Tensor) -> Tensor:
        """The covariances of m points with the data, in the form that `_solved` takes."""

    @abstractmethod
    def _solved(self, columns: Tensor) -> Tensor:
        """The inverse of the data's covariance, times columns."""

    @abstractmethod
    def _reduced(self, prior: Tensor, explained: Tensor, same: bool) -> Tensor:
        """The posterior covariance. With `same`, its diagonal holds variances."""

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

    def _solve(self, columns: Tensor) -> Tensor:
        return linear(self._solved, self._solved, columns) if columns.numel() else columns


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

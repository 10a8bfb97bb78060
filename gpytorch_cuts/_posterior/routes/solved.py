"""A posterior's covariance as the prior's, less what one solve per point explains."""

from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..._contractions.autograd import Map, in_pieces, linear, plain_tensors, slices
from ..._contractions.cross import column_blocks
from ..._factors.bordered import Bordered
from ..._factors.factor import Factor
from ..._factors.masked import Masked
from ..._factors.system import System
from ..bounds import Bounds
from ..columns import Columns

#: Entries of solved kernel columns held at once for a large joint covariance.
_HELD_ENTRIES = 100_000_000


def unwrapped(factor: Factor) -> tuple[Any, Masked | None, Bordered | None]:
    """The factor of the grid at its core, and whichever wrappers it has."""
    bordered = factor if isinstance(factor, Bordered) else None
    factor = factor if bordered is None else bordered.inner
    masked = factor if isinstance(factor, Masked) else None
    return factor if masked is None else masked.inner, masked, bordered


class Route:
    """This one works for any factor. A subclass knows the factor's `core`, and needs fewer solves or none.

    Points come as B sets of q each, B x q x D. Results are differentiable with respect to them.
    """

    def __init__(self, columns: Columns, factor: Factor, bounds: Bounds) -> None:
        self.columns: Any = columns
        self.function = columns.function
        self.bounds = bounds
        self.core, self.masked, self.bordered = unwrapped(factor)
        self._factor = factor
        self._length = factor.operator.size

    def quick_variances(self, x: Tensor) -> Tensor | None:
        """The posterior variances at m x D points, if there is a closed form. It gives NaN where it does not serve."""
        return None

    def deviations(self, system: System, x: Tensor, count: int, generator: Generator | None) -> Tensor | None:
        """m x count exact draws less their mean, if there is a closed form that is quick at these points."""
        return None

    def batches(self, x1: Tensor, x2: Tensor) -> list[slice]:
        """The sets that `prior_and_explained` takes together."""
        size = max(x1.shape[1], x2.shape[1], 1)
        return column_blocks(self._length * size, len(x1), at_least=16 // size)

    def parallel_work(self, x1: Tensor, x2: Tensor) -> float:
        """If the `batches` may run side by side. A solve has threads of its own, and takes too much memory."""
        return 0.0

    def prior_and_explained(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        """B x q1 x q2 each: the prior covariance, and what the data takes off it, by a solve for each point of `x2`."""
        if len(x1) > 1 or len(column_blocks(self._length, max(x1.shape[1], x2.shape[1]), 16)) <= 1:
            return self._joint(x1) if x1 is x2 else self._between(x1, x2)

        def explained(held: slice, left: Tensor, right: Tensor) -> Tensor:
            blocks = column_blocks(self._length, len(right[held]), 16)
            solved = in_pieces(lambda block, x: self._solve(self.columns.at(x[block])).T, blocks, 0, [right[held]])
            blocks = column_blocks(self._length, len(left), 16)
            return in_pieces(
                lambda block, x, weights: self.columns.at(x[block]).T @ weights.T, blocks, 0, [left, solved]
            )

        groups = slices(x2.shape[1], _HELD_ENTRIES // self._length)
        return self.function.dense(x1, x2), in_pieces(explained, groups, 1, [x1[0], x2[0]])[None]

    def _between(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        left = self.columns.at(x1.flatten(0, 1)).T.unflatten(0, x1.shape[:2])
        solved = self._solve(self.columns.at(x2.flatten(0, 1))).T.unflatten(0, x2.shape[:2])
        return self.function.dense(x1, x2), left @ solved.mT

    def _joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The sets of a batch often share points, as they do BoTorch's baseline, and each is solved for once."""
        points = x.flatten(0, 1)
        _, firsts, places = np.unique(points.detach().numpy(), return_index=True, return_inverse=True, axis=0)
        places = places.reshape(x.shape[:2])
        if len(firsts) ** 2 < places.size * x.shape[1] and not (torch.is_grad_enabled() and x.requires_grad):
            distinct = points[None, firsts]
            prior, explained = self._between(distinct, distinct)
            pairs = 0, places[:, :, None], places[:, None]
            return prior[pairs], explained[pairs]
        columns = self.columns.at(points)
        solved = self._solve(columns.detach()[:, firsts]).T[places]
        return self.function.dense(x, x), _Explained.apply(self._solve, solved, columns)

    def _solve(self, columns: Tensor) -> Tensor:
        return linear(self._solved, self._solved, columns) if columns.numel() else columns

    @plain_tensors()
    def _solved(self, columns: Tensor) -> Tensor:
        return self._factor.solve(columns).weights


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

"""Covariances given values without noise, none of which takes a solve."""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors, slices
from ..._factors.newton import PAIR_ENTRIES, Explained, NewtonFactor
from ..on_cuts import FEW_POINTS, sort_by_known_cut
from .solved import Route


class NewtonRoute(Route):
    """What the grid explains has a closed form. The extra rows then explain a part of what it leaves open."""

    core: NewtonFactor

    @cached_property
    @plain_tensors()
    def _functions(self) -> Callable[[Tensor], Tensor]:
        return self.function.cross_for(self.core.operator)

    @cached_property
    def _explained(self) -> Explained:
        return Explained(self.core, self.function.variances)

    @cached_property
    def _explained_of_whole(self) -> Explained:
        return self._explained if self.columns.is_whole else Explained(self.core, self.core.operator.variances)

    def batches(self, x1: Tensor, x2: Tensor) -> list[slice]:
        per_set = x1.shape[1] * (x2.shape[1] + len(self.columns.extra_x)) * x1.shape[2] * self.function.layout.width
        return slices(len(x1), max(PAIR_ENTRIES // max(per_set, 1), 1))

    def parallel_work(self, x1: Tensor, x2: Tensor) -> float:
        return float(x1.numel() * x2.shape[1] * self.function.layout.width) if self.core.gaps is None else 0.0

    def prior_and_explained(self, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
        left = self._cross(x1)
        right = left if x1 is x2 else self._cross(x2)
        explained = self._explained.between(left, right)
        if self.bordered is not None:
            loadings = self._loadings(x1, left)
            explained = explained + loadings @ (loadings if x1 is x2 else self._loadings(x2, right)).mT
        return self._prior(x1, x2), explained

    def _cross(self, x: Tensor) -> Tensor:
        return self._functions(x.flatten(0, 1)).unflatten(0, x.shape[:2])

    def _prior(self, x1: Tensor, x2: Tensor) -> Tensor:
        if not x1.shape[1] == x2.shape[1] == 1:
            return self.function.dense(x1, x2)
        points = x1[:, 0]
        return self.function.paired(points, points if x1 is x2 else x2[:, 0])[:, None, None]

    def _loadings(self, x: Tensor, cross: Tensor) -> Tensor:
        """B x q x E: the whitened covariances with the extra rows, given the grid."""
        assert self.bordered is not None
        sides = cross.flatten(0, 1)[None], self.bordered.operator.cross[None]
        explained = self._explained.between(*sides, self._explained_of_whole)[0]
        left_open = self.function.dense(x.flatten(0, 1), self.columns.extra_x) - explained
        return self.bordered.extra_factor.whiten(left_open.T).T.unflatten(0, x.shape[:2])

    def quick_variances(self, x: Tensor) -> Tensor | None:
        """A point on a cut needs only the terms under it."""
        function = self.function
        is_plain = function.splits_by_cut and self.core.gaps is None and self.bordered is None
        if not is_plain or x.requires_grad or len(x) < FEW_POINTS:
            return None
        assert function.grid is not None
        variances = torch.full((len(x),), torch.nan, dtype=torch.float64)
        for table, groups in sort_by_known_cut(function.grid, x):
            known = self._functions(table).square().sum(2)
            factors = torch.stack([function.own(table, table), known], 2)
            for rows, modes, entries in groups:
                own, sums = factors[entries, modes], factors.new_zeros(len(rows), 2)
                for face in map(np.flatnonzero, itertools.product([False, True], repeat=modes.shape[1])):
                    sums += function.variances[function.layout.family.find(modes[:, face]), None] * own[:, face].prod(1)
                variances[rows] = self.bounds.variances(*sums.T)
        return variances

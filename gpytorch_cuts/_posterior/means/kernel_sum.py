"""A weighted sum of kernel columns at new points, by the cheapest route that each point allows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import in_pieces, plain_tensors, slices
from ..._contractions.cross import BLOCK_ENTRIES, column_blocks
from ..._contractions.expansion import Expansion
from ..._contractions.product import subset_sums
from ..._grid.grid import IncompleteGrid
from ..._grid.sparse_layout import AnyLayout
from ..._kernels.function import KernelFunction
from ..._operators.cut import CutOperator
from ..._operators.general import GeneralSumOperator
from ..._operators.operator import GridOperator
from ..on_cuts import FEW_POINTS, kernel_by_cut, sort_by_cut
from .series import CHUNK, SeriesMean

#: Points that share one pass over many columns of weights: enough to hide the time of reading those.
_POINTS_PER_PASS = 256
#: Each block's backward pass writes a gradient for all the points that it was sliced from, so those are kept few.
_SLICED_POINTS = 16_384


class ColumnSum:
    """The functions sum(weights * k(., training point)), for N x k weights on the coefficients and E x k extra ones."""

    def __init__(
        self, function: KernelFunction, operator: GridOperator, weights: Tensor, extra_x: Tensor, extra_weights: Tensor
    ) -> None:
        self.function = function
        self.operator = operator
        self.weights = weights
        self.extra_x = extra_x
        self.extra_weights = extra_weights

    @cached_property
    @plain_tensors()
    def as_series(self) -> SeriesMean:
        """The first function of an additive kernel. If that is anchored, the terms are the n-mode increments."""
        operator = self.operator
        assert isinstance(operator, GeneralSumOperator)
        return self._series_mean(*operator.series(self.weights[:, 0]), operator.series_basis)

    def _series_mean(self, layout: AnyLayout, coefficients: Tensor, of_cross: Callable[[Tensor], Tensor]) -> SeriesMean:
        function, extra_weights = self.function, self.extra_weights[:, 0]
        return SeriesMean(
            function, layout, coefficients, lambda x: of_cross(function.cross(x)), self.extra_x, extra_weights
        )

    @property
    def _is_series(self) -> bool:
        """Whether this is one fixed sum of terms that each depend on their own modes alone."""
        is_fixed = not (self.weights.requires_grad or self.function.variances.requires_grad)
        return is_fixed and self.weights.shape[1] == 1 and not self.function.is_product

    def at_points(self, x: Tensor) -> Tensor:
        """m x k. Differentiable."""
        return self._anywhere(x) + self._from_extra(x)

    def in_blocks(self, x: Tensor) -> Tensor:
        """The same, with a graph of bounded size for any number of points."""
        parts = [
            in_pieces(lambda rows, points: self.at_points(points[rows]), self.blocks(len(part)), 0, [part])
            for part in x.split(_SLICED_POINTS)
        ]
        return torch.cat(parts)

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        """len(target) x k, for a grid with the same reference."""
        return in_pieces(lambda rows: self.at_points(target.points(rows.start, rows.stop)), slices(len(target), CHUNK))

    def blocks(self, count: int) -> list[slice]:
        """Slices of `count` arbitrary points that are evaluated together."""
        return column_blocks(self.operator.layout.num_points, count)

    def _anywhere(self, x: Tensor) -> Tensor:
        if self._is_series:
            return self.as_series.series_at(x)[:, None]
        chunks = column_blocks(self.operator.layout.num_modes * self.operator.layout.width, len(x))
        return in_pieces(lambda rows: self._from_grid(self.function.cross(x[rows])), chunks)

    def _from_grid(self, cross: Tensor) -> Tensor:
        pieces = self.blocks(len(cross))
        return in_pieces(lambda block: self.operator.cross_product(cross[block], self.weights), pieces)

    def _from_extra(self, x: Tensor) -> Tensor:
        if not len(self.extra_x):
            return x.new_zeros(len(x), self.weights.shape[1])
        return self.function.dense(x, self.extra_x, self.extra_weights)


class KernelSum(ColumnSum):
    """The same on a cut grid, where points on cuts have a quicker route."""

    operator: CutOperator

    def expansion(self, anchor: Tensor, column: int = 0) -> Expansion:
        """The grid's share, split by cut about `anchor`."""
        function = self.function
        return Expansion(self.operator.layout, function.variances.detach(), self.weights[:, column], anchor.detach())

    @cached_property
    @plain_tensors()
    def increments(self) -> list[Expansion]:
        return [self.expansion(self.operator.term_base[:, 0], column) for column in range(self.weights.shape[1])]

    @cached_property
    @plain_tensors()
    def as_series(self) -> SeriesMean:
        expansion = self.increments[0]
        return self._series_mean(*expansion.series(), expansion.series_basis)

    def _from_extra(self, x: Tensor) -> Tensor:
        if not len(self.extra_x):
            return super()._from_extra(x)
        return kernel_by_cut(self.function, self.operator, x, self.extra_x, self.extra_weights)

    def at_points(self, x: Tensor) -> Tensor:
        """m x k. Differentiable, but quicker for points on cuts when gradients are off."""
        function, grid = self.function, self.function.grid
        assert grid is not None
        if torch.is_grad_enabled() or len(x) < FEW_POINTS * self.weights.shape[1]:
            return super().at_points(x)
        result = self._from_extra(x)
        done = torch.zeros(len(x), dtype=torch.bool)
        for table, groups in sort_by_cut(grid, x, grid.cut_level + 2):
            for column, expansion in enumerate(self.increments if groups else []):
                backgrounds, cross = self.operator.split_background(function.cross(table))
                deviations = expansion.deviations(cross)
                for rows, modes, entries in groups:
                    at_rows = deviations[entries, modes], backgrounds[entries, modes]
                    result[rows, column] += expansion.at_rows(modes, *at_rows)
                    done[rows] = True
        if not done.all():
            result[~done] += self._anywhere(x[~done])
        return result

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        """len(target) x k, for a grid with the same reference: one rectangular product."""
        if self.function.is_product or not target.layout.is_cut_grid:
            return super().on_grid(target)
        cross = self.function.cross(target.slots.T)
        increments = [part.on_grid(target.layout, part.deviations(cross).transpose(0, 1)) for part in self.increments]
        result = subset_sums(target.layout, torch.stack(increments, 1))
        for chunk in slices(len(target) if len(self.extra_x) else 0, CHUNK):
            result[chunk] += self._from_extra(target.points(chunk.start, chunk.stop))
        return result

    def blocks(self, count: int) -> list[slice]:
        """Slices of `count` arbitrary points that are evaluated together."""
        layout = self.function.layout
        if self._is_series:
            return column_blocks(layout.num_modes * layout.width, count)
        if self.weights.shape[1] == 1:
            # The first contraction takes off one axis of every cut.
            return column_blocks(layout.num_points // max(layout.width - 1, 1), count)
        if torch.is_grad_enabled():
            return super().blocks(count)
        largest_cut = int(np.diff(layout.offsets).max())
        return slices(count, min(_POINTS_PER_PASS, BLOCK_ENTRIES // max(len(layout.family), largest_cut)))

"""A posterior mean in the Newton basis of an anchored or a product kernel, on any downward-closed grid."""

from functools import cached_property

import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors, slices
from ..._contractions.expansion import Expansion
from ..._contractions.lines import sweep
from ..._contractions.product import subset_sums
from ..._grid.grid import IncompleteGrid
from ..._kernels.function import KernelFunction
from ..._operators.newton import NewtonOperator
from ..._operators.newton_basis import differences
from ..on_cuts import sort_by_cut
from .series import CHUNK, SeriesMean

#: Below this many terms in all, the whole series is quicker than sorting the points by cut.
_LEAST_SORTED = 1e9


class NewtonMean(SeriesMean):
    """It has one coefficient per point of the grid, and quicker routes for points on cuts."""

    def __init__(
        self,
        function: KernelFunction,
        operator: NewtonOperator,
        weights: Tensor,
        extra_x: Tensor,
        extra_weights: Tensor,
    ) -> None:
        basis = function.cross_for(operator)
        coefficients = operator.spectrum * weights[:, 0]
        if operator.rounding is not None:
            # The rounding acts as a further term of the kernel, which `function` lacks at the extra points.
            coefficients += operator.rounding * operator.weighted_functions(basis(extra_x), extra_weights[:, 0])
            coefficients *= operator.on_points(operator.variances) > 0
        super().__init__(function, function.layout, coefficients, basis, extra_x, extra_weights)

    def series_at(self, x: Tensor) -> Tensor:
        if self.function.splits_by_cut and len(x) * self.layout.num_points > _LEAST_SORTED and not x.requires_grad:
            return self._sorted_by_cut(x)
        return super().series_at(x)

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        """For a grid with the same reference. Between cut grids that is one rectangular product."""
        if not (self.function.splits_by_cut and target.layout.is_cut_grid):
            return super().on_grid(target)
        increments = self._expansion.on_grid(target.layout, self.basis(target.slots.T).transpose(0, 1))
        if target.layout is self.layout:
            # Its lines are at hand, which spares a fit the compiling of the kernel product.
            result = sweep(self.layout, differences(self.layout, 1.0), increments[:, None])
        else:
            result = subset_sums(target.layout, increments[:, None])
        for rows in slices(len(target), CHUNK) if len(self.extra_x) else []:
            result[rows, 0] += self._from_extra(target.points(rows.start, rows.stop))
        return result

    @cached_property
    @plain_tensors()
    def _expansion(self) -> Expansion:
        layout = self.function.layout
        assert layout.is_cut_grid
        nothing = self.coefficients.new_zeros(layout.num_modes, layout.width)
        return Expansion(layout, self.coefficients.new_ones(len(layout.family)), self.coefficients, nothing)

    def _sorted_by_cut(self, x: Tensor) -> Tensor:
        """A point on a cut needs only the terms under it."""
        grid = self.function.grid
        assert grid is not None
        result = torch.full((len(x),), torch.nan, dtype=torch.float64)
        for table, groups in sort_by_cut(grid, x, grid.cut_level):
            basis = self.basis(table)
            for rows, modes, entries in groups:
                result[rows] = self._expansion.at_rows(modes, basis[entries, modes], x.new_ones(modes.shape))
        rest = result.isnan()
        result[rest] = super().series_at(x[rest])
        return result

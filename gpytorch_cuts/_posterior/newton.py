"""A posterior mean in the Newton basis of an anchored or a product kernel, on any downward-closed grid."""

from functools import cached_property

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors, slices
from .._contractions.cross import column_blocks
from .._contractions.expansion import Expansion
from .._contractions.product import subset_sums
from .._contractions.series import Series
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._solvers.triangular.factors import NewtonFactors
from .on_cuts import sort_by_cut

#: Below this many terms in all, the whole series is quicker than sorting the points by cut.
_LEAST_SORTED = 1e9
_CHUNK = 1 << 17
#: Reached only far outside the grid, where the basis has vanished too.
_LEAST_BACKGROUND = 1e-30


class NewtonMean:
    """sum over grid points s of coefficients[s] * phi_s(x), plus k(x, extra_x) @ extra_weights. Results are m x 1."""

    def __init__(self, function: KernelFunction, coefficients: Tensor, extra_x: Tensor, extra_weights: Tensor) -> None:
        self.function = function
        self.coefficients = coefficients.flatten()
        self.extra_x = extra_x
        self.extra_weights = extra_weights.flatten()
        self._to_basis = function.cross_map(NewtonFactors(function.layout, function.base).from_values)
        #: Whether each term depends on its cut's modes alone, and the cuts hold all combinations of their nodes.
        self.splits_by_cut = function.kind == "anchored" and function.layout.is_cut_grid

    @cached_property
    @plain_tensors()
    def series(self) -> Series:
        return Series(self.function.layout, self.coefficients)

    def basis(self, x: Tensor) -> Tensor:
        """m x D x width: each mode's Newton basis. Slot 0 holds a product kernel's background, and else zero."""
        return self._to_basis(x)

    def factored_basis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The basis over the backgrounds, as a `Series` takes it, and m: the product of those, which it then lacks."""
        basis = self.basis(x)
        if self.function.kind != "product":
            return basis, x.new_ones(len(x))
        backgrounds = basis[..., :1].clamp_min(_LEAST_BACKGROUND)
        return basis / backgrounds, backgrounds[..., 0].prod(1)

    def at_points(self, x: Tensor) -> Tensor:
        """Differentiable to any order."""
        layout = self.function.layout
        if self.splits_by_cut and len(x) * layout.num_points > _LEAST_SORTED and not x.requires_grad:
            values = self._sorted_by_cut(x)
        else:
            values = self._anywhere(x)
        return (values + self._from_extra(x) if len(self.extra_x) else values)[:, None]

    def on_grid(self, target: IncompleteGrid) -> Tensor:
        """For a grid with the same reference. Between cut grids that is one rectangular product."""
        chunks = slices(len(target), _CHUNK)
        if not (self.splits_by_cut and target.layout.is_cut_grid):
            return in_pieces(lambda rows: self.at_points(target.points(rows.start, rows.stop)), chunks)
        increments = self._expansion.on_grid(target.layout, self.basis(target.slots.T).transpose(0, 1))
        result = subset_sums(target.layout, increments[:, None])
        for rows in chunks if len(self.extra_x) else []:
            result[rows, 0] += self._from_extra(target.points(rows.start, rows.stop))
        return result

    def _anywhere(self, x: Tensor) -> Tensor:
        def piece(rows: slice, points: Tensor) -> Tensor:
            basis, background = self.factored_basis(points[rows])
            return background * self.series.at(basis)

        # Small blocks keep the basis in cache.
        blocks = column_blocks(32 * self.function.layout.num_modes * self.function.layout.width, len(x), 64)
        return in_pieces(piece, blocks, 0, [x])

    def _from_extra(self, x: Tensor) -> Tensor:
        return self.function.dense(x, self.extra_x, self.extra_weights[:, None])[:, 0]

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
        result[rest] = self._anywhere(x[rest])
        return result

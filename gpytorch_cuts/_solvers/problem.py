"""The kernel matrix of a data set whose rows lie on a grid in any order, with gaps, repeats and extra points."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.choice import grid_matrix
from .._contractions.cross import column_blocks
from .._contractions.matrix import GridMatrix, Kind
from .._contractions.tensors import take_rows
from .._grid.sparse_layout import AnyLayout


class Matrices(NamedTuple):
    """The tensors that define the kernel matrix, or the gradients with respect to them."""

    base: Tensor  # D x width x width
    variances: Tensor  # one per cut
    cross: Tensor  # extra points x D x width: the base kernels between them and the nodes
    extra: Tensor  # the kernel among the extra points


class Weights(NamedTuple):
    """Columns of coefficients on the grid's increments and on the extra points."""

    grid: Tensor
    extra: Tensor


class Rows:
    """Where each row of a data set lies: `positions` in the grid's order, or -1 for an extra point."""

    @plain_tensors()
    def __init__(self, layout: AnyLayout, mirror: np.ndarray, positions: np.ndarray | None = None) -> None:
        self.layout = layout
        self.mirror = mirror
        self.count = layout.num_points if positions is None else len(positions)
        self.is_plain = positions is None or np.array_equal(positions, np.arange(layout.num_points))
        self._positions = positions
        self.extra = torch.from_numpy(np.zeros(0, np.int64) if positions is None else np.flatnonzero(positions < 0))
        #: Recent factorisations. Operators are rebuilt at every turn, but they all hand this object on.
        self.cache: list[Any] = []
        self._subset: tuple[Tensor, Rows] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": [], "_subset": None}

    def uncached(self) -> "Rows":
        return copy.copy(self)

    @plain_tensors()
    def subset(self, kept: Tensor) -> "Rows":
        """The rows where the mask is true. The latest is remembered, and with it its factorisations."""
        latest = self._subset
        if latest is None or not torch.equal(kept, latest[0]):
            positions = self.sites[kept].numpy()
            positions[positions >= self.layout.num_points] = -1
            self._subset = latest = kept.clone(), Rows(self.layout, self.mirror, positions)
        return latest[1]

    @cached_property
    @plain_tensors()
    def sites(self) -> Tensor:
        """For each row, its place among the grid's points followed by the extra points."""
        sites = torch.arange(self.count) if self._positions is None else torch.tensor(self._positions)
        sites[self.extra] = self.layout.num_points + torch.arange(len(self.extra))
        return sites

    @cached_property
    @plain_tensors()
    def repeats(self) -> Tensor:
        """How many rows each grid point has."""
        return torch.bincount(self.sites, minlength=self.layout.num_points)[: self.layout.num_points]

    @cached_property
    def has_repeats(self) -> bool:
        return not self.is_plain and int(self.repeats.max()) > 1

    @cached_property
    @plain_tensors()
    def order(self) -> Tensor | None:
        """The row of each grid point, if each has one and there are no others."""
        if self.count != self.layout.num_points or len(self.extra) or self.has_repeats:
            return None
        return torch.empty_like(self.sites).scatter_(0, self.sites, torch.arange(self.count))

    def collect(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Rows summed per grid point, and the extra rows."""
        if self.is_plain:
            return values, values[:0]
        if self.order is not None:
            return take_rows(values, self.order), values[:0]
        length = self.layout.num_points
        sums = values.new_zeros(length + len(self.extra), *values.shape[1:]).index_add_(0, self.sites, values)
        return sums[:length], sums[length:]

    def distribute(self, grid: Tensor, extra: Tensor) -> Tensor:
        """The transpose of `collect`."""
        if self.is_plain:
            return grid
        return take_rows(torch.cat([grid, extra]) if len(extra) else grid, self.sites)


class RowMatrix:
    """The kernel among the rows of a data set. `diagonal`, `columns` and `entries` are differentiable."""

    def __init__(self, rows: Rows, kind: Kind, matrices: Matrices) -> None:
        self.rows = rows
        self.matrices = matrices
        self.grid = grid_matrix(kind, rows.layout, matrices.base, matrices.variances)

    def multiply(self, vectors: Tensor) -> Tensor:
        """K vectors."""
        on_grid, extra = self.rows.collect(vectors)
        products = self.grid.multiply(on_grid)
        if not len(extra):
            return self.rows.distribute(products, extra)
        weights = self.grid.to_increment_weights(on_grid)
        increments = torch.zeros_like(on_grid)
        extra_products = self.matrices.extra @ extra
        for block in column_blocks(len(on_grid), len(extra)):
            columns = self.grid.increment_columns(self.matrices.cross[block])
            increments += columns @ extra[block]
            extra_products[block] += columns.T @ weights
        return self.rows.distribute(products + self.grid.from_increments(increments), extra_products)

    def gradient(self, left: Tensor, right: Tensor) -> Matrices:
        """The gradient of sum(left * (K right))."""
        sides = [self.rows.collect(side) for side in (left, right)]
        if len(self.rows.extra):
            first, second = (Weights(self.grid.to_increment_weights(on_grid), extra) for on_grid, extra in sides)
            return weight_gradient(self.grid, self.matrices.cross, first, second)
        by_base, by_variance = self.grid.gradient(sides[0][0], sides[1][0])
        return Matrices(by_base, by_variance, *map(torch.zeros_like, self.matrices[2:]))

    def diagonal(self) -> Tensor:
        return self.rows.distribute(self.grid.diagonal(), self.matrices.extra.diagonal())

    def columns(self, columns: Tensor) -> Tensor:
        rows, length = self.rows, self.rows.layout.num_points
        sites = rows.sites[columns]
        if not len(rows.extra):
            block = self.grid.columns(sites)
            return rows.distribute(block, block[:0])
        on_grid = sites[sites < length]
        on_extra = sites[sites >= length] - length

        def border(chosen: slice | Tensor) -> Tensor:
            return self.grid.from_increments(self.grid.increment_columns(self.matrices.cross[chosen]))

        lower = in_pieces(lambda block: border(block)[on_grid].T, column_blocks(length, len(rows.extra)))
        upper = torch.cat([self.grid.columns(on_grid), border(on_extra)], 1)
        block = rows.distribute(upper, torch.cat([lower, self.matrices.extra[:, on_extra]], 1))
        return block[:, (sites >= length).argsort(stable=True).argsort()]

    def entries(self, rows: Tensor, columns: Tensor, check_size: Callable[[torch.Size], None]) -> Tensor:
        """K[rows[i], columns[i]] for each i. With extra points it takes whole columns, if `check_size` allows."""
        sites = self.rows.sites
        if not len(self.rows.extra):
            return self.grid.entries(sites[rows], sites[columns])
        if len(rows.unique()) < len(columns.unique()):
            rows, columns = columns, rows
        distinct, places = columns.unique(return_inverse=True)
        check_size(torch.Size((len(sites), len(distinct))))
        return self.columns(distinct)[rows, places]


def weight_gradient(grid: GridMatrix, cross: Tensor, left: Weights, right: Weights) -> Matrices:
    """The gradient of sum(left * (K right)) for vectors given as weights."""
    by_base, by_variance = grid.increment_gradient(left.grid, right.grid)
    by_cross = torch.zeros_like(cross)
    for block in column_blocks(grid.layout.num_points, len(cross)):
        adjoint = left.grid @ right.extra[block].T + right.grid @ left.extra[block].T
        by_cross[block], through_cross = grid.column_gradient(cross[block], adjoint)
        by_variance += through_cross
    return Matrices(by_base, by_variance, by_cross, left.extra @ right.extra.T)

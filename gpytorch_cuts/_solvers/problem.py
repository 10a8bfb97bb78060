"""The kernel matrix of a data set whose rows lie on a grid in any order, with gaps, repeats and extra points."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._contractions.cross import column_blocks, column_gradient, increment_columns
from .._contractions.product import increment_gradient, increment_matrices, kernel_gradient, kernel_product
from .._contractions.sweeps import from_increments, to_increment_weights
from .._grid.layout import Layout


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

    def __init__(self, layout: Layout, mirror: np.ndarray, positions: np.ndarray | None = None) -> None:
        self.layout, self.mirror = layout, mirror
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

    def subset(self, kept: Tensor) -> "Rows":
        """The rows where the mask is true. The latest is remembered, and with it its factorisations."""
        if self._subset is None or not torch.equal(kept, self._subset[0]):
            positions = self.sites[kept].numpy()
            positions[positions >= self.layout.num_points] = -1
            self._subset = kept.clone(), Rows(self.layout, self.mirror, positions)
        return self._subset[1]

    @cached_property
    def sites(self) -> Tensor:
        """For each row, its place among the grid's points followed by the extra points."""
        sites = torch.arange(self.count) if self._positions is None else torch.tensor(self._positions)
        sites[self.extra] = self.layout.num_points + torch.arange(len(self.extra))
        return sites

    @cached_property
    def repeats(self) -> Tensor:
        """How many rows each grid point has."""
        return torch.bincount(self.sites, minlength=self.layout.num_points)[: self.layout.num_points]

    def collect(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Rows summed per grid point, and the extra rows."""
        if self.is_plain:
            return values, values[:0]
        length = self.layout.num_points
        sums = values.new_zeros(length + len(self.extra), *values.shape[1:]).index_add_(0, self.sites, values)
        return sums[:length], sums[length:]

    def distribute(self, grid: Tensor, extra: Tensor) -> Tensor:
        """The transpose of `collect`."""
        return grid if self.is_plain else torch.cat([grid, extra])[self.sites]


def multiply(rows: Rows, matrices: Matrices, vectors: Tensor) -> Tensor:
    """K vectors."""
    layout, (base, variances, cross, among_extra) = rows.layout, matrices
    grid, extra = rows.collect(vectors)
    products = kernel_product(layout, base, variances, grid)
    if len(extra):
        weights, increments, extra_products = to_increment_weights(layout, grid), 0 * grid, among_extra @ extra
        for block in column_blocks(layout.num_points, len(extra)):
            columns = increment_columns(layout, cross[block], variances)
            increments += columns @ extra[block]
            extra_products[block] += columns.T @ weights
        products, extra = products + from_increments(layout, increments), extra_products
    return rows.distribute(products, extra)


def row_gradient(rows: Rows, matrices: Matrices, left: Tensor, right: Tensor) -> Matrices:
    """The gradient of sum(left * (K right)) for vectors over the rows."""
    layout, sides = rows.layout, [rows.collect(side) for side in (left, right)]
    if len(rows.extra):
        first, second = (Weights(to_increment_weights(layout, grid), extra) for grid, extra in sides)
        return weight_gradient(layout, matrices, first, second)
    base, variances = kernel_gradient(layout, matrices.base, matrices.variances, sides[0][0], sides[1][0])
    return Matrices(base, variances, torch.zeros_like(matrices.cross), torch.zeros_like(matrices.extra))


def weight_gradient(layout: Layout, matrices: Matrices, left: Weights, right: Weights) -> Matrices:
    """The same gradient for vectors given as weights."""
    base, variances, cross, _ = matrices
    by_matrix, by_variance = increment_gradient(layout, increment_matrices(base), variances, left.grid, right.grid)
    by_cross = torch.zeros_like(cross)
    for block in column_blocks(layout.num_points, len(cross)):
        adjoint = left.grid @ right.extra[block].T + right.grid @ left.extra[block].T
        by_cross[block], through_cross = column_gradient(layout, cross[block], variances, adjoint)
        by_variance += through_cross
    return Matrices(base_gradient(by_matrix), by_variance, by_cross, left.extra @ right.extra.T)


def base_gradient(by_increment_matrix: Tensor) -> Tensor:
    """A gradient with respect to the M_d as one with respect to the base matrices."""
    return torch.autograd.functional.vjp(increment_matrices, by_increment_matrix, by_increment_matrix)[1]

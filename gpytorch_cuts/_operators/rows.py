"""The kernel matrix of a data set whose rows lie on a grid in any order, with gaps, repeats and extra points."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._contractions.tensors import take_rows
from .operator import Operator, Parameters


class Rows:
    """Where each row of a data set lies: `positions` in the grid's order, or -1 for an extra point.

    The *sites* are the grid's N points, followed by the extra points. A site may have no row, or several.
    """

    @plain_tensors()
    def __init__(self, layout: Any, mirror: np.ndarray | None, positions: np.ndarray | None = None) -> None:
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
        """The site of each row."""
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

    def collect(self, values: Tensor) -> Tensor:
        """The rows' values, summed at each site."""
        if self.is_plain:
            return values
        if self.order is not None:
            return take_rows(values, self.order)
        sums = values.new_zeros(self.layout.num_points + len(self.extra), *values.shape[1:])
        return sums.index_add_(0, self.sites, values)

    def distribute(self, at_sites: Tensor) -> Tensor:
        """For each row, the value at its site. This is the transpose of `collect`."""
        return at_sites if self.is_plain else take_rows(at_sites, self.sites)


class RowOperator(Operator):
    """The kernel among the rows of a data set: S K S', where K is `at_sites` and S is `rows.distribute`."""

    def __init__(self, rows: Rows, at_sites: Operator) -> None:
        self.rows = rows
        self.at_sites = at_sites

    @property
    def size(self) -> int:
        return self.rows.count

    @property
    def parameters(self) -> Parameters:
        return self.at_sites.parameters

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        return type(self)(self.rows, self.at_sites.with_parameters(parameters))

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return self.at_sites.scale_derivative(gradient)

    def transposed(self, parameters: Parameters) -> Parameters:
        return self.at_sites.transposed(parameters)

    def multiply(self, vectors: Tensor) -> Tensor:
        return self.rows.distribute(self.at_sites.multiply(self.rows.collect(vectors)))

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return self.at_sites.gradient(self.rows.collect(left), self.rows.collect(right))

    def diagonal(self) -> Tensor:
        return self.rows.distribute(self.at_sites.diagonal())

    def columns(self, positions: Tensor) -> Tensor:
        return self.rows.distribute(self.at_sites.columns(self.rows.sites[positions]))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.at_sites.entries(self.rows.sites[rows], self.rows.sites[columns])

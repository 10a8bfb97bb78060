"""A single product whose factors have several inputs each, such as space times time.

Number the combinations of nodes that each factor meets. In those numbers it is an ordinary product on a full grid.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._grid.tensor_grid import TensorGrid
from .function import KernelFunction
from .on_axes import MOST_COMBINATIONS, groups_of
from .on_cuts import LEAST_AT_REFERENCE
from .parts import Part, SumFunction, Term, unit_term
from .product import product_function
from .standard import with_rbfs_split


@dataclass(frozen=True)
class _Coordinates:
    """The points that a grid of numbers stands for."""

    grid: TensorGrid
    #: For each point of the grid of numbers, its position in `grid`.
    places: np.ndarray

    def __len__(self) -> int:
        return len(self.grid)

    def points_at(self, positions: np.ndarray) -> Tensor:
        return self.grid.points_at(self.places[positions])

    def locate(self, x: Tensor) -> np.ndarray:
        positions = self.grid.locate(x)
        return np.where(positions < 0, -1, np.argsort(self.places)[positions])


class GroupedProduct:
    """One term on a tensor grid.

    Attributes:
        groups: for each factor, the axes of the grid that it ties together.
        shape: their numbers of combinations.
    """

    def __init__(self, term: Term, batch_shape: torch.Size, grid: TensorGrid) -> None:
        tied = dict(groups_of(term.parts, grid))
        free = set(range(len(grid.axes))).difference(*tied)
        parts: dict[tuple[int, ...], list[Part]] = tied | {(axis,): [] for axis in free}
        self._weight = term.weight.expand(batch_shape)
        self._factors = [SumFunction([unit_term(*own)], batch_shape) for own in parts.values()]
        self._grid = grid
        self.groups = tuple(parts)
        self.shape = [math.prod(grid.shape[axis] for axis in axes) for axes in self.groups]

    @torch.no_grad()
    def _is_usable(self) -> bool:
        if sum(count > 1 for count in self.shape) < 2 or max(self.shape) > MOST_COMBINATIONS:
            return False
        nodes = (self._grid.points_of_axes(axes) for axes in self.groups)
        variances = (factor.paired(own, own) for factor, own in zip(self._factors, nodes, strict=True))
        return all((own[..., 0] > LEAST_AT_REFERENCE * own.amax(-1)).all() for own in variances)

    @classmethod
    def of(cls, function: SumFunction, grid: IncompleteGrid | TensorGrid) -> "GroupedProduct | None":
        if len(function.terms) > 1 or not isinstance(grid, TensorGrid):
            return None
        product = cls(with_rbfs_split(function.terms[0]), function.batch_shape, grid)
        return product if product._is_usable() else None

    def _places(self, numbers: IncompleteGrid) -> np.ndarray:
        """For each point of the grid of numbers, its position in the tensor grid."""
        by_group = np.arange(len(self._grid)).reshape(self._grid.shape).transpose(sum(self.groups, ()))
        return by_group.ravel()[TensorGrid.of(numbers)[1]]

    def numbered(self, positions: np.ndarray) -> tuple[IncompleteGrid, np.ndarray]:
        """The grid of numbers, and these positions in it."""
        numbers = IncompleteGrid(map(np.arange, self.shape), cut_level=sum(count > 1 for count in self.shape))
        return numbers, np.where(positions < 0, -1, np.argsort(self._places(numbers))[positions])

    def coordinates(self, numbers: IncompleteGrid) -> _Coordinates:
        return _Coordinates(self._grid, self._places(numbers))

    def function(self, numbers: IncompleteGrid, extra_x: Tensor) -> tuple[KernelFunction, Tensor]:
        """The kernel as a function of numbers, and those that it gives the extra points."""
        tables = [torch.cat([self._grid.points_of_axes(axes), extra_x]) for axes in self.groups]

        def modes(a: Tensor, b: Tensor, paired: bool) -> Tensor:
            sides = zip(self._factors, tables, a.long().unbind(-2), b.long().unbind(-2), strict=True)
            values = [(one.paired if paired else one.dense)(table[i], table[j]) for one, table, i, j in sides]
            return torch.stack(values, -2 if paired else -3)

        extra = torch.arange(len(extra_x))[:, None] + torch.tensor(self.shape)
        return product_function(modes, self._weight, numbers, numbers.slots), extra.double()

"""Data as a *table*: rows that fill a fair share of all combinations of their nodes."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._data.data import IncompleteGridData
from .._gpytorch.placement import Placement
from .._grid.grid import IncompleteGrid
from .._grid.location import locate
from .._kernels.spacing import Spacing
from .._recognition.tensor import LEAST_FILL, thin_grid

#: A row that is within this share of a gap from a node has that node, as the rows of a jittery table do.
_AT_NODE = 0.05
#: With this share of extra rows, a full grid may be only a part of the table.
_MANY_EXTRA = 0.25


class Table:
    """The rows of one output's data, in its order, on the `grid` that suits them. `nodes` ascend."""

    def __init__(self, data: IncompleteGridData) -> None:
        self.data = data
        self._grid = data.grid
        layout = data.grid.layout
        # Cuts are sampled to predict the points off them, of which a table's tests would show nothing.
        is_table = data.measure is None and (layout.is_full or not layout.is_cut_grid)
        is_mostly_on_grid = layout.is_full and data.num_extra < _MANY_EXTRA * len(data)
        if data.measure is None and data.num_extra and not is_mostly_on_grid and self._is_filled():
            is_table |= self._adopt_lattice()
        self.nodes = [nodes.sort().values for nodes in self._grid.nodes]
        #: Whether the Matérn kernels suit its rows.
        self.is_table = bool(data.labels.categories) or (is_table and self._is_filled())

    @classmethod
    def on(cls, grid: IncompleteGrid, x: Tensor, y: Tensor) -> "Table":
        """From rows in any order, whose grid has been recognised and warned of before."""
        x = x.detach().cpu().double()
        positions = locate(grid, x)
        return cls(IncompleteGridData.from_rows(grid, positions, y, x[torch.from_numpy(positions < 0)]))

    def _is_filled(self) -> bool:
        return self._grid.layout.is_full or len(self.data) >= LEAST_FILL * math.prod(map(len, self._grid.nodes))

    def _adopt_lattice(self) -> bool:
        """A table with an uneven outline may have been recognised as a small grid, with its other rows as extra."""
        grid = thin_grid(self.x.numpy())
        if grid is None or 2 * (locate(grid, self.x) < 0).sum() > self.data.num_extra:
            return False
        self._grid = grid
        return True

    @property
    def has_gaps(self) -> bool:
        return self.placement.cover < 1

    @property
    def is_off_its_grid(self) -> bool:
        """Whether most rows are extra to the data's grid. The smooth kernels would be fitted to the few others."""
        return self._grid is not self.data.grid and 2 * self.data.num_extra > len(self.data)

    def spacings(self) -> list[Spacing]:
        return [Spacing(nodes, mode in self.data.labels.categories) for mode, nodes in enumerate(self.nodes)]

    @cached_property
    @plain_tensors()
    def x(self) -> Tensor:
        return self.data.train_x

    @cached_property
    @plain_tensors()
    def placement(self) -> Placement:
        positions = self.data.positions if self._grid is self.data.grid else locate(self._grid, self.x)
        return Placement(self._grid, self.x, positions)

    @cached_property
    def _ranks(self) -> np.ndarray:
        pairs = zip(self.x.T.numpy(), self.nodes, strict=True)
        return np.column_stack([np.interp(column, nodes, np.arange(len(nodes))) for column, nodes in pairs])

    @cached_property
    def slots(self) -> np.ndarray:
        """N x D: the number of each coordinate's nearest node."""
        return np.rint(self._ranks).astype(np.int64)

    @cached_property
    def is_between(self) -> np.ndarray:
        """Whether each row lies between the nodes."""
        return (np.abs(self._ranks - self.slots) > _AT_NODE).any(1)

    @cached_property
    def new_extra_rows(self) -> np.ndarray:
        """The extra rows that test what the grid cannot, by their numbers. On a full grid, jittery rows do not."""
        count = self.data.num_extra
        is_own_full_grid = self._grid is self.data.grid and self._grid.layout.is_full
        is_new = self.is_between[-count:] if count and is_own_full_grid else np.ones(count, bool)
        return np.flatnonzero(is_new)

    def boxes(self, rows: np.ndarray, size: int, most: int) -> list[Tensor]:
        """These rows in groups of neighbours, of about `size` or fewer each. Of more than `most`, a seeded sample."""
        groups = self._split(rows, math.ceil(len(rows) / size)) if len(rows) else []
        chosen = np.sort(np.random.default_rng(0).permutation(len(groups))[:most])
        return [torch.from_numpy(groups[number]) for number in chosen]

    def _split(self, rows: np.ndarray, count: int) -> list[np.ndarray]:
        if count == 1:
            return [rows]
        slots = self.slots[rows]
        # By the mode with the most nodes, so that the boxes have about as many in each.
        by_width = np.argsort(np.ptp(slots, axis=0), kind="stable")
        lower, upper = np.split(rows[np.lexsort(slots.T[by_width])], [len(rows) * (count // 2) // count])
        return self._split(lower, count // 2) + self._split(upper, count - count // 2)

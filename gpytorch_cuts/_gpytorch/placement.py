"""Which grid a kernel is working on, and where given inputs lie on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._grid.packing import pack_grid, unpack_grid
from .._recognition.recognition import MAX_EXTRA_POINTS, NotAGridError, locate, recognise
from .._solvers.problem import Rows

#: Inputs are treated as the grid with gaps only if they cover this share of it.
_LEAST_COVER = 0.4


class Placement:
    """Inputs that lie on a grid."""

    def __init__(self, grid: IncompleteGrid, x: Tensor, positions: np.ndarray) -> None:
        self.grid, self.x = grid, x
        self.rows = Rows(grid.layout, grid.mirror, positions)

    def nodes(self, x: Tensor) -> Tensor:
        """The grid's coordinates by slot, each tied for autograd to one row of `x` that has it."""
        layout, slots = self.grid.layout, self.grid.slots
        on_grid = np.flatnonzero(self.rows.sites.numpy() < layout.num_points)
        modes, places = layout.displacements(self.rows.sites.numpy()[on_grid])
        owners = np.full(slots.shape, -1)
        owners[modes, places] = on_grid[:, None]
        at_reference = (x.detach() - slots[:, 0]).abs().argmin(0)
        owners[:, 0] = at_reference.numpy()
        values = x[owners, np.arange(len(slots))[:, None]].double() * torch.from_numpy(owners >= 0)
        return slots + (values - values.detach())


class Placer:
    """A kernel's grid: the one given, or the one found in its training inputs.

    A given grid is also recognised by its pattern, so that inputs may be standardised or warped mode by mode.
    """

    STATE = ("found_nodes", "found_sizes", "found_cuts")

    def __init__(self, given: IncompleteGrid | None, max_order: int | None) -> None:
        self.given, self.grid, self._max_order = given, given, max_order
        #: Why the latest inputs were not placed.
        self.cause = "the kernel has seen no training inputs"
        self._latest: Placement | None = None
        self._refused: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None, "_refused": None}

    def state(self) -> dict[str, Tensor]:
        """The grid as tensors, if it is not the given one."""
        if self.grid is None or self.grid is self.given:
            return {}
        return dict(zip(self.STATE, pack_grid(self.grid), strict=True))

    def restore(self, state: dict[str, Tensor]) -> None:
        current = self.state()
        if state and not (current and all(torch.equal(state[name], current[name]) for name in self.STATE)):
            self.grid = unpack_grid(*(state[name].cpu() for name in self.STATE))

    def could_cover(self, x: Tensor) -> bool:
        return self.grid is not None and x.shape[-2] >= _LEAST_COVER * self.grid.layout.num_points

    def place(self, x: Tensor) -> Placement | None:
        """Where the rows of `x` lie on the current grid, if they cover it."""
        latest = self._latest
        if latest and latest.grid is self.grid and _same(x, latest.x):
            return latest
        return self._adopt(self.grid, x) if self.grid is not None else None

    def find(self, x: Tensor, check: Callable[[IncompleteGrid], None]) -> Placement | None:
        """As `place`, but move to the grid that `x` forms, unless `check` raises ValueError for it."""
        placement = self.place(x)
        if placement is None and self.given is not None and self.grid is not self.given:
            placement = self._adopt(self.given, x)
        if placement or (self._refused is not None and _same(x, self._refused)):
            return placement
        try:
            grid, positions = recognise(x.detach().cpu(), self._max_order)
            if self.given is None:
                check(grid)
                placement = self._adopt(grid, x, positions)
            elif np.array_equal(grid.layout.sizes, self.given.layout.sizes):
                placement = self._adopt(IncompleteGrid.from_slots(grid.slots, self.given.layout), x)
        except (NotAGridError, ValueError) as error:
            self.cause = str(error)
        self._refused = None if placement else x.detach().clone()
        return placement

    def _adopt(self, grid: IncompleteGrid, x: Tensor, positions: np.ndarray | None = None) -> Placement | None:
        size, covered, extra = grid.layout.num_points, len(x), 0
        if covered >= _LEAST_COVER * size:
            positions = locate(grid, x.detach().cpu()) if positions is None else positions
            covered, extra = int(np.count_nonzero(np.bincount(positions[positions >= 0]))), int((positions < 0).sum())
        if positions is None or covered < _LEAST_COVER * size or extra > MAX_EXTRA_POINTS:
            self.cause = (
                f"The inputs cover at most {covered:,} of the grid's {size:,} points and have {extra:,} off it; the "
                f"structured solver needs {_LEAST_COVER:.0%} covered and at most {MAX_EXTRA_POINTS:,} off it."
            )
            return None
        self.grid, self._latest = grid, Placement(grid, x.detach().clone(), positions)
        return self._latest


def _same(x: Tensor, other: Tensor) -> bool:
    return x.dtype == other.dtype and x.device == other.device and torch.equal(x, other)


def shared_rows(x: Tensor) -> Tensor | None:
    """The one matrix that every member of a batch holds, if they all hold the same."""
    while x.dim() > 2:
        if not len(x) or (x.stride(0) and not all(torch.equal(member, x[0]) for member in x[1:])):
            return None
        x = x[0]
    return x

"""The one place where a kernel takes anything from its training inputs."""

import copy
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._grid.packing import pack_grid, unpack_grid
from .._recognition.recognition import NotAGridError
from .placement import GridFinder, Placement

#: Whether a kernel must adopt a grid to be solved on it. Raises ValueError for a grid that it cannot use.
DependsOn = Callable[[IncompleteGrid], bool]


class KernelGrids:
    """The grids that a kernel knows of: the given one, the one that it is laid out on, and its training inputs'.

    A kernel is *bound* to a grid that is part of its definition, through the centring, the terms or the remainder.
    An unbound kernel is the same function on every grid.
    """

    STATE = ("found_nodes", "found_sizes", "found_cuts")
    #: The training inputs' rows and off-grid rows, when they were last placed on the given grid's pattern.
    _counts = 0, 0

    def __init__(self, given: IncompleteGrid | None, is_bound: bool, is_fixed: bool, max_order: int | None) -> None:
        self.given = given
        self.current = given
        self.is_bound = is_bound
        self._is_bound_to_given = is_bound
        self._is_fixed = is_fixed
        self._latest: IncompleteGrid | None = None
        self._finder = GridFinder(max_order)

    @property
    def in_use(self) -> IncompleteGrid | None:
        return self.current if self.is_bound or self._latest is None else self._latest

    @property
    def is_as_built(self) -> bool:
        return not self.is_bound or self.current is self.given

    def laid_on(self, grid: IncompleteGrid | None) -> "KernelGrids":
        view = copy.copy(self)
        view.current = grid
        view.is_bound = self.is_bound and grid is not None
        return view

    def place(self, x: Tensor, depends_on: DependsOn, search: bool) -> Placement:
        """Place `x` on a grid that leaves the kernel as it is."""
        if (search or self._finder.knows(x)) and (thin := self._thin(x, depends_on)):
            return thin
        if self.is_bound or self._is_fixed:
            return self._first(x, [self.current], search=False)
        placement = self._first(x, [self._latest, self.given], search)
        if _refusing(depends_on, placement.grid):
            raise NotAGridError("The kernel has yet to adopt the inputs' grid, which it does in training mode.")
        return placement

    def adopt(self, x: Tensor, depends_on: DependsOn) -> Placement:
        """Place the training inputs, and bind the kernel to their grid if it depends on it."""
        if thin := self._thin(x, depends_on):
            self._finder.keep(thin)
            return thin
        if self._is_fixed:
            placement = self._first(x, [self.given], search=False)
        elif self._is_bound_to_given:
            placement = self._on_given_pattern(x)
            self.current = placement.grid
        else:
            placement = self._on_any_grid(x)
            if not (self.is_bound and placement.grid is self.current):
                is_bound = _refusing(depends_on, placement.grid)
                self.current = placement.grid if is_bound else self.given
                self.is_bound = is_bound
        self._latest = placement.grid
        self._finder.keep(placement)
        return placement

    def take(self, x: Tensor, placement: Placement) -> Placement:
        """Place the training inputs as another kernel has placed them."""
        if placement.is_thin:
            return self.adopt(x, lambda grid: False)
        own = self._finder.place(x, placement.grid)
        self._latest = placement.grid
        self._finder.keep(own)
        return own

    def _thin(self, x: Tensor, depends_on: DependsOn) -> Placement | None:
        """The rows as some points of the given grid or of a tensor grid, unless one that they fill serves better."""
        if self._is_fixed:
            return None
        filled = self._filled(x, search=self.given is None)
        if filled is not None and (self.given is not None or not filled.is_awkward or _binds(depends_on, filled.grid)):
            return None
        try:
            thin = self._finder.find_thin(x, self.given)
        except NotAGridError:
            return None
        if thin.grid is not self.given:
            # This may be the given grid in other units.
            filled = filled or self._filled(x, search=True)
        is_better = filled is None or (filled.is_awkward and len(thin.rows.extra) <= len(filled.rows.extra))
        return thin if thin.is_thin and is_better else None

    def _filled(self, x: Tensor, search: bool) -> Placement | None:
        try:
            return self._first(x, [self.current, self._latest], search)
        except NotAGridError:
            return None

    def _on_any_grid(self, x: Tensor) -> Placement:
        try:
            return self._first(x, [self.current], search=True)
        except NotAGridError as refusal:
            # Rows that have gained too many off-grid points to be recognised afresh still lie on the grid they had.
            try:
                return self._first(x, [self._latest], search=False)
            except NotAGridError:
                raise refusal from None

    def _on_given_pattern(self, x: Tensor) -> Placement:
        """On the given grid, or on the same in other units: inputs may be standardised or warped mode by mode."""
        assert self.given is not None
        placement = self._first(x, [self.current, self.given], search=True)
        if len(x) == self._counts[0] and len(placement.rows.extra) > self._counts[1]:
            # A warp of one mode leaves most rows on the old grid, and would make the others extra.
            with suppress(NotAGridError):
                placement = min(placement, self._finder.find(x), key=lambda one: len(one.rows.extra))
        self._counts = len(x), len(placement.rows.extra)
        found, given = placement.grid.layout, self.given.layout
        if placement.grid is self.current or found is given:
            return placement
        if np.array_equal(found.sizes, given.sizes):
            if found.is_cut_grid and given.is_cut_grid:
                return self._finder.place(x, IncompleteGrid.from_slots(placement.grid.slots, given))
            if found.family == given.family:
                return placement
        raise NotAGridError(
            f"The inputs form {placement.grid}, which is not the kernel's {self.given} in any units. Pass their grid."
        )

    def _first(self, x: Tensor, grids: list[IncompleteGrid | None], search: bool) -> Placement:
        """The placement on the first of the grids that `x` lies on, or else on the one that a search finds."""
        # Only the words are kept. An exception would keep its frames, and with them the model, in a cycle.
        cause = "The kernel has seen no training inputs."
        for grid in grids:
            try:
                if grid is not None:
                    return self._finder.place(x, grid)
            except NotAGridError as error:
                cause = str(error)
        if not search:
            raise NotAGridError(cause)
        return self._finder.find(x)

    def state(self) -> dict[str, Tensor]:
        """An adopted grid, as tensors."""
        if self.is_as_built or self.current is None:
            return {}
        return dict(zip(self.STATE, pack_grid(self.current), strict=True))

    def restore(self, state: dict[str, Tensor]) -> None:
        own = self.state()
        if state and own and all(torch.equal(state[name], own[name]) for name in self.STATE):
            return
        self.current = _unpacked(state) if state else self.given
        self.is_bound = bool(state) or self._is_bound_to_given


def _binds(depends_on: DependsOn, grid: IncompleteGrid) -> bool:
    with suppress(ValueError):
        return depends_on(grid)
    return False


def _refusing(depends_on: DependsOn, grid: IncompleteGrid) -> bool:
    try:
        return depends_on(grid)
    except ValueError as error:
        raise NotAGridError(str(error)) from error


def _unpacked(state: dict[str, Tensor]) -> IncompleteGrid:
    slots, sizes, cuts = (state[name].cpu() for name in KernelGrids.STATE)
    return unpack_grid(slots, sizes, cuts)

"""Where the rows of a kernel's inputs lie on a grid. Every answer depends on their values alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._operators.rows import Rows
from .._recognition.recognition import MAX_EXTRA_POINTS, NotAGridError, locate, recognise

#: Inputs are treated as the grid with gaps only if they cover this share of it.
_LEAST_COVER = 0.4


class Placement:
    """Inputs `x` that lie on a grid. `positions` are their places in its order, or -1 for a row off the grid."""

    def __init__(self, grid: IncompleteGrid, x: Tensor, positions: np.ndarray) -> None:
        self.grid = grid
        self.x = x
        self.positions = positions
        self.rows = Rows(grid.layout, grid.reflection, positions)


class GridFinder:
    """Places inputs on grids, and remembers the answers for the training inputs and for one other set.

    Both methods raise `NotAGridError`, with the cause, for inputs that they cannot place.
    """

    def __init__(self, max_order: int | None) -> None:
        self._max_order = max_order
        self._training: _Answers | None = None
        self._other: _Answers | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_training": None, "_other": None}

    def place(self, x: Tensor, grid: IncompleteGrid) -> Placement:
        """Where the rows of `x` lie on `grid`."""
        if not could_cover(x, grid):
            raise _too_few(grid, len(x), 0)
        return self._answer(x, grid, lambda own: _checked(grid, own, locate(grid, own.cpu())))

    def find(self, x: Tensor) -> Placement:
        """The grid that the rows of `x` form, and where they lie on it."""

        def search(own: Tensor) -> Placement:
            grid, positions = recognise(own.cpu(), self._max_order)
            return _checked(grid, own, positions)

        return self._answer(x, None, search)

    def keep(self, placement: Placement) -> None:
        """Remember this placement of the training inputs, and so its factorisations, whatever is asked next."""
        other = self._other
        if other is not None and other.x is placement.x:
            self._training, self._other = other, None
        training = self._training
        if training is not None and training.x is placement.x:
            training.by_grid[placement.grid] = placement

    def _answer(self, x: Tensor, grid: IncompleteGrid | None, compute: Callable[[Tensor], Placement]) -> Placement:
        answers = next((known for known in (self._training, self._other) if known and known.are_for(x)), None)
        if answers is None:
            self._other = answers = _Answers(x)
        if grid not in answers.by_grid:
            try:
                answers.by_grid[grid] = compute(answers.x)
            except ValueError as error:
                answers.by_grid[grid] = str(error)
        answer = answers.by_grid[grid]
        if isinstance(answer, str):
            raise NotAGridError(answer)
        return answer


class _Answers:
    """For one set of inputs: by grid (None for their own), the placement or why there is none."""

    def __init__(self, x: Tensor) -> None:
        self.x = x.detach().clone()
        self.by_grid: dict[IncompleteGrid | None, Placement | str] = {}

    def are_for(self, x: Tensor) -> bool:
        return x.dtype == self.x.dtype and x.device == self.x.device and torch.equal(x, self.x)


def could_cover(x: Tensor, grid: IncompleteGrid) -> bool:
    """Whether `x` has the shape of inputs that lie on the grid."""
    return x.shape[-1] == grid.num_modes and x.shape[-2] >= _LEAST_COVER * grid.layout.num_points


def _checked(grid: IncompleteGrid, x: Tensor, positions: np.ndarray) -> Placement:
    covered = int(np.count_nonzero(np.bincount(positions[positions >= 0])))
    extra = int((positions < 0).sum())
    if covered < _LEAST_COVER * grid.layout.num_points or extra > MAX_EXTRA_POINTS:
        raise _too_few(grid, covered, extra)
    return Placement(grid, x, positions)


def _too_few(grid: IncompleteGrid, covered: int, extra: int) -> NotAGridError:
    return NotAGridError(
        f"The inputs cover at most {covered:,} of the grid's {grid.layout.num_points:,} points and have {extra:,} off "
        f"it; the structured solver needs {_LEAST_COVER:.0%} covered and at most {MAX_EXTRA_POINTS:,} off it."
    )


def shared_rows(x: Tensor) -> Tensor | None:
    """The one matrix that every member of a batch holds, if they all hold the same."""
    while x.dim() > 2:
        if not len(x) or (x.stride(0) and not all(torch.equal(member, x[0]) for member in x[1:])):
            return None
        x = x[0]
    return x

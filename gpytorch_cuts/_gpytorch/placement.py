"""Where the rows of a kernel's inputs lie on a grid. Every answer depends on their values alone."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from .._factors.masked import are_few
from .._grid.grid import IncompleteGrid
from .._grid.tensor_grid import TensorGrid
from .._operators.rows import Rows
from .._recognition.recognition import MAX_EXTRA_POINTS, NotAGridError, locate, recognise
from .._recognition.tensor import LEAST_FILL, tensor_grid

#: The solvers of a single product correct the whole grid's inverse, so the rows must cover this share of it.
LEAST_COVER = 0.4
#: Each row off the grid costs a solve, so they should be no more than this share.
_FEW_EXTRA = 0.05
#: A general grid's solver works through the points under each point. They should be no more than this on average.
_BOX = 400
#: Of gaps at random, no more than a seventh have only gaps beside them.
_INSIDE_SHARE = 0.3


class Placement:
    """Inputs `x` that lie on a grid. `positions` are their places in its order, or -1 for a row off the grid."""

    def __init__(self, grid: Any, x: Tensor, positions: np.ndarray) -> None:
        self.grid = grid
        self.x = x
        self.positions = positions
        is_tensor = isinstance(grid, TensorGrid)
        self.rows = Rows(grid, None, positions) if is_tensor else Rows(grid.layout, grid.reflection, positions)
        #: The share of the grid's points that have a row.
        self.cover = _num_covered(positions) / len(grid)
        #: Whether the solvers of a single product cannot take it, for its holes or for the kind of its grid.
        self.is_thin = is_tensor or self.cover < LEAST_COVER
        #: As in `Sites`.
        self.memory: dict[str, Any] = {}
        self._regrouped: dict[Hashable, Placement] = {}

    @property
    def extra_x(self) -> Tensor:
        return self.x[self.rows.extra].cpu().double()

    @cached_property
    def is_awkward(self) -> bool:
        """Whether the rows may rather be a full grid with holes: many are off this one, or it has huge boxes."""
        layout = self.grid.layout
        if len(self.rows.extra) > _FEW_EXTRA * len(self.x):
            return True
        return not layout.is_cut_grid and (layout.displacements(np.arange(len(self.grid)))[1] + 1).prod(1).mean() > _BOX

    @cached_property
    def has_wide_gaps(self) -> bool:
        """Whether a full grid lacks too many points to factorise, and many of those have no row beside them.

        Correcting the whole grid's inverse then converges slowly, and conditioning on neighbours does not.
        """
        placement = self.on_tensor_grid
        is_missing = (placement.rows.repeats == 0).view(placement.grid.shape).numpy()
        if are_few(count := int(is_missing.sum()), is_missing.size):
            return False
        by_coordinate = np.ix_(*(axis.nodes[:, 0].argsort().numpy() for axis in placement.grid.axes))
        inside = scipy.ndimage.binary_erosion(is_missing[by_coordinate].squeeze(), border_value=1)
        return bool(inside.sum() > _INSIDE_SHARE * count)

    def regrouped(self, key: Hashable, regroup: Callable[["Placement"], tuple[Any, np.ndarray]]) -> "Placement":
        """The same rows on the grid, and at the positions, that `regroup` gives. It is called once for each key."""
        if key not in self._regrouped:
            grid, positions = regroup(self)
            self._regrouped[key] = Placement(grid, self.x, positions)
        return self._regrouped[key]

    @property
    def on_tensor_grid(self) -> "Placement":
        """The same, with a full grid as a `TensorGrid`."""
        if isinstance(self.grid, TensorGrid) or not self.grid.layout.is_full:
            return self
        return self.regrouped("tensor", _on_tensor_grid)


def _on_tensor_grid(placement: Placement) -> tuple[TensorGrid, np.ndarray]:
    grid, places = TensorGrid.of(placement.grid)
    return grid, np.where(placement.positions < 0, -1, places[placement.positions])


class GridFinder:
    """Places inputs on grids, and remembers the answers for the training inputs and for one other set.

    Its methods raise `NotAGridError`, with the cause, for inputs that they cannot place.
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

    def find_thin(self, x: Tensor, given: IncompleteGrid | None) -> Placement:
        """Where the rows of `x` lie on the given grid, or else on a tensor grid, however little of it they cover."""

        def search(own: Tensor) -> Placement:
            if given is not None and given.num_modes == own.shape[1] and len(own) >= LEAST_FILL * len(given):
                positions = locate(given, own.cpu())
                if np.count_nonzero(positions < 0) <= min(MAX_EXTRA_POINTS, len(own) // 2):
                    return Placement(given, own, positions)
            if found := tensor_grid(own.cpu().double().numpy()):
                return Placement(found[0], own, found[1])
            raise NotAGridError("They lie on no tensor grid either.")

        return self._answer(x, ("thin", given), search)

    def knows(self, x: Tensor) -> bool:
        return self._training is not None and self._training.are_for(x)

    def keep(self, placement: Placement) -> None:
        """Remember this placement of the training inputs, and so its factorisations, whatever is asked next."""
        other = self._other
        if other is not None and other.x is placement.x:
            self._training, self._other = other, None
        training = self._training
        if training is not None and training.x is placement.x and not placement.is_thin:
            training.by_grid[placement.grid] = placement

    def _answer(self, x: Tensor, grid: Hashable, compute: Callable[[Tensor], Placement]) -> Placement:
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
        self.by_grid: dict[Hashable, Placement | str] = {}

    def are_for(self, x: Tensor) -> bool:
        return x.dtype == self.x.dtype and x.device == self.x.device and torch.equal(x, self.x)


def could_cover(x: Tensor, grid: IncompleteGrid) -> bool:
    """Whether `x` has the shape of inputs that lie on the grid."""
    return x.shape[-1] == grid.num_modes and x.shape[-2] >= LEAST_COVER * grid.layout.num_points


def _num_covered(positions: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(positions[positions >= 0])))


def _checked(grid: IncompleteGrid, x: Tensor, positions: np.ndarray) -> Placement:
    covered = _num_covered(positions)
    extra = int((positions < 0).sum())
    if covered < LEAST_COVER * grid.layout.num_points or extra > MAX_EXTRA_POINTS:
        raise _too_few(grid, covered, extra)
    return Placement(grid, x, positions)


def _too_few(grid: IncompleteGrid, covered: int, extra: int) -> NotAGridError:
    return NotAGridError(
        f"The inputs cover at most {covered:,} of the grid's {grid.layout.num_points:,} points and have {extra:,} off "
        f"it; the structured solver needs {LEAST_COVER:.0%} covered and at most {MAX_EXTRA_POINTS:,} off it."
    )


def shared_rows(x: Tensor) -> Tensor | None:
    """The one matrix that every member of a batch holds, if they all hold the same."""
    while x.dim() > 2:
        if not len(x) or (x.stride(0) and not all(torch.equal(member, x[0]) for member in x[1:])):
            return None
        x = x[0]
    return x

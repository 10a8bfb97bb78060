"""Observations on an incomplete grid."""

import copy
import operator
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_points, describe_rows
from .._grid.grid import IncompleteGrid
from .._memory import require_memory
from .._recognition.recognition import MAX_EXTRA_POINTS, NotAGridError, locate, recognise, warn_of_absent_cuts
from .._recognition.tensor import full_grid_of, thin_grid
from .._sampling.gradients import checked_switch
from .._sampling.sampling import sample
from .coordinates import Coordinates
from .frames import read_array, read_frame
from .increments import increments_from_values, values_from_increments
from .labels import Label, Labels
from .measure import Marginal
from .observations import Observations, checked_values, require_every_output


class IncompleteGridData:
    """Values on a grid, of which some may be missing or repeated, plus a limited number of points off it.

    Args:
        grid: the grid.
        y: one value per point, in the grid's order: N, or N x k for k outputs. NaN marks a missing value.
        noise: the known variance of the values, in the units of y squared: one number, or one per row, per output
            or per value.
        gradients: N x D derivatives of y, in the units of y over those of x. NaN marks a missing one. With several
            outputs they are the first one's, or N x j x D for the first j.
    """

    _measure: tuple[Marginal, ...] | None = None
    #: The names of the inputs and outputs, and the levels of the categories.
    labels = Labels()
    #: In a design's data, the fits that have been made to its present values. Every copy shares them.
    _shared_fits: dict[bytes | None, Any] | None = None

    def __init__(self, grid: IncompleteGrid, y: Any, noise: Any = None, *, gradients: Any = None) -> None:
        _check_grid(grid)
        values = checked_values(y, len(grid), "point of the grid", "For other rows, use from_points(x, y).")
        require_every_output(values)
        no_points = torch.empty(0, grid.num_modes, dtype=torch.float64)
        self._grid = grid
        self._rows = Observations.of(len(grid), None, values, no_points, noise, gradients)

    @classmethod
    def from_points(
        cls,
        x: Any,
        y: Any,
        noise: Any = None,
        *,
        reference: Any = None,
        grid: IncompleteGrid | None = None,
        gradients: Any = None,
    ) -> "IncompleteGridData":
        """Data from rows in any order, which may be absent, repeated or (up to 5,000 of them) off the grid.

        Args:
            x: N x D coordinates.
            y: N values, or N x k. A row of NaN helps to recognise the grid, and is otherwise left out.
            noise: the known variance of the values: one number, or one per row, per output or per value.
            reference: the reference coordinate, for all modes or one per mode. Inferred by default.
            grid: the grid, if it is known. Inferred by default.
            gradients: N x D derivatives of y, with NaN for those that are missing.

        Raises:
            NotAGridError: if the rows fill no grid, or too many are off the one given.
        """
        if grid is not None:
            if reference is not None:
                raise ValueError("Got both grid and reference; pass one of them, since a grid has its reference.")
            _check_grid(grid)
        points = as_points(x, None if grid is None else grid.num_modes).detach()
        values = checked_values(y, len(points), "row of x", "Pass x as N x D and y as N.")
        require_every_output(values)
        if grid is None:
            try:
                grid, positions = recognise(points, reference=reference)
            except NotAGridError:
                # The rows may be a few of a full grid's points, which the Matérn kernels can take.
                if reference is not None or gradients is not None or (grid := thin_grid(points.numpy())) is None:
                    raise
                positions = locate(grid, points)
        else:
            positions = locate(grid, points)
            extra = np.flatnonzero((positions < 0) & ~values.isnan().all(1).numpy())
            if len(extra) > MAX_EXTRA_POINTS or (positions < 0).all():
                raise NotAGridError(
                    f"{len(extra):,} of the {len(points):,} rows of x are off {grid} ({describe_rows(extra)}); "
                    f"expected at most {MAX_EXTRA_POINTS:,}, and some rows on it. Check the units and the order of "
                    "the columns, or leave out grid= to have it inferred."
                )
            warn_of_absent_cuts(grid, points, extra, stacklevel=2)
        return cls.from_rows(
            grid, positions, values, points[torch.from_numpy(positions < 0)], noise, gradients=gradients
        )

    @classmethod
    def from_frame(cls, frame: Any, target: Any, noise: Any = None) -> "IncompleteGridData":
        """Data from a pandas frame, whose rows are as in `from_points`. A model then takes frames too.

        Args:
            frame: every column but the target is an input. Strings, booleans and categoricals are unordered categories.
            target: the name of the column of values, or a list of names for several outputs. NaN marks a gap.
            noise: the known variance of the values, as in `from_points`.
        """
        x, y, labels = read_frame(frame, target)
        try:
            return cls.from_points(x, y, noise).with_labels(labels)
        except NotAGridError as error:
            counts = {name: len(np.unique(column)) for name, column in zip(labels.inputs, x.T, strict=True)}
            raise NotAGridError(
                f"The columns' numbers of different values are {counts}. Drop any column that is no input, such as a "
                f"row's number or another result. {error}"
            ) from None

    @classmethod
    def from_array(cls, values: Any, coords: Any = None, noise: Any = None) -> "IncompleteGridData":
        """Data on a full grid, from an array with one axis for each input. Its entries count as rows in C order.

        Args:
            values: an N-D array with NaN in its holes, a masked array, or an xarray `DataArray`.
            coords: one sequence of coordinates for each axis, or {name: sequence} in the axes' order. Strings and
                booleans are categories. The default is a `DataArray`'s own, and otherwise 0, 1, 2 and so on.
            noise: the known variance of the values: one number, or an array of their shape.
        """
        nodes, (x, y, labels) = read_array(values, coords)
        noise = np.ravel(noise) if np.ndim(noise) > 1 else noise
        return cls.from_points(x, y, noise, grid=full_grid_of(nodes)).with_labels(labels)

    @classmethod
    def from_function(
        cls,
        grid: IncompleteGrid,
        f: Callable[[Tensor], Any],
        *,
        chunk_size: int | None = None,
        executor: Executor | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = True,
        gradients: bool = False,
    ) -> "IncompleteGridData":
        """Evaluate `f` on the grid. Points where it raises or is not finite go missing, with one warning.

        Args:
            grid: the grid.
            f: takes a batch x D float64 tensor and returns one value per row, or k. A function that works only on
                NumPy arrays is given those.
            chunk_size: the rows per call, and so the unit of parallel work and of checkpointing. By default a
                256th of the grid, but from 8 to 1,024.
            executor: any `concurrent.futures` executor, to evaluate chunks in parallel. It is left running.
            checkpoint: a file that finished chunks are appended to. Calling again resumes from it.
            progress: whether to show a progress bar.
            gradients: whether `f` returns a pair: the values, and their batch x D gradients.
        """
        _check_grid(grid)
        values, slopes = sample(grid, f, chunk_size, executor, checkpoint, progress, checked_switch(gradients))
        return cls(grid, values, gradients=slopes)

    @classmethod
    def from_increments(
        cls,
        grid: IncompleteGrid | Iterable[Any] | Mapping[Any, Any],
        increments: Mapping[Any, Any],
        *,
        reference: Any = None,
        num_modes: int | None = None,
    ) -> "IncompleteGridData":
        """Data from the terms of an n-mode expansion: each value is the sum of the increments under its point.

        Args:
            grid: the grid; or one sequence of nodes per mode, in which case the cuts are the keys of `increments`;
                or {cut: one sequence of nodes per axis}, for tables that each have their own. Nodes may leave out
                the reference. Where tables differ, every entry becomes a point, and each is interpolated by
                Lagrange's formula at the nodes of coarser ones.
            increments: {cut: array}, with one axis per mode in the key's order, over that mode's nodes in the
                order given, with or without the reference; and a last axis of k, for k outputs. The key () holds
                the value at the reference, 0 by default. NaN makes every point that depends on it missing.
            reference: with nodes, the reference coordinate for all modes or one per mode. Default 0.
            num_modes: with nodes per cut, the dimension D. By default the keys' largest mode is the last.
        """
        return cls(*values_from_increments(grid, increments, reference, num_modes))

    @classmethod
    def from_rows(
        cls, grid: IncompleteGrid, positions: Any, y: Any, extra_x: Any, noise: Any = None, *, gradients: Any = None
    ) -> "IncompleteGridData":
        """Rows in any order, by position; `extra_x` holds the coordinates of those at -1, in their order."""
        _check_grid(grid)
        positions = np.asarray(positions, np.int64)
        extra = as_points(extra_x, grid.num_modes, "extra_x").detach()
        if positions.ndim != 1 or ((positions < -1) | (positions >= len(grid))).any():
            raise ValueError(f"positions must be a vector of numbers from -1 to {len(grid) - 1:,}.")
        if len(extra) != np.count_nonzero(positions < 0):
            raise ValueError(f"Got {len(extra):,} extra points for {np.count_nonzero(positions < 0):,} extra rows.")
        values = checked_values(y, len(positions), "position", "")
        data = cls.__new__(cls)
        data._grid = grid
        data._rows = Observations.of(len(grid), positions, values, extra, noise, gradients)
        return data

    def _with_rows(self, rows: Observations) -> "IncompleteGridData":
        data = copy.copy(self)
        data._rows = rows
        return data

    def with_measure(self, measure: Iterable[Marginal]) -> "IncompleteGridData":
        """A copy with this `measure`."""
        data = copy.copy(self)
        data._measure = tuple(measure)
        if len(data._measure) != self._grid.num_modes:
            raise ValueError(f"Expected one measure per mode ({self._grid.num_modes}); got {len(data._measure)}.")
        return data

    def with_labels(self, labels: Labels) -> "IncompleteGridData":
        """A copy with these `labels`."""
        data = copy.copy(self)
        data.labels = labels
        return data

    def mapped(self) -> "IncompleteGridData":
        """The same rows in `coordinates`, which is what a model is fitted to."""
        coordinates = self.coordinates
        if not coordinates:
            return self
        rows = replace(self._rows, extra_x=coordinates.of_points(self._rows.extra_x))
        if rows.gradients is not None:
            rows = replace(rows, gradients=rows.gradients / coordinates.slopes_at(self.train_x)[:, None])
        data = self._with_rows(rows)
        data._grid = coordinates.of_grid(self._grid)
        data._measure = self._measure and tuple(marginal.mapped() for marginal in self._measure)
        return data

    def with_noise(self, noise: Any) -> "IncompleteGridData":
        """A copy with this known noise: one number, one per output, or one per row or value if no row has moved."""
        return self._with_rows(self._rows.with_noise(noise))

    def renumbered(self, given_rows: np.ndarray, num_given: int) -> "IncompleteGridData":
        """A copy with these `given_rows` and `num_given`."""
        return self._with_rows(self._rows.renumbered(given_rows, num_given))

    def output(self, index: int) -> "IncompleteGridData":
        """The data of one output, on the same grid and without the rows that lack it."""
        count = self.num_outputs
        if not -count <= operator.index(index) < count:
            raise IndexError(f"The data has {count} output{'s' * (count > 1)}, numbered from 0; got {index}.")
        names = (self.labels.outputs[index],) if self.labels.outputs else ()
        return self._with_rows(self._rows.output(index)).with_labels(replace(self.labels, outputs=names))

    @property
    def names(self) -> tuple[Label, ...]:
        """The inputs' names, by mode. Data from plain arrays has none."""
        return self.labels.inputs

    @property
    def categories(self) -> dict[Label, tuple[Label, ...]]:
        """{name: levels}, for the inputs that are categories. A level's place there is its coordinate."""
        return {self.names[mode]: levels for mode, levels in self.labels.categories.items()}

    @property
    def grid(self) -> IncompleteGrid:
        """The grid."""
        return self._grid

    @property
    def measure(self) -> tuple[Marginal, ...] | None:
        """Each mode's measure, as `points` and `masses`, if the data comes from a design."""
        return self._measure

    @property
    def coordinates(self) -> Coordinates:
        """The maps of the modes under which the design found the function simplest."""
        return Coordinates([marginal.coordinate for marginal in self._measure or ()])

    @property
    def num_outputs(self) -> int:
        """The number k of values per row. With more than one, values and noise have a last axis of k."""
        return self._rows.values.shape[1]

    @property
    def y(self) -> Tensor:
        """One value per point of the grid, in its order: NaN where missing, repeats averaged by precision."""
        return self._rows.point_means().squeeze(1)

    @property
    def train_x(self) -> Tensor:
        """The observed rows' coordinates: grid rows in the grid's order, then the extra rows. Made on each request."""
        require_memory(
            8.0 * len(self) * self._grid.num_modes,
            f"train_x, {len(self):,} points in {self._grid.num_modes} dimensions,",
            "Use CutsGP(data), which never forms it.",
        )
        points = self._grid.points_at(self.positions.clip(0))
        points[len(self) - self.num_extra :] = self._rows.extra_x
        return points

    @property
    def train_y(self) -> Tensor:
        """A copy of the observed values, one per row of `train_x`. NaN where a row has only other outputs."""
        return self._rows.values.squeeze(1).clone()

    @property
    def train_noise(self) -> Tensor | None:
        """A copy of the known variance of each value in `train_y`, or None."""
        noise = self._rows.noise
        return None if noise is None else noise.squeeze(1).clone(memory_format=torch.contiguous_format)

    @property
    def train_gradients(self) -> Tensor | None:
        """A copy of the gradients, one row per row of `train_x` and NaN where one is missing; or None."""
        gradients = self._rows.gradients
        return None if gradients is None else (gradients[:, 0] if self.num_outputs == 1 else gradients).clone()

    @property
    def has_gradients(self) -> bool:
        """Whether any gradient is observed."""
        return self._rows.gradients is not None

    @property
    def extra_x(self) -> Tensor:
        """The coordinates of the observed rows that are off the grid."""
        return self._rows.extra_x.clone()

    @property
    def positions(self) -> np.ndarray:
        """Each observed row's position in the grid's order, or -1 for an extra row. Made on each request."""
        return self._index(self._rows.positions)

    @property
    def given_rows(self) -> np.ndarray:
        """Each observed row's number among the rows that were passed in. Made on each request."""
        return self._index(self._rows.given_rows)

    @property
    def num_given(self) -> int:
        """The rows that were passed in, those without a value included."""
        return self._rows.given_count

    @property
    def is_plain(self) -> bool:
        """Whether each point of the grid has exactly one row, and no row is extra."""
        return self._rows.positions is None

    @property
    def num_missing(self) -> int:
        """The points of the grid that have no value at all."""
        if self.is_plain:
            return 0
        return len(self._grid) - int(np.count_nonzero(np.diff(self._rows.grid_positions(), prepend=-1)))

    @property
    def num_extra(self) -> int:
        """The observed rows that are off the grid."""
        return len(self._rows.extra_x)

    def increments(self) -> dict[tuple[int, ...], Tensor]:
        """The n-mode terms of `y`, as `from_increments` takes them, over each mode's non-reference nodes.

        On a grid that is no cut grid, an axis stops at the last node that its cut uses, and entries that are no
        points of the grid are NaN.
        """
        return increments_from_values(self._grid, self.y)

    def _index(self, stored: np.ndarray | None) -> np.ndarray:
        return np.arange(len(self)) if stored is None else stored.copy()

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        outputs = "" if self.num_outputs == 1 else f" of {self.num_outputs} outputs"
        noise = "" if self._rows.noise is None else ", known noise"
        gradients = ", with gradients" if self.has_gradients else ""
        return (
            f"IncompleteGridData({len(self):,} rows{outputs} on {self._grid}, "
            f"{self.num_missing:,} missing, {self.num_extra:,} extra{noise}{gradients})"
        )


def shared_fits(data: IncompleteGridData) -> dict[bytes | None, Any] | None:
    return data._shared_fits


def share_fits(data: IncompleteGridData, fits: dict[bytes | None, Any] | None) -> None:
    data._shared_fits = fits


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, IncompleteGrid):
        raise TypeError(
            f"grid must be an IncompleteGrid; got a {type(grid).__name__}. Build one with IncompleteGrid(nodes), or "
            "use IncompleteGridData.from_points(x, y) for rows of coordinates."
        )
    grid.layout.require_memory()

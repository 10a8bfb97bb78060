"""Observations on an incomplete grid."""

import copy
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64, as_points, describe_rows
from .._grid.grid import IncompleteGrid
from .._memory import require_memory
from .._recognition.recognition import MAX_EXTRA_POINTS, NotAGridError, locate, recognise
from .._sampling.sampling import sample
from .increments import increments_from_values, values_from_increments


class IncompleteGridData:
    """Values on a grid, of which some may be missing or repeated, plus a limited number of points off it.

    Args:
        grid: the grid.
        y: one value per point, in the grid's order. NaN marks a missing value.
        noise: the known variance of the values, one number or one per value, in the units of y squared.
    """

    def __init__(self, grid: IncompleteGrid, y: Any, noise: Any = None) -> None:
        _check_grid(grid)
        values = _checked_values(y, len(grid), "point of the grid", "For other rows, use from_points(x, y).")
        self._store(grid, np.arange(len(grid)), values, torch.empty(0, grid.num_modes), noise)

    @classmethod
    def from_points(
        cls, x: Any, y: Any, noise: Any = None, *, reference: Any = None, grid: IncompleteGrid | None = None
    ) -> "IncompleteGridData":
        """Data from rows in any order, which may be absent, repeated or (up to 5,000 of them) off the grid.

        Args:
            x: N x D coordinates.
            y: N values. A row whose value is NaN helps to recognise the grid, and is otherwise left out.
            noise: the known variance of the values, one number or N.
            reference: the reference coordinate, for all modes or one per mode. Inferred by default.
            grid: the grid, if it is known. Inferred by default.

        Raises:
            NotAGridError: if the rows fill no grid, or too many are off the one given.
        """
        if grid is not None:
            if reference is not None:
                raise ValueError("Got both grid and reference; pass one of them, since a grid has its reference.")
            _check_grid(grid)
        points = as_points(x, None if grid is None else grid.num_modes).detach()
        values = _checked_values(y, len(points), "row of x", "Pass x as N x D and y as N.")
        if grid is None:
            grid, positions = recognise(points, reference=reference)
        else:
            positions = locate(grid, points)
            extra = np.flatnonzero((positions < 0) & ~values.isnan().numpy())
            if len(extra) > MAX_EXTRA_POINTS or (positions < 0).all():
                raise NotAGridError(
                    f"{len(extra):,} of the {len(points):,} rows of x are off {grid} ({describe_rows(extra)}); "
                    f"expected at most {MAX_EXTRA_POINTS:,}, and some rows on it. Check the units and the order of "
                    "the columns, or leave out grid= to have it inferred."
                )
        return cls.from_rows(grid, positions, values, points[torch.from_numpy(positions < 0)], noise)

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
    ) -> "IncompleteGridData":
        """Evaluate `f` on the grid. Points where it raises or is not finite go missing, with one warning.

        Args:
            grid: the grid.
            f: takes a batch x D float64 tensor and returns one value per row. A function that works only on
                NumPy arrays is given those.
            chunk_size: the rows per call, and so the unit of parallel work and of checkpointing. By default a
                256th of the grid, but from 8 to 1,024.
            executor: any `concurrent.futures` executor, to evaluate chunks in parallel. It is left running.
            checkpoint: a file that finished chunks are appended to. Calling again resumes from it.
            progress: whether to show a progress bar.
        """
        _check_grid(grid)
        return cls(grid, sample(grid, f, chunk_size, executor, checkpoint, progress))

    @classmethod
    def from_increments(
        cls, grid: IncompleteGrid | Iterable[Any], increments: Mapping[Any, Any], *, reference: Any = None
    ) -> "IncompleteGridData":
        """Data from the terms of an n-mode expansion: each value is the sum of the increments under its point.

        Args:
            grid: the grid; or one sequence of nodes per mode, with or without the reference, in which case the
                cuts are the keys of `increments`.
            increments: {cut: array}, with one axis per mode in the key's order, over that mode's nodes in the
                order given, with or without the reference. The key () holds the value at the reference, 0 by
                default. NaN makes every point that depends on it missing.
            reference: with a list of nodes, the reference coordinate for all modes or one per mode. Default 0.
        """
        return cls(*values_from_increments(grid, increments, reference))

    @classmethod
    def from_rows(
        cls, grid: IncompleteGrid, positions: Any, y: Any, extra_x: Any, noise: Any = None
    ) -> "IncompleteGridData":
        """Rows in any order, by position; `extra_x` holds the coordinates of those at -1, in their order."""
        _check_grid(grid)
        positions = np.asarray(positions, np.int64)
        extra = as_points(extra_x, grid.num_modes, "extra_x").detach()
        if positions.ndim != 1 or ((positions < -1) | (positions >= len(grid))).any():
            raise ValueError(f"positions must be a vector of numbers from -1 to {len(grid) - 1:,}.")
        if len(extra) != np.count_nonzero(positions < 0):
            raise ValueError(f"Got {len(extra):,} extra points for {np.count_nonzero(positions < 0):,} extra rows.")
        data = cls.__new__(cls)
        data._store(grid, positions, _checked_values(y, len(positions), "position", ""), extra, noise)
        return data

    def _store(self, grid: IncompleteGrid, positions: np.ndarray, y: Tensor, extra_x: Tensor, noise: Any) -> None:
        observed = ~y.isnan().numpy()
        if not observed.any():
            raise ValueError(f"y must hold at least one observed value; got {len(y):,} values, all NaN.")
        rows = np.flatnonzero(observed)
        rows = rows[np.argsort(np.where(positions < 0, len(grid), positions)[rows], kind="stable")]
        self._grid = grid
        self._given_rows, self._given_count = rows, len(y)
        self.positions: np.ndarray = positions[rows]
        self.extra_x = extra_x[observed[positions < 0]].double()
        self._train_y = y[rows]
        self._train_noise = None if noise is None else _checked_noise(noise, observed)[rows]

    def with_noise(self, noise: Any) -> "IncompleteGridData":
        """A copy with this known noise: one number, or one per row if no row has moved."""
        variances = as_float64(noise, "noise").detach()
        if variances.numel() > 1:
            if (np.diff(self._given_rows) < 0).any():
                raise ValueError(
                    "Got a noise per row, but the data's rows were put into the grid's order, so it is unclear which "
                    "order the noise is in. Pass it with the rows: IncompleteGridData.from_points(x, y, noise)."
                )
            variances = variances[self._given_rows] if len(variances) == self._given_count else variances
        data = copy.copy(self)
        data._train_noise = _checked_noise(variances, np.ones(len(self), bool)).clone()
        return data

    @property
    def grid(self) -> IncompleteGrid:
        """The grid."""
        return self._grid

    @property
    def y(self) -> Tensor:
        """One value per point of the grid, in its order: NaN where missing, repeats averaged by precision."""
        positions, size = self._grid_positions(), len(self._grid)
        values, weights = self._train_y.numpy()[: len(positions)], np.ones(len(positions))
        if self._train_noise is not None:
            # Relative to a point's most precise row, so that a noise of zero wins instead of dividing.
            noise, least = self._train_noise.numpy()[: len(positions)], np.full(size, np.inf)
            np.minimum.at(least, positions, noise)
            np.divide(least[positions], noise, out=weights, where=noise > 0)
        with np.errstate(invalid="ignore"):
            mean = np.bincount(positions, weights * values, size) / np.bincount(positions, weights, size)
        return torch.from_numpy(mean)

    @property
    def train_x(self) -> Tensor:
        """The observed rows' coordinates: grid rows in the grid's order, then the extra rows. Made on each request."""
        require_memory(
            8.0 * len(self) * self._grid.num_modes,
            f"train_x, {len(self):,} points in {self._grid.num_modes} dimensions,",
            "Use CutsGP(data), which never forms it.",
        )
        points = self._grid.points_at(self.positions.clip(0))
        points[len(self) - self.num_extra :] = self.extra_x
        return points

    @property
    def train_y(self) -> Tensor:
        """The observed values, one per row of `train_x`."""
        return self._train_y

    @property
    def train_noise(self) -> Tensor | None:
        """The known variance of each value in `train_y`, or None."""
        return self._train_noise

    @property
    def num_missing(self) -> int:
        """The points of the grid that have no value."""
        return len(self._grid) - int(np.count_nonzero(np.diff(self._grid_positions(), prepend=-1)))

    @property
    def num_extra(self) -> int:
        """The observed rows that are off the grid."""
        return len(self.extra_x)

    def increments(self) -> dict[tuple[int, ...], Tensor]:
        """The n-mode terms of `y`, as `from_increments` takes them, over each mode's non-reference nodes."""
        return increments_from_values(self._grid, self.y)

    def _grid_positions(self) -> np.ndarray:
        return self.positions[: len(self) - self.num_extra]

    def __len__(self) -> int:
        return len(self._train_y)

    def __repr__(self) -> str:
        noise = "" if self._train_noise is None else ", known noise"
        return (
            f"IncompleteGridData({len(self):,} rows on {self._grid}, "
            f"{self.num_missing:,} missing, {self.num_extra:,} extra{noise})"
        )


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, IncompleteGrid):
        raise TypeError(
            f"grid must be an IncompleteGrid; got a {type(grid).__name__}. Build one with IncompleteGrid(nodes), or "
            "use IncompleteGridData.from_points(x, y) for rows of coordinates."
        )
    grid.layout.require_memory()


def _checked_values(y: Any, count: int, each: str, advice: str) -> Tensor:
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(np.float64), np.nan)
    values = as_float64(y, "y").detach()
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"y must hold one value per {each}, shape ({count},) or ({count}, 1); got shape {tuple(values.shape)}. "
            + advice
        )
    values = values.reshape(count)
    if values.isinf().any():
        raise ValueError(
            f"y must be finite, or NaN where it is missing; got infinity in {describe_rows(values.isinf().nonzero())}. "
            "Replace failed values with NaN."
        )
    return values


def _checked_noise(noise: Any, observed: np.ndarray) -> Tensor:
    count = len(observed)
    variances = as_float64(noise, "noise").detach()
    if variances.shape not in ((), (1,), (count,), (count, 1)):
        raise ValueError(
            f"noise must be one variance, or one per value of y ({count:,}); got shape {tuple(variances.shape)}."
        )
    variances = variances.reshape(-1).expand(count)
    bad = np.flatnonzero(observed & ~(variances.isfinite() & (variances >= 0)).numpy())
    if len(bad):
        raise ValueError(
            f"noise is a variance, so it must be finite and not negative; got {variances[bad[0]]:g} "
            f"({describe_rows(bad)}). To leave a row out, set its y to NaN."
        )
    return variances

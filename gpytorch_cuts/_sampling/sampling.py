"""Evaluating a function on a grid, in chunks that may fail, run in parallel and be resumed."""

import math
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from torch import Tensor

from .._arrays import describe_rows
from .._grid.grid import IncompleteGrid
from .._progress import progress_bar
from .checkpoint import Checkpoint
from .engine import LARGEST_CHUNK, Evaluation
from .gradients import MARK, unpacked

# Enough chunks to share among workers and to lose little in a crash, each large enough to be worth a call.
_NUM_CHUNKS = 256
_SMALLEST_CHUNK = 8


def sample(
    grid: IncompleteGrid,
    f: Callable[[Tensor], Any],
    chunk_size: int | None,
    executor: Executor | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    has_gradients: bool,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The N x k values of `f` in the grid's order, NaN where it failed, and any gradients. A resumed run retries."""

    def split(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return unpacked(rows, grid.num_modes) if has_gradients else (rows, None)

    if chunk_size is None:
        chunk_size = min(max(len(grid) // _NUM_CHUNKS, _SMALLEST_CHUNK), LARGEST_CHUNK)
    table = _Table(len(grid))
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            saved = stack.enter_context(Checkpoint(checkpoint, _fingerprint(grid) + MARK * has_gradients))
            table.fill(saved.keys, saved.values)
        todo = table.missing()
        num_saved = len(grid) - len(todo)

        def take(count: int) -> np.ndarray:
            nonlocal todo
            chunk, todo = todo[:count], todo[count:]
            return chunk

        # On resuming, all that is left may be the points where f always fails.
        patience = math.inf if num_saved else 0
        evaluation = Evaluation(
            f, executor, chunk_size, None, saved, patience, has_gradients, lambda rows: split(rows)[0]
        )
        results = stack.enter_context(closing(evaluation.results(take, lambda rows: grid.points_at(rows).numpy())))
        bar = stack.enter_context(progress_bar(progress, "Evaluating", "point", len(grid), num_saved))
        for positions, values in results:
            table.fill(positions, values)
            bar.update(len(positions))

    if evaluation.num_failed:
        warnings.warn(
            f"f failed at {evaluation.num_failed:,} of {len(grid):,} points ({describe_rows(table.missing())} of "
            f"grid.points()), which are now missing. {evaluation.describe_failures()}",
            RuntimeWarning,
            stacklevel=3,
        )
    evaluation.warn_of_incomplete(stacklevel=3)
    return split(table.values)


class _Table:
    """N x k values, where the first results tell k."""

    def __init__(self, size: int) -> None:
        self.values = np.full((size, 1), np.nan)

    def fill(self, positions: np.ndarray, values: np.ndarray) -> None:
        if values.shape[1] > self.values.shape[1]:
            self.values = self.values.repeat(values.shape[1], 1)
        self.values[positions] = values if np.isfinite(values).any() else np.nan

    def missing(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.values[:, 0]))


def _fingerprint(grid: IncompleteGrid) -> bytes:
    """What fixes the grid's points and their order. For a cut grid it is part of the file format."""
    layout, family = grid.layout, grid.layout.family
    cuts = [family.active] if family.is_complete else [family.modes(order) for order in range(family.level + 1)]
    tables = [layout.sizes, np.array(family.counts), *cuts]
    slots = (grid.slots.numpy() + 0.0).astype("<f8").tobytes()
    points = b"" if layout.is_cut_grid else layout.fingerprint
    return slots + b"".join(table.astype("<i8").tobytes() for table in tables) + points

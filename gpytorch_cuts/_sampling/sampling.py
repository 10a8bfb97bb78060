"""Evaluating a function on a grid, in chunks that may fail, run in parallel and be resumed."""

import itertools
import numbers
import os
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._arrays import as_float64, describe_rows
from .._grid.grid import IncompleteGrid
from .checkpoint import Checkpoint

# With this many failures and no success, the function is broken rather than unlucky.
_GIVE_UP_AFTER = 4096
# Halving a failed batch takes few calls but repeats work, so a batch slower than this is retried point by point.
_SLOW_SECONDS = 0.5
_CONTRACT = (
    "f receives a batch x D float64 tensor and must return one value per row. For a function g of a single point, "
    "pass lambda x: [g(row) for row in x.numpy()]."
)


@dataclass
class _Outcome:
    """What a worker sends back. Errors travel as text, since not every exception survives pickling."""

    values: np.ndarray  # NaN where f failed
    error: str = ""  # the first that f raised
    misuse: str = ""  # a result that breaks the contract
    needs_numpy: bool = False


class _Misuse(Exception):
    pass


def sample(
    grid: IncompleteGrid,
    f: Callable[[Tensor], Any],
    chunk_size: int | None,
    executor: Executor | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> np.ndarray:
    """The values of `f` in the grid's order, NaN where it failed. A resumed run tries failed points again."""
    if not callable(f):
        raise TypeError(f"f must be a function; got a {type(f).__name__}. For values, use IncompleteGridData(grid, y).")
    if chunk_size is None:
        chunk_size = min(max(len(grid) // 256, 8), 1024)
    if not isinstance(chunk_size, numbers.Integral) or chunk_size < 1:
        raise ValueError(f"chunk_size must be a whole number, 1 or more; got {chunk_size!r}.")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4); got {executor!r}."
        )
    saved = None if checkpoint is None else Checkpoint(checkpoint, grid)
    values = np.full(len(grid), np.nan) if saved is None else saved.values
    todo = np.flatnonzero(np.isnan(values))
    chunks = (todo[start : start + chunk_size] for start in range(0, len(todo), chunk_size))
    outcomes = _in_turn(grid, f, chunks) if executor is None else _in_parallel(grid, f, chunks, executor)

    num_done, num_failed, first_error = len(grid) - len(todo), 0, ""
    with closing(outcomes), tqdm(total=len(grid), initial=num_done, unit="point", disable=not progress) as bar:
        for positions, outcome in outcomes:
            if outcome.misuse:
                raise ValueError(f"{outcome.misuse} {_CONTRACT}")
            values[positions] = outcome.values
            worked = ~np.isnan(outcome.values)
            if saved is not None and worked.any():
                saved.append(positions[worked], outcome.values[worked])
            num_done, num_failed = num_done + int(worked.sum()), num_failed + int((~worked).sum())
            first_error = first_error or outcome.error
            bar.update(len(positions))
            if not num_done and first_error and num_failed >= _GIVE_UP_AFTER:
                break

    cause = f"The first error was {first_error}" if first_error else "It returned NaN or infinity"
    if not num_done:
        raise RuntimeError(f"f failed at all {num_failed:,} points that were tried. {cause}. {_CONTRACT}")
    if num_failed:
        rows = describe_rows(np.flatnonzero(np.isnan(values)))
        warnings.warn(
            f"f failed at {num_failed:,} of {len(grid):,} points ({rows} of grid.points()), which are now missing. "
            f"{cause}.",
            RuntimeWarning,
            stacklevel=3,
        )
    return values


def _in_turn(
    grid: IncompleteGrid, f: Callable[[Any], Any], chunks: Iterator[np.ndarray]
) -> Generator[tuple[np.ndarray, _Outcome], None, None]:
    needs_numpy = False
    for positions in chunks:
        outcome = _evaluate(f, grid.points_at(positions).numpy(), needs_numpy)
        needs_numpy = outcome.needs_numpy
        yield positions, outcome


def _in_parallel(
    grid: IncompleteGrid, f: Callable[[Any], Any], chunks: Iterator[np.ndarray], executor: Executor
) -> Generator[tuple[np.ndarray, _Outcome], None, None]:
    # Executors do not publish their size; the standard ones keep it here. Others may be a cluster.
    limit = 2 * (getattr(executor, "_max_workers", None) or 128)
    flying: dict[Future[_Outcome], np.ndarray] = {}
    needs_numpy = False
    try:
        while True:
            for positions in itertools.islice(chunks, limit - len(flying)):
                points = grid.points_at(positions).numpy()
                flying[executor.submit(_evaluate, f, points, needs_numpy)] = positions
            if not flying:
                return
            done = wait(flying, timeout=1, return_when=FIRST_COMPLETED).done
            # wait() never reports a future that a shutdown cancelled.
            done |= {future for future in flying if future.cancelled()}
            # Results first, so that they are saved before a failure stops the run.
            for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
                outcome = future.result()
                needs_numpy |= outcome.needs_numpy
                yield flying.pop(future), outcome
    except Exception as error:
        advice = (
            "A worker died or the executor was shut down; start a new one."
            if isinstance(error, (BrokenExecutor, CancelledError, RuntimeError))
            else "A process pool needs an f that pickles: one defined at the top of a module, not a lambda."
        )
        raise RuntimeError(
            f"The executor failed ({_describe(error)}). {advice} With checkpoint=, finished chunks are kept."
        ) from error
    finally:
        for future in flying:
            future.cancel()


def _evaluate(f: Callable[[Any], Any], points: np.ndarray, needs_numpy: bool) -> _Outcome:
    """One chunk. A batch that raises is split until the failing points stand alone."""
    outcome = _Outcome(np.full(len(points), np.nan), needs_numpy=needs_numpy)
    spans = [(0, len(points))]
    while spans:
        start, stop = spans.pop()
        began = time.monotonic()
        try:
            outcome.values[start:stop] = _call(f, points[start:stop], outcome)
        except _Misuse as misuse:
            outcome.misuse = str(misuse)
            break
        except Exception as error:
            if stop - start > 1:
                step = 1 if time.monotonic() - began > _SLOW_SECONDS else (stop - start + 1) // 2
                spans += [(first, min(first + step, stop)) for first in reversed(range(start, stop, step))]
            else:
                outcome.error = outcome.error or _describe(error)
    outcome.values[np.isinf(outcome.values)] = np.nan
    return outcome


def _call(f: Callable[[Any], Any], points: np.ndarray, outcome: _Outcome) -> np.ndarray:
    # Copies, because f may change its argument and a retry needs the points again.
    try:
        result = f(points.copy() if outcome.needs_numpy else torch.tensor(points))
    except Exception as error:
        if outcome.needs_numpy or not _may_be_about_tensors(error):
            raise
        try:
            result = f(points.copy())
        except Exception as other:
            raise (error if _may_be_about_tensors(other) else other) from None
        outcome.needs_numpy = True
    if result is None:
        raise _Misuse("f returned None.")
    if isinstance(result, (list, tuple)):
        result = [value.detach().numpy() if isinstance(value, Tensor) else value for value in result]
    try:
        values = as_float64(result, "The result of f").detach().numpy()
    except ValueError as error:
        raise _Misuse(str(error)) from None
    count = len(points)
    if values.shape not in ((count,), (count, 1)) and (values.shape, count) != ((), 1):
        raise _Misuse(f"f returned shape {values.shape} for {count:,} points; expected ({count},).")
    return values.reshape(count)


def _may_be_about_tensors(error: Exception) -> bool:
    """Whether this is how NumPy code fails on a tensor, as np.sum(x, axis=1), x.astype and x[:, ::-1] do."""
    is_typical = isinstance(error, (TypeError, AttributeError, AssertionError))
    return is_typical or any(word in str(error).lower() for word in ("tensor", "torch", "step must be greater"))


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().rstrip('.')[:500]}"

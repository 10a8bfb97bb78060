"""Evaluating a function at points that are handed out as workers come free: retries, a budget and a checkpoint."""

import math
import numbers
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .attempt import Attempt
from .checkpoint import Checkpoint
from .gradients import CONTRACT as GRADIENT_CONTRACT
from .gradients import Packing
from .workers import workers_of

# With this many failures and no success, the function is broken rather than unlucky. A budget is not spent on them.
_GIVE_UP_AFTER = 4096
_GIVE_UP_AFTER_ON_A_BUDGET = 128
# Halving a failed batch takes few calls but repeats work, so a batch slower than this is retried point by point.
_SLOW_SECONDS = 0.5
# Calls that take this long hide the cost of a call, and still leave little waiting behind a slow point.
_CALL_SECONDS = 0.1
# The share of the rows that automatic chunks may expect to lose to batches that raise.
_WASTED_SHARE = 1 / 32
# Workers die of time limits and bad nodes, but rows that were there this often are the cause.
_MOST_DEATHS = 3
LARGEST_CHUNK = 1024
_CONTRACT = (
    "f receives a batch x D float64 tensor and must return one value per row, or batch x k for k outputs. For a "
    "function g of a single point, pass lambda x: [g(row) for row in x.numpy()]."
)

#: n keys and their n x k values.
Batch = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class _Job:
    """The rows of one call."""

    keys: np.ndarray
    as_numpy: bool = False
    tensor_error: str = ""  # what a tensor of the same rows raised
    deaths: int = 0


class Evaluation:
    """One run of a function over the points that a source hands out.

    Args:
        f: the user's function.
        executor: where to call it. By default in this thread.
        chunk_size: the most rows in a call. By default one for a slow or fragile f, and more for a fast one.
        budget: the limit on `calls`.
        checkpoint: where to record results and calls.
        patience: how many points may fail, in a run where none succeeds, before that is an error. More failures than
            this in a row, at the end of a budget, are an outage: they are neither recorded nor counted.
        has_gradients: whether f returns pairs, which are then handed on as the rows of `gradients.packed`.
        needed: picks the columns of the results without which a point has failed. By default all are needed.

    Attributes:
        calls: the rows given to f, retries and earlier runs on the checkpoint included.
    """

    def __init__(
        self,
        f: Callable[[Any], Any],
        executor: Executor | None = None,
        chunk_size: int | None = None,
        budget: int | None = None,
        checkpoint: Checkpoint | None = None,
        patience: float = 8,
        has_gradients: bool = False,
        needed: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function; got a {type(f).__name__}. For values, use IncompleteGridData.")
        if chunk_size is not None and (not isinstance(chunk_size, numbers.Integral) or chunk_size < 1):
            raise ValueError(f"chunk_size must be a whole number, 1 or more; got {chunk_size!r}.")
        if budget is not None and (not isinstance(budget, numbers.Integral) or budget < 0):
            raise ValueError(f"budget must be a whole number of evaluations; got {budget!r}.")
        self._f = Packing(f) if has_gradients else f
        self._contract = GRADIENT_CONTRACT if has_gradients else _CONTRACT
        self._needed = needed
        self._workers = workers_of(executor)
        self._chunk_size = chunk_size
        self._budget = budget
        self._checkpoint = checkpoint
        self._patience = patience
        self.calls = 0 if checkpoint is None else checkpoint.calls
        self.num_succeeded = 0
        self.num_failed = 0
        #: The points that succeeded, but lack a number that is not needed.
        self.num_incomplete = 0
        #: The points that failed in an outage at the end of the run.
        self.num_refunded = 0
        self.first_error = ""
        self._num_outputs = checkpoint.values.shape[1] if checkpoint and np.isfinite(checkpoint.values).any() else None
        self._needs_numpy = False
        self._num_raised = 0
        self._seconds_per_row = math.inf
        self._retries: list[_Job] = []
        # Failures wait here until f has worked again, so that a broken f condemns no points.
        self._unconfirmed: list[np.ndarray] = []
        self._rows_since_success = 0

    @property
    def num_workers(self) -> int:
        """How many calls can run at once."""
        return self._workers.count

    def results(
        self, take: Callable[[int], np.ndarray], points_of: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> Generator[Batch, None, None]:
        """Yield (keys, n x k values) as they arrive and are recorded. A row is NaN where f failed.

        It ends when nothing is running, and `take` has nothing or the budget is spent. Close it if you stop earlier.
        Keys that were taken and not yielded were interrupted, or the budget did not reach to their retry.

        Args:
            take: gives the keys of at most that many new points, or none if it has none for now.
            points_of: the n x D coordinates of n keys. By default the keys are coordinates.
        """
        try:
            while True:
                while self._workers.have_room and (job := self._next_job(take)):
                    self._start(job, points_of(job.keys))
                if self._workers.are_idle:
                    if not self.num_succeeded and self.num_failed + self._num_waiting() > self._patience:
                        raise self._broken()
                    if self._has_ended_in_an_outage():
                        self._refund()
                        return
                    if not self._unconfirmed:
                        return
                    yield from self._confirm_failures()
                for job, outcome in self._workers.finished():
                    yield from self._settle(job, outcome)
        finally:
            for job, outcome in self._workers.stop():
                self._salvage(job, outcome)

    def describe_failures(self) -> str:
        """Why points failed, as a sentence."""
        return f"The first error was {self.first_error}." if self.first_error else "It returned NaN or infinity."

    def warn_of_incomplete(self, stacklevel: int) -> None:
        if self.num_incomplete:
            warnings.warn(
                f"At {self.num_incomplete:,} points f returned NaN or infinity in a gradient or a further output. "
                "Those numbers are missing, and the points' other numbers were kept.",
                RuntimeWarning,
                stacklevel=stacklevel + 1,
            )

    def _next_job(self, take: Callable[[int], np.ndarray]) -> _Job | None:
        affordable = math.inf if self._budget is None else self._budget - self.calls
        if affordable <= 0:
            return None
        if not self._retries:
            keys = take(int(min(self._chunk_size or self._automatic_size(), affordable)))
            return _Job(np.array(keys), self._needs_numpy) if len(keys) else None
        job = self._retries.pop()
        rows = int(min(len(job.keys), affordable))
        return replace(job, keys=job.keys[:rows], as_numpy=job.as_numpy or self._needs_numpy)

    def _automatic_size(self) -> int:
        safe = _WASTED_SHARE * self.num_succeeded / (1 + self._num_raised)
        quick = _CALL_SECONDS / self._seconds_per_row if self._seconds_per_row else math.inf
        return max(int(min(safe, quick, LARGEST_CHUNK)), 1)

    def _start(self, job: _Job, points: np.ndarray) -> None:
        if self._checkpoint is not None:
            self._checkpoint.charge(len(points))
        self.calls += len(points)
        self._workers.start(job, self._f, points, job.as_numpy)

    def _settle(self, job: _Job, outcome: Attempt) -> Iterator[Batch]:
        if outcome.misuse:
            raise ValueError(f"{outcome.misuse} {self._contract}")
        self._rows_since_success += len(job.keys)
        if outcome.values is None:
            if self._plan_retry(job, outcome):
                return
            blames_tensor = job.tensor_error and outcome.may_need_numpy
            self.first_error = self.first_error or (job.tensor_error if blames_tensor else outcome.error)
            values = np.full((1, 1), np.nan)
        else:
            values = self._checked(outcome.values, len(job.keys))
            self._needs_numpy |= job.as_numpy
            self._seconds_per_row = outcome.seconds / len(values)
        worked = ~np.isnan(values).all(1)
        self.num_incomplete += int((worked & np.isnan(values).any(1)).sum())
        self.num_succeeded += int(worked.sum())
        self.num_failed += int((~worked).sum())
        if worked.any():
            self._rows_since_success = 0
            yield self._record(job.keys, values)
        else:
            self._unconfirmed.append(job.keys)
        is_proven = worked.any() if self._budget is not None else self.num_succeeded
        if is_proven or self._patience == math.inf:
            yield from self._confirm_failures()
        elif not self.num_succeeded and self._should_give_up():
            raise self._broken()

    def _plan_retry(self, job: _Job, outcome: Attempt) -> bool:
        """Queue what is left to try after a call failed. A batch is split until the failing points stand alone."""
        rows = len(job.keys)
        if outcome.may_need_numpy and not job.as_numpy:
            self._retries.append(replace(job, as_numpy=True, tensor_error=outcome.error))
            return True
        if outcome.worker_died and job.deaths + 1 < _MOST_DEATHS:
            self._retries.append(replace(job, deaths=job.deaths + 1))
            return True
        self._num_raised += 1
        if rows == 1:
            return False
        is_dear = self._budget is not None or outcome.worker_died or outcome.seconds > _SLOW_SECONDS
        step = 1 if is_dear else (rows + 1) // 2
        self._retries += [_Job(job.keys[first : first + step]) for first in reversed(range(0, rows, step))]
        return True

    def _checked(self, values: np.ndarray, rows: int) -> np.ndarray:
        """The result of f as rows x k. A row that is not finite in every needed column is NaN in all."""
        is_squeezed = rows == 1 and values.shape in ((), (self._num_outputs,))
        if not is_squeezed and not (values.ndim in (1, 2) and len(values) == rows and values.size):
            raise ValueError(
                f"f returned shape {values.shape} for {rows:,} points; expected ({rows},) or ({rows}, k). "
                f"{self._contract}"
            )
        values = values.reshape(rows, -1)
        worked = np.isfinite(self._needed(values)).all(1, keepdims=True)
        if worked.any():
            self._num_outputs = self._num_outputs or values.shape[1]
            if values.shape[1] != self._num_outputs:
                raise ValueError(
                    f"f returned shape {values.shape} for {rows:,} points, but earlier results, or those in the "
                    f"checkpoint, have {self._num_outputs} per point. {self._contract}"
                )
        return np.where(worked & np.isfinite(values), values, np.nan)

    def _record(self, keys: np.ndarray, values: np.ndarray) -> Batch:
        if self._checkpoint is not None:
            self._checkpoint.append(keys, values)
        return keys, values

    def _confirm_failures(self) -> Iterator[Batch]:
        if self._unconfirmed:
            keys = np.concatenate(self._unconfirmed)
            self._unconfirmed.clear()
            yield self._record(keys, np.full((len(keys), self._num_outputs or 1), np.nan))

    def _salvage(self, job: _Job, outcome: Attempt) -> None:
        """Record a result that arrived as the run was being stopped, without hiding the reason for stopping."""
        if outcome.values is not None:
            with suppress(ValueError, OSError):
                values = self._checked(outcome.values, len(job.keys))
                if not np.isnan(values).all():
                    self._record(job.keys, values)

    def _num_waiting(self) -> int:
        return sum(len(job.keys) for job in self._retries)

    def _should_give_up(self) -> bool:
        if self._budget is not None:
            return self.num_failed >= _GIVE_UP_AFTER_ON_A_BUDGET
        return bool(self.first_error) and self.num_failed >= _GIVE_UP_AFTER

    def _has_ended_in_an_outage(self) -> bool:
        is_spent = self._budget is not None and self.calls >= self._budget
        return is_spent and sum(map(len, self._unconfirmed)) > self._patience

    def _refund(self) -> None:
        """Take back the calls since the last success. Their points are not recorded, so they can be asked for again."""
        self.num_refunded = sum(map(len, self._unconfirmed))
        self.num_failed -= self.num_refunded
        self.calls -= self._rows_since_success
        if self._checkpoint is not None:
            self._checkpoint.charge(-self._rows_since_success)

    def _broken(self) -> RuntimeError:
        cause = self.describe_failures() if self.num_failed else "The budget ended before they could be retried."
        count = self.num_failed or self._num_waiting()
        self._refund()
        return RuntimeError(f"f failed at all {count:,} points that were tried. {cause} {self._contract}")

"""Where the calls of a function run: in this thread, on a `concurrent.futures` executor, or on a dask cluster."""

import math
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._hooks import require_hooks
from .attempt import Attempt, Caller, attempt, describe

# One call running and one waiting, so that a worker never idles while its result travels.
_CALLS_PER_WORKER = 2
# An executor that does not tell its size may be a cluster.
_UNKNOWN_SIZE = 128
# How soon a cancelled call, or a change in a cluster's size, is noticed.
_POLL_SECONDS = 1.0
# A call that dask gives up this often before it begins may itself be what kills the workers, as f is unpickled.
_MOST_FALSE_STARTS = 8
_DEATH = Attempt(error="the death of its worker", worker_died=True)


def workers_of(executor: Any) -> "Workers":
    """The workers behind a user's `executor` argument."""
    if executor is None:
        return Workers()
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4); got {executor!r}."
        )
    if hasattr(executor, "get_executor"):  # a dask client, whose own futures are of another kind
        executor = executor.get_executor()
    is_dask = any(kind.__module__.partition(".")[0] == "distributed" for kind in type(executor).__mro__)
    return _DaskWorkers(executor) if is_dask else _ExecutorWorkers(executor)


class Workers:
    """The calling thread as the only worker."""

    def __init__(self) -> None:
        self._running: dict[Future[Attempt], Any] = {}

    @property
    def count(self) -> int:
        return 1

    @property
    def are_idle(self) -> bool:
        return not self._running

    @property
    def have_room(self) -> bool:
        return self.are_idle

    def start(self, job: Any, f: Callable[[Any], Any], points: np.ndarray, as_numpy: bool) -> None:
        """Begin one call. `job` comes back with its outcome."""
        self._running[self._submit(Caller(), f, points, as_numpy)] = job

    def finished(self) -> Iterator[tuple[Any, Attempt]]:
        """The calls that have ended, after a short wait if there are none."""
        wait(self._running, _POLL_SECONDS, FIRST_COMPLETED)
        # Results first, so that they are saved before a failure stops the run.
        for future in sorted([future for future in self._running if future.done()], key=_has_failed):
            with _blaming_the_executor():
                outcome = self._outcome(future)
            job = self._running.pop(future)
            if isinstance(outcome, Future):
                self._running[outcome] = job
            else:
                yield job, outcome

    def stop(self) -> list[tuple[Any, Attempt]]:
        """Cancel what can be cancelled, and return the results that were not collected."""
        running, self._running = self._running, {}
        for future in running:
            future.cancel()
        return [(job, future.result()) for future, job in running.items() if future.done() and not _has_failed(future)]

    def _submit(self, *arguments: Any) -> Future[Attempt]:
        future: Future[Attempt] = Future()
        future.set_result(attempt(*arguments))
        return future

    def _outcome(self, future: Future[Attempt]) -> Attempt | Future[Attempt]:
        """What came of a call that has ended, or the call that takes its place."""
        return future.result()


class _ExecutorWorkers(Workers):
    def __init__(self, executor: Executor) -> None:
        super().__init__()
        self._executor: Any = executor

    @property
    def count(self) -> int:
        # The interface has no size. The standard pools and loky keep it under the first name, mpi4py the second.
        size = getattr(self._executor, "_max_workers", None) or getattr(self._executor, "num_workers", None)
        return size or _UNKNOWN_SIZE

    @property
    def have_room(self) -> bool:
        return len(self._running) < _CALLS_PER_WORKER * self.count

    def _submit(self, *arguments: Any) -> Future[Attempt]:
        with _blaming_the_executor():
            return self._executor.submit(attempt, *arguments)


class _DaskWorkers(_ExecutorWorkers):
    """A cluster, whose size changes and whose scheduler silently repeats the calls of a worker that dies."""

    def __init__(self, executor: Executor) -> None:
        super().__init__(executor)
        require_hooks(executor, "_client")
        self._client = self._executor._client
        self._calls: dict[Future[Attempt], _DaskCall] = {}
        self._count = 1
        self._counted_at = -math.inf

    @property
    def count(self) -> int:
        if time.monotonic() - self._counted_at > _POLL_SECONDS:
            with _blaming_the_executor():
                # Calls wait even for a cluster with no workers, which is what makes an adaptive one grow.
                self._count = max(sum(self._client.nthreads().values()), 1)
            self._counted_at = time.monotonic()
        return self._count

    def finished(self) -> Iterator[tuple[Any, Attempt]]:
        yield from super().finished()
        with _blaming_the_executor():
            if self._client.status in ("closing", "closed"):  # its futures would never end
                raise BrokenExecutor("the dask client is closed")

    def _submit(self, *arguments: Any) -> Future[Attempt]:
        from distributed import Event  # an optional dependency

        with _blaming_the_executor():
            ticket = Event(f"gpytorch_cuts-{uuid.uuid4().hex}", self._client)
            ticket.set()
            return self._send(_DaskCall(ticket, arguments))

    def _send(self, call: "_DaskCall") -> Future[Attempt]:
        future = self._executor.submit(_attempt_once, call.ticket, *call.arguments, pure=False)
        self._calls[future] = call
        return future

    def _outcome(self, future: Future[Attempt]) -> Attempt | Future[Attempt]:
        from distributed import KilledWorker

        call = self._calls.pop(future)
        try:
            return future.result()
        except KilledWorker:
            # The scheduler also blames the calls that were only waiting. They have cost nothing, and go again.
            if call.ticket.is_set() and call.false_starts < _MOST_FALSE_STARTS:
                return self._send(call._replace(false_starts=call.false_starts + 1))
            call.ticket.clear()
            return _DEATH


class _DaskCall(NamedTuple):
    ticket: Any
    arguments: tuple[Any, ...]
    false_starts: int = 0


def _attempt_once(ticket: Any, *arguments: Any) -> Attempt:
    """Use up the ticket. A repeated call is handed back, since only the caller knows whether the budget allows it."""
    if not ticket.is_set():
        return _DEATH
    ticket.clear()
    return attempt(*arguments)


def _is_about_pickling(error: Exception) -> bool:
    return any(word in describe(error).lower() for word in ("pickl", "serializ"))


def _has_failed(future: Future[Attempt]) -> bool:
    return future.cancelled() or future.exception() is not None


@contextmanager
def _blaming_the_executor() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        advice = (
            "A process pool needs an f that pickles: one defined at the top of a module, not a lambda."
            if _is_about_pickling(error)
            else "A worker died or the executor was shut down; start a new one."
        )
        raise RuntimeError(
            f"The executor failed ({describe(error)}). {advice} With checkpoint=, finished chunks are kept."
        ) from error

"""Running work on as many threads as torch is set to use, and on fewer where more would only wait for each other.

Work that takes all the threads runs on torch's own, which are OpenMP's: after each operation they spin for some
milliseconds, and would keep any others from their cores. Other work runs on *helpers*, as does all work in a forked
process, where OpenMP hangs. The helpers are daemon threads. A `ThreadPoolExecutor` would refuse work once the main
thread has ended, which other threads and `atexit` hooks outlive.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

import numpy as np
import torch

_WORK_PER_THREAD = 100_000
#: One of torch's own threads needs this many times the work, to pay for the spinning that follows.
_SPINNING_COST = 5
#: The entries of a piece of a long vector. A few such pieces stay in a core's cache from one operation to the next.
PIECE = 1 << 16

_SETTERS = "omp_set_num_threads", "MKL_Set_Num_Threads_Local"
#: The user's count of threads, while torch is held to fewer.
_ALLOWED: ContextVar[int] = ContextVar("allowed_threads", default=0)
_FIRST_PROCESS = os.getpid()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Inbox = SimpleQueue[tuple[Callable[[], object], Future[None]]]
Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(work: float) -> int:
    """How many threads are worth starting for about `work` simple operations."""
    return max(1, min(_allowed_count(), int(work // _WORK_PER_THREAD)))


def _allowed_count() -> int:
    return _ALLOWED.get() or torch.get_num_threads()


def threads_for(work: float) -> AbstractContextManager[None]:
    """For a stretch of code in which torch's operations take up to about `work` simple ones each.

    Torch hands even small operations to all its threads, which then spin, and on a busy machine each waits for the
    slowest. A step within the stretch that names its own work may still take all the threads that the user allows.
    """
    return _torch_threads(thread_count(work / _SPINNING_COST), _allowed_count())


def threads_at_most(count: int) -> AbstractContextManager[None]:
    count = min(count, _allowed_count())
    return _torch_threads(count, count)


@contextmanager
def _torch_threads(count: int, allowed: int) -> Iterator[None]:
    """For the calling thread alone. `torch.set_num_threads` would also reach threads that start meanwhile."""
    before, token = torch.get_num_threads(), _ALLOWED.set(allowed)
    set_openmp, set_mkl = (getattr(_libraries(), name, int) if count != before else int for name in _SETTERS)
    set_openmp(count)
    before_in_mkl = set_mkl(count)
    try:
        yield
    finally:
        set_mkl(before_in_mkl)
        set_openmp(before)
        _ALLOWED.reset(token)


@cache
def _libraries() -> ctypes.CDLL:
    """Those that torch is linked with. A build may lack OpenMP or MKL."""
    return ctypes.CDLL(torch._C.__file__)


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item], work: float) -> list[Result]:
    """[function(item) for item in items], for about `work` simple operations in all, in which the GIL is released.

    Each thread takes the next item when it is free, with the caller's context and autograd mode.
    """
    parts = min(thread_count(work), len(items))
    if parts <= 1:
        return list(map(function, items))
    context = copy_context()
    has_grad, is_inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))

    def take_items() -> None:
        with threads_at_most(1), torch.inference_mode(is_inference), torch.set_grad_enabled(has_grad):
            try:
                for number in waiting:
                    results[number] = function(items[number])
            finally:
                # After an error or Ctrl-C, the other threads find nothing left to take.
                for _ in waiting:
                    pass

    run_split(lambda *_: context.copy().run(take_items), 0, parts, parts)
    return results


def in_slices(function: Callable[[slice], Result], length: int) -> list[Result]:
    """`in_parallel` over the pieces of a long vector. They are the same for any number of threads."""
    return in_parallel(function, [slice(low, min(low + PIECE, length)) for low in range(0, length, PIECE)], length)


def elementwise(function: Callable[..., np.ndarray], *vectors: np.ndarray) -> np.ndarray:
    """function(*vectors) in pieces, which spares long temporaries and uses all threads."""
    if len(vectors[0]) <= PIECE:
        return function(*vectors)
    result = np.empty(len(vectors[0]), function(*(vector[:1] for vector in vectors)).dtype)
    in_slices(lambda piece: np.copyto(result[piece], function(*(vector[piece] for vector in vectors))), len(result))
    return result


def run_split(task: Callable[[int, int, int], object], start: int, stop: int, parts: int) -> None:
    """Call task(part, low, high) on `parts` equal pieces of range(start, stop), in parallel."""
    if parts == 1:
        task(0, start, stop)
        return
    bounds = [start + (stop - start) * part // parts for part in range(parts + 1)]
    own = [partial(task, part, bounds[part], bounds[part + 1]) for part in range(parts)]
    if parts == torch.get_num_threads() and os.getpid() == _FIRST_PROCESS and hasattr(_libraries(), "GOMP_parallel"):
        _run_on_openmp(own)
    else:
        _run_on_helpers(own)


def _run_on_openmp(jobs: Sequence[Callable[[], object]]) -> None:
    waiting, failures = iter(jobs), []

    def take_jobs(_: object = None) -> None:
        for job in waiting:
            try:
                job()
            except BaseException as error:
                failures.append(error)

    _libraries().GOMP_parallel(_CALLBACK(take_jobs), None, len(jobs), 0)
    # Ctrl-C can end a callback before it has begun.
    take_jobs()
    if failures:
        raise failures.pop(0)


def _run_on_helpers(jobs: Sequence[Callable[[], object]]) -> None:
    own = list(jobs)
    pending: list[Future[None]] = []
    try:
        while len(own) > 1 and (inbox := _free_helper()) is not None:
            future: Future[None] = Future()
            inbox.put((own.pop(), future))
            pending.append(future)
        for job in own:
            job()
    finally:
        wait(pending)
    for future in pending:
        future.result()


def _free_helper() -> _Inbox | None:
    """The inbox of an idle or a new thread. None if the interpreter is closing or the system allows no more."""
    if sys.is_finalizing():
        return None
    idle = _idle_helpers(os.getpid())
    try:
        return idle.pop()
    except IndexError:
        inbox: _Inbox = SimpleQueue()
    try:
        Thread(target=_serve, args=(inbox, idle), name="gpytorch_cuts", daemon=True).start()
    except RuntimeError:
        return None
    return inbox


@cache
def _idle_helpers(process: int) -> list[_Inbox]:
    # One list per process id, because threads do not survive a fork.
    return []


def _serve(inbox: _Inbox, idle: list[_Inbox]) -> None:
    while True:
        job, future = inbox.get()
        failure = None
        try:
            job()
        except BaseException as error:
            failure = error
        # Idle before the caller wakes, so that its next split finds this thread and starts no other.
        idle.append(inbox)
        if failure is None:
            future.set_result(None)
        else:
            future.set_exception(failure)
        del job, future, failure  # they hold the caller's arrays

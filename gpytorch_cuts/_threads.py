"""Running compiled loops on as many threads as torch is set to use.

The helpers are daemon threads. A `ThreadPoolExecutor` would refuse work once the main thread has ended, which other
threads and `atexit` hooks outlive.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache, partial
from queue import SimpleQueue
from threading import Thread

import torch

_WORK_PER_THREAD = 100_000

_Inbox = SimpleQueue[tuple[Callable[[], object], Future[None]]]


def thread_count(work: float) -> int:
    """How many threads are worth starting for about `work` simple operations."""
    return max(1, min(torch.get_num_threads(), int(work // _WORK_PER_THREAD)))


def run_split(task: Callable[[int, int, int], object], start: int, stop: int, parts: int) -> None:
    """Call task(part, low, high) on `parts` equal pieces of range(start, stop), in parallel."""
    bounds = [start + (stop - start) * part // parts for part in range(parts + 1)]
    own = [partial(task, part, bounds[part], bounds[part + 1]) for part in range(parts)]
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

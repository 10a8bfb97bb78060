"""Running compiled loops on as many threads as torch is set to use."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

_WORK_PER_THREAD = 100_000


def thread_count(work: float) -> int:
    """How many threads are worth starting for about `work` simple operations."""
    return max(1, min(torch.get_num_threads(), int(work // _WORK_PER_THREAD)))


def run_split(task: Callable[[int, int, int], object], start: int, stop: int, parts: int) -> None:
    """Call task(part, low, high) on `parts` equal pieces of range(start, stop), in parallel."""
    bounds = [start + (stop - start) * part // parts for part in range(parts + 1)]
    pending = [_pool(os.getpid()).submit(task, part, bounds[part], bounds[part + 1]) for part in range(1, parts)]
    try:
        task(0, bounds[0], bounds[1])
    finally:
        wait(pending)
    for future in pending:
        future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # One pool per process id, because threads do not survive a fork. Workers start only on demand.
    return ThreadPoolExecutor(1024, thread_name_prefix="gpytorch_cuts")

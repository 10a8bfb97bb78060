"""What every benchmark needs: clocks, and a fresh process to measure in."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the CPU-seconds it took."""
    start = time.process_time()
    return call(), time.process_time() - start


def fastest(call: Callable[[], object], clock: Callable[[], float] = time.process_time, runs: int = 2) -> float:
    """The best of at least `runs` calls, and of as many as fit in a tenth of a second."""
    times: list[float] = []
    while len(times) < runs or sum(times) < 0.1:
        start = clock()
        call()
        times.append(clock() - start)
    return min(times)


def peak_gigabytes() -> float:
    """The most memory that this process has held, Python and torch included."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on one thread of a new process, so that the peak memory there is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *arguments).result()

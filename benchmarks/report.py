"""What every benchmark needs: clocks, a fresh process to measure in, and Markdown tables."""

import multiprocessing
import platform
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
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


def isolated(function: Callable[..., Any], *arguments: Any, package: Path | None = None) -> Any:
    """Call `function` on one thread of a new process, so that the peak memory there is its own.

    `package` is a folder that holds another version of gpytorch_cuts to use.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_process, (package,)) as pool:
        result = pool.submit(function, *arguments).result()
    print(result, file=sys.stderr, flush=True)
    return result


def _prepare_process(package: Path | None) -> None:
    torch.set_num_threads(1)
    if package is not None:
        sys.path.insert(0, str(package))


def unpack_commit(commit: str, folder: Path) -> bool:
    """Put the package as it was at a commit into a folder. False outside a clone that has the commit."""
    archive = folder / "package.zip"
    command = ["git", "archive", f"--output={archive}", commit, "gpytorch_cuts"]
    if not shutil.which("git") or subprocess.run(command, cwd=Path(__file__).parents[1]).returncode:
        return False
    shutil.unpack_archive(archive, folder)
    return True


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return f"{processor}, {psutil.cpu_count()} cores, torch {torch.__version__}"


def section(title: str, text: str, heads: list[str], rows: Iterable[list[str]]) -> str:
    table = "\n".join("| " + " | ".join(row) + " |" for row in [heads, ["---:"] * len(heads), *rows])
    return f"## {title}\n\n{text}\n\n{table}"

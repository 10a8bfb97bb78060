"""How evenly a call's own parallel steps are split, for more threads than the machine has cores."""

import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from gpytorch_cuts import _threads

from .records import Row
from .timing import threads, timed


def evenness(call: Callable[[], Any], count: int) -> Row:
    """Each step's pieces are run in turn and timed. With a core each, a step would last as long as its longest piece.

    Returns the share of the call's time that is in such steps, and into how many even pieces they split in effect.
    """
    steps: list[list[float]] = []

    def in_parallel(function: Callable[[Any], Any], items: Sequence[Any], work: float) -> list[Any]:
        parts = min(_threads.thread_count(work), len(items))
        if parts <= 1:
            return list(map(function, items))
        with _threads.threads_at_most(1):
            results, seconds = zip(*(_clocked(function, item) for item in items), strict=True)
        loads = [0.0] * parts
        for own in seconds:
            loads[loads.index(min(loads))] += own
        steps.append(loads)
        return list(results)

    def run_jobs(jobs: Sequence[Callable[[], object]]) -> None:
        steps.append([_clocked(job)[1] for job in jobs])

    shared = _threads.in_parallel
    users = [module for name, module in sys.modules.items() if name.startswith("gpytorch_cuts.")]
    with ExitStack() as stack, threads(count), _threads.threads_for(0):
        # Torch stays on one thread, so that its waiting is not counted as work.
        stack.enter_context(patch.object(_threads, "_SPINNING_COST", float("inf")))
        stack.enter_context(patch.object(_threads, "_run_on_helpers", run_jobs))
        for module in filter(lambda module: vars(module).get("in_parallel") is shared, users):
            stack.enter_context(patch.object(module, "in_parallel", in_parallel))
        seconds = timed(call)[1]
    inside = sum(map(sum, steps))
    return {"share_in_pieces": inside / seconds, "even_pieces": inside / sum(map(max, steps)) if steps else 1.0}


def _clocked(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.thread_time()
    return function(*arguments), time.thread_time() - start

"""Long calls on one thread and on all, beside other work, and with many outputs"""

import math
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil

from . import long_calls
from .adaptive_functions import draw
from .long_calls import CALLS
from .pieces import evenness
from .records import Row, Rows
from .timing import isolated, peak_gigabytes, threads, timed

#: The calls that are also timed while another process keeps a core busy.
BESIDE_OTHER_WORK = list(CALLS)[:3]
#: Those that are also run on more threads than the machine has cores, and how many.
OVERSUBSCRIBED, MANY_THREADS = list(CALLS)[2:4], 36
OUTPUTS = 200


def _wall_times(call: Callable[[], Any]) -> tuple[float, float]:
    """The seconds that a call takes, and the longest that a signal such as Ctrl-C would have waited in it."""
    answers = [time.perf_counter()]
    before = signal.signal(signal.SIGALRM, lambda *_: answers.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    try:
        call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    answers.append(time.perf_counter())
    return answers[-1] - answers[0], float(np.diff(answers).max())


def side_by_side(name: str, rounds: int, with_pieces: bool = False) -> Row:
    """The best of some rounds, so compiling and the grid's tables are not timed."""
    (count, call), cores = CALLS[name](), psutil.cpu_count()
    best = {"all": (math.inf, 0.0), "one": (math.inf, 0.0)}
    for key, number in [("all", cores), ("one", 1)] * rounds + [("all", cores)]:
        with threads(number):
            best[key] = min(best[key], _wall_times(call))
    seconds = {key: times[0] for key, times in best.items()}
    row = {"call": name, "rows": count, "cores": cores, **seconds, "longest_wait": best["one"][1]}
    return row | evenness(call, MANY_THREADS) if with_pieces else row


@contextmanager
def _other_work() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _fit_on(name: str, count: int) -> tuple[np.ndarray, float]:
    """A fitted model's means between its nodes, over the spread of its values, and the peak memory."""
    call = CALLS[name]()[1]
    with threads(count):
        model = call()
    x = model.data.grid.points(1000, 1500)
    return (model.predict((x + x.roll(1, 0)) / 2) / model.data.y.std()).numpy(), peak_gigabytes()


def oversubscribed(name: str) -> Row:
    (means, peak), (others, other_peak) = (isolated(_fit_on, name, count) for count in (1, MANY_THREADS))
    memory = {"gigabytes": peak, "gigabytes_on_many": other_peak}
    return {"call": name, "threads": MANY_THREADS, "difference": np.abs(means - others).max(), **memory}


def many_outputs(count: int) -> Row:
    """Every tenth output is also fitted by itself."""
    data, x = long_calls.time_series(count), draw([long_calls.SIDE] * 4, 500, seed=1)
    model, seconds = timed(lambda: long_calls.fitted(data))
    alone, alone_seconds = timed(lambda: [long_calls.fitted(data.output(k)) for k in range(5, count, 10)])
    truth = long_calls.damped_oscillation(x, count)[:, 5::10].T
    errors = [
        float((ours.predict(x) - y).norm() / (own.predict(x) - y).norm())
        for ours, own, y in zip(model.outputs[5::10], alone, truth, strict=True)
    ]
    times = {"seconds": seconds, "seconds_alone": alone_seconds / len(alone)}
    ratios = {"error_ratio": np.exp(np.log(errors).mean()), "worst_ratio": max(errors)}
    return {"outputs": count, "runs": len(data), **times, **ratios}


def rows(quick: bool) -> Rows:
    for name in list(CALLS)[: 1 if quick else None]:
        yield "threads", side_by_side(name, rounds=1 if "gradients" in name or quick else 2, with_pieces=True)
    yield "outputs", many_outputs(12 if quick else OUTPUTS)
    if quick:
        return
    with _other_work():
        yield from (("beside other work", side_by_side(name, rounds=3)) for name in BESIDE_OTHER_WORK)
    yield from (("oversubscribed", oversubscribed(name)) for name in OVERSUBSCRIBED)

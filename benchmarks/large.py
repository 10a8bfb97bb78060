"""Whole fits on large grids"""

import time
from collections.abc import Iterator
from pathlib import Path

from gpytorch_cuts import CutsGP

from . import surfaces
from .report import isolated, peak_gigabytes, section, threads, timed

#: Modes and cut level. Those of order 4 span a factor of forty in N.
FULL = [(24, 3), (48, 3), (300, 2), (16, 4), (23, 4), (39, 4)]
QUICK = [(7, 3)]


def surface_of(modes: int, level: int) -> surfaces.Surface:
    # A small fit first, so that compiling is not timed.
    CutsGP(surfaces.sampled(surfaces.oscillators(4), 4).data).fit(progress=False)
    return surfaces.sampled(surfaces.oscillators(modes), modes, level)


def fit(modes: int, level: int) -> list[str]:
    surface = surface_of(modes, level)
    model, count = CutsGP(surface.data), len(surface.data)
    result, seconds = timed(lambda: model.fit(progress=False))
    cost = [f"{seconds:.0f}", f"{1e6 * seconds / count:.1f}", f"{peak_gigabytes():.1f}", str(result.evaluations)]
    outcome = [result.model, str(result.converged), f"{result.residual:.0e}"]
    rmse = surface.errors(model.predict(surface.test_x))[2]
    return [str(modes), str(level), f"{count:,}", *cost, *outcome, f"{rmse:.1e}"]


def on_two_threads(modes: int, level: int) -> list[str]:
    data, seconds = surface_of(modes, level).data, []
    # The first fit builds the grid's tables, which the others would find ready.
    for count in 1, 1, 2:
        with threads(count):
            began = time.perf_counter()
            CutsGP(data).fit(progress=False)
            seconds.append(time.perf_counter() - began)
    return [
        str(modes),
        str(level),
        f"{len(data):,}",
        *(f"{one:.1f}" for one in seconds[1:]),
        f"{seconds[1] / seconds[2]:.2f}",
    ]


def sections(out: Path, quick: bool) -> Iterator[str]:
    yield section(
        "Two threads",
        "Wall seconds of a whole fit, with the grid's tables already built.",
        ["D", "α", "N", "one thread", "two threads", "ratio"],
        [isolated(on_two_threads, *case) for case in (QUICK if quick else [(24, 3), (16, 4)])],
    )
    yield section(
        "Whole fits",
        "The default recipe on coupled Morse wells without noise, 7 nodes per mode, one thread.",
        [
            "D",
            "α",
            "N",
            "CPU-seconds",
            "µs per point",
            "peak GB",
            "evaluations",
            "model",
            "converged",
            "residual",
            "RMSE",
        ],
        [isolated(fit, *case) for case in (QUICK if quick else FULL)],
    )

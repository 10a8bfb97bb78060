"""Whole fits on one thread and on all"""

import time

import numpy as np
import psutil
import torch

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGridData

from . import surfaces
from .engineering import PROBLEMS
from .records import Row, Rows
from .timing import fastest, threads

#: The standard deviation of the noise, as a share of the energies'.
NOISE = 1e-3


def _molecule(name: str, noise: float) -> IncompleteGridData:
    data = surfaces.molecule(name).data
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=len(data)))
    return IncompleteGridData(data.grid, data.y + noise * data.y.std() * errors)


def _design(name: str) -> IncompleteGridData:
    f, measure = PROBLEMS[name]
    return AdaptiveDesign(measure).run(f, 300, progress=False).data


def _wells(modes: int, level: int) -> IncompleteGridData:
    return surfaces.sampled(surfaces.oscillators(modes), modes, level).data


CASES = {
    "an adaptive design for the piston": lambda: _design("piston"),
    "butadiene": lambda: _molecule("butadiene", 0.0),
    "butadiene with noise": lambda: _molecule("butadiene", NOISE),
    "Morse wells at cut level 4": lambda: _wells(16, 4),
}


def wall_seconds(data: IncompleteGridData) -> Row:
    """The best of three fits, so compiling and the grid's tables are not timed."""
    times = {}
    for name, count in ("one", 1), ("all", psutil.cpu_count()):
        with threads(count):
            times[name] = fastest(lambda: CutsGP(data).fit(progress=False), time.perf_counter, runs=3)
    return {"points": len(data), "cores": psutil.cpu_count(), **times}


def rows(quick: bool) -> Rows:
    for name, make in list(CASES.items())[: 1 if quick else None]:
        yield "threads", {"data": name, **wall_seconds(make())}

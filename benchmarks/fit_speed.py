"""Whole fits beside the last release's, on one thread and on all"""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import torch

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGridData

from . import surfaces
from .engineering import PROBLEMS
from .gate import RELEASE
from .report import isolated, section, threads, unpack_commit

#: The standard deviation of the noise, as a share of the energies'.
NOISE = 1e-3


def _molecule(name: str, noise: float) -> IncompleteGridData:
    data = surfaces.molecule(name).data
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=len(data)))
    return IncompleteGridData(data.grid, data.y + noise * data.y.std() * errors)


def _design(name: str) -> IncompleteGridData:
    f, measure = PROBLEMS[name]
    return AdaptiveDesign(measure).run(f, 300, progress=False).data


def seconds(name: str, noise: float) -> list[float]:
    """The wall time of the best of a few fits, once compiled: on one thread, and on all."""
    warnings.simplefilter("ignore")
    data = _design(name) if name in PROBLEMS else _molecule(name, noise)
    CutsGP(data if name in PROBLEMS else _molecule("formaldehyde", noise)).fit(progress=False)
    results = []
    for count in 1, psutil.cpu_count():
        times: list[float] = []
        with threads(count):
            while len(times) < 3 and sum(times) < 20:
                began = time.perf_counter()
                CutsGP(data).fit(progress=False)
                times.append(time.perf_counter() - began)
        results.append(min(times))
    return results


def sections(out: Path, quick: bool) -> Iterator[str]:
    cases = [("circuit", 0.0), ("piston", 0.0), ("butadiene", 0.0), ("butadiene", NOISE)][: 1 if quick else None]
    cores, rows = psutil.cpu_count(), []
    with tempfile.TemporaryDirectory() as folder:
        has_release = not quick and unpack_commit(RELEASE, Path(folder))
        for name, noise in cases:
            one, many = isolated(seconds, name, noise)
            before = isolated(seconds, name, noise, package=Path(folder)) if has_release else [np.nan] * 2
            serial = min((cores * many / one - 1) / max(cores - 1, 1), 1.0)
            label = f"{name}, 300 runs" if name in PROBLEMS else f"{name}, noise {noise:g}"
            rows.append([label, f"{one:.2f}", f"{many:.2f}", f"{serial:.0%}", *(f"{value:.2f}" for value in before)])
    heads = [
        "",
        "one thread",
        f"{cores} threads",
        "serial share",
        f"{RELEASE}, one thread",
        f"{RELEASE}, {cores} threads",
    ]
    yield section("Seconds", "The serial share is that of Amdahl's law, from the two times.", heads, rows)

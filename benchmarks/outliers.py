"""Planted errors that a fit names"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.roughness.spikes import find_spikes

from .report import section, timed
from .surfaces import molecule, oscillators

SIZES = [0.001, 0.01, 0.1, 0.3]
NOISE = 1e-3
SIZES_IN_DEVIATIONS = [5, 10, 30, 300]
Finder = Callable[[IncompleteGrid, Tensor], np.ndarray]


def spikes(grid: IncompleteGrid, y: Tensor) -> np.ndarray:
    """What a noise-free fit names. It does not depend on the fit, which is therefore skipped."""
    return find_spikes(grid, y)[0]


def named_by_a_fit(grid: IncompleteGrid, y: Tensor) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.array(CutsGP(IncompleteGridData(grid, y)).fit(progress=False).outliers)


def cell(find: Finder, data: IncompleteGridData, count: int, error: float, total: int, low: bool = False) -> str:
    """Plant `total` errors, `count` at a time; if `low`, only below the grid's highest order."""
    generator, layout = np.random.default_rng(0), data.grid.layout
    rows = layout.offsets[layout.family.starts[layout.family.level]] if low else len(data)
    found = false = 0
    for _ in range(total // count):
        y, planted = data.y.clone(), generator.choice(rows, count, replace=False)
        y[planted] += torch.from_numpy(error * generator.choice([-1, 1], count))
        is_planted = np.isin(find(data.grid, y), planted)
        found += is_planted.sum()
        false += (~is_planted).sum()
    return f"{found / total:.0%} ({false})"


def spread(data: IncompleteGridData) -> float:
    return float(data.y.max() - data.y.min())


def sections(out: Path, quick: bool) -> Iterator[str]:
    formaldehyde, total = molecule("formaldehyde").data, 20 if quick else 40
    sparse = IncompleteGrid.sparse([[-1] * 6, [1] * 6], 5)
    surfaces = {
        "formaldehyde": formaldehyde,
        "sparse grid": IncompleteGridData(sparse, oscillators(6)(sparse.points())),
    }
    cases = [("formaldehyde", 20, False), ("formaldehyde", 20, True), ("sparse grid", 20, False)]
    if not quick:
        surfaces["ethylamine"] = molecule("ethylamine").data
        cases = [("formaldehyde", 1, False), ("formaldehyde", 5, False), *cases, ("ethylamine", 20, False)]
    yield section(
        "Without noise",
        f"The share found of {total} errors, by their size over the range, and in brackets the rows falsely named.",
        ["surface", "errors at once", "planted on", *map(str, SIZES)],
        (
            [name, str(count), "lower orders" if low else "any row"]
            + [cell(spikes, surfaces[name], count, size * spread(surfaces[name]), total, low) for size in SIZES]
            for name, count, low in cases
        ),
    )
    clean = {name: timed(lambda data=data: spikes(data.grid, data.y)) for name, data in surfaces.items()}
    yield section(
        "Clean data",
        "The search alone.",
        ["surface", "points", "rows named", "CPU-seconds"],
        ([name, f"{len(surfaces[name]):,}", str(len(rows)), f"{time:.2f}"] for name, (rows, time) in clean.items()),
    )
    deviation, sizes = NOISE * spread(formaldehyde), SIZES_IN_DEVIATIONS[1:2] if quick else SIZES_IN_DEVIATIONS
    noise = torch.from_numpy(np.random.default_rng(1).normal(0, deviation, len(formaldehyde)))
    noisy = IncompleteGridData(formaldehyde.grid, formaldehyde.y + noise)
    yield section(
        "With noise",
        f"Formaldehyde with a noise of {NOISE} of its range, which the fit learns. Sizes are in its deviations.",
        ["errors at once", *map(str, sizes)],
        [["20", *(cell(named_by_a_fit, noisy, 20, size * deviation, 20) for size in sizes)]],
    )

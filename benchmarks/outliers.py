"""Planted errors that a fit names"""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.roughness.spikes import find_spikes

from .records import Row, Rows
from .surfaces import computed, molecule, oscillators
from .unseen_problems import MOLECULES

#: The errors and the noise are shares of the values' range.
SIZES = [0.001, 0.01, 0.1, 0.3]
NOISE = 1e-3
AT_ONCE = 20
Finder = Callable[[IncompleteGrid, Tensor], np.ndarray]


def spikes(grid: IncompleteGrid, y: Tensor) -> np.ndarray:
    """What a noise-free fit names. It does not depend on the fit, which is therefore skipped."""
    return find_spikes(grid, y)[0]


def named_by_a_fit(grid: IncompleteGrid, y: Tensor) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.array(CutsGP(IncompleteGridData(grid, y)).fit(progress=False).outliers)


def planted(find: Finder, data: IncompleteGridData, error: float, total: int) -> Row:
    """Plant `total` errors, `AT_ONCE` at a time."""
    generator = np.random.default_rng(0)
    found = false = 0
    for _ in range(total // AT_ONCE):
        y, wrong = data.y.clone(), generator.choice(len(data), AT_ONCE, replace=False)
        y[wrong] += torch.from_numpy(error * generator.choice([-1, 1], AT_ONCE))
        is_planted = np.isin(find(data.grid, y), wrong)
        found += is_planted.sum()
        false += (~is_planted).sum()
    return {"points": len(data), "planted": total, "found": int(found), "false": int(false)}


def spread(data: IncompleteGridData) -> float:
    return float(data.y.max() - data.y.min())


def rows(quick: bool) -> Rows:
    small, sparse = molecule("formaldehyde").data, IncompleteGrid.sparse([[-1] * 6, [1] * 6], 5)
    noise = torch.from_numpy(np.random.default_rng(1).normal(0, NOISE * spread(small), len(small)))
    cases = {
        "formaldehyde": (spikes, small),
        "formaldehyde with noise": (named_by_a_fit, IncompleteGridData(small.grid, small.y + noise)),
        "Morse wells on a sparse grid": (spikes, IncompleteGridData(sparse, oscillators(6)(sparse.points()))),
    }
    if not quick:
        cases["ethylamine"] = spikes, molecule("ethylamine").data
        cases["ketene"] = spikes, computed(MOLECULES["ketene"]).data
    for name, (find, data) in cases.items():
        yield "clean", {"data": name, "false": len(find(data.grid, data.y))}
        for size in SIZES[: 1 if quick else None]:
            yield "planted", {"data": name, "size": size, **planted(find, data, size * spread(data), 2 * AT_ONCE)}

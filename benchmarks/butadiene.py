"""Fitting and predicting butadiene"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from gpytorch_cuts import CutsGP, IncompleteGridData

from . import surfaces
from .report import isolated, peak_gigabytes, section, timed


def fit(name: str, recipe: str, missing: float, path: Path) -> list[str]:
    surface = surfaces.molecule(name)
    lost = torch.from_numpy(np.random.default_rng(0).random(len(surface.data)) < missing)
    model = CutsGP(IncompleteGridData(surface.data.grid, surface.data.y.masked_fill(lost, torch.nan)), recipe)
    result, seconds = timed(lambda: model.fit(progress=False))
    cost = [f"{seconds:.0f}", f"{peak_gigabytes():.1f}", str(result.evaluations)]
    model.save(path)
    rmse = surface.errors(model.predict(surface.test_x))[2]
    return [recipe, f"{missing:.0%}", *cost, result.solver, str(result.converged), f"{rmse:.1e}"]


def predict(name: str, path: Path) -> list[str]:
    model, grid, anywhere = CutsGP.load(path), surfaces.fine_grid(name), surfaces.molecule(name).off_cut[0]
    rows = grid.points()
    calls = [
        lambda: model.predict(rows[:1]),
        lambda: model.predict(grid),
        lambda: model.predict(rows),
        lambda: model.predict(grid, return_variance=True),
    ]
    cells = [f"{timed(call)[1]:.1f}" for call in calls]
    rate = len(anywhere) / timed(lambda: model.predict(anywhere, return_variance=True))[1]
    return [model.recipe, *cells, f"{rate:,.0f}", f"{peak_gigabytes():.1f}"]


def sections(out: Path, quick: bool) -> Iterator[str]:
    name = "formaldehyde" if quick else "butadiene"
    paths = {
        (recipe, missing): out / f"{name}_{recipe}_{missing}.npz"
        for missing in (0.0, 0.01)
        for recipe in ("paper", "default")
    }
    yield section(
        "Fit",
        f"{name}, one thread, hyperparameters included. RMSE is over the range of the training energies.",
        ["recipe", "missing", "CPU-seconds", "peak GB", "evaluations", "solver", "converged", "RMSE"],
        [isolated(fit, name, *case, path) for case, path in paths.items()],
    )
    yield section(
        "Predict",
        f"CPU-seconds at the fine grid's {len(surfaces.fine_grid(name)):,} points, training points included.",
        [
            "recipe",
            "first solve",
            "means, as a grid",
            "means, as rows",
            "variances",
            "off-cut variances per second",
            "peak GB",
        ],
        [isolated(predict, name, path) for (_, missing), path in paths.items() if not missing],
    )

"""Fitting and predicting butadiene"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from .report import fastest, isolated, peak_gigabytes, section, timed, unpack_commit

#: The last commit without the triangular solver. This module uses only what that one has too.
BASELINE = "10866b6"
DATA = Path(__file__).parents[1] / "examples" / "data"
COARSE = [0, 2, 4, 5, 6, 8, 10]
WAVENUMBERS_PER_HARTREE = 219474.63


def fitted(name: str, recipe: str, missing: float, noise: float) -> tuple[CutsGP, float]:
    file, generator = np.load(DATA / f"{name}.npz"), np.random.default_rng(0)
    y = file["train_energy"] + noise / WAVENUMBERS_PER_HARTREE * generator.normal(size=len(file["train_energy"]))
    y[generator.random(len(y)) < missing] = np.nan
    model = CutsGP(IncompleteGridData(IncompleteGrid(file["points"][:, COARSE]), y), recipe)
    return model, timed(lambda: model.fit(progress=False))[1]


def measure(name: str, recipe: str, missing: float, noise: float) -> tuple[list[str], list[str]]:
    # A small fit first, so that compiling is not timed.
    small = fitted("formaldehyde", recipe, missing, noise)[0]
    small.predict(torch.rand(100, 6, dtype=torch.float64), return_variance=True)
    (model, seconds), file = fitted(name, recipe, missing, noise), np.load(DATA / f"{name}.npz")
    cost = [f"{seconds:.1f}", f"{peak_gigabytes():.1f}", str(model.fit_result.evaluations)]
    x = file["points"][np.arange(model.data.grid.num_modes), file["test_index"]]
    rmse = np.sqrt(np.mean((model.predict(x).numpy() - file["test_energy"]) ** 2))
    errors = [f"{rmse * WAVENUMBERS_PER_HARTREE:.1f}", f"{rmse / np.ptp(file['train_energy']):.1e}"]
    is_clean = recipe == "default" and not (missing or noise)
    return [*cost, str(model.fit_result.converged), *errors], predictions(model, file) if is_clean else []


def predictions(model: CutsGP, file: dict[str, np.ndarray]) -> list[str]:
    grid, anywhere = IncompleteGrid(file["points"]), torch.from_numpy(file["offcut_x"])
    rows, point = grid.points(), anywhere[:1].clone().requires_grad_()
    on_cuts = [
        timed(call)[1]
        for call in (lambda: model.predict(grid), lambda: model.predict(rows), lambda: model.predict(grid, True))
    ]
    rates = [len(anywhere) / fastest(lambda flag=flag: model.predict(anywhere, flag)) for flag in (False, True)]
    single = fastest(lambda: torch.autograd.grad(model.predict(point)[0], point), time.perf_counter, 200)
    return [*(f"{value:.1f}" for value in on_cuts), *(f"{rate:,.0f}" for rate in rates), f"{1e3 * single:.2f}"]


def sections(out: Path, quick: bool) -> Iterator[str]:
    name = "formaldehyde" if quick else "butadiene"
    cases = [("default", 0.0, 0.0), ("default", 0.01, 0.0), ("default", 0.0, 10.0), ("paper", 0.0, 0.0)]
    results = {("now", *case): isolated(measure, name, *case) for case in cases}
    with tempfile.TemporaryDirectory() as folder:
        if not quick and unpack_commit(BASELINE, Path(folder)):
            results[BASELINE, *cases[0]] = isolated(measure, name, *cases[0], package=Path(folder))
    yield section(
        "Fit",
        f"{name}, one thread, hyperparameters and error bars included.",
        ["version", "recipe", "missing", "noise, 1/cm", "CPU-seconds", "peak GB", "evaluations", "converged"]
        + ["RMSE, 1/cm", "RMSE over the range"],
        [[*case[:2], f"{case[2]:.0%}", f"{case[3]:g}", *cells] for case, (cells, _) in results.items()],
    )
    yield section(
        "Predict",
        "The default recipe: CPU-seconds for all points of the 11-node grid, then rates at points off the cuts.",
        ["version", "means, as a grid", "means, as rows", "variances", "means a second", "variances a second"]
        + ["one point with its gradient, ms"],
        [[case[0], *cells] for case, (_, cells) in results.items() if cells],
    )

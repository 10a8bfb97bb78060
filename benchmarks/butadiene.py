"""Fitting and predicting butadiene"""

import time

import numpy as np
import torch

from gpytorch_cuts import CutsGP, IncompleteGridData

from . import surfaces
from .records import Row, Rows
from .scores import coverage, rmse
from .surfaces import HARTREE
from .timing import fastest, isolated, peak_gigabytes, timed

#: The recipe, the share of the points that is missing, and the noise in 1/cm.
CASES = [("default", 0.0, 0.0), ("default", 0.01, 0.0), ("default", 0.0, 10.0), ("paper", 0.0, 0.0)]


def fitted(name: str, recipe: str, missing: float, noise: float) -> tuple[CutsGP, float]:
    data, generator = surfaces.molecule(name).data, np.random.default_rng(0)
    y = data.y.numpy() + noise / HARTREE * generator.normal(size=len(data))
    y[generator.random(len(y)) < missing] = np.nan
    model = CutsGP(IncompleteGridData(data.grid, y), recipe)
    return model, timed(lambda: model.fit(progress=False))[1]


def fit(name: str, recipe: str, missing: float, noise: float) -> Row:
    fitted("formaldehyde", recipe, missing, noise)  # so that compiling is not timed
    model, seconds = fitted(name, recipe, missing, noise)
    cost = {"seconds": seconds, "gigabytes": peak_gigabytes(), "converged": model.fit_result.converged}
    surface = surfaces.molecule(name)
    mean, variance = model.predict(surface.test_x, return_variance=True)
    errors = {"rmse": HARTREE * rmse(mean, surface.test_y), "over_range": surface.errors(mean)[2]}
    case = {"recipe": recipe, "missing": missing, "noise": noise, "points": len(surface.data)}
    return {**case, **cost, **errors, "coverage": coverage(mean, variance, surface.test_y)}


def predictions(name: str) -> Row:
    model, fine, anywhere = fitted(name, *CASES[0])[0], surfaces.fine_grid(name), surfaces.molecule(name).off_cut[0]
    point = anywhere[:1].clone().requires_grad_()
    return {
        "fine_points": len(fine),
        "fine_means": fastest(lambda: model.predict(fine)),
        "fine_variances": fastest(lambda: model.predict(fine, True)),
        "means_a_second": len(anywhere) / fastest(lambda: model.predict(anywhere)),
        "variances_a_second": len(anywhere) / fastest(lambda: model.predict(anywhere, True)),
        "gradient_seconds": fastest(lambda: torch.autograd.grad(model.predict(point), point), time.perf_counter, 200),
    }


def rows(quick: bool) -> Rows:
    name = "formaldehyde" if quick else "butadiene"
    for case in CASES:
        yield "fit", fit(name, *case) if quick else isolated(fit, name, *case)
    yield "predict", predictions(name)

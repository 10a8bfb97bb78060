"""Accuracy and error bars"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from examples.svgp import tuned_svgp
from gpytorch_cuts import CutsGP

from . import surfaces
from .interpolation import INTERPOLATORS, interpolate
from .report import section, timed
from .surfaces import Surface

#: MAX, MAE and RMSE in Højlund et al., arXiv:2605.08036, on their own data.
PUBLISHED = {
    "butadiene": {"its exact GP": (0.123, 9.9e-4, 2.9e-3), "its SVGP": (0.498, 2.8e-3, 5.6e-3)},
    "ethylamine": {"its exact GP": (0.129, 1.5e-3, 4.2e-3), "its SVGP": (0.421, 3.8e-3, 8.7e-3)},
}
#: Molecules that the benchmark samples itself, with their names in ASE.
COMPUTED = {
    "methanol": "CH3OH",
    "ethylene": "C2H4",
    "acetonitrile": "CH3CN",
    "formic acid": "HCOOH",
    "oxirane": "CH2OCH2",
}
HEADS = ["method", "MAX", "MAE", "RMSE", "coverage", "log density"]
HEADS += ["off-cut RMSE", "off-cut coverage", "off-cut log density", "fit, CPU-seconds"]
INDUCING = 256
#: Gives the mean and, if the method has one, the variance.
Predict = Callable[[Tensor], tuple[Tensor, Tensor | None]]


def scores(surface: Surface, predict: Predict) -> list[str]:
    unit = surface.data.train_y.max() - surface.data.train_y.min()

    def bars(mean: Tensor, variance: Tensor | None, y: Tensor) -> list[str]:
        if variance is None:
            return ["", ""]
        density = torch.distributions.Normal(mean / unit, variance.sqrt() / unit).log_prob(y / unit).mean()
        return [f"{((mean - y).abs() <= 1.96 * variance.sqrt()).double().mean():.1%}", f"{density:,.1f}"]

    mean, variance = predict(surface.test_x)
    cells = [f"{error:.1e}" for error in surface.errors(mean)] + bars(mean, variance, surface.test_y)
    if surface.off_cut is None:
        return [*cells, "", "", ""]
    (mean, variance), y = predict(surface.off_cut[0]), surface.off_cut[1]
    return [*cells, f"{(mean - y).square().mean().sqrt() / unit:.1e}", *bars(mean, variance, y)]


def rows(surface: Surface, svgp_seconds: float) -> Iterator[list[str]]:
    data = surface.data
    for recipe in ("default", "paper"):
        model = CutsGP(data, recipe)
        seconds = timed(partial(model.fit, progress=False))[1]
        yield [f"{recipe} recipe", *scores(surface, partial(model.predict, return_variance=True)), f"{seconds:.0f}"]
    for method in INTERPOLATORS:
        yield [method, *scores(surface, lambda x, method=method: (interpolate(data, x, method), None)), ""]
    if svgp_seconds:
        (svgp, _), seconds = timed(partial(tuned_svgp, data.train_x, data.train_y, 3, INDUCING, svgp_seconds))
        yield ["SVGP", *scores(surface, svgp.predict), f"{seconds:.0f}"]


def cases(quick: bool) -> Iterator[tuple[str, Surface, float]]:
    """Each surface, with SVGP's budget in CPU-seconds."""
    yield "formaldehyde", surfaces.molecule("formaldehyde"), 2 if quick else 60
    if quick:
        return
    for name in ("butadiene", "ethylamine"):
        yield name, surfaces.molecule(name), 240
    for name, formula in COMPUTED.items():
        yield name, surfaces.computed(formula), 0
    if path := os.environ.get("SINDO_FORMALDEHYDE"):
        for inner in (2, 3), (2, 4), (1, 3), (1, 4):
            yield (
                f"SINDO's formaldehyde, trained on nodes {0, *inner, 5} and their mirrors",
                surfaces.thinned(Path(path), inner),
                0,
            )
    for name, (function, modes) in surfaces.FUNCTIONS.items():
        for noise in 0.0, 0.05:
            yield f"{name}, {noise:.0%} noise", surfaces.sampled(function, modes, noise=noise), 0
        yield f"{name}, 5 nodes", surfaces.sampled(function, modes, columns=surfaces.COARSEST), 0


def sections(out: Path, quick: bool) -> Iterator[str]:
    yield (
        "Errors and log predictive densities are in units of the training values' range. Coverage is that of 95% "
        f"intervals. SVGP has order 3 and {INDUCING} inducing points. The paper's figures are for its own data."
    )
    for name, surface, svgp_seconds in cases(quick):
        published = [
            [f"the paper, {method}", *(f"{error:.1e}" for error in errors), *[""] * 6]
            for method, errors in PUBLISHED.get(name, {}).items()
        ]
        text = f"{len(surface.data):,} training and {len(surface.test_y):,} test points."
        yield section(name, text, HEADS, [*rows(surface, svgp_seconds), *published])

"""Accuracy and error bars"""

import os
import statistics
import warnings
from collections.abc import Iterator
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
    "hydrogen peroxide": "H2O2",
    "chloromethane": "CH3Cl",
    "methanol": "CH3OH",
    "ethylene": "C2H4",
    "phosphine": "PH3",
    "formic acid": "HCOOH",
    "methanethiol": "CH3SH",
    "acetonitrile": "CH3CN",
    "hydrazine": "N2H4",
    "oxirane": "CH2OCH2",
}
#: The sample molecules, with SVGP's budget in CPU-seconds.
SVGP_SECONDS = {"formaldehyde": 60, "butadiene": 240, "ethylamine": 240}
INDUCING = 256
SUMMARY_HEADS = ["RMSE", "RMSE, 1/cm", "spline", "polynomial", "gain", "MAX", "interpolants' MAX", "coverage"]
SUMMARY_HEADS += ["deviation / RMSE", "log density", "warns", "fit, CPU-seconds"]
RIVAL_HEADS = ["method", "MAX", "MAE", "RMSE", "coverage", "log density", "fit, CPU-seconds"]

Named = Iterator[tuple[str, Surface]]


def molecules(out: Path, quick: bool) -> Named:
    """The GFN2-xTB surfaces. Those that have to be computed are kept under `out`."""
    for name in list(SVGP_SECONDS)[: 1 if quick else None]:
        yield name, surfaces.molecule(name)
    folder = out / "surfaces"
    folder.mkdir(exist_ok=True)
    for name, formula in () if quick else COMPUTED.items():
        yield name, surfaces.computed(formula, folder)


def sindo_splits(path: Path) -> Named:
    for inner in (2, 3), (2, 4), (1, 3), (1, 4):
        yield f"nodes 0, {inner[0]}, {inner[1]}, 5", surfaces.thinned(path, inner)


def functions() -> Named:
    for name, (function, modes) in surfaces.FUNCTIONS.items():
        yield name, surfaces.sampled(function, modes)
        yield f"{name}, 5 nodes", surfaces.sampled(function, modes, columns=surfaces.COARSEST)
        yield f"{name}, 5% noise", surfaces.sampled(function, modes, noise=0.05)


def bars(surface: Surface, mean: Tensor, variance: Tensor) -> tuple[str, str]:
    """The coverage and the mean log density."""
    unit = surface.data.train_y.max() - surface.data.train_y.min()
    deviations = variance.sqrt().clamp_min(torch.finfo(variance.dtype).eps * unit)
    density = torch.distributions.Normal(mean / unit, deviations / unit).log_prob(surface.test_y / unit).mean()
    return f"{((mean - surface.test_y).abs() <= 1.96 * deviations).double().mean():.1%}", f"{density:,.1f}"


def summary(surface: Surface) -> tuple[float, list[str]]:
    """The better interpolant's RMSE over the default recipe's, and the cells under `SUMMARY_HEADS`."""
    model = CutsGP(surface.data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds = timed(partial(model.fit, progress=False))[1]
    warns = "yes" if any("do not resolve" in str(warning.message) for warning in caught) else ""
    mean, variance = model.predict(surface.test_x, return_variance=True)
    largest, _, rmse = surface.errors(mean)
    spline, polynomial = (surface.errors(interpolate(surface.data, surface.test_x, name)) for name in INTERPOLATORS)
    gain = min(spline[2], polynomial[2]) / rmse
    absolute = float((mean - surface.test_y).square().mean().sqrt())
    coverage, density = bars(surface, mean, variance)
    cells = [f"{rmse:.1e}", f"{absolute * surface.wavenumbers:.1f}" if surface.wavenumbers else ""]
    cells += [f"{spline[2]:.1e}", f"{polynomial[2]:.1e}", f"{gain:.2f}"]
    cells += [f"{largest:.1e}", f"{min(spline[0], polynomial[0]):.1e}"]
    cells += [coverage, f"{variance.mean().sqrt() / absolute:,.1f}", density, warns, f"{seconds:.1f}"]
    return gain, cells


def summaries(title: str, named: Named, with_mean: bool = True) -> str:
    results = {name: summary(surface) for name, surface in named}
    mean = statistics.geometric_mean(gain for gain, _ in results.values())
    text = "The default recipe." + f" The geometric mean of its gain is {mean:.2f}." * with_mean
    return section(title, text, ["surface", *SUMMARY_HEADS], [[name, *cells] for name, (_, cells) in results.items()])


def rivals(name: str, surface: Surface, svgp_seconds: float) -> Iterator[list[str]]:
    data = surface.data

    def row(method: str, mean: Tensor, variance: Tensor, seconds: float) -> list[str]:
        errors = (f"{error:.1e}" for error in surface.errors(mean))
        return [method, *errors, *bars(surface, mean, variance), f"{seconds:.0f}"]

    for recipe in "default", "paper":
        model = CutsGP(data, recipe)
        seconds = timed(partial(model.fit, progress=False))[1]
        yield row(f"{recipe} recipe", *model.predict(surface.test_x, return_variance=True), seconds)
    (svgp, _), seconds = timed(partial(tuned_svgp, data.train_x, data.train_y, 3, INDUCING, svgp_seconds))
    yield row("SVGP", *svgp.predict(surface.test_x), seconds)
    for method, errors in PUBLISHED.get(name, {}).items():
        yield [f"the paper, {method}", *(f"{error:.1e}" for error in errors), "", "", ""]


def sections(out: Path, quick: bool) -> Iterator[str]:
    yield (
        "Errors and log predictive densities are in units of the training values' range. The gain is the better "
        "interpolant's RMSE over ours. Coverage is that of 95% intervals. The predicted deviation is an RMS."
    )
    yield summaries("Molecules", molecules(out, quick))
    if not quick:
        if path := os.environ.get("SINDO_FORMALDEHYDE"):
            yield summaries("SINDO's formaldehyde", sindo_splits(Path(path)))
        coarser = ((name, surfaces.with_five_nodes(surface)) for name, surface in molecules(out, quick))
        yield summaries("Molecules on five nodes", coarser)
        yield summaries("Functions", functions(), with_mean=False)
    for name, seconds in {"formaldehyde": 2}.items() if quick else SVGP_SECONDS.items():
        text = f"SVGP has order 3 and {INDUCING} inducing points. The paper's figures are for its own data."
        yield section(f"Other GPs on {name}", text, RIVAL_HEADS, rivals(name, surfaces.molecule(name), seconds))

"""Fits whose interface is too large to factorise"""

from collections.abc import Iterator
from pathlib import Path

from gpytorch_cuts import CutsGP

from . import surfaces
from .report import isolated, peak_gigabytes, section, timed

#: Modes, cut level, and how far the nodes are skewed from mirror symmetry.
FULL = [(24, 3, 0.0), (24, 3, 0.1), (300, 2, 0.0), (48, 3, 0.0), (16, 4, 0.0)]
QUICK = [(7, 3, 0.1)]


def fit(modes: int, level: int, skew: float, solver: str) -> list[str]:
    surface = surfaces.sampled(surfaces.oscillators(modes), modes, level, skew=skew)
    model = CutsGP(surface.data, solver=solver)
    result, seconds = timed(lambda: model.fit(progress=False))
    cost = [f"{seconds / 60:.1f}", f"{peak_gigabytes():.1f}", str(result.evaluations)]
    outcome = [result.solver, str(result.converged), f"{result.logdet_error:.1f}", f"{result.residual:.0e}"]
    rmse = surface.errors(model.predict(surface.test_x))[2]
    return [str(modes), str(level), "no" if skew else "yes", f"{len(surface.data):,}", *cost, *outcome, f"{rmse:.1e}"]


def sections(out: Path, quick: bool) -> Iterator[str]:
    heads = ["D", "α", "symmetric", "N", "CPU-minutes", "peak GB", "evaluations", "solver", "converged"]
    yield section(
        "Whole fits",
        "The default recipe on coupled Morse wells, 7 nodes per mode, one thread.",
        [*heads, "standard error of the log-determinant", "residual", "RMSE"],
        [isolated(fit, *case, "iterative" if quick else "auto") for case in (QUICK if quick else FULL)],
    )

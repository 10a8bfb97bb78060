"""Errors and error bars off the cuts"""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from gpytorch_cuts import CutsGP, IncompleteGridData

from . import accuracy
from .report import section
from .surfaces import Surface

#: Off-cut values added. The last points of a surface's sample are kept for testing, unless all are added.
COUNTS = (0, 20, 100, 200, 500, 2000)
TEST_POINTS = 500
ON_CUT_POINTS = 4000


def fitted(surface: Surface, count: int) -> CutsGP:
    data, (x, y) = surface.data, surface.off_cut
    rows = torch.cat([data.train_x, x[:count]]), torch.cat([data.train_y, y[:count]])
    model = CutsGP(IncompleteGridData.from_points(*rows, grid=data.grid))
    model.fit(progress=False)
    return model


def off_cut_cell(model: CutsGP, x: Tensor, y: Tensor, unit: float) -> str:
    mean, variance = model.predict(x, return_variance=True)
    coverage = ((mean - y).abs() <= 1.96 * variance.sqrt()).double().mean()
    return f"{unit * (mean - y).square().mean().sqrt():.1f} ({coverage:.1%})"


def measure(surface: Surface, counts: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The cells of the two tables."""
    x, y = surface.off_cut
    off_cuts, on_cuts = [], []
    for count in counts:
        if count > len(x):
            off_cuts.append("")
            on_cuts.append(None)
            continue
        model = fitted(surface, count)
        is_tested = count <= len(x) - TEST_POINTS
        off_cuts.append(
            off_cut_cell(model, x[-TEST_POINTS:], y[-TEST_POINTS:], surface.wavenumbers) if is_tested else ""
        )
        on_cuts.append((model.predict(surface.test_x[:ON_CUT_POINTS]) - surface.test_y[:ON_CUT_POINTS]).norm())
    return off_cuts, ["" if error is None else f"{error / on_cuts[0]:.2f}" for error in on_cuts[1:]]


def sections(out: Path, quick: bool) -> Iterator[str]:
    counts = COUNTS[:2] if quick else COUNTS
    results = {name: measure(surface, counts) for name, surface in accuracy.molecules(out, quick)}
    yield section(
        "Off the cuts",
        f"RMSE in 1/cm at {TEST_POINTS} geometries from the harmonic ground state, and the share inside the 95% "
        "intervals, by the number of other such geometries added to the grid.",
        ["surface", *map(str, counts[:-1] if not quick else counts)],
        [[name, *(cells if quick else cells[:-1])] for name, (cells, _) in results.items()],
    )
    yield section(
        "On the cuts",
        "RMSE on the cuts over that from the grid alone.",
        ["surface", *map(str, counts[1:])],
        [[name, *cells] for name, (_, cells) in results.items()],
    )

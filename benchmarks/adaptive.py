"""Choosing the points"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from ase import units
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Distribution, Normal

from gpytorch_cuts import AdaptiveDesign, CutsGP

from . import adaptive_rivals as rivals
from .adaptive_functions import FUNCTIONS, Function, draw, with_noise
from .adaptive_rivals import Score
from .normal_coordinates import GROUND_STATE, energy_function, normal_modes, optimised
from .report import isolated, peak_gigabytes, section, timed

#: Each molecule's name in ASE, and its budgets. The last two had no part in the development of the design.
MOLECULES = {
    "methanol": ("CH3OH", (2_000, 10_000)),
    "butadiene": ("butadiene", (5_000, 10_000, 45_000)),
    "acetamide": ("CH3CONH2", (2_000, 10_000)),
    "furan": ("C4H4O", (2_000, 10_000)),
}
TEST_POINTS = 1_500
PICTURED = "butadiene"
METHODS = ["AdaptiveDesign and CutsGP", "Tasmanian's refinement", "a stock GP on random points"]
#: The error that butadiene's grid leaves at the off-cut points of its sample data.
FULL_GRID = Score(447_265, 309.0, "the paper's full grid")
HEADS = ["evaluations", "RMSE", "`design.error`", "coverage"]


def surface(formula: str) -> tuple[Function, int]:
    """The GFN2-xTB energy in 1/cm, and the number of modes."""
    atoms = optimised(formula)
    quanta, displacements = normal_modes(atoms)
    energy = energy_function(atoms, displacements)
    return lambda x: x.new_tensor(energy(x)) / units.invcm, len(quanta)


def design_scores(
    measure: list[Distribution], f: Function, budgets: tuple[int, ...], test_x: Tensor, test_y: Tensor
) -> Iterator[tuple[Score, list[str]]]:
    """For each budget, the model's score and its cells under `HEADS`."""
    design = AdaptiveDesign(measure)
    for budget in budgets:
        model = CutsGP(design.run(f, budget, progress=False).data)
        model.fit(progress=False)
        mean, variance = model.predict(test_x, return_variance=True)
        rmse = float((mean - test_y).square().mean().sqrt())
        coverage = ((mean - test_y).abs() <= 1.96 * variance.sqrt()).double().mean()
        yield Score(budget, rmse), [f"{budget:,}", f"{rmse:.3g}", f"{design.error:.3g}", f"{coverage:.1%}"]


def molecule_rows(name: str, formula: str, budgets: tuple[int, ...], count: int, out: Path) -> Iterator[list[str]]:
    f, num_modes = surface(formula)
    measure = [GROUND_STATE] * num_modes
    test_x = draw(measure, count, seed=1)
    test_y = f(test_x)
    columns = (
        design_scores(measure, f, budgets, test_x, test_y),
        rivals.tasmanian(f, float(GROUND_STATE.stddev), budgets, test_x, test_y),
        rivals.stock_gp(f, draw(measure, min(budgets[-1], rivals.MOST_GP_POINTS), seed=2), budgets, test_x, test_y),
    )
    scores = []
    for (ours, cells), *others in zip(*columns, strict=True):
        scores.append([ours, *others])
        yield [f"{name}, D = {num_modes}", *cells, *map(describe, others)]
    if name == PICTURED:
        plot_convergence(scores, out / "convergence.png")


def describe(score: Score) -> str:
    return f"{score.rmse:.3g} with {score.evaluations:,}" + (f" ({score.note})" if score.note else "")


def plot_convergence(scores: list[list[Score]], path: Path) -> None:
    figure = Figure((6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, curve in zip(METHODS, zip(*scores, strict=True), strict=True):
        axes.loglog([score.evaluations for score in curve], [score.rmse for score in curve], "o-", label=label)
    axes.loglog(FULL_GRID.evaluations, FULL_GRID.rmse, "k*", markersize=12, label=FULL_GRID.note)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:,.0f}" if f"{value:e}"[0] in "235" else "")
    axes.set(xlabel="evaluations", ylabel="RMSE in the ground state, cm⁻¹", title=f"{PICTURED.capitalize()}, GFN2-xTB")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def function_rows(names: list[str], budgets: tuple[int, ...]) -> Iterator[list[str]]:
    for name in names:
        measure, f, noise = FUNCTIONS[name]
        test_x = draw(measure, 2 * TEST_POINTS, seed=1)
        test_y = f(test_x)
        for _, cells in design_scores(measure, with_noise(f, noise), budgets, test_x, test_y):
            yield [f"{name}, D = {len(measure)}", f"{test_y.std():.2g}", *cells]


def choosing_cost(budget: int) -> list[str]:
    """On Morse wells along random directions, which couple all of 24 modes at every order."""
    directions = torch.from_numpy(np.random.default_rng(0).normal(size=(24, 32))) / 10
    seconds_in_f = 0.0

    def f(x: Tensor) -> Tensor:
        nonlocal seconds_in_f
        began = time.process_time()
        values = (1 - torch.exp(-x @ directions)).square().mean(1)
        seconds_in_f += time.process_time() - began
        return values

    measure = [Normal(0.0, 1.0)] * len(directions)
    AdaptiveDesign(measure).run(f, 100, progress=False)  # loads the compiled loops
    seconds = timed(lambda: AdaptiveDesign(measure).run(f, budget, progress=False))[1] - seconds_in_f
    return [f"{budget:,}", f"{1e3 * seconds / budget:.2f}", f"{peak_gigabytes():.1f}"]


def sections(out: Path, quick: bool) -> Iterator[str]:
    molecules = {"water": ("H2O", (60, 120))} if quick else MOLECULES
    count = 100 if quick else TEST_POINTS
    yield section(
        "Molecules",
        f"GFN2-xTB, evaluated live. Errors are in 1/cm, at {count:,} geometries of the harmonic ground state. RMSE and "
        f"the coverage of 95% intervals are those of `CutsGP(design.data)`. {rivals.DESCRIPTION}",
        ["molecule", *HEADS, "Tasmanian", "stock GP"],
        (row for name, case in molecules.items() for row in molecule_rows(name, *case, count, out)),
    )
    yield section(
        "Test functions",
        f"Errors are against the noise-free function, at {2 * TEST_POINTS:,} points of the measure.",
        ["function", "its standard deviation", *HEADS],
        function_rows(["borehole"], (100,)) if quick else function_rows(list(FUNCTIONS), (500, 2_000)),
    )
    yield section(
        "The cost of choosing",
        "A whole run in 24 dimensions, less the time in the function, on one thread.",
        ["evaluations", "CPU-milliseconds a point", "peak GB"],
        [choosing_cost(500)] if quick else (isolated(choosing_cost, budget) for budget in (5_000, 45_000, 450_000)),
    )

"""The problems that a change to the default fit is judged on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_cuts import AdaptiveDesign, IncompleteGrid, IncompleteGridData

from . import surfaces
from .adaptive_functions import draw, with_noise
from .engineering import PROBLEMS, sobol_points
from .surfaces import Surface

TEST_POINTS = 2000
BUDGETS = (200, 1000)
#: Standard deviations of the noise, as shares of the function's.
NOISES = (1e-10, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


class Case(NamedTuple):
    data: IncompleteGridData
    test_x: Tensor
    test_y: Tensor
    #: The variance of the noise that was added.
    noise: float = 0.0
    #: The rows that the dense GP gets, if it is a rival here.
    rival_rows: tuple[Tensor, Tensor] | None = None


Cases = dict[str, Callable[[], Case]]


def _of_surface(make: Callable[..., Surface], *arguments: object, **options: object) -> Case:
    surface = make(*arguments, **options)
    return Case(surface.data, surface.test_x[:TEST_POINTS], surface.test_y[:TEST_POINTS])


def _on_five_nodes(name: str) -> Surface:
    return surfaces.with_five_nodes(surfaces.molecule(name))


def molecules() -> Cases:
    names = "formaldehyde", "butadiene", "ethylamine"
    cases = {name: partial(_of_surface, surfaces.molecule, name) for name in names}
    return cases | {f"{name}, 5 nodes": partial(_of_surface, _on_five_nodes, name) for name in names}


def functions() -> Cases:
    cases = {}
    for name, (function, modes) in surfaces.FUNCTIONS.items():
        sample = partial(_of_surface, surfaces.sampled, function, modes)
        cases[name] = sample
        cases[f"{name}, 5 nodes"] = partial(sample, columns=surfaces.COARSEST)
        cases[f"{name}, 5% noise"] = partial(sample, noise=0.05)
    cases["Morse wells, D = 24"] = partial(_of_surface, surfaces.sampled, surfaces.oscillators(24), 24)
    return cases


def _designed(name: str, budget: int) -> Case:
    f, measure = PROBLEMS[name]
    test_x, rival_x = draw(measure, TEST_POINTS, seed=1), sobol_points(measure, budget)
    data = AdaptiveDesign(measure).run(f, budget, progress=False).data
    return Case(data, test_x, f(test_x), rival_rows=(rival_x, f(rival_x)))


def designs() -> Cases:
    return {f"{name}, {budget:,} runs": partial(_designed, name, budget) for name in PROBLEMS for budget in BUDGETS}


def _noisy(name: str, layout: str, share: float) -> Case:
    f, measure = PROBLEMS[name]
    test_x = draw(measure, TEST_POINTS, seed=1)
    deviation = share * float(f(test_x).std())
    noisy = with_noise(f, deviation)
    if layout == "design":
        data = AdaptiveDesign(measure).run(noisy, 250, progress=False).data
    else:
        bounds = torch.tensor([[one.low, one.high] for one in measure], dtype=torch.float64)
        nodes = bounds[:, :1] + bounds.diff() * torch.linspace(0, 1, 5)
        cuts = IncompleteGrid(nodes, nodes[:, 2], cut_level=2)
        grid = cuts if layout == "cut grid" else IncompleteGrid.sparse(bounds.T, 3)
        data = IncompleteGridData(grid, noisy(grid.points()))
    return Case(data, test_x, f(test_x), deviation**2, (data.train_x, data.train_y))


def _noisy_molecule(name: str, share: float) -> Case:
    case = _of_surface(surfaces.molecule, name)
    y = case.data.y
    deviation = share * float(y.std())
    y = y + deviation * torch.from_numpy(np.random.default_rng(0).normal(size=len(y)))
    return case._replace(data=IncompleteGridData(case.data.grid, y), noise=deviation**2)


def noises() -> Cases:
    problems = [("Friedman", "design"), ("circuit", "design"), ("circuit", "sparse grid"), ("piston", "sparse grid")]
    problems += [("Friedman", "cut grid"), ("piston", "cut grid")]
    makers = {f"{name}, {layout}": partial(_noisy, name, layout) for name, layout in problems}
    makers["formaldehyde"] = partial(_noisy_molecule, "formaldehyde")
    return {f"{name}, noise {share:.0e}": partial(make, share) for name, make in makers.items() for share in NOISES}


GROUPS = {"molecules": molecules, "functions": functions, "designs": designs, "noise": noises}

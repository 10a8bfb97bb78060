"""The problems that a change to the default fit is judged on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from gpytorch_cuts import AdaptiveDesign, IncompleteGrid, IncompleteGridData

from . import normal_coordinates, surfaces
from .adaptive_functions import Function, draw, with_noise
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
    #: Whether it is fitted by `CutsSingleTaskGP` in place of `CutsGP`.
    is_for_botorch: bool = False


Cases = dict[str, Callable[[], Case]]
Problems = dict[str, tuple[Function, list[Distribution]]]


def _of_surface(make: Callable[..., Surface], *arguments: object, **options: object) -> Case:
    surface = make(*arguments, **options)
    return Case(surface.data, surface.test_x[:TEST_POINTS], surface.test_y[:TEST_POINTS])


def _on_five_nodes(name: str) -> Surface:
    return surfaces.with_five_nodes(surfaces.molecule(name))


def molecules() -> Cases:
    names = "formaldehyde", "butadiene", "ethylamine"
    cases = {name: partial(_of_surface, surfaces.molecule, name) for name in names}
    return cases | {f"{name}, 5 nodes": partial(_of_surface, _on_five_nodes, name) for name in names}


def on_fixed_grids(functions: dict[str, tuple[Function, int]]) -> Cases:
    cases = {}
    for name, (function, modes) in functions.items():
        sample = partial(_of_surface, surfaces.sampled, function, modes)
        cases[name] = sample
        cases[f"{name}, 5 nodes"] = partial(sample, columns=surfaces.COARSEST)
        cases[f"{name}, 5% noise"] = partial(sample, noise=0.05)
    return cases


def functions() -> Cases:
    wells = partial(_of_surface, surfaces.sampled, surfaces.oscillators(24), 24)
    return on_fixed_grids(surfaces.FUNCTIONS) | {"Morse wells, D = 24": wells}


def _designed(name: str, budget: int, problems: Problems) -> Case:
    f, measure = problems[name]
    test_x, rival_x = draw(measure, TEST_POINTS, seed=1), sobol_points(measure, budget)
    data = AdaptiveDesign(measure).run(f, budget, progress=False).data
    return Case(data, test_x, f(test_x), rival_rows=(rival_x, f(rival_x)))


def designs(problems: Problems = PROBLEMS) -> Cases:
    return {f"{name}, {runs:,} runs": partial(_designed, name, runs, problems) for name in problems for runs in BUDGETS}


def _noisy(name: str, layout: str, share: float, problems: Problems = PROBLEMS) -> Case:
    f, measure = problems[name]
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


def _at_each_noise(name: str, make: Callable[[float], Case]) -> Cases:
    return {f"{name}, noise {share:.0e}": partial(make, share) for share in NOISES}


def under_noise(layouts: list[tuple[str, str]], problems: Problems = PROBLEMS) -> Cases:
    cases: Cases = {}
    for name, layout in layouts:
        cases |= _at_each_noise(f"{name}, {layout}", partial(_noisy, name, layout, problems=problems))
    return cases


def noises() -> Cases:
    layouts = [("Friedman", "design"), ("circuit", "design"), ("circuit", "sparse grid"), ("piston", "sparse grid")]
    layouts += [("Friedman", "cut grid"), ("piston", "cut grid")]
    return under_noise(layouts) | _at_each_noise("formaldehyde", partial(_noisy_molecule, "formaldehyde"))


def _large_design() -> Case:
    """The high-order differences of tightly converged energies can pass for white noise."""
    atoms = normal_coordinates.optimised("CH3OH")
    quanta, displacements = normal_coordinates.normal_modes(atoms)
    energy = normal_coordinates.energy_function(atoms, displacements)
    measure = [normal_coordinates.GROUND_STATE] * len(quanta)
    data, test_x = AdaptiveDesign(measure).run(energy, 10_000, progress=False).data, draw(measure, TEST_POINTS, seed=1)
    return Case(data, test_x, test_x.new_tensor(energy(test_x)))


def _with_extra_rows(first: int) -> Case:
    """A hundred rows from the middle of the grid, and the error on its cuts."""
    surface = surfaces.molecule("formaldehyde")
    (x, y), data, rows = surface.off_cut, surface.data, slice(first, first + 100)
    x, y = torch.cat([data.train_x, x[rows]]), torch.cat([data.train_y, y[rows]])
    return Case(IncompleteGridData.from_points(x, y, grid=data.grid), surface.test_x, surface.test_y)


def _in_a_box(f: Function, grid: IncompleteGrid, missing: int = 0) -> Case:
    y = f(grid.points())
    y[:missing] = torch.nan
    test_x = draw([Uniform(-1.0, 1.0)] * grid.num_modes, TEST_POINTS, seed=1)
    return Case(IncompleteGridData(grid, y), test_x, f(test_x))


def _chain(x: Tensor) -> Tensor:
    return (0.8 * (x[:, 1:] + 1) * (x[:, :-1] + 1)).sin().sum(1)


def pitfalls() -> Cases:
    """Each of these has once been fitted worse than in the release before. BoTorch changes settings, so it is last."""
    sparse, pairs = (
        IncompleteGrid.sparse([[-1] * 2, [1] * 2], 5),
        IncompleteGrid([np.linspace(-1, 1, 7)] * 4, cut_level=2),
    )
    return {
        "a kink on a sparse grid": partial(_in_a_box, lambda x: (-(x - 0.3).abs().sum(1)).exp(), sparse),
        "wells without the reference": partial(_in_a_box, lambda x: (1 - (-x).exp()).square().sum(1), pairs, missing=1),
        **{f"formaldehyde, 100 extra rows from {first}": partial(_with_extra_rows, first) for first in (0, 400, 1000)},
        "methanol, 10,000 runs": _large_design,
        "a chain of pairs in BoTorch": lambda: _in_a_box(_chain, pairs)._replace(is_for_botorch=True),
    }


GROUPS = {"molecules": molecules, "functions": functions, "designs": designs, "noise": noises, "pitfalls": pitfalls}

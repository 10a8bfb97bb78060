"""Butadiene's error against the number of calculations: every method on the same test geometries"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms, units
from torch import Tensor

from gpytorch_cuts import AdaptiveDesign, CutsGP

from . import adaptive_rivals, molecules, surfaces
from .adaptive_functions import Function, draw
from .molecule_rivals import Calculated
from .normal_coordinates import GROUND_STATE, energy_function, normal_modes, optimised
from .records import Rows
from .scores import rmse
from .surfaces import HARTREE

#: The sample's energies and ours at its test points may differ by this much, in 1/cm.
AGREEMENT = 2.0
_SIGN_POINTS = 40


class Plan(NamedTuple):
    sample: str
    formula: str
    tests: int
    normal_budgets: tuple[int, ...]
    energy_budgets: tuple[int, ...]
    force_budgets: tuple[int, ...]


FULL = Plan("butadiene", "butadiene", surfaces.OFF_CUT_TESTS, (1000, 3000, 10_000), (300, 1000, 3000), (50, 100, 200))
QUICK = Plan("formaldehyde", "H2CO", 50, (60,), (30,), (25,))


def in_wavenumbers(atoms: Atoms, displacements: np.ndarray) -> Function:
    energy = energy_function(atoms, displacements)
    return lambda x: x.new_tensor(energy(x)) / units.invcm


def with_signs_of(x: Tensor, y: Tensor, atoms: Atoms, displacements: np.ndarray) -> np.ndarray:
    """The normal modes that give the energies y at the grid points x. A sample does not record its modes' signs."""
    displacements, generator = displacements.copy(), np.random.default_rng(0)
    for mode in range(len(displacements)):
        f = in_wavenumbers(atoms, displacements)
        known = np.flatnonzero((x[:, mode] != 0) & (x[:, mode + 1 :] == 0).all(1))  # later signs play no part
        chosen = generator.permutation(known)[:_SIGN_POINTS]
        mirrored = x[chosen]
        mirrored[:, mode] *= -1
        if rmse(f(mirrored), y[chosen]) < rmse(f(x[chosen]), y[chosen]):
            displacements[mode] *= -1
    return displacements


def on_the_papers_grid(sample: surfaces.Surface, x: Tensor) -> Iterator[tuple[str, int, Tensor]]:
    for recipe in "default", "paper":
        model = CutsGP(sample.data, recipe)
        model.fit(progress=False)
        yield f"grid, {recipe} recipe", len(sample.data), HARTREE * model.predict(x)


def in_normal_coordinates(f: Function, budgets: tuple[int, ...], x: Tensor, y: Tensor) -> Iterator[tuple]:
    measure = [GROUND_STATE] * x.shape[1]
    design = AdaptiveDesign(measure)
    for budget in budgets:
        model = CutsGP(design.run(f, budget, progress=False).data)
        model.fit(progress=False)
        yield "AdaptiveDesign", budget, rmse(model.predict(x), y)
    for score in adaptive_rivals.tasmanian(f, float(GROUND_STATE.stddev), budgets, x, y):
        yield "Tasmanian", *score
    for score in adaptive_rivals.stock_gp(f, draw(measure, budgets[-1], seed=2), budgets, x, y):
        yield "SingleTaskGP", *score


def rows(quick: bool) -> Rows:
    plan = QUICK if quick else FULL
    sample, atoms = surfaces.molecule(plan.sample), optimised(plan.formula)
    quanta, displacements = normal_modes(atoms)
    to_dimensionless = torch.from_numpy(np.sqrt(quanta / units.Hartree))
    displacements = with_signs_of(sample.data.train_x * to_dimensionless, HARTREE * sample.data.y, atoms, displacements)

    weighted, stored = (part[-plan.tests :] for part in sample.off_cut)
    x, f = weighted * to_dimensionless, in_wavenumbers(atoms, displacements)
    y = f(x)
    if not (gap := rmse(y, HARTREE * stored)) < AGREEMENT:
        raise RuntimeError(f"Expected the sample's energies at its test points; they differ by {gap:.1f} 1/cm.")
    yield "test points", {"count": len(x), "rmse_from_sample": gap}

    for method, count, mean in on_the_papers_grid(sample, weighted):
        yield "errors", {"method": method, "forces": False, "calculations": count, "rmse": rmse(mean, HARTREE * stored)}
    for method, count, error in in_normal_coordinates(f, plan.normal_budgets, x, y):
        yield "errors", {"method": method, "forces": False, "calculations": count, "rmse": error}

    positions = atoms.positions + np.tensordot(x.numpy(), displacements, 1)
    test = Calculated(positions, atoms.get_potential_energy() + units.invcm * y.numpy(), None)
    for forces, budgets in (False, plan.energy_budgets), (True, plan.force_budgets):
        surface = molecules.surface_from_xtb(plan.formula, forces)
        for budget in budgets:
            surface.run(budget, progress=False)
            errors = {"Surface": molecules.scores(surface, test)["rmse"], **molecules.rivals(surface, forces, test)}
            for method, error in errors.items():
                yield "errors", {"method": method, "forces": forces, "calculations": surface.calls, "rmse": error}
    yield "set-up", {"calculations": surface.setup_calls}

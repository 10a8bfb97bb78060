"""From a molecule to its surface"""

import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import Calculator

from gpytorch_cuts import io
from gpytorch_cuts.chemistry import Surface
from tests.exchange import vci

from . import molecule_rivals
from .molecule_rivals import Calculated
from .normal_coordinates import xtb
from .optional import optional
from .records import Row, Rows
from .scores import coverage, rmse
from .timing import timed

pyscf = optional("pyscf")
pyscf_ase = optional("pyscf.pbc.tools.pyscf_ase")

#: Each molecule's name in ASE, and its budgets with energies alone and with forces.
MOLECULES = {
    "methanol": ("CH3OH", 2_000, 200),
    "formic acid": ("HCOOH", 1_000, 100),
    "acetaldehyde": ("CH3CHO", 2_000, 200),
    "furan": ("C4H4O", 2_000, 200),
    "vinyl fluoride": ("H2CCHF", 1_000, 100),
}
TEST_POINTS = 1_500


def hartree_fock(formula: str) -> Calculator:
    """PySCF's own calculator, in the cc-pVDZ basis."""
    geometry = pyscf_ase.ase_atoms_to_pyscf(molecule(formula))
    return pyscf_ase.PySCF(method=pyscf.M(atom=geometry, basis="cc-pvdz", verbose=0).RHF().set(conv_tol=1e-11))


def surface_from_xtb(formula: str, forces: bool) -> Surface:
    """The set-up uses forces either way."""
    return Surface(molecule(formula), xtb(), forces, hessian=None if forces else xtb())


def calculated(atoms: Atoms, geometries: np.ndarray, calculator: Calculator) -> Calculated:
    atoms, energies, forces = atoms.copy(), [], []
    for atoms.positions in geometries:
        energies.append(calculator.get_potential_energy(atoms))
        forces.append(calculator.results.get("forces"))
    return Calculated(geometries, np.array(energies), np.array(forces))


def ground_state(surface: Surface, count: int, seed: int, calculator: Calculator) -> Calculated:
    scores = np.random.default_rng(seed).normal(size=(count, len(surface.modes)))
    return calculated(surface.atoms, surface.atoms.positions + np.tensordot(scores, surface.modes, 1), calculator)


def scores(surface: Surface, test: Calculated) -> Row:
    """In 1/cm."""
    mean, variance = surface.predict(test.positions, return_variance=True)
    errors = {"rmse": rmse(mean, test.energies) / units.invcm, "estimate": surface.error / units.invcm}
    return {**errors, "coverage": coverage(mean, variance, test.energies)}


def rivals(surface: Surface, forces: bool, test: Calculated) -> Row:
    """RMSEs in 1/cm from as many random geometries, each at the length scale that is best on the test points."""
    train = ground_state(surface, surface.calls, 2, xtb())
    means = {"dense GP": molecule_rivals.dense_gp(train, surface.modes if forces else None, test.positions)}
    if forces:
        means["sGDML"] = molecule_rivals.sgdml(surface.atoms.numbers, train, test.positions)
    return {name: np.nanmin([rmse(one, test.energies) for one in own]) / units.invcm for name, own in means.items()}


def accuracy_rows(formula: str, budgets: list[int], count: int) -> Iterator[Row]:
    test = None
    for forces, budget in zip((False, True), budgets, strict=True):
        surface = surface_from_xtb(formula, forces)
        seconds = timed(partial(surface.run, budget, progress=False))[1]
        test = test or ground_state(surface, count, 1, xtb())
        cost = {"calculations": surface.calls, "setup": surface.setup_calls, "seconds": seconds}
        yield {"forces": forces, **cost, **scores(surface, test), **rivals(surface, forces, test)}


def fundamental_rows(formula: str, runs: list[tuple[int, bool]], order: int, folder: Path) -> Iterator[Row]:
    """The largest difference of a fundamental, in 1/cm, from that of tables that were calculated point by point."""
    surfaces = [surface_from_xtb(formula, forces).run(budget, progress=False) for budget, forces in runs]
    first, calculator = surfaces[0], xtb()
    frequencies = first.frequencies * units.invcm / units.Hartree

    @cache
    def direct(*displacements: float) -> float:
        geometry = first.atoms.positions + np.tensordot(displacements * np.sqrt(2 * frequencies), first.modes, 1)
        return calculated(first.atoms, geometry[None], calculator).energies[0] / units.Hartree

    options = {"max_order": order, "progress": False}
    io.write_sindo(folder / "direct", lambda x: [direct(*row) for row in x], frequencies=frequencies, **options)
    expected = vci.levels_of_tables(folder / "direct", frequencies)[1]
    for surface, (_, forces) in zip(surfaces, runs, strict=True):
        surface.write_sindo(folder / "fitted", dipoles=False, **options)
        surface.write_mop(folder / "fitted.mop", **options)
        levels = {
            "tables": vci.levels_of_tables(folder / "fitted", frequencies)[1],
            "operator": vci.levels_of_operator(folder / "fitted.mop")[1],
        }
        errors = {name: np.abs(own - expected).max() for name, own in levels.items()}
        yield {"forces": forces, "calculations": surface.calls, "direct": direct.cache_info().currsize, **errors}


def baseline_rows(formula: str, budgets: tuple[int, ...], count: int) -> Iterator[Row]:
    """Hartree-Fock energies, alone and over GFN2-xTB, which makes the set-up for both."""
    options, test = {"forces": False, "hessian": xtb(), "dipoles": False}, None
    pair = [Surface(molecule(formula), hartree_fock(formula), baseline=one, **options) for one in (None, xtb())]
    for budget in budgets:
        for has_baseline, surface in zip((False, True), pair, strict=True):
            surface.run(budget, progress=False)
            test = test or ground_state(surface, count, 1, hartree_fock(formula))
            yield {"baseline": has_baseline, "calculations": budget, **scores(surface, test)}


def rows(quick: bool) -> Rows:
    for name, (formula, *budgets) in ({"water": ("H2O", 30, 15)} if quick else MOLECULES).items():
        for row in accuracy_rows(formula, budgets, 100 if quick else TEST_POINTS):
            yield "accuracy", {"molecule": name, **row}
    with tempfile.TemporaryDirectory() as folder:
        case = ("H2O", [(30, False)], 2) if quick else ("H2CO", [(300, False), (100, True)], 3)
        yield from (("fundamentals", row) for row in fundamental_rows(*case, Path(folder)))
    if pyscf is not None:
        case = ("H2O", (20,), 20) if quick else ("H2CO", (25, 50, 100, 200), 300)
        yield from (("baseline", row) for row in baseline_rows(*case))

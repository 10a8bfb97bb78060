"""From a molecule to its surface"""

import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import CalculationFailed, Calculator
from tblite.ase import TBLite

from gpytorch_cuts import io
from gpytorch_cuts.chemistry import Surface
from tests.exchange import vci

from . import molecule_rivals as rivals
from .molecule_rivals import Calculated
from .report import section, timed

try:
    import pyscf
except ImportError as error:
    pyscf = None
    print(f"PySCF, of the benchmarks extra, is left out: {error}", file=sys.stderr)

#: Each molecule's name in ASE, and its budgets with energies alone and with forces. The last three had no part in the
#: development of `Surface`.
MOLECULES = {
    "butadiene": ("butadiene", (300, 5_000), (50, 200)),
    "methanol": ("CH3OH", (2_000,), (200,)),
    "formic acid": ("HCOOH", (1_000,), (100,)),
    "acetaldehyde": ("CH3CHO", (2_000,), (200,)),
    "furan": ("C4H4O", (2_000,), (200,)),
}
TEST_POINTS = 1_500


def xtb() -> TBLite:
    return TBLite(method="GFN2-xTB", accuracy=0.01, verbosity=0)


class MP2(Calculator):
    """PySCF's, in the cc-pVDZ basis. It has no forces."""

    implemented_properties = ["energy"]

    def calculate(self, atoms: Atoms, properties: Any = None, system_changes: Any = ()) -> None:
        super().calculate(atoms)
        geometry = list(zip(atoms.symbols, atoms.positions, strict=True))
        field = pyscf.M(atom=geometry, basis="cc-pvdz", verbose=0).RHF().run(conv_tol=1e-11)
        if not field.converged:
            raise CalculationFailed("The SCF did not converge.")
        self.results = {"energy": field.MP2().run().e_tot * units.Hartree}


def calculated(atoms: Atoms, geometries: np.ndarray, calculator: Calculator) -> Calculated:
    atoms, energies, forces = atoms.copy(), [], []
    atoms.calc = calculator
    for atoms.positions in geometries:
        energies.append(atoms.get_potential_energy())
        forces.append(calculator.results.get("forces"))
    return Calculated(geometries, np.array(energies), np.array(forces))


def ground_state(surface: Surface, count: int, seed: int, calculator: Calculator) -> Calculated:
    scores = np.random.default_rng(seed).normal(size=(count, len(surface.modes)))
    return calculated(surface.atoms, surface.atoms.positions + np.tensordot(scores, surface.modes, 1), calculator)


def rmse(energies: np.ndarray, test: Calculated) -> float:
    return float(np.sqrt(np.mean((energies - test.energies) ** 2))) / units.invcm


def scores_of(surface: Surface, test: Calculated) -> list[str]:
    mean, variance = surface.predict(test.positions, return_variance=True)
    coverage = np.mean(np.abs(mean - test.energies) <= 1.96 * np.sqrt(variance))
    return [f"{rmse(mean, test):.3g}", f"{surface.error / units.invcm:.3g}", f"{coverage:.1%}"]


def best_of(means: Iterable[np.ndarray], test: Calculated) -> str:
    errors = [rmse(mean, test) for mean in means]
    return f"{np.nanmin(errors):.3g}" if errors else "–"


def accuracy_rows(name: str, formula: str, budgets: Iterable[tuple[int, ...]], count: int) -> Iterator[list[str]]:
    test = None
    for forces, own in zip((False, True), budgets, strict=True):
        surface, seconds = Surface(molecule(formula), xtb(), forces), 0.0
        for budget in own:
            seconds += timed(lambda: surface.run(budget, progress=False))[1]  # noqa: B023
            test = test or ground_state(surface, count, 1, xtb())
            train = ground_state(surface, budget, 2, xtb())
            others = [best_of(rivals.dense_gp(train, surface.modes if forces else None, test.positions), test)]
            others.append(best_of(rivals.sgdml(surface.atoms.numbers, train, test.positions) if forces else [], test))
            row = [f"{name}, {'forces' if forces else 'energies'}", f"{surface.calls:,}", str(surface.setup_calls)]
            yield [*row, *scores_of(surface, test), f"{seconds:.0f}", *others]


def fundamental_rows(formula: str, runs: list[tuple[int, bool]], order: int, folder: Path) -> Iterator[list[str]]:
    surfaces = [Surface(molecule(formula), xtb(), forces).run(budget, progress=False) for budget, forces in runs]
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
        levels = vci.levels_of_tables(folder / "fitted", frequencies), vci.levels_of_operator(folder / "fitted.mop")
        row = ["forces" if forces else "energies", str(surface.calls), str(surface.setup_calls)]
        yield [*row, f"{direct.cache_info().currsize:,}", *(f"{np.abs(own - expected).max():.2f}" for _, own in levels)]


def baseline_rows(formula: str, budgets: tuple[int, ...], count: int) -> Iterator[list[str]]:
    pair, test = [Surface(molecule(formula), MP2(), hessian=xtb(), baseline=one) for one in (None, xtb())], None
    for budget in budgets:
        for surface in pair:
            surface.run(budget, progress=False)
        test = test or ground_state(pair[0], count, 1, MP2())
        yield [str(budget), str(pair[0].setup_calls), *scores_of(pair[0], test), *scores_of(pair[1], test)]


def sections(out: Path, quick: bool) -> Iterator[str]:
    molecules, count = ({"water": ("H2O", (30,), (15,))}, 100) if quick else (MOLECULES, TEST_POINTS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Low vibrational states reach")
        yield section(
            "Accuracy",
            f"GFN2-xTB, evaluated live. Errors are RMSEs in 1/cm at {count:,} geometries of the harmonic ground state. "
            f"The time is that of `run` on one thread, with the calculations. {rivals.DESCRIPTION}",
            ["molecule", "calculations", "set-up", "error", "`surface.error`", "coverage", "CPU-seconds"]
            + ["dense GP", "sGDML"],
            (row for name, (formula, *own) in molecules.items() for row in accuracy_rows(name, formula, own, count)),
        )
    with tempfile.TemporaryDirectory() as folder:
        name, *case = (
            ("water", "H2O", [(30, False)], 2) if quick else ("formaldehyde", "H2CO", [(300, False), (100, True)], 3)
        )
        yield section(
            "Fundamentals",
            f"The largest difference, in 1/cm, between {name}'s fundamentals from the written files and from tables "
            "that were calculated point by point. All come from the tests' vibrational configuration interaction.",
            [
                "data",
                "calculations",
                "set-up",
                "calculations in the direct tables",
                "SINDO's tables",
                "MidasCpp's operator",
            ],
            fundamental_rows(*case, Path(folder)),
        )
    if pyscf is not None:
        name, *case = ("water", "H2O", (20,), 20) if quick else ("formaldehyde", "H2CO", (25, 50, 100, 200, 400), 300)
        heads = ["error", "`surface.error`", "coverage"]
        yield section(
            "A cheap baseline",
            f"MP2/cc-pVDZ energies of {name} from PySCF, alone and over GFN2-xTB, which also makes the set-up. Errors "
            f"are RMSEs in 1/cm at {case[-1]} geometries of the MP2 surface's harmonic ground state.",
            ["MP2 energies", "set-up", *heads, *(f"over xTB: {head}" for head in heads)],
            baseline_rows(*case),
        )

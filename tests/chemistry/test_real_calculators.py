"""ASE's calculators as they ship: PySCF's own, MOPAC, which works through files, and sums of them."""

import gc
import multiprocessing
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.calculators.mopac import MOPAC
from ase.calculators.turbomole import Turbomole
from pyscf import gto
from pyscf.pbc.tools.pyscf_ase import PySCF, ase_atoms_to_pyscf

from gpytorch_cuts.chemistry import Surface

from .common import ground_state

needs_mopac = pytest.mark.skipif(not shutil.which("mopac"), reason="MOPAC is not installed.")


@pytest.fixture(autouse=True)
def without_pyscf_s_open_files():
    """Left to the collector, they would warn in whichever test comes next, which may count its warnings."""
    yield
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        gc.collect()


def hartree_fock(atoms, basis="sto-3g", **options):
    method = gto.M(atom=ase_atoms_to_pyscf(atoms), basis=basis, verbose=0, **options).HF()
    return method.set(conv_tol=1e-11)


def solved_afresh(surface, count, solve=lambda method: method.run().e_tot):
    """Geometries of the ground state, and what PySCF gives for each without ASE."""
    geometries, atoms, results = ground_state(surface, count), surface.atoms, []
    for atoms.positions in geometries:
        results.append(solve(hartree_fock(atoms)))
    return geometries, np.array(results)


def counted(method, cycles):
    """Each SCF adds a zero to `cycles`."""
    return method.set(callback=lambda state: cycles.append(state["cycle"]))


@pytest.mark.parametrize("is_summed", [False, True])
def test_pyscf_gives_each_geometry_its_own_results_from_one_scf(is_summed):
    atoms, cycles = molecule("HF"), []
    calculator = PySCF(method=counted(hartree_fock(atoms), cycles))
    surface = Surface(atoms, SumCalculator([calculator]) if is_summed else calculator).run(10, progress=False)
    assert cycles.count(0) == surface.calls + surface.setup_calls
    geometries, energies = solved_afresh(surface, 4)
    np.testing.assert_allclose(surface.predict(geometries), energies * units.Hartree, rtol=0, atol=units.invcm)
    _, dipoles = solved_afresh(surface, 4, lambda method: method.run().dip_moment(verbose=0))
    np.testing.assert_allclose(surface.predict_dipole(geometries), dipoles * units.Debye, atol=1e-3)


def test_pyscf_in_threads():
    atoms = molecule("H2")
    with ThreadPoolExecutor(2) as pool:
        surface = Surface(atoms, PySCF(method=hartree_fock(atoms))).run(10, executor=pool, progress=False)
    geometries, energies = solved_afresh(surface, 4)
    np.testing.assert_allclose(surface.predict(geometries), energies * units.Hartree, rtol=0, atol=units.invcm)


def test_a_dipole_that_coupled_cluster_lacks_costs_no_energy():
    atoms = molecule("H2")
    with pytest.warns(RuntimeWarning, match="other numbers were kept"):
        surface = Surface(atoms, PySCF(method=hartree_fock(atoms).CCSD())).run(10, progress=False)
    geometries, energies = solved_afresh(surface, 3, lambda method: method.run().CCSD().run().e_tot)
    np.testing.assert_allclose(surface.predict(geometries), energies * units.Hartree, rtol=0, atol=units.invcm)
    with pytest.raises(ValueError, match="no dipoles"):
        surface.predict_dipole(geometries)


def test_a_checkpoint_of_another_basis_charge_or_spin_is_refused(tmp_path):
    atoms, path = molecule("H2"), tmp_path / "run"

    def run(**options):
        return Surface(atoms, PySCF(method=hartree_fock(atoms, **options))).run(10, checkpoint=path, progress=False)

    first, content = run(), path.read_bytes()
    for options in {"basis": "6-31g"}, {"charge": 1, "spin": 1}, {"spin": 2}:
        with pytest.raises(ValueError, match="another method, basis, charge or spin"):
            run(**options)
    assert path.read_bytes() == content
    again = run()
    assert (again.calls, again.setup_calls) == (first.calls, first.setup_calls + 1)
    assert again.frequencies == first.frequencies


def mopac(folder):
    return MOPAC(label=str(folder / "job"), method="PM7", task="1SCF GRADIENTS PRECISE THREADS=1")


@needs_mopac
@pytest.mark.parametrize("is_summed", [False, True])
def test_mopac_in_threads(is_summed, tmp_path):
    calculator = SumCalculator([mopac(tmp_path)]) if is_summed else mopac(tmp_path)
    with ThreadPoolExecutor(3) as pool:
        surface = Surface(molecule("H2O"), calculator).run(25, executor=pool, progress=False)
    assert not list(tmp_path.iterdir())
    geometries, atoms, energies = ground_state(surface, 8), surface.atoms, []
    for atoms.positions in geometries:
        energies.append(mopac(tmp_path).get_potential_energy(atoms))
    np.testing.assert_allclose(surface.predict(geometries), energies, rtol=0, atol=20 * units.invcm)


def test_turbomole_is_refused_in_threads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for calculator in Turbomole(multiplicity=1), SumCalculator([EMT(), Turbomole(multiplicity=1)]):
        with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="Turbomole.*ProcessPoolExecutor"):
            Surface(molecule("H2O"), calculator).run(20, executor=pool)


class CRYSTAL(EMT):
    """Like the calculator of this name, it writes into the working directory."""

    def calculate(self, *arguments):
        Path("input").touch(exist_ok=False)
        super().calculate(*arguments)


def test_a_process_pool_gives_each_calculation_a_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        surface = Surface(molecule("N2"), CRYSTAL()).run(10, executor=pool, progress=False)
    assert surface.calls == 10 and not list(tmp_path.iterdir())

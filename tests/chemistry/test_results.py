"""What comes out of a surface: energies, forces, dipoles and files."""

from functools import cache
from itertools import count, product

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS
from scipy.spatial.transform import Rotation
from tblite.ase import TBLite

from gpytorch_cuts import io
from gpytorch_cuts.chemistry import Surface

from ..exchange import vci
from .common import calculated, error_of, ground_state, surface_of, xtb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@cache
def errors_and_variances(name, budget):
    surface = surface_of(name, budget)
    geometries = ground_state(surface, 300)
    mean, variance = surface.predict(geometries, return_variance=True)
    return mean - calculated(surface.atoms, geometries), variance


def coverage_of(name, budget):
    errors, variances = errors_and_variances(name, budget)
    return np.mean(np.abs(errors) < 1.96 * np.sqrt(variances))


def test_the_intervals_cover_the_ground_state():
    assert coverage_of("HCN", 40) >= 0.88


@pytest.mark.parametrize("budget", [20, 25])
def test_a_few_random_calculations_widen_intervals_that_are_far_too_narrow(budget):
    assert coverage_of("HCN", budget) >= 0.85


def test_the_intervals_of_small_runs_cover_it_on_the_whole():
    """Each run's intervals rest on a few random calculations, so the runs are pooled."""
    runs = [("H2CO", 60), *product(["HCN", "O3", "H2O", "H2CO", "SH2", "HOCl"], [25, 20, 30, 35])]
    assert np.mean([coverage_of(*run) for run in runs]) >= 0.85


@pytest.mark.parametrize(("name", "budget"), [("H2CO", 60), ("HCN", 40)])
def test_energies_forces_and_dipoles_in_any_orientation(name, budget):
    surface, rmse = surface_of(name, budget), np.sqrt(np.mean(errors_and_variances(name, budget)[0] ** 2))
    assert surface.calls == budget and rmse < min(5 * units.invcm, 2 * surface.error)

    some, atoms = ground_state(surface, 300)[:4], surface.atoms
    turned = some @ Rotation.from_rotvec([0.3, 1.0, -2.0]).as_matrix() - 5
    # The mean of a model with rows off its grid is a sum that cancels, and has a rounding of its own.
    np.testing.assert_allclose(surface.predict(turned), surface.predict(some), rtol=0, atol=1e-6)
    np.testing.assert_allclose(surface.predict_dipole(some), calculated(atoms, some, "dipole"), atol=5e-3)
    forces = calculated(atoms, some, "forces", surface.calculator())
    np.testing.assert_allclose(forces, calculated(atoms, some, "forces"), atol=0.02)
    step = 1e-4 * np.random.default_rng(0).normal(size=some.shape)
    slopes = (surface.predict(some + step) - surface.predict(some - step)) / 2
    np.testing.assert_allclose(-(forces * step).sum((1, 2)), slopes, rtol=1e-4, atol=1e-9)


def test_the_calculator_optimises_and_conserves_energy():
    surface = surface_of("H2CO", 60)
    atoms = surface.atoms
    atoms.positions, atoms.calc = ground_state(surface)[0], surface.calculator()
    start = atoms.get_total_energy()
    VelocityVerlet(atoms, 0.1 * units.fs).run(30)
    assert atoms.get_kinetic_energy() > 0.01 and atoms.get_total_energy() == pytest.approx(start, abs=5e-4)
    assert BFGS(atoms, logfile=None).run(1e-3, 50)
    np.testing.assert_allclose(atoms.get_all_distances(), surface.atoms.get_all_distances(), atol=1e-3)


def test_a_file_holds_it_all_and_damage_is_noticed(tmp_path):
    surface, path = surface_of("H2CO", 60), tmp_path / "surface"
    surface.save(path)
    loaded, geometries = Surface.load(path), ground_state(surface, 5)
    assert repr(loaded) == repr(surface) and (loaded.frequencies == surface.frequencies).all()
    np.testing.assert_allclose(loaded.predict(geometries, True), surface.predict(geometries, True), rtol=1e-9)
    np.testing.assert_allclose(loaded.predict_dipole(geometries), surface.predict_dipole(geometries), atol=1e-9)
    with pytest.raises(RuntimeError, match="no calculator"):
        loaded.run()
    content = path.read_bytes()
    for damaged in content[:-100], content[:5000] + bytes(400) + content[5400:], b"":
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            Surface.load(path)


def test_saving_keeps_a_file_s_permissions(tmp_path):
    path = tmp_path / "surface"
    path.touch()
    path.chmod(0o640)
    surface_of("H2O", 30).save(path)
    assert path.stat().st_mode & 0o777 == 0o640


def test_the_atoms_keep_what_they_came_with(tmp_path):
    ion = molecule("H2O", charges=[1, 0, 0], magmoms=[1, 0, 0], masses=[16, 2, 2], info={"name": "cation", "spin": 2})
    surface = Surface(ion, xtb()).run(15, progress=False)
    surface.save(tmp_path / "surface")
    for atoms in surface.atoms, Surface.load(tmp_path / "surface").atoms:
        assert atoms.info == ion.info and atoms.get_masses().tolist() == [16, 2, 2]
        assert atoms.get_initial_charges().tolist() == atoms.get_initial_magnetic_moments().tolist() == [1, 0, 0]
        assert np.abs(xtb().get_forces(atoms)).max() < 2e-3


def test_positions_of_another_molecule():
    surface = surface_of("H2CO", 60)
    with pytest.raises(ValueError, match=r"shape \(m, 4, 3\)"):
        surface.predict(np.zeros((2, 3, 3)))
    with pytest.raises(ValueError, match="atomic numbers"):
        surface.calculator().get_potential_energy(molecule("NH3"))
    assert surface.predict(np.zeros((0, 4, 3))).shape == (0,)


# The second has so many nodes in its one mode that its model explodes just beyond them.
@pytest.mark.parametrize(("name", "budget"), [("H2O", 30), ("HF", 20)])
def test_the_files_have_the_fundamentals_of_direct_tables_and_no_holes(name, budget, tmp_path):
    surface = surface_of(name, budget)
    atoms, frequencies = surface.atoms, surface.frequencies / vci.WAVENUMBERS
    masses = atoms.get_masses()[:, None] * units._amu / units._me
    modes = surface.modes / np.sqrt((masses * surface.modes**2).sum((1, 2), keepdims=True))

    def geometries(displacements):
        return atoms.positions + np.tensordot(displacements, modes, 1) * units.Bohr

    io.write_sindo(
        tmp_path / "direct", lambda x: calculated(atoms, geometries(x)) / units.Hartree, frequencies=frequencies
    )
    surface.write_sindo(tmp_path / "fitted")
    surface.write_mop(tmp_path / "fitted.mop")
    expected = vci.levels_of_tables(tmp_path / "direct", frequencies)[1]
    assert vci.levels_of_tables(tmp_path / "fitted", frequencies)[1] == pytest.approx(expected, abs=1.5)
    assert vci.levels_of_operator(tmp_path / "fitted.mop")[1] == pytest.approx(expected, abs=1.5)
    assert float(io.read_sindo(tmp_path / "fitted").y.min()) == pytest.approx(
        calculated(atoms, [atoms.positions])[0] / units.Hartree, abs=1e-7
    )
    dipoles = io.read_sindo(tmp_path / "fitted", "dipole")
    nearest = np.flatnonzero(np.linalg.norm(dipoles.train_x.numpy() * np.sqrt(frequencies), axis=1) < 2.1)
    expected = calculated(atoms, geometries(dipoles.train_x[nearest].numpy()), "dipole") / units.Bohr
    np.testing.assert_allclose(dipoles.train_y[nearest], expected, atol=1e-3)


class OnceWrong(TBLite):
    """As an SCF that lands on another solution at one geometry. Copies share the count."""

    def __init__(self, name, counter):
        super().__init__(**xtb().parameters)
        self.spoilt, self.count = name, counter

    def calculate(self, *arguments):
        super().calculate(*arguments)
        if self.count() == 30:
            self.results[self.spoilt] = self.results[self.spoilt] * (self.spoilt == "energy") + 0.05


@pytest.mark.parametrize("name", ["energy", "forces"])
def test_one_wrong_calculation_is_named_and_left_out(name):
    numbers = count(1)
    with pytest.warns(RuntimeWarning, match="1 calculation seems to have a wrong energy or wrong forces") as caught:
        surface = Surface(molecule("H2O"), OnceWrong(name, lambda: next(numbers))).run(30, progress=False)
    assert len(caught) == 1 and error_of(surface) < min(units.invcm, 3 * surface.error)

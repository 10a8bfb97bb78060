"""The origin and the axes of a calculator's dipoles."""

import numpy as np
import pytest
from ase.build import molecule
from tblite.ase import TBLite

from gpytorch_cuts.chemistry import Surface

from .common import Watched, calculated, error_of, ground_state, xtb


def cation():
    return TBLite(charge=1, multiplicity=2, accuracy=0.01, verbosity=0)


class Centring(TBLite):
    """As a program that moves the molecule to the origin."""

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.results["dipole"] -= self.parameters["charge"] * atoms.get_center_of_mass()


class Reorienting(TBLite):
    """As a program that turns the molecule into its principal axes."""

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.results["dipole"] = atoms.get_moments_of_inertia(vectors=True)[1] @ self.results["dipole"]


@pytest.mark.parametrize("shift", [0.0, 0.4, 20.0])
@pytest.mark.parametrize("kind", [TBLite, Centring])
def test_an_ion_s_dipole_is_about_its_centre_of_mass(kind, shift):
    ion = molecule("H2O")
    ion.translate([shift, -shift, shift / 2])
    surface = Surface(ion, kind(**cation().parameters)).run(20, progress=False)
    geometries = ground_state(surface, 4)
    centred = geometries - np.average(geometries, 1, ion.get_masses())[:, None]
    expected = calculated(ion, centred, "dipole", cation())
    np.testing.assert_allclose(surface.predict_dipole(geometries), expected, atol=0.01)


def test_dipoles_in_a_program_s_own_axes_are_warned_of_wherever_they_are_used(tmp_path):
    with pytest.warns(RuntimeWarning, match="axes of the program's own"):
        Surface(molecule("H2O"), Reorienting(**xtb().parameters)).run(15, progress=False).save(tmp_path / "surface")
    surface = Surface.load(tmp_path / "surface")
    with pytest.warns(RuntimeWarning, match="axes of the program's own"):
        surface.predict_dipole(surface.atoms)
    with pytest.warns(RuntimeWarning, match="No dipole tables"):
        paths = surface.write_sindo(tmp_path / "tables", max_order=1, progress=False)
    assert {path.suffix for path in paths} == {".pot"}


class Refusing(Watched):
    """It lists every property, and fails when it is asked for one of `refused`."""

    def __init__(self, log, refused):
        super().__init__(log, ["energy", "forces", "dipole"])
        self.refused = set(refused)

    def calculate(self, atoms, properties, system_changes):
        assert not self.refused & set(properties)
        super().calculate(atoms)


def test_what_is_switched_off_is_never_asked_for(tmp_path):
    calculator = Refusing(tmp_path / "log", ["forces", "dipole"])
    with pytest.warns(RuntimeWarning, match="Without forces"):
        surface = Surface(molecule("HF"), calculator, forces=False, dipoles=False).run(15, progress=False)
    assert calculator.count == surface.calls + surface.setup_calls and error_of(surface) < 1e-3

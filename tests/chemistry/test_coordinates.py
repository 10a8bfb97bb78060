"""The set-up and the coordinates of many kinds of molecule, without any fit."""

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.collections import s22
from ase.vibrations import Vibrations
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_cuts.chemistry._calculation import Calculation
from gpytorch_cuts.chemistry._coordinates import Coordinates
from gpytorch_cuts.chemistry._one_well import describe_other_wells
from gpytorch_cuts.chemistry._sampler import Sampler
from gpytorch_cuts.chemistry._set_up import Batches, find_well
from gpytorch_cuts.chemistry._symmetry import point_group

from .common import calculated, xtb


def heavy_water():
    atoms = molecule("H2O")
    atoms.set_masses([16.0, 1.008, 2.014])
    return atoms


def set_up(atoms):
    calculation = Calculation(atoms, xtb(), True, True, False)
    well = find_well(atoms, Batches(calculation, None, None), True, True)
    coordinates = Coordinates.of(atoms.numbers, well, point_group(atoms, well.positions))
    return coordinates, Sampler(coordinates, calculation)


#: The atoms, the number of modes, the least number of symmetries that are used, and what leaves the well.
MOLECULES = {
    "diatomic": (molecule("N2"), 1, 1, ""),
    "isotopes": (heavy_water(), 3, 1, ""),
    "linear": (molecule("C2H2"), 7, 2, ""),
    "planar": (molecule("H2CO"), 6, 2, ""),
    "pyramidal": (molecule("NH3"), 6, 6, "the inversion at N0"),
    "degenerate": (molecule("CH4"), 9, 2, ""),
    "linear angle": (molecule("CH3CN"), 12, 1, ""),
    "torsion across a linear angle": (molecule("C3H4_D2d"), 15, 1, ""),
    "methyl": (molecule("CH3OH"), 12, 1, "the torsion about C0-O1"),
    "ring": (molecule("CH2OCH2"), 15, 2, ""),
    "dimer": (s22["Water_dimer"], 12, 1, "the torsion about O0-O3"),
}


@pytest.mark.parametrize("name", MOLECULES)
def test_every_kind_of_molecule(name):
    atoms, num_modes, num_orders, floppy = MOLECULES[name]
    coordinates, sampler = set_up(atoms)
    well = coordinates.well
    assert len(well.quanta) == num_modes and len(coordinates.orders) >= num_orders
    messages = describe_other_wells(atoms, coordinates)
    assert floppy in messages[0] if floppy else not messages

    scores, direction = np.random.default_rng(0).normal(size=(2, num_modes))
    point = coordinates.at(scores)
    np.testing.assert_allclose(coordinates.solved(point)[0], scores, atol=1e-8)
    values, gradients = sampler(np.array([point, point + 0.01 * direction, point - 0.01 * direction]))
    assert values[0, 0] == pytest.approx(calculated(atoms, [well.geometries(scores)])[0], abs=1e-6)
    assert gradients[0] @ direction == pytest.approx((values[1, 0] - values[2, 0]) / 0.02, abs=1e-4)
    images = sampler(point[coordinates.orders])[0]
    np.testing.assert_allclose(images[:, 0], values[0, 0], rtol=0, atol=1e-6)
    np.testing.assert_allclose(images[:, 1:], values[0, 1:] @ coordinates.matrices, atol=1e-4)


@settings(max_examples=4)
@given(st.sampled_from(["CO2", "H2CO"]), st.integers(0, 1000), st.floats(1.0, 3.0))
def test_frequencies_are_ase_s_from_any_start(tmp_path_factory, name, seed, mass):
    atoms = molecule(name)
    atoms.rattle(0.03, seed)
    atoms.rotate(seed, (1, 2, 3))
    atoms.set_masses(atoms.get_masses() * np.r_[np.ones(len(atoms) - 1), mass])
    well = set_up(atoms)[0].well
    atoms.positions, atoms.calc = well.positions, xtb()
    vibrations = Vibrations(atoms, name=tmp_path_factory.mktemp("vibrations") / "cache", delta=0.005)
    vibrations.run()
    assert len(well.quanta) == {"CO2": 4, "H2CO": 6}[name]
    expected = vibrations.get_frequencies().real[-len(well.quanta) :]
    np.testing.assert_allclose(well.quanta / units.invcm, expected, atol=1.0)

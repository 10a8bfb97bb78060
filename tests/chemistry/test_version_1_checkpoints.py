"""Checkpoints with a set-up folder of version 1, as release 0.2.0 wrote them. Every later release resumes them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule

from gpytorch_cuts.chemistry import Surface

from .common import calculated, error_of, xtb

FOLDER = Path(__file__).parents[1] / "data" / "set_up_version_1"
EXPECTED = json.loads((FOLDER / "surfaces.json").read_text())


def job(name):
    """The arguments that the sample was made with."""
    atoms = molecule("H2O")
    if name == "ion_in_a_box":
        atoms.center(vacuum=5)
        atoms.set_initial_charges([1, 0, 0])
        atoms.set_initial_magnetic_moments([1, 0, 0])
    return (atoms, xtb(), False, None, xtb("GFN1-xTB")) if name == "baseline" else (atoms, xtb())


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_checkpoint_resumes_with_nothing_calculated_again(name, tmp_path):
    path, expected, arguments = (
        shutil.copytree(FOLDER, tmp_path / "copy") / f"{name}.checkpoint",
        EXPECTED[name],
        job(name),
    )
    surface = Surface(*arguments).run(expected["calls"][0], checkpoint=path, progress=False)
    assert [surface.calls, surface.setup_calls] == expected["calls"] and not arguments[1].results
    np.testing.assert_allclose(surface.frequencies, expected["frequencies"], rtol=1e-9)
    np.testing.assert_allclose(surface.predict(expected["positions"]), expected["energies"], 0, expected["error"])

    positions = np.array(expected["positions"])
    centred = positions - np.average(positions, 1, surface.atoms.get_masses())[:, None]
    np.testing.assert_allclose(
        surface.predict_dipole(positions), calculated(surface.atoms, centred, "dipole"), atol=0.02
    )
    assert error_of(surface.run(40, checkpoint=path, progress=False)) < expected["error"]

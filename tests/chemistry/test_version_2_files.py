"""Surface files and a set-up folder of version 2, as release 0.3.0 wrote them. Every later release opens them whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule

from gpytorch_cuts.chemistry import Surface

from .common import error_of, xtb
from .test_queue import done
from .test_version_1_files import assert_answers_as_it_did

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FOLDER = Path(__file__).parents[1] / "data" / "surface_version_2"
EXPECTED = json.loads((FOLDER / "surfaces.json").read_text())


@pytest.mark.parametrize("name", ["water", "over_a_baseline"])
def test_a_fitted_file_opens_whole(name):
    surface = Surface.load(FOLDER / f"{name}.npz")
    assert_answers_as_it_did(surface, EXPECTED[name])
    assert len(surface.calculations) == EXPECTED[name]["calculations"]


def test_a_queue_goes_on_with_the_frames_that_were_out():
    surface, expected = Surface.load(FOLDER / "queue.npz"), EXPECTED["queue"]
    np.testing.assert_allclose([frame.positions for frame in surface.pending], expected["pending"], atol=1e-9)
    surface.tell(done(surface.pending))
    assert surface.calls == expected["calls"] + len(expected["pending"])
    assert error_of(surface) < 1e-3


def test_a_checkpoint_resumes(tmp_path):
    path, expected = shutil.copytree(FOLDER, tmp_path / "copy") / "water.checkpoint", EXPECTED["water"]
    surface = Surface(molecule("H2O"), xtb()).run(expected["calls"][0], checkpoint=path, progress=False)
    assert surface.calls == expected["calls"][0]
    np.testing.assert_allclose(surface.frequencies, expected["frequencies"], rtol=1e-9)
    np.testing.assert_allclose(surface.predict(expected["positions"]), expected["energies"], 0, expected["error"])

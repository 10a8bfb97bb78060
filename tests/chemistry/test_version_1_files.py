"""Surface files of version 1, as release 0.2.0 wrote them. They are permanent: every later release opens them whole."""

import json
from pathlib import Path

import numpy as np
import pytest

from gpytorch_cuts.chemistry import Surface

FOLDER = Path(__file__).parents[1] / "data" / "surface_version_1"
EXPECTED = json.loads((FOLDER / "surfaces.json").read_text())


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.npz")), ids=lambda path: path.stem)
def test_a_file_opens_whole(path):
    assert_answers_as_it_did(Surface.load(path), EXPECTED[path.stem])


def assert_answers_as_it_did(surface, expected):
    energies, variances = surface.predict(expected["positions"], return_variance=True)
    np.testing.assert_allclose(energies, expected["energies"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.sqrt(variances), np.sqrt(expected["variances"]), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(surface.predict_dipole(expected["positions"]), expected["dipoles"], atol=1e-6)
    np.testing.assert_allclose(surface.frequencies, expected["frequencies"], rtol=1e-6)
    assert (surface.error, [surface.calls, surface.setup_calls]) == (expected["error"], expected["calls"])

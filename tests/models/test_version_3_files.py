"""Model files of version 3, as release 0.2.0 wrote them. They are permanent: every later release opens them whole."""

import json

import numpy as np
import pytest

from gpytorch_cuts import CutsGP

from .saved_answers import assert_answers_as_it_did
from .test_storage import FILES

FOLDER = FILES / "version_3"
EXPECTED = json.loads((FOLDER / "models.json").read_text())


def test_every_sample_is_checked():
    assert {path.stem for path in FOLDER.glob("*.npz")} == set(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_whole(name):
    path = FOLDER / f"{name}.npz"
    model, expected = CutsGP.load(path), EXPECTED[name]
    assert_answers_as_it_did(path, expected)
    data = model.data
    assert [len(data), data.num_missing, data.num_extra] == expected["data"]
    assert data.given_rows.tolist() == expected["given_rows"]
    assert data.has_gradients == name.startswith("gradients")
    assert [model.fit_result.family, model.fit_result.model] == expected["fit"]


def test_a_designs_measure_is_kept():
    total = CutsGP.load(FOLDER / "design_with_measure.npz").sobol_indices().total
    np.testing.assert_allclose(total, EXPECTED["design_with_measure"]["total"], atol=1e-6)

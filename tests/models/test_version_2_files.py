"""Model files of version 2, as their release wrote them. They are permanent: every later release opens them whole."""

import json

import numpy as np
import pytest
import torch

from gpytorch_cuts import CutsGP

from .saved_answers import assert_answers_as_it_did
from .test_storage import FILES

FOLDER = FILES / "version_2"
#: What that release answered: on a line, on a plane, at a grid point, beyond the nodes, and off the cuts.
EXPECTED = json.loads((FOLDER / "models.json").read_text())


def test_every_sample_is_checked():
    assert {path.stem for path in FOLDER.glob("*.npz")} == set(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_whole_and_survives_being_saved_again(name, tmp_path):
    first, again = FOLDER / f"{name}.npz", tmp_path / "again"
    CutsGP.load(first).save(again)
    with np.load(first) as stored:
        header, values = json.loads(stored["header"].tobytes()), stored["y"]
    assert header["version"] == 2
    for path in first, again:
        assert_answers_as_it_did(path, EXPECTED[name])
        model = CutsGP.load(path)
        data, result = model.data, model.fit_result
        assert [len(data), data.num_missing, data.num_extra] == EXPECTED[name]["data"]
        np.testing.assert_array_equal(data.train_y, values)
        assert model.recipe == header["recipe"]
        fit = result and {"model": result.model, "objective": result.objective, "outliers": list(result.outliers)}
        assert fit == EXPECTED[name]["fit"]


def test_options_and_known_noise_are_kept():
    kernel = CutsGP.load(FOLDER / "options.npz").covar_module
    assert (kernel.max_order, kernel.solver) == (2, "direct") and not kernel.base_kernel.raw_lengthscale.requires_grad
    with np.load(FOLDER / "noise_per_row.npz") as stored:
        np.testing.assert_array_equal(CutsGP.load(FOLDER / "noise_per_row.npz").data.train_noise, stored["noise"])


@pytest.mark.parametrize("name", ["mixed_modes", "known_noise"])
def test_an_old_model_can_be_fitted_again(name):
    model, before = CutsGP.load(FOLDER / f"{name}.npz"), EXPECTED[name]
    assert model.fit(progress=False).model == before["fit"]["model"]
    # The first three points lie on the cuts, where the data decides.
    shifts = model.predict(before["x"][:3]) - torch.tensor(before["mean"][:3])
    assert shifts.abs().max() < 0.05 * model.data.train_y.std()

"""Model files of version 4, as release 0.3.0 wrote them. They are permanent: every later release opens them whole."""

import json

import pytest

from gpytorch_cuts import CutsGP

from .saved_answers import assert_answers_as_it_did
from .test_storage import FILES

FOLDER = FILES / "version_4"
EXPECTED = json.loads((FOLDER / "models.json").read_text())


def test_every_sample_is_checked():
    assert {path.stem for path in FOLDER.glob("*.npz")} == set(EXPECTED)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_whole(name):
    path, expected = FOLDER / f"{name}.npz", EXPECTED[name]
    assert_answers_as_it_did(path, expected)
    model = CutsGP.load(path)
    data = model.data
    assert [len(data), data.num_missing, data.num_extra, model.fit_result.family] == expected["summary"]
    assert json.loads(json.dumps([data.names, data.categories])) == expected["labels"]

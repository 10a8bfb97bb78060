"""Saving, loading and copying a CutsGP."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from .. import dense
from ..cases import GRIDS, every_grid
from ..twins import mixed_points, perturbed

FILES = Path(__file__).parents[1] / "data"


def untidy(grid, recipe="default", known_noise=False):
    x = torch.cat([grid.points()[1:], grid.points()[2:4], mixed_points(grid, 2)[:2]])
    noise = 1e-3 + 1e-2 * torch.rand(len(x)) if known_noise else None
    return perturbed(CutsGP(IncompleteGridData.from_points(x, dense.surface(x), noise, grid=grid), recipe))


def assert_same(copied, model):
    test = mixed_points(model.data.grid, 3)
    dense.assert_close(torch.stack(copied.predict(test, True)), torch.stack(model.predict(test, True)), 1e-12)
    assert torch.equal(copied.data.train_x, model.data.train_x) and torch.equal(copied.data.train_y, model.data.train_y)
    assert all(map(torch.equal, copied.data.grid.nodes, model.data.grid.nodes))
    assert (copied.data.given_rows == model.data.given_rows).all() and copied.data.num_given == model.data.num_given
    assert (copied.recipe, copied.fit_result) == (model.recipe, model.fit_result)


@every_grid
@pytest.mark.parametrize(("recipe", "known_noise"), [("default", False), ("default", True), ("paper", False)])
def test_round_trip(grid, recipe, known_noise, tmp_path):
    model = untidy(grid, recipe, known_noise)
    model.save(tmp_path / "model")
    assert_same(CutsGP.load(tmp_path / "model"), model)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_copies_and_a_new_process(tmp_path):
    model, test = CutsGP(IncompleteGridData.from_function(GRIDS["level 2"], dense.surface, progress=False)), [0.3] * 5
    model.fit(progress=False)
    model(torch.rand(2, 5, dtype=torch.float64))
    assert_same(copy.deepcopy(model), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)
    fresh = CutsGP(model.data)
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh.predict(test, True)[1], model.predict(test, True)[1])
    model.save(tmp_path / "model.npz")
    assert_same(CutsGP.load(tmp_path / "model.npz"), model)
    script = f"import gpytorch_cuts; print(gpytorch_cuts.CutsGP.load('model.npz').predict({test}).item())"
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True).stdout
    assert float(printed) == pytest.approx(model.predict(test).item(), rel=1e-12)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_version_1_files_keep_their_predictions(name):
    """These files are permanent: a later release must read them as they are."""
    model, expected = CutsGP.load(FILES / f"version_1_{name}.npz"), json.loads((FILES / "version_1.json").read_text())
    mean, variance = model.predict(expected["x"], return_variance=True)
    dense.assert_close(mean, expected[name]["mean"], 1e-7)
    dense.assert_close(variance, expected[name]["variance"], 1e-5)
    assert model.fit_result.converged and len(model.data) == expected[name]["rows"]


def test_a_version_1_file_that_leans_on_the_peak(tmp_path):
    """Noise-free values on seven nodes, with off-grid rows. Without the peak its means move by 4e-4."""
    expected = json.loads((FILES / "version_1_extra_rows.json").read_text())
    CutsGP.load(FILES / "version_1_extra_rows.npz").save(tmp_path / "again")
    mean, variance = CutsGP.load(tmp_path / "again").predict(expected["x"], return_variance=True)
    dense.assert_close(mean, expected["mean"], 2e-5)
    dense.assert_close(variance, expected["variance"], 1e-2)


def test_a_loaded_model_blames_the_same_row_of_the_same_output(tmp_path):
    x = IncompleteGrid([np.linspace(-1, 1, 7)] * 3).points()[torch.randperm(343)]
    y = torch.stack([x.sum(1), (0.3 * x.sum(1)).exp()], 1)
    y[5], y[9, 1], y[100, 1] = torch.nan, torch.nan, y[100, 1] + 0.5
    CutsGP(IncompleteGridData.from_points(x, y)).save(tmp_path / "model")
    with pytest.warns(RuntimeWarning, match="row 100 is 0.5 too high"):
        assert CutsGP.load(tmp_path / "model").outputs[1].fit(progress=False).outliers == (100,)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = untidy(GRIDS["level 2"]), tmp_path / "model.npz"
    model.save(path)
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_damaged_and_foreign_files(tmp_path):
    whole, path = (FILES / "version_1_default.npz").read_bytes(), tmp_path / "model.npz"
    arrays = dict(np.load(FILES / "version_1_default.npz"))
    writers = [lambda size=size: path.write_bytes(whole[:size]) for size in (0, 3, len(whole) // 2, len(whole) - 1)]
    writers += [
        lambda: path.write_bytes(whole[:300] + bytes(20) + whole[320:]),
        lambda: path.write_text("x,y\n1,2\n"),
        lambda: torch.save({"a": 1}, path),
        lambda: np.savez(path, y=np.ones(3)),
        lambda: np.savez(path, **{**arrays, "y": np.array([print], object)}),
        lambda: np.savez(path, **{name: value for name, value in arrays.items() if name != "cuts"}),
    ]
    for write in writers:
        write()
        with pytest.raises(ValueError, match="truncated, damaged or not a gpytorch_cuts model"):
            CutsGP.load(path)
    header = json.dumps({**json.loads(arrays["header"].tobytes()), "version": 99}).encode()
    np.savez(path, **{**arrays, "header": np.frombuffer(header, np.uint8)})
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        CutsGP.load(path)

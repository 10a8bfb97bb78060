"""Checkpoints of version 2, as their release wrote them. They are permanent: every later release resumes them."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.distributions import Beta, Gamma, LogNormal, Normal, Uniform

from gpytorch_cuts import AdaptiveDesign, IncompleteGrid, IncompleteGridData

from .common import Counted, are_distinct, rows

FOLDER = Path(__file__).parents[1] / "data" / "version_2"
#: Each design was run twice on its file, and failed at three points.
EXPECTED = json.loads((FOLDER / "designs.json").read_text())
DESIGNS = {
    "uniform": ([Uniform(-1.0, 1.0), Uniform(0.0, 5.0), Uniform(100.0, 101.0)], {}),
    "normal": ([Normal(0.0, 1.0), Normal(2.0, 0.1), Normal(-5.0, 30.0)], {}),
    "skewed": ([LogNormal(0.0, 0.5), Gamma(2.0, 1.0), LogNormal(7.7, 1.0), Beta(2.0, 5.0)], {}),
    "own_reference": ([Normal(0.0, 1.0), Uniform(0.0, 1.0), Gamma(3.0, 2.0)], {"reference": [0.5, 0.25, 1], "seed": 3}),
}
GRIDS = {
    "grid": IncompleteGrid([[-1.0, -0.5, 0.0, 0.5, 1.0]] * 3, cut_level=2),
    "sparse_grid": IncompleteGrid.sparse([[-1] * 3, [1] * 3], 2),
}


def copy_of(name, folder):
    return Path(shutil.copy(FOLDER / f"{name}.checkpoint", folder))


@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_s_file_leaves_only_its_failure_to_evaluate(name, tmp_path):
    def three_outputs(x):
        return torch.stack([x[:, 0] + 2 * x[:, 1] * x[:, 2], x.sum(1), x[:, 2] ** 2], 1)

    f = Counted(three_outputs)
    data = IncompleteGridData.from_function(GRIDS[name], f, checkpoint=copy_of(name, tmp_path), progress=False)
    torch.testing.assert_close(data.y, three_outputs(GRIDS[name].points()), rtol=0, atol=1e-14)
    assert f.points.tolist() == [[1, 1, 0]]


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_s_file_gives_back_its_values_failures_and_budget(name, tmp_path):
    (measure, options), expected, path = DESIGNS[name], EXPECTED[name], copy_of(f"design_{name}", tmp_path)
    means, deviations = torch.tensor([[mode.mean, mode.stddev] for mode in measure]).double().T
    f, content = Counted(lambda x: (0.3 * ((x - means) / deviations).asinh().sum(1)).exp()), path.read_bytes()
    design = AdaptiveDesign(measure, **options).run(f, expected["calls"], checkpoint=path, progress=False)
    assert not f.batches and path.read_bytes() == content
    assert "57 values, 3 failed" in repr(design) and design.data.num_extra == expected["extra"]
    x, y, failed = (torch.tensor(expected[key], dtype=torch.float64) for key in ("x", "y", "failed"))
    distances, nearest = torch.cdist(x / deviations, design.data.train_x / deviations, p=torch.inf).min(1)
    assert distances.max() < 1e-9 and torch.equal(design.data.train_y[nearest], y)

    design.run(f, expected["calls"] + 20, checkpoint=path, progress=False)
    assert len(f.points) == 20 and are_distinct(f.points)
    assert torch.cdist(f.points / deviations, torch.cat([x, failed]) / deviations, p=torch.inf).min() > 1e-3
    resumed = AdaptiveDesign(measure, **options).run(f, expected["calls"] + 20, checkpoint=path, progress=False)
    assert len(f.points) == 20 and rows(resumed.data.train_x) == rows(design.data.train_x)


def test_a_file_with_gradients_gives_those_back_too(tmp_path):
    expected, path = json.loads((FOLDER / "design_gradients.json").read_text()), copy_of("design_gradients", tmp_path)
    f, content = Counted(lambda x: ((y := (0.3 * x.sum(1)).exp()), 0.3 * y[:, None].expand(-1, 3))), path.read_bytes()
    design = AdaptiveDesign([Uniform(-1.0, 1.0), Uniform(0.0, 5.0), Normal(0.0, 1.0)], gradients=True)
    data = design.run(f, expected["calls"], checkpoint=path, progress=False).data
    assert not f.batches and path.read_bytes() == content and "38 values, 2 failed" in repr(design)
    x, y, gradients = (torch.tensor(expected[key], dtype=torch.float64) for key in ("x", "y", "gradients"))
    distances, nearest = torch.cdist(x, data.train_x, p=torch.inf).min(1)
    assert distances.max() < 1e-9
    assert torch.equal(data.train_y[nearest], y) and torch.equal(data.train_gradients[nearest], gradients)
    design.run(f, expected["calls"] + 10, checkpoint=path, progress=False)
    assert len(f.points) == 10 and torch.cdist(f.points, x).min() > 1e-3

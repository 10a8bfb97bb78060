"""Several outputs in one model are the single-output models side by side."""

import pytest
import torch

from gpytorch_cuts import CutsGP, IncompleteGridData, solver_info

from .. import dense
from ..cases import GRIDS
from ..twins import mixed_points

GRID = GRIDS["constant mode"]


@pytest.fixture(scope="module")
def model():
    """A smooth component, one with a gap, and one that is zero but for rounding."""
    torch.manual_seed(0)
    x = GRID.points()
    y = torch.stack([dense.surface(x), 1e3 * x[:, 0].exp(), 1e-15 * torch.randn(len(x), dtype=torch.float64)], 1)
    y[9, 1] = torch.nan
    model = CutsGP(IncompleteGridData(GRID, y))
    model.fit(progress=False)
    return model


def test_results_have_a_last_axis(model):
    alone, x = CutsGP(model.data.output(1)), mixed_points(GRID, 3)
    assert alone.fit(progress=False).history == model.fit_result.outputs[1].history
    assert model.fit_result.converged and solver_info(model).name == "direct"
    mean, variance = model.predict(x, return_variance=True)
    assert mean.shape == variance.shape == (len(x), 3) and mean[:, 2].abs().max() < 1e-14
    assert torch.equal(mean[:, 1], alone.predict(x))
    assert torch.equal(model.predict(GRID)[:, 1], alone.predict(GRID))
    assert torch.equal(model.predict_term(iter([0, 2]), x)[:, 1], alone.predict_term((0, 2), x))
    assert torch.equal(model.increments()[0, 2][..., 1], alone.increments()[0, 2])
    assert model.sobol_indices()[1] == alone.sobol_indices()
    dense.assert_close(model(x).mean, mean)
    dense.assert_close(model(x).covariance_matrix.diagonal().view(3, -1).T, variance)
    residuals = model.leave_one_out()[0]
    assert residuals.isnan().nonzero().tolist() == [[9, 1]]
    assert torch.equal(residuals[10:, 1], alone.leave_one_out()[0][9:])


def test_saving(model, tmp_path):
    model.save(tmp_path / "dipole")
    loaded, x = CutsGP.load(tmp_path / "dipole"), mixed_points(GRID, 3)
    assert torch.equal(torch.stack(loaded.predict(x, True)), torch.stack(model.predict(x, True)))
    assert loaded.fit_result == model.fit_result and loaded.outputs[2].fit_result == model.fit_result.outputs[2]


def test_one_column_is_one_output():
    y = dense.surface(GRID.points())
    assert CutsGP(IncompleteGridData(GRID, y[:, None])).predict(GRID).shape == y.shape

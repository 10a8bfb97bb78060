"""Left-out residuals against dense algebra."""

import pytest
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from .. import dense
from ..twins import dense_twin, perturbed
from .examples import SOME_GRIDS, noise_free, untidy_data


@pytest.mark.parametrize("name", ["own cuts", "sparse"])
@pytest.mark.parametrize(("missing", "extra"), [(0, 0), (9, 3)])
@pytest.mark.parametrize("kind", ["noise-free", "auto", "iterative"])
def test_residuals_and_deviations(name, missing, extra, kind, monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._models.left_out.widening", lambda *arguments: 1.0)
    data = untidy_data(SOME_GRIDS[name], missing, extra)
    model = noise_free(data) if kind == "noise-free" else perturbed(CutsGP(data, solver=kind), calibration=1.0)
    x, y = data.train_x, data.train_y - model.mean_module.constant
    matrix = (dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x))).detach()
    residuals, deviations = model.leave_one_out()
    for row in 0, 7, len(x) - 4, len(x) - 1:
        rest = torch.arange(len(x)) != row
        weights = torch.linalg.solve(matrix[rest][:, rest], matrix[rest, row])
        assert residuals[row] == pytest.approx(float(y[row] - weights @ y[rest]), rel=1e-6)
        assert deviations[row] ** 2 == pytest.approx(float(matrix[row, row] - weights @ matrix[rest, row]), rel=1e-6)


def test_extra_rows_at_a_tiny_noise_on_a_general_grid():
    data = untidy_data(SOME_GRIDS["sparse"], 0, 3)
    model = perturbed(CutsGP(data, noise=1e-9), calibration=1.0)
    x, y = data.train_x, data.train_y - model.mean_module.constant
    mean, variance = dense.posterior(dense_twin(model), x[:-1], y[:-1], 1e-9, x[-1:])
    residuals, deviations = model.leave_one_out()
    dense.assert_close(residuals[-1], y[-1] - mean[0], 1e-3)
    dense.assert_close(deviations[-1] ** 2, variance[0, 0] + 1e-9, 1e-3)


def test_deviations_without_noise_are_of_the_residuals_size():
    def function(x):
        return 1 / (4 + x @ torch.tensor([1.0, 0.8, 0.5]).double())

    grid = IncompleteGrid([torch.linspace(-1, 1, 7)] * 3)
    model = CutsGP(IncompleteGridData(grid, function(grid.points())))
    assert model.fit(progress=False).model == "noise-free"
    residuals, deviations = model.leave_one_out()
    # The widening fixes the 95% quantile, but leaves the bulk and the tail free. A normal's median is 0.67.
    scores = (residuals / deviations).abs()
    assert 0.67 / 2 < scores.median() < 0.67 * 2 and scores.max() < 4
    fresh = 2 * torch.rand(1000, 3).double() - 1
    mean, variance = model.predict(fresh, return_variance=True)
    assert 0.88 <= ((mean - function(fresh)).abs() < 1.96 * variance.sqrt()).double().mean() <= 0.99


def test_a_repeated_row_without_noise_is_known():
    grid = SOME_GRIDS["own cuts"]
    x = torch.cat([grid.points(), grid.points()[5:6]])
    residuals, deviations = noise_free(IncompleteGridData.from_points(x, dense.surface(x), grid=grid)).leave_one_out()
    assert (deviations < 1e-9).nonzero().flatten().tolist() == [5, 6] and not residuals[5:7].any()

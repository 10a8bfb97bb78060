"""Outputs that take the kernel of a similar one."""

import numpy as np
import pytest
import torch

from benchmarks.long_calls import damped_oscillation
from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

from ..tables.common import lattice, rms

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")
GRID = IncompleteGrid([np.linspace(-1, 1, 7)] * 4, cut_level=2)


def fitted(data):
    model = CutsGP(data)
    model.fit(progress=False)
    return model


def borrowers(model):
    return [number for number, own in enumerate(model.fit_result.outputs) if "the kernel of output" in own.message]


def test_a_time_series_is_as_accurate_as_separate_fits_and_survives_saving(tmp_path):
    y = damped_oscillation(GRID.points(), 24) * torch.logspace(-3, 3, 24)
    y[5, 7] = torch.nan
    data, x = IncompleteGridData(GRID, y), (2 * torch.rand(200, 4).double() - 1) * torch.tensor([1, 1, 0, 0])
    model, truth = fitted(data), damped_oscillation(x, 24) * torch.logspace(-3, 3, 24)
    mean, variance = model.predict(x, return_variance=True)
    assert len(borrowers(model)) >= 10 and 7 not in borrowers(model) and model.fit_result.converged
    ratios = [
        rms(mean[:, k] - truth[:, k]) / rms(fitted(data.output(k)).predict(x) - truth[:, k])
        for k in borrowers(model)[::3]
    ]
    assert np.exp(np.log(ratios).mean()) < 1.2
    assert ((mean - truth).abs() < 1.96 * variance.sqrt()).double().mean() > 0.85
    model.save(tmp_path / "model")
    assert torch.equal(CutsGP.load(tmp_path / "model").predict(x), model.predict(x))


@pytest.mark.parametrize("seed", range(2))
def test_an_output_that_correlates_but_has_noise_or_a_wrong_value_is_judged_by_itself(seed):
    torch.manual_seed(seed)
    x = GRID.points()
    y = torch.stack([(x.sum(1) * rate + 3 * rate).sin() for rate in np.linspace(0.1, 1, 14)], 1)
    y = torch.column_stack([y, y[:, 5] + 1e-3 * torch.randn(len(y)), y[:, 3]])
    y[100, -1] += 0.5
    with pytest.warns(RuntimeWarning, match="row 100 .* output 15"):
        results = fitted(IncompleteGridData(GRID, y)).fit_result.outputs
    assert [own.model for own in results[:-1]] == ["noise-free"] * 14 + ["noisy"]
    assert [own.outliers for own in results] == [()] * 15 + [(100,)]


def test_the_matern_kernels_of_a_table_are_lent_too():
    x = lattice(np.linspace(0, 1, 9), np.linspace(0, 1, 8))
    y = torch.stack([(x[:, 0] - 0.3 * x[:, 1] - shift).abs() for shift in np.linspace(0.3, 0.4, 12)], 1)
    model = fitted(IncompleteGridData.from_points(x, y))
    assert borrowers(model) and all(output.covar_module.matern.is_in_use for output in model.outputs)
    torch.testing.assert_close(model.predict(x), y, rtol=0, atol=0.02)

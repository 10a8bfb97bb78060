"""The default fit on tables that are rough, log-spaced, categorical, thin or scant."""

import warnings

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import cbook
from torch.distributions import Uniform

from benchmarks import dense_gp, scores
from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._errors import warn_unconverged
from gpytorch_cuts._models.regression import Regression
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .common import fitted, lattice, rms, rough


def terrain():
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][200:216, 100:117]
    return lattice(range(16), range(17)), torch.tensor(heights.ravel()).double()


def sweep():
    x = lattice(np.geomspace(1e-4, 10, 16), np.geomspace(0.01, 1e3, 15))
    return x, torch.tanh(x.log10().sum(1)) - 0.05 * (x[:, 0].log10() + 2).square() + 0.01 * torch.randn(len(x))


def coded_categories():
    x = lattice(range(20), np.linspace(0, 1, 12))
    levels, slopes = torch.randn(2, 20).double()[:, x[:, 0].long()]
    return x, levels + (4 * x[:, 1]).sin() * (1 + 0.3 * slopes) + 0.02 * torch.randn(len(x))


@pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")
@pytest.mark.parametrize(("table", "most"), [(terrain, 1.1), (sweep, 0.5), (coded_categories, 0.9)])
def test_gaps_are_filled_as_well_as_by_a_dense_gp(table, most):
    x, y = table()
    held = torch.rand(len(x)) < 0.2
    model = fitted(x[~held], y[~held])
    mean, variance = model.predict(x[held], return_variance=True)
    assert model.covar_module.matern.is_in_use
    assert rms(mean - y[held]) < most * rms(dense_gp.matern_mean(x[~held], y[~held], x[held], 600) - y[held])
    assert scores.coverage(mean, variance + model.likelihood.noise.item(), y[held]) >= 0.85


def test_whole_nodes_of_a_rounded_table_are_covered_and_its_rows_are_met():
    x = lattice(np.linspace(0, 1, 31), np.linspace(0, 1, 12))
    y, held = rough(x).round(decimals=3), (x[:, 0] * 30).round() % 3 == 2
    model = fitted(x[~held], y[~held])
    mean, variance = model.predict(x[held], return_variance=True)
    assert rms(model.predict(x[~held]) - y[~held]) < 2e-3 and rms(mean - y[held]) < 0.01
    assert scores.coverage(mean, variance + model.likelihood.noise.item(), y[held]) >= 0.85


@pytest.mark.parametrize("is_kept", [lambda x: torch.rand(len(x)) < 0.2, lambda x: (x[:, 0] - x[:, 1]).abs() < 0.2])
def test_a_table_that_is_mostly_empty(is_kept):
    x = lattice(*[np.linspace(0, 1, count) for count in (12, 13, 6)])
    x = x[is_kept(x)]
    x = x[torch.randperm(len(x))]
    model = fitted(x[20:], rough(x[20:]))
    assert model.covar_module.matern.is_in_use and rms(model.predict(x[:20]) - rough(x[:20])) < 0.03


@pytest.mark.parametrize("family", ["product", "radial"])
@pytest.mark.parametrize("noise", [None, 0.0, 0.25])
def test_a_known_noise_holds_and_the_model_survives_saving(family, noise, tmp_path):
    x, y = terrain()
    model = fitted(x[5:140], y[5:140], family, noise=noise)
    assert model.fit_result.family == family and model.fit_result.converged
    assert noise is None or model.likelihood.noise.item() == pytest.approx(noise)
    model.save(tmp_path / "model")
    torch.testing.assert_close(CutsGP.load(tmp_path / "model").predict(x[:5], True), model.predict(x[:5], True))
    residuals, deviations = model.leave_one_out()
    assert 0.4 < rms(residuals / deviations) < 1.5
    torch.testing.assert_close(model(x[:5]).mean, model.predict(x[:5]))


def test_smooth_data_keeps_its_smooth_kernel_and_so_does_a_user_who_set_it():
    x = lattice(*[np.linspace(-1, 1, 9)] * 2)
    assert not fitted(x, x.sum(1).exp()).covar_module.matern.is_in_use
    model = CutsGP(IncompleteGridData.from_points(*terrain()))
    model.covar_module.base_kernel.raw_warp.requires_grad_(False)
    assert model.fit(progress=False).family == "additive"
    with pytest.raises(ValueError, match="radial.*default recipe"):
        CutsGP(model.data, "paper").fit(family="radial")


def test_a_fit_says_when_it_cannot_tell():
    design = AdaptiveDesign([Uniform(-1.0, 1.0)] * 5).run(lambda x: (0.5 * x.sum(1)).exp(), 30, progress=False)
    with pytest.warns(RuntimeWarning, match="cannot tell.*points are random"):
        CutsGP(design.data).fit(progress=False)
    for count in 5, 7:
        grid = IncompleteGrid([np.linspace(-2, 2, count)] * 4, cut_level=2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            CutsGP(IncompleteGridData(grid, grid.points().sin().sum(1))).fit(progress=False)
        assert any("no node tests it" in str(one.message) for one in caught) == (count == 5)


def test_gradients_of_a_rough_function_are_warned_of():
    x = lattice(np.linspace(0, 1, 9), np.linspace(0, 1, 3)).requires_grad_()
    y = (x[:, 0] - 0.43).abs() ** 1.5 * (1 + x[:, 1])
    data = IncompleteGridData.from_points(x.detach(), y.detach(), gradients=torch.autograd.grad(y.sum(), x)[0])
    with pytest.warns(RuntimeWarning, match="rougher along mode 0"):
        CutsGP(data, noise=0.0).fit(progress=False)


@pytest.mark.filterwarnings("ignore:.*lacks the cuts")
@pytest.mark.parametrize(("outputs", "share"), [(1, 0.4), (2, 0.4), (2, 0.75), (1, 0.85)])
def test_a_sweep_is_as_good_a_surrogate_as_it_is_a_model(outputs, share):
    x, y = sweep()
    held, values = torch.rand(len(x)) < share, torch.stack([y, 3 - 2 * y], 1)[:, :outputs]

    def new():
        return CutsSingleTaskGP(x[~held], values[~held], input_transform=Normalize(2))

    model, loaded = new(), new()
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    mean = model.posterior(x[held]).mean.detach()
    assert model.covar_module.matern.is_in_use
    assert rms(mean[:, 0] - y[held]) < 1.1 * rms(fitted(x[~held], y[~held]).predict(x[held]) - y[held])
    loaded.load_state_dict(model.state_dict())
    torch.testing.assert_close(loaded.posterior(x[held]).mean, mean)
    last = model.subset_output([outputs - 1])
    torch.testing.assert_close(last.posterior(x[held]).mean[:, 0], mean[:, -1])
    point = x[held][:1].clone().requires_grad_()
    assert torch.autograd.grad(last.posterior(point).variance.sum(), point)[0].isfinite().all()
    paths = draw_matheron_paths(last, torch.Size([32]))(x[held][:10])
    assert ((paths.mean(0) - mean[:10, -1]).abs() < 2 * last.posterior(x[held][:10]).variance[:, 0].sqrt()).all()


@pytest.mark.parametrize("fault", ["fails", "misses"])
def test_a_candidate_loses_if_its_solver_fails_or_it_misses_its_rows(fault, monkeypatch):
    x = lattice(np.linspace(0, 1, 7), np.linspace(0, 1, 6))
    y, misses = x.sum(1).exp(), Regression.misses
    assert not fitted(x, y).covar_module.matern.is_in_use

    def faulty(regression, posterior):
        if fault == "fails":
            warn_unconverged("It stalled.")
        return misses(regression, posterior) + (fault == "misses")

    monkeypatch.setattr(Regression, "misses", faulty)
    assert fitted(x, y).covar_module.matern.is_in_use

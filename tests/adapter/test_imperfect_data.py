"""Missing, repeated, unevenly noisy and off-grid rows give the exact GP for the rows that are there."""

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts import CutsAdditiveKernel, CutsMarginalLogLikelihood, FallbackWarning, solver_info
from gpytorch_cuts._factors import masked

from .. import dense
from ..cases import GRIDS, grids
from ..twins import MEDIUM, TextbookGP, assert_same_with_gradients, mixed_points, randomise, stock_loss, twin


def build(grid, x, noise=None, given_grid=True, solver="auto", y=None):
    likelihood = None
    if noise is not None:
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    kernel = CutsAdditiveKernel(grid if given_grid else None, grid.cut_level, solver=solver)
    y = dense.surface(x) + 0.03 * torch.randn(len(x), dtype=torch.float64) if y is None else y
    model = randomise(TextbookGP(x, y, kernel, likelihood))
    if noise is not None:
        model.likelihood.second_noise = 1e-3
    return model


def check(model, grid, name="direct", mll=gpytorch.mlls.ExactMarginalLogLikelihood):
    observed = ~model.train_targets.isnan()
    x, offset, test = model.train_inputs[0][observed], model.mean_module.constant, mixed_points(grid, 3)
    residual, noise = model.train_targets[observed] - offset, model.likelihood.noise.expand(len(observed))[observed]
    function = twin(model.covar_module, grid.points(), grid.cuts)
    actual, expected = stock_loss(model, mll), dense.log_likelihood(function(x, x) + noise.diag(), residual)
    info = solver_info(model)
    assert info.name == name
    if name == "direct":
        assert_same_with_gradients(actual, expected, model.parameters(), 1e-7)
    else:
        assert abs(actual - expected) < 4 * info.logdet_error / 2 < 0.05 * len(x)
        assert_same_with_gradients(
            actual - actual.detach() + 1, expected - expected.detach() + 1, model.parameters(), 0.05
        )
    output, (mean, covariance) = model.eval()(test), dense.posterior(function, x, residual, noise, test)
    dense.assert_close(output.mean, mean + offset, 1e-7)
    dense.assert_close(output.covariance_matrix, covariance, 1e-6)
    dense.assert_close(output.variance, covariance.diag(), 1e-6)


@given(grids(), st.sampled_from([0, 0.02, 0.3]), st.integers(0, 8), st.integers(0, 5), st.booleans())
def test_any_mixture_on_any_grid(grid, missing, repeats, extra, per_point):
    torch.manual_seed(len(grid))
    points = grid.points()[torch.randperm(len(grid))][int(missing * len(grid)) :]
    x = torch.cat([points, points[torch.randint(len(points), (repeats,))], mixed_points(grid, extra)[: 2 * extra]])
    x = x[torch.randperm(len(x))]
    check(build(grid, x, 10 ** -(1 + 2 * torch.rand(len(x), dtype=torch.float64)) if per_point else None), grid)


def absent(grid, which):
    displaced = grid.points() != grid.reference
    masks = {
        "reference": displaced.sum(1) == 0,
        "lower cut": (displaced.sum(1) == 2) & displaced[:, :2].all(1),
        "top cut": displaced[:, :3].all(1),
        "30%": torch.rand(len(grid)) < 0.3,
    }
    return masks[which]


@pytest.mark.parametrize("which", ["reference", "lower cut", "top cut", "30%"])
def test_absent_rows_with_no_grid_given(which):
    x = torch.cat([MEDIUM.points()[~absent(MEDIUM, which)], torch.rand(10, 5, dtype=torch.float64)])
    check(build(MEDIUM, x, given_grid=False), MEDIUM)


@pytest.mark.parametrize("policy", ["ignore", "mask"])
def test_nan_targets(policy):
    x = torch.cat([MEDIUM.points(), torch.rand(4, 5, dtype=torch.float64)])
    y = dense.surface(x).masked_fill(torch.rand(len(x)) < 0.05, torch.nan)
    y[-2] = torch.nan
    with gpytorch.settings.observation_nan_policy(policy):
        check(build(MEDIUM, x, y=y), MEDIUM, mll=CutsMarginalLogLikelihood)


def test_stock_likelihood_with_nan_targets_names_the_fix():
    x = MEDIUM.points()
    model = build(MEDIUM, x, y=dense.surface(x).index_fill(0, torch.tensor([7]), torch.nan))
    with pytest.raises(RuntimeError, match="CutsMarginalLogLikelihood"):
        stock_loss(model)
    with gpytorch.settings.observation_nan_policy("mask"), pytest.warns(FallbackWarning, match="CutsMarginalLog"):
        stock_loss(model)


@pytest.mark.parametrize("case", ["30%", "top cut", "per point", "with extra points"])
def test_many_exceptions_are_iterated_on(case, monkeypatch):
    monkeypatch.setattr(masked, "MAX_DIRECT", 0)
    x = MEDIUM.points()[~absent(MEDIUM, "top cut" if case == "top cut" else "30%")]
    x = torch.cat([x, torch.rand(5, 5, dtype=torch.float64), x[:9]]) if case == "with extra points" else x
    noise = 10 ** -(1 + 2 * torch.rand(len(x), dtype=torch.float64)) if case == "per point" else None
    check(build(MEDIUM, x, noise), MEDIUM, "iterative")


def test_missing_points_on_the_iterative_interface():
    grid = GRIDS["asymmetric"]
    check(build(grid, grid.points()[torch.randperm(len(grid))[10:]], solver="iterative"), grid, "iterative")

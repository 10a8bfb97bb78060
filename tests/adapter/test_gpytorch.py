"""The kernel in stock GPyTorch models, under default settings."""

import subprocess
import sys
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel

from gpytorch_cuts import (
    CutsAdditiveKernel,
    FallbackWarning,
    IncompleteGrid,
    paper_settings,
    solver_info,
)
from gpytorch_cuts._gpytorch.strategy import CutsPredictionStrategy
from gpytorch_cuts._posterior.means import kernel_sum
from gpytorch_cuts._posterior.routes import elimination, solved

from .. import dense
from ..cases import FIVE, GRIDS, every_grid
from ..twins import MEDIUM, TextbookGP, assert_same_with_gradients, mixed_points, randomise, stock_loss, twin

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")


def check_model(model, function, x, test, tolerance=1e-6, columns=slice(None), index=()):
    """Likelihood, gradients, means and covariances against the dense `function` of the chosen columns."""
    noise, residual = model.likelihood.noise[index], (model.train_targets - model.mean_module(x))[index]
    expected = dense.log_likelihood(function(x[:, columns], x[:, columns]) + noise * dense.eye(len(x)), residual)
    assert_same_with_gradients(stock_loss(model)[index], expected, model.parameters(), tolerance)
    with torch.no_grad():
        mean, covariance = dense.posterior(function, x[:, columns], residual, noise, test[:, columns])
        for fast in (False, True):
            with gpytorch.settings.fast_pred_var(fast):
                output = model.train().eval()(test)
                dense.assert_close(output.mean[index], mean + model.mean_module(test)[index], tolerance)
                dense.assert_close(output.variance[index], covariance.diagonal(), tolerance)
                dense.assert_close(output.covariance_matrix[index], covariance, tolerance)
    assert isinstance(model.prediction_strategy, CutsPredictionStrategy)
    assert solver_info(model).name == "direct"


@every_grid
@pytest.mark.parametrize("centre", [True, False])
def test_every_grid(grid, centre):
    x = grid.points()
    model = randomise(TextbookGP(x, dense.surface(x), CutsAdditiveKernel(grid, center=centre)))
    check_model(model, twin(model.covar_module, x, grid.cuts), x, mixed_points(grid), 1e-8)


def test_large_model_with_everything_at_once():
    """Shuffled, standardised rows among other columns, no grid given, inside ScaleKernel, with a linear mean."""
    grid = IncompleteGrid([FIVE] * 11, cut_level=2)
    x = (grid.points()[torch.randperm(len(grid))] - 0.3) * torch.linspace(0.5, 2, 11)
    wide = torch.cat([torch.randn(len(x), 1), x], 1)
    kernel = CutsAdditiveKernel(max_order=2, active_dims=range(1, 12), ard_num_dims=11)
    model = randomise(TextbookGP(wide, dense.surface(x), ScaleKernel(kernel), mean=gpytorch.means.LinearMean(12)))

    function = twin(kernel, x, grid.cuts, scale=model.covar_module.outputscale)
    check_model(model, function, wide, torch.randn(20, 12, dtype=torch.float64), columns=slice(1, None))


def test_given_grid_is_recognised_in_other_units():
    x = MEDIUM.points()[torch.randperm(len(MEDIUM))] * 0.4 + 0.5
    model = randomise(TextbookGP(x, dense.surface(x), CutsAdditiveKernel(MEDIUM)))
    check_model(model, twin(model.covar_module, x, MEDIUM.cuts), x, torch.rand(9, 5, dtype=torch.float64))


@pytest.mark.parametrize("own_batch", [True, False])
@pytest.mark.parametrize("batched_inputs", [True, False])
def test_batches(own_batch, batched_inputs):
    batch, x = torch.Size([2]), MEDIUM.points()
    kernel = CutsAdditiveKernel(max_order=3, ard_num_dims=5, batch_shape=batch if own_batch else ())
    model = TextbookGP(
        x.repeat(2, 1, 1) if batched_inputs else x,
        torch.stack([dense.surface(x), dense.surface(-x)]),
        ScaleKernel(kernel, batch_shape=batch),
        gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch),
        gpytorch.means.ConstantMean(batch_shape=batch),
    )
    randomise(model)
    function = twin(kernel, x, MEDIUM.cuts, 1 if own_batch else (), model.covar_module.outputscale[1])
    check_model(model, function, x, mixed_points(MEDIUM), index=1)


def fitted(grid=MEDIUM, noise=1e-3, **options):
    x = grid.points()
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
    model = randomise(TextbookGP(x, dense.surface(x), CutsAdditiveKernel(grid, **options), likelihood), noise).eval()

    def expected(test):
        offset, function = model.mean_module.constant, twin(model.covar_module, x, grid.cuts)
        mean, covariance = dense.posterior(function, x, model.train_targets - offset, model.likelihood.noise, test)
        return mean + offset, covariance

    return model, expected


@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_variances_at_low_noise(centre, solver, monkeypatch):
    routes = []
    for name in ("variance_on_cuts", "variance_anywhere"):
        original = getattr(elimination, name)
        monkeypatch.setattr(elimination, name, lambda *args, n=name, f=original: routes.append(n) or f(*args))
    model, expected = fitted(noise=1e-6, center=centre, solver=solver)
    test = mixed_points(MEDIUM)
    torch.testing.assert_close(model(test).variance, expected(test)[1].diagonal(), rtol=1e-5, atol=0)
    assert "variance_anywhere" in routes
    assert ("variance_on_cuts" in routes) == (centre and solver == "auto")


@pytest.mark.parametrize("block_entries", [4_000_000, 1])
def test_gradients_with_respect_to_test_points(block_entries, monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._contractions.cross.BLOCK_ENTRIES", block_entries)
    monkeypatch.setattr(solved, "_HELD_ENTRIES", 40 * len(MEDIUM))
    monkeypatch.setattr(kernel_sum, "_SLICED_POINTS", 50)
    model, expected = fitted()
    test = mixed_points(MEDIUM, 35).requires_grad_()
    output, (mean, covariance) = model(test), expected(test)
    for actual, wanted in [
        (output.mean, mean),
        (output.variance, covariance.diag()),
        (output.covariance_matrix, covariance),
    ]:
        assert_same_with_gradients(actual.sin(), wanted.sin(), [test], 1e-7)
    blocks = covariance.view(25, 3, 25, 3).diagonal(dim1=0, dim2=2).movedim(-1, 0)
    assert_same_with_gradients(model(test.view(25, 3, 5)).covariance_matrix, blocks, [test], 1e-7)


def test_predictions_in_pieces_keep_no_graph_and_have_second_derivatives(monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._contractions.cross.BLOCK_ENTRIES", 1)
    model, expected = fitted(GRIDS["level 3"])
    test = torch.rand(70, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
    output, (mean, covariance) = model(test), expected(test)
    for actual, wanted in (output.mean, mean), (output.variance, covariance.diag()):
        assert len(graph_nodes(actual)) < 50
        slopes = (torch.autograd.grad(value.sin().sum(), test, create_graph=True)[0] for value in (actual, wanted))
        assert_same_with_gradients(*slopes, [test], 1e-7)


@pytest.mark.parametrize("groups", [1, 2])
def test_a_joint_covariance_in_pieces_is_recomputed_and_has_second_derivatives(groups, monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._contractions.cross.BLOCK_ENTRIES", 1)
    monkeypatch.setattr(solved, "_HELD_ENTRIES", 40 // groups * len(GRIDS["level 3"]))
    model, expected = fitted(GRIDS["level 3"])
    test = torch.rand(40, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
    actual, wanted = model(test).covariance_matrix, expected(test)[1]
    assert "_RecomputedBackward" in {node.name() for node in graph_nodes(actual)}
    slopes = (torch.autograd.grad(value.sin().sum(), test, create_graph=True)[0] for value in (actual, wanted))
    assert_same_with_gradients(*slopes, [test], 1e-7)


def graph_nodes(tensor):
    seen, waiting = set(), [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return seen


def test_gradients_of_predictions_with_respect_to_hyperparameters():
    model, expected = fitted(GRIDS["level 3"])
    test = torch.rand(4, 4, dtype=torch.float64)
    with gpytorch.settings.detach_test_caches(False):
        output = model(test)
    mean, covariance = expected(test)
    assert_same_with_gradients(output.mean + output.variance, mean + covariance.diag(), model.parameters(), 1e-6)


@pytest.mark.filterwarnings("ignore:The input matches")
def test_predicting_at_the_training_points():
    model, expected = fitted(GRIDS["level 3"])
    output, (mean, covariance) = model(model.train_inputs[0]), expected(model.train_inputs[0])
    dense.assert_close(output.mean, mean)
    dense.assert_close(model.likelihood(output).variance, covariance.diag() + 1e-3, 1e-7)


def test_samples_have_the_posterior_covariance_beyond_the_cholesky_limit():
    model, expected = fitted(GRIDS["level 3"])
    test = torch.rand(900, 4, dtype=torch.float64) * 6 - 3
    output = model(test)
    root = output.rsample(base_samples=torch.eye(900, dtype=torch.float64)) - output.mean
    dense.assert_close(root.T @ root, expected(test)[1], 1e-6)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_fantasies(batch):
    grid = GRIDS["level 3"]
    model, _ = fitted(grid)
    new_x, test = torch.rand(*batch, 2, 4, dtype=torch.float64), mixed_points(grid, 3)
    new_y, last = torch.randn(*batch, 2, dtype=torch.float64), (-1,) * len(batch)
    model(test)
    output, offset = model.get_fantasy_model(new_x, new_y)(test), model.mean_module.constant
    x, y = torch.cat([grid.points(), new_x[last]]), torch.cat([model.train_targets, new_y[last]])
    function = twin(model.covar_module, grid.points(), grid.cuts)
    mean, covariance = dense.posterior(function, x, y - offset, model.likelihood.noise, test)
    dense.assert_close(output.mean[last], mean + offset)
    dense.assert_close(output.covariance_matrix[last], covariance, 1e-7)


@pytest.mark.parametrize("other", [LinearKernel, RBFKernel])
def test_sum_stays_correct_keeps_the_fast_product_and_says_it_is_iterating(other):
    x, test = MEDIUM.points(), mixed_points(MEDIUM, 3)
    kernel, other = CutsAdditiveKernel(max_order=3), other()
    model = randomise(TextbookGP(x, dense.surface(x), kernel + other), noise=0.1)
    assert solver_info(model).name == "gpytorch"
    ours, offset = twin(kernel, x, MEDIUM.cuts), model.mean_module.constant
    mean, _ = dense.posterior(lambda a, b: ours(a, b) + other(a, b).to_dense(), x, dense.surface(x) - offset, 0.1, test)
    with pytest.warns(FallbackWarning, match="cg_tolerance"), gpytorch.settings.eval_cg_tolerance(1e-5):
        dense.assert_close(model.eval()(test).mean, mean + offset, 1e-3)


def test_library_solvers_agree_within_their_standard_errors():
    x = MEDIUM.points()
    exact, stock = (TextbookGP(x, dense.surface(x), CutsAdditiveKernel(MEDIUM, solver=s)) for s in ("auto", "gpytorch"))
    stock.load_state_dict(randomise(exact, noise=0.1).state_dict())

    def sample(model):
        value = stock_loss(model)
        return torch.cat([value[None], *(part.flatten() for part in torch.autograd.grad(value, model.parameters()))])

    with paper_settings(lanczos_steps=60):
        samples = torch.stack([sample(stock) for _ in range(10)]).detach()
        assert solver_info(stock).name == "gpytorch"
        test = mixed_points(MEDIUM, 3)
        dense.assert_close(stock.eval()(test).mean, exact.eval()(test).mean, 1e-2)
    assert samples.std(0)[0] > 0
    expected = sample(exact)
    assert ((samples.mean(0) - expected).abs() <= 5 * samples.std(0) / 10**0.5 + 1e-2).all()
    assert gpytorch.settings.num_trace_samples.value() == 10


def test_scattered_data_says_why_it_is_not_structured():
    x = torch.randn(5000, 5)
    model = TextbookGP(x, dense.surface(x), CutsAdditiveKernel(max_order=2))
    with pytest.warns(FallbackWarning, match="no structured solver"):
        assert solver_info(model).name == "dense"


def test_float32_models_solve_in_float64():
    grid = IncompleteGrid([torch.tensor(FIVE) * 1.1 + 0.3] * 5, reference=0.3)
    x = grid.points().float()
    model = randomise(TextbookGP(x, dense.surface(x), CutsAdditiveKernel(max_order=3)), noise=2e-4)
    function, test = twin(model.covar_module, x.double(), grid.cuts), torch.rand(5, 5)
    residual, noise = (model.train_targets - model.mean_module.constant).double(), model.likelihood.noise.double()
    expected = dense.log_likelihood(function(x.double(), x.double()) + noise * dense.eye(len(x)), residual)
    assert_same_with_gradients(stock_loss(model), expected, model.parameters(), 1e-5)
    variance = model.eval()(test).variance
    assert variance.dtype == torch.float32
    dense.assert_close(variance, dense.posterior(function, x.double(), residual, noise, test.double())[1].diag(), 1e-5)
    assert model.prediction_strategy.systems[0].factor.elimination.blocks.sizes.max() == 51


def test_importing_the_package_leaves_botorch_and_global_settings_alone():
    script = """
import sys, torch, gpytorch
threads = torch.get_num_threads()
import gpytorch_cuts
from tests.twins import *
x = LARGE.points()
assert stock_loss(TextbookGP(x, x[:, 0], gpytorch_cuts.CutsAdditiveKernel(max_order=2))).isfinite()
assert "botorch" not in sys.modules and "matplotlib" not in sys.modules
assert gpytorch.settings.fast_computations.log_prob.on() and torch.get_num_threads() == threads
assert torch.get_default_dtype() == torch.float32
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])

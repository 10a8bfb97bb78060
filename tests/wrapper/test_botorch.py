"""BoTorch's own models, with their kernel wrapped."""

import copy

import pytest
import torch
from botorch.acquisition.logei import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.sampling import IIDNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels as k
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_cuts import CutsKernel, CutsMarginalLogLikelihood, solver_info
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .cases import even, lattice, some_of, values_at

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")

MODELS = {
    "plain": SingleTaskGP,
    "mixed": lambda x, y: MixedSingleTaskGP(x, y, cat_dims=[2]),
    "tasks": lambda x, y: MultiTaskGP(x, y, task_feature=2),
    "fidelity": lambda x, y: SingleTaskMultiFidelityGP(x, y, data_fidelities=[1]),
    "two fidelities": lambda x, y: SingleTaskMultiFidelityGP(
        x, y, iteration_fidelity=2, data_fidelities=[1], linear_truncated=False
    ),
}


@pytest.fixture(autouse=True)
def botorch_settings():
    with settings.fast_computations(False, False, False), settings.max_cholesky_size(4096):
        yield


def pair(name, sizes, solver="auto"):
    x = some_of(lattice(*map(even, sizes), torch.arange(2.0).double()), 0.9)
    stock = MODELS[name](x, values_at(x)[:, None])
    model = copy.deepcopy(stock)
    model.covar_module = CutsKernel(model.covar_module, solver=solver)
    return model, stock


def candidates(name, *shape):
    x = torch.rand(*shape, 3, dtype=torch.float64)
    x[..., 2] = x[..., 2].round()
    return x[..., :2] if name == "tasks" else x


@pytest.mark.parametrize("solver", ["auto", "iterative"])
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_the_posterior_are_the_stock_model_s(name, solver):
    model, stock = pair(name, (9, 8), solver)
    values = [
        kind(one.likelihood, one)(one(*one.train_inputs), one.train_targets, *one.train_inputs)
        for kind, one in ((CutsMarginalLogLikelihood, model), (ExactMarginalLogLikelihood, stock))
    ]
    info = solver_info(model)
    assert info.name in ("direct", "iterative")
    assert abs(values[0] - values[1]) <= 1e-5 + 2 * info.logdet_error / len(model.train_targets)
    x = candidates(name, 2, 3)
    actual, expected = model.posterior(x).distribution, stock.posterior(x).distribution
    torch.testing.assert_close(actual.mean, expected.mean, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(actual.covariance_matrix, expected.covariance_matrix, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(("name", "sizes"), [*((name, (9, 8)) for name in MODELS), ("mixed", (36, 33))])
def test_a_fit_predicts_the_function(name, sizes):
    model = pair(name, sizes)[0]
    if name == "fidelity":
        # With any other power this kernel need not be positive definite, and the stock model's fit fails too.
        kernel = model.covar_module.base_kernel.base_kernel.kernels[0]
        kernel.power = 1.0
        kernel.raw_power.requires_grad_(False)
    fit_gpytorch_mll(CutsMarginalLogLikelihood(model.likelihood, model))
    x = model.train_inputs[0][model.train_inputs[0][:, 2] == 0][:40] + torch.tensor([0.01, 0.0, 0.0])
    mean = model.posterior(x[:, :2] if name == "tasks" else x).mean[:, 0]
    assert (mean - (3 * x[:, 0]).sin() * x[:, 1].cos()).square().mean().sqrt() < 0.05  # the noise
    if name != "tasks":
        x = candidates(name, 4, 2).requires_grad_()
        assert torch.autograd.grad(qLogExpectedImprovement(model, 0.5)(x).sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("kernel", [None, lambda: CutsKernel(k.RBFKernel() + k.LinearKernel())])
def test_a_whole_large_grid_is_a_baseline(kernel, monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._gpytorch.operators.posterior.check_dense", refuse_large)
    x = lattice(even(17), even(16), even(16))
    y = -(x - 0.3).square().sum(1, keepdim=True) + 0.02 * torch.randn(len(x), 1)
    model = CutsSingleTaskGP(x, y, covar_module=kernel and kernel()).eval()
    model.likelihood.noise = 0.003
    if kernel is None:
        kept = qLogNoisyExpectedImprovement(model, X_baseline=x).X_baseline
        assert 0 < len(kept) < 100 and (kept - 0.3).abs().max() < 0.3
    with torch.no_grad():
        posterior, sampler = model.posterior(x, observation_noise=True), IIDNormalSampler(torch.Size([20]))
        samples = sampler(posterior)
        assert torch.equal(samples, sampler(posterior))
        assert float((samples - posterior.mean).square().mean() / posterior.variance.mean()) == pytest.approx(
            1, abs=0.05
        )


def refuse_large(shape, *_):
    assert shape[-1] < 1000


def test_our_model_takes_a_lattice_that_is_mostly_empty():
    x = some_of(lattice(even(60), even(50)), 0.06)
    model = CutsSingleTaskGP(x, values_at(x)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert solver_info(model).name == "direct" and model.fit_result.converged
    assert (model.posterior(x).mean[:, 0] - (3 * x[:, 0]).sin() * x[:, 1].cos() - 0.2 * x[:, 1]).std() < 0.025


def test_sample_paths_on_a_thin_lattice_need_a_single_product():
    x, points = some_of(lattice(even(60), even(50)), 0.06), torch.rand(20, 2, dtype=torch.float64)
    model = CutsSingleTaskGP(x, values_at(x)[:, None])
    values, posterior = draw_matheron_paths(model, torch.Size([400]))(points), model.posterior(points)
    scores = (values - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert scores.mean(0).abs().max() < 0.25 and 0.85 < scores.square().mean() < 1.15
    summed = CutsSingleTaskGP(x, values_at(x)[:, None], covar_module=CutsKernel(k.RBFKernel() + k.LinearKernel()))
    with pytest.raises(UnsupportedError, match="one product.*MaxPosteriorSampling"):
        draw_matheron_paths(summed, torch.Size([2]))

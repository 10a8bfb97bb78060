"""Every solver and every posterior quantity on awkward problems."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ..awkward import Awkward, Judge, needs_extended_precision
from ..twins import stock_loss

pytestmark = [
    needs_extended_precision,
    pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning", "ignore:.*for which the kernel has no term"),
]
SEEDS = st.integers(0, 10**6)


def variances(distribution):
    """Without the floor that GPyTorch puts under them."""
    return distribution.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)


def check_predictions(problem, model):
    """Variances of many points, which are sorted by cut, and of few, and then the joint distribution."""
    judge, x = Judge(problem), torch.from_numpy(problem.test)
    deviations = abs(judge.answer("variance")) ** 0.5
    with torch.no_grad():
        prior = model.covar_module(x, diag=True)
        for variance in variances(model.eval()(x)), torch.cat([variances(model(half)) for half in x.chunk(2)]):
            judge.check("variance", variance)
            assert (variance >= 0).all() and (variance <= prior * (1 + 1e-9)).all()
        judge.check("mean", model(x).mean, abs(judge.answer("mean")).max())
        judge.check("covariance", model(x).covariance_matrix, np.outer(deviations, deviations))


def check_slopes(problem, model):
    """The derivatives of means and variances, each test point moving in a direction of its own."""
    along = problem.rng.normal(size=problem.test.shape) * np.minimum(problem.lengthscales, problem.width)
    judge, x = Judge(problem, along), torch.from_numpy(problem.test).requires_grad_()
    posterior = model.eval()(x)
    mean, variance = posterior.mean, variances(posterior)
    for name, value, size in ("mean", mean, mean.abs().max()), ("variance", variance, variance):
        slopes = torch.autograd.grad(value.sum(), x, retain_graph=True)[0].numpy()
        judge.check(name, (slopes * along).sum(1), size.detach().numpy())


def check_likelihood(problem, model):
    """The value, and its derivative in a random direction of the length scales' and the scale's logarithms."""
    kernel, value = model.covar_module, stock_loss(model)
    Judge(problem).check("likelihood", value, len(problem.x))
    raw = [kernel.base_kernel.raw_lengthscale, kernel.raw_outputscale]
    logarithms = kernel.base_kernel.lengthscale.log().sum() + kernel.outputscale.log()
    by_raw, chain = (torch.cat([part.flatten() for part in torch.autograd.grad(of, raw)]) for of in (value, logarithms))
    along = problem.rng.normal(size=len(chain))
    Judge(problem, np.append(along, 0)).check("likelihood", (by_raw / chain).numpy() @ along, len(problem.x))


@settings(max_examples=12)
@pytest.mark.parametrize("grids", ["cuts", "full", "general"])
@given(seed=SEEDS)
def test_predictions(grids, seed):
    problem = Awkward(seed, grids)
    check_predictions(problem, problem.model())


@settings(max_examples=4)
@pytest.mark.parametrize("grids", ["cuts", "full", "general"])
@given(seed=SEEDS)
def test_likelihood_and_derivatives(grids, seed):
    problem = Awkward(seed, grids)
    model = problem.model()
    check_likelihood(problem, model)
    check_slopes(problem, model)

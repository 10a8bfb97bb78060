"""Likelihoods and posteriors of data sets on general grids, with missing, repeated and extra rows."""

import pytest
import scipy.linalg
import torch

from gpytorch_cuts._factors.iterative import factor as iterative
from gpytorch_cuts._factors.iterative import newton_whitening

from .. import dense
from ..cases import SPARSE_GRIDS
from ..solvers.problems import Problem, tilted
from ..twins import assert_same_with_gradients, mixed_points

GRID = SPARSE_GRIDS["fewer nodes on higher cuts"]
every_kind = pytest.mark.parametrize("kind", ["anchored", "product", "uncentred"])


@pytest.fixture(autouse=True)
def small_core(monkeypatch):
    """Else these grids would lie in the core altogether, and there would be nothing to iterate on."""
    monkeypatch.setattr(newton_whitening, "_CORE_PER_ROOT", 1.0)


def imperfect(kind, **options):
    return Problem(GRID, kind, missing=15, repeats=6, extra=9, base=tilted, **options)


@every_kind
def test_direct_likelihood(kind):
    problem = imperfect(kind)
    operator, covariance = problem.noisy(), problem.covariance()
    quadratic, logdet = operator.inv_quad_logdet(problem.y, logdet=True)
    expected = problem.y @ torch.linalg.solve(covariance, problem.y) + covariance.logdet()
    assert_same_with_gradients(quadratic + logdet, expected, problem.parameters, 1e-8)
    info = operator.system().info()
    assert (info.name, info.logdet_error) == ("direct", 0) and "dense Cholesky" in info.detail


@every_kind
def test_iterative_likelihood(kind):
    problem = imperfect(kind)
    operator, covariance = problem.noisy("iterative"), problem.covariance()
    expected = torch.linalg.solve(covariance, problem.y)
    assert_same_with_gradients(operator.solve(problem.y), expected, problem.parameters, 1e-8)
    assert_same_with_gradients(operator.inv_quad(problem.y), problem.y @ expected, problem.parameters, 1e-8)
    logdet, info = operator.logdet(), operator.system().info()
    assert info.name == "iterative" and "9 extra points" in info.detail and info.residual < 1e-9
    assert 0 < info.logdet_error < 6 and abs(logdet - covariance.logdet()) < 4 * info.logdet_error
    problem.rows.cache.clear()
    assert logdet == problem.noisy("iterative").logdet()


@every_kind
def test_estimates_are_unbiased(kind, monkeypatch):
    # The rows of a Hadamard matrix are orthogonal, so its columns as probes leave no random error.
    signs = torch.from_numpy(scipy.linalg.hadamard(512)).double()
    monkeypatch.setattr(newton_whitening, "rademacher", lambda size, count: signs[torch.randperm(512)[:size]])
    monkeypatch.setattr(iterative, "_NUM_PROBES", 512)
    problem = imperfect(kind, noise=1e-2)
    problem.noise = (problem.noise.detach() * (1 + torch.rand(len(problem.x)))).requires_grad_()
    parameters = [problem.lengthscales, problem.scale, problem.noise]
    logdet, exact = problem.noisy("iterative").logdet(), problem.covariance().logdet()
    assert abs(logdet - exact) < 0.05
    for pair in zip(*(torch.autograd.grad(value, parameters) for value in (logdet, exact)), strict=True):
        dense.assert_close(*pair, 2e-3)


@every_kind
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_posterior(kind, solver):
    problem = imperfect(kind)
    posterior, x = problem.posterior(solver), mixed_points(GRID, 4).requires_grad_()
    assert posterior.mean._is_series == (kind != "product")
    mean, covariance = problem.dense_posterior(x)
    weights = torch.rand_like(covariance)
    assert_same_with_gradients(posterior.mean_at(x)[:, 0], mean, [x], 1e-8)
    assert_same_with_gradients(posterior.variance(x), covariance.diagonal(), [x], 1e-8)
    assert_same_with_gradients(posterior.covariance(x[None], x[None])[0] * weights, covariance * weights, [x], 1e-8)
    with torch.no_grad():
        dense.assert_close(posterior.mean_at(x)[:, 0], mean)
        dense.assert_close(posterior.variance(x), covariance.diagonal())

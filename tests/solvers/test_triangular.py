"""The noise-free solver against dense algebra, on cut grids and sparse ones."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from gpytorch_cuts import CutsProductKernel, solver_info
from gpytorch_cuts._factors import newton
from gpytorch_cuts._operators.choice import anchored_operator
from gpytorch_cuts._posterior.columns import ValueColumns
from gpytorch_cuts._posterior.posterior import condition

from .. import dense
from ..cases import GRIDS, SPARSE_GRIDS, grids, sparse_grids
from ..twins import assert_same_with_gradients, mixed_points

ALL = GRIDS | SPARSE_GRIDS
SMALL = {name: grid for name, grid in ALL.items() if len(grid) < 900}


def problem(grid, missing):
    """Well-conditioned anchored matrices, a variance per cut, the dense kernel, and values with gaps."""
    layout, slots = grid.layout, dense.slots_of(grid)
    raw = torch.randn(grid.num_modes, layout.width, layout.width, dtype=torch.float64, requires_grad=True)
    is_free = (torch.arange(layout.width) > 0) & (torch.arange(layout.width) <= torch.tensor(layout.sizes)[:, None])
    base = (raw @ raw.mT / layout.width + dense.eye(layout.width)) * is_free[:, None] * is_free[..., None]
    variances = (0.5 + torch.rand(len(grid.cuts), dtype=torch.float64)).requires_grad_()
    factors = [one[column][:, column] for one, column in zip(base, slots.T, strict=True)]
    values = torch.randn(len(grid), dtype=torch.float64)
    values[torch.randperm(len(grid))[: min(missing, len(grid) - 1)]] = torch.nan
    return [raw, variances], base, dense.additive(factors, grid.cuts, variances), values


def factor_of(grid, base, variances, values, rounding=0.0):
    noise = torch.zeros_like(values).masked_fill(values.isnan(), torch.inf)
    return newton.NewtonFactor(anchored_operator(grid.layout, base.detach(), variances.detach()), noise, rounding)


def log_likelihood(factor, base, variances, values):
    """With the factor's own gradient."""
    weights, quadratic = factor.solve(factor.coefficients_of(values.nan_to_num()[:, None]))
    loss = quadratic[0] + factor.logdet + int((~values.isnan()).sum()) * math.log(2 * math.pi)
    slopes = zip(factor.logdet_gradient(), factor.operator.coefficient_gradient(weights, weights), strict=True)
    for parameter, (by_logdet, by_quadratic) in zip((base, variances), slopes, strict=True):
        loss = loss + ((parameter - parameter.detach()) * (by_logdet - by_quadratic)).sum()
    return -loss / 2


def check_likelihood(grid, missing):
    parameters, base, matrix, values = problem(grid, missing)
    seen, factor = ~values.isnan(), factor_of(grid, base, parameters[1], values)
    actual = log_likelihood(factor, base, parameters[1], values)
    assert_same_with_gradients(actual, dense.log_likelihood(matrix[seen][:, seen], values[seen]), parameters, 1e-9)
    assert factor.info().residual < 1e-12


@pytest.mark.parametrize("grid", SMALL.values(), ids=SMALL)
@pytest.mark.parametrize("missing", [0, 7])
def test_likelihood_and_gradient(grid, missing):
    check_likelihood(grid, missing)


@given(grids(max_modes=4) | sparse_grids(), st.integers(0, 5))
def test_any_grid(grid, missing):
    check_likelihood(grid, missing)


def test_rounding_is_the_noise_that_each_coefficient_would_have():
    grid = GRIDS["ragged"]
    parameters, base, matrix, values = problem(grid, 0)
    rounding = 0.03
    # The grid's order is one in which the dense Cholesky factor is B W^(1/2).
    prior = parameters[1].repeat_interleave(torch.tensor(grid.layout.offsets).diff())
    basis = torch.linalg.cholesky(matrix) / prior.sqrt()
    # A fit sets the rounding to zero before it takes a gradient, so the factor holds this noise constant.
    noise = rounding * torch.linalg.inv(basis).square().sum(1).detach()
    noisy = basis * (prior + noise) @ basis.T
    actual = log_likelihood(factor_of(grid, base, parameters[1], values, rounding), base, parameters[1], values)
    assert_same_with_gradients(actual, dense.log_likelihood(noisy, values), parameters, 1e-9)


def test_the_estimated_gradient_for_many_gaps_is_close(monkeypatch):
    grid = GRIDS["level 3"]
    parameters, base, matrix, values = problem(grid, 10)
    monkeypatch.setattr(newton, "_EXACT_ENTRIES", 0)
    seen, factor = ~values.isnan(), factor_of(grid, base, parameters[1], values)
    assert not factor.has_exact_gradient
    actual = log_likelihood(factor, base, parameters[1], values)
    expected = dense.log_likelihood(matrix[seen][:, seen], values[seen])
    dense.assert_close(actual, expected, 1e-10)
    assert_same_with_gradients(actual, expected, parameters, 5e-3)


def test_threads_change_nothing(monkeypatch):
    grid = GRIDS["level 3"]
    monkeypatch.setattr("gpytorch_cuts._contractions.lines.thread_count", lambda work: 3)
    check_likelihood(grid, 3)


@pytest.mark.parametrize("name", ["level 2", "own cuts", *list(SMALL)[-2:]])
def test_the_product_kernel_without_noise(name):
    x, kernel = ALL[name].points(), CutsProductKernel(ALL[name]).double()
    kernel.lengthscale = 0.6 * min(
        float(nodes.sort().values.diff().min()) for nodes in ALL[name].nodes if len(nodes) > 1
    )
    operator, y = kernel(x).evaluate_kernel().add_jitter(0.0), dense.surface(x)
    assert "triangular" in solver_info(operator).detail
    matrix = torch.exp(-0.5 * ((x[:, None] - x) / kernel.lengthscale).square().sum(-1))
    quadratic, logdet = operator.inv_quad_logdet(y[:, None], logdet=True)
    actual = -0.5 * (quadratic + logdet + len(y) * math.log(2 * math.pi))
    assert_same_with_gradients(actual, dense.log_likelihood(matrix, y), kernel.parameters(), 1e-8)
    dense.assert_close(operator.solve(y), torch.linalg.solve(matrix, y))


@pytest.mark.parametrize("name", ["level 2", "own cuts", list(SMALL)[-1]])
@pytest.mark.parametrize(("missing", "extra"), [(0, 0), (4, 3)])
@torch.no_grad()
def test_the_product_kernel_s_posterior_without_noise(name, missing, extra):
    grid, kernel = ALL[name], CutsProductKernel(ALL[name]).double()
    kernel.lengthscale = 1.2 * min(float(nodes.sort().values.diff().min()) for nodes in grid.nodes if len(nodes) > 1)
    extra_x, test = mixed_points(grid, extra)[:extra], mixed_points(grid, 4)
    y = dense.surface(grid.points()).index_fill(0, torch.randperm(len(grid))[:missing], torch.nan)
    values = torch.cat([y, dense.surface(extra_x)])
    posterior = condition(ValueColumns(kernel.function(), extra_x), values, torch.zeros_like(values), jitter=0.0)

    def twin(a, b):
        return torch.exp(-0.5 * ((a[:, None] - b) / kernel.lengthscale).square().sum(-1))

    x = torch.cat([grid.points()[~y.isnan()], extra_x])
    mean, expected = dense.posterior(twin, x, dense.surface(x), 0.0, test)
    dense.assert_close(posterior.mean_at(test)[:, 0], mean)
    dense.assert_close(posterior.covariance(test[None], test[None])[0], expected)
    dense.assert_close(posterior.variance(test), expected.diag())


def test_a_singular_base_matrix_is_named():
    grid = GRIDS["level 2"]
    parameters, base, _, values = problem(grid, 0)
    with pytest.raises(NotPSDError, match=r"modes \[3\]"):
        factor_of(grid, base.index_fill(0, torch.tensor(3), 0.0), parameters[1], values)

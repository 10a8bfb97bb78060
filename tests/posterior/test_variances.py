"""Variances that take no solve, against dense float64 algebra."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._factors.elimination.elimination import Elimination
from gpytorch_cuts._posterior.on_cuts import kernel_by_cut
from gpytorch_cuts._posterior.posterior import posterior_of
from gpytorch_cuts._posterior.routes import elimination

from .. import dense
from ..cases import GRIDS, grids
from ..solvers.problems import Problem, tilted
from ..twins import assert_same_with_gradients, mixed_points

KINDS = ["centred", "uncentred", "anchored", "product"]


def variances_without_a_solve(posterior, x):
    with torch.no_grad(), mock.patch.object(Elimination, "solve", side_effect=AssertionError("a solve was taken")):
        return posterior.variance(x)


@given(grids(max_modes=4), st.sampled_from(KINDS), st.integers(0, 5), st.integers(0, 3), st.integers(0, 4))
def test_missing_repeated_and_extra_rows(grid, kind, missing, repeats, extra):
    torch.manual_seed(len(grid))
    problem, x = Problem(grid, kind, missing=missing, repeats=repeats, extra=extra), mixed_points(grid, 20)
    dense.assert_close(variances_without_a_solve(problem.posterior(), x), problem.dense_posterior(x)[1].diagonal())


@pytest.mark.parametrize("kind", ["centred", "anchored", "product"])
def test_points_on_cuts_need_only_their_own_cut(kind):
    problem = Problem(GRIDS["ragged"], kind, missing=4, repeats=2, extra=3)
    x = mixed_points(problem.grid)[40:]
    with mock.patch.object(elimination, "variance_anywhere", side_effect=AssertionError("the whole grid was visited")):
        dense.assert_close(variances_without_a_solve(problem.posterior(), x), problem.dense_posterior(x)[1].diagonal())


@pytest.mark.parametrize("kind", KINDS)
def test_kernel_of_points_on_cuts_is_evaluated_in_their_own_modes(kind):
    problem = Problem(GRIDS["own cuts"], kind, extra=5, base=tilted)
    function, x = problem.function(), mixed_points(problem.grid)
    with torch.no_grad(), mock.patch.object(function, "dense", wraps=function.dense) as everywhere:
        values = kernel_by_cut(function, function.operator(), x, problem.extra_x)
    dense.assert_close(values, problem.twin(x, problem.extra_x), 1e-13)
    assert [len(call.args[0]) for call in everywhere.call_args_list] == [40]


@pytest.mark.parametrize("name", ["level 2", "own cuts", "constant mode"])
@pytest.mark.parametrize("extra", [0, 4])
def test_remainder(name, extra):
    grid = GRIDS[name]
    problem = Problem(grid, "centred", extra=extra)
    function = problem.function().with_remainder(torch.tensor([0.5, -0.2]), grid.num_modes)

    def twin(a, b):
        return problem.twin(a, b) + dense.remainder(grid, a, b, problem.lengthscales, function.remainder)

    # The last point displaces mode 1 alone, which in one grid has a single node.
    x = torch.cat([mixed_points(grid, 20), grid.reference.index_fill(0, torch.tensor([1]), 0.3)[None]])
    posterior, (mean, covariance) = problem.posterior(function=function), problem.dense_posterior(x, twin)
    dense.assert_close(variances_without_a_solve(posterior, x), covariance.diagonal())
    with torch.no_grad():
        dense.assert_close(posterior.mean_at(x)[:, 0], mean)
        dense.assert_close(posterior.covariance(*[x[None, :6]] * 2)[0], covariance[:6, :6])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lengthscale", [1e2, 1e3, 1e5, 1e9])
def test_length_scales_so_long_that_the_base_matrices_are_rounding(kind, lengthscale):
    problem = Problem(GRIDS["level 2"], kind, lengthscale)
    x = mixed_points(problem.grid, 20)
    dense.assert_close(variances_without_a_solve(problem.posterior(), x), problem.dense_posterior(x)[1].diagonal())


@pytest.mark.parametrize("kind", ["centred", "product"])
def test_variance_at_an_observed_point_is_the_noise_however_low(kind):
    """The nodes are far apart beside the length scale, so that the other points add next to nothing."""
    problem = Problem(GRIDS["level 2"], kind, 0.3, noise=1e-11, missing=3, extra=5)
    variances = variances_without_a_solve(problem.posterior(), problem.x)
    dense.assert_close(variances, problem.noise.expand(len(variances)), 1e-3)


@pytest.mark.parametrize("kind", ["centred", "product"])
def test_two_derivatives_after_caches_were_filled_in_inference_mode(kind):
    problem = Problem(GRIDS["ragged"], kind, missing=2, extra=2)
    x = mixed_points(problem.grid, 20)
    with torch.no_grad():
        function = problem.function()
    with torch.inference_mode():
        posterior = posterior_of(function, problem.noisy().system(), problem.y, problem.extra_x.clone())
        posterior.mean_at(x), posterior.variance(x)
    x = x[::20].clone().requires_grad_()
    weights = torch.randn(len(x), len(x), dtype=torch.float64)
    results = []
    for mean, covariance in (posterior.mean_at(x), posterior.covariance(*[x[None]] * 2)), problem.dense_posterior(x):
        value = mean.sum() + (weights * covariance).sum()
        plain = torch.autograd.grad(value, x, retain_graph=True)[0]
        slope = torch.autograd.grad(value, x, create_graph=True)[0]
        results.append((plain, slope, torch.autograd.grad(slope.sin().sum(), x)[0]))
    for actual, expected in zip(*results, strict=True):
        dense.assert_close(actual, expected, 1e-7)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_sets_that_share_points_solve_for_each_once(with_gradient):
    problem = Problem(GRIDS["level 2"], "product", extra=3)
    own, shared = torch.rand(4, 1, 5, dtype=torch.float64), torch.rand(6, 5, dtype=torch.float64)
    x = torch.cat([own, shared.expand(4, -1, -1)], 1).requires_grad_(with_gradient)
    posterior, weights = problem.posterior(), torch.randn(4, 7, 7, dtype=torch.float64)
    expected = weights * torch.stack([problem.dense_posterior(points)[1] for points in x])
    with mock.patch.object(Elimination, "solve", autospec=True, side_effect=Elimination.solve) as solve:
        actual = weights * posterior.covariance(x, x)
        dense.assert_close(actual, expected)
        if with_gradient:
            assert_same_with_gradients(actual, expected, [x], 1e-8)
    assert [call.args[1].shape[1] for call in solve.call_args_list] == [10]


def test_no_points():
    posterior, x = Problem(GRIDS["level 2"], "product", extra=1).posterior(), torch.zeros(2, 0, 5, dtype=torch.float64)
    assert posterior.covariance(x, x).shape == (2, 0, 0)
    assert posterior.variance(x[0]).shape == variances_without_a_solve(posterior, x[0]).shape == (0,)


def test_one_set_of_rows_from_several_threads():
    problems = [Problem(GRIDS["level 2"], kind) for kind in KINDS]
    for problem in problems:
        problem.rows = problems[0].rows
    x = mixed_points(problems[0].grid, 20)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(torch.no_grad()(lambda problem: problem.posterior().variance(x)), problems * 3))
    for problem, result in zip(problems * 3, results, strict=True):
        dense.assert_close(result, problem.dense_posterior(x)[1].diagonal())

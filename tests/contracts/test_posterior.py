"""What a `Posterior` promises, on every route. `tests/gradients/test_exactness.py` does the same for slopes."""

from dataclasses import replace

import pytest
import torch

from gpytorch_cuts._posterior.columns import ValueColumns
from gpytorch_cuts._posterior.posterior import condition
from gpytorch_cuts._posterior.routes.elimination import EliminationRoute
from gpytorch_cuts._posterior.routes.kronecker import KroneckerRoute
from gpytorch_cuts._posterior.routes.newton import NewtonRoute
from gpytorch_cuts._posterior.routes.solved import Route

from .. import dense
from ..solvers.problems import Problem, tilted
from ..twins import assert_same_with_gradients, mixed_points
from .cases import CUT, FULL, GENERAL

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")

ROUTES = [
    (FULL, "product", 1e-3, KroneckerRoute),
    (FULL, "centred", 1e-3, KroneckerRoute),
    *((CUT, kind, 1e-3, EliminationRoute) for kind in ("centred", "uncentred", "anchored", "product")),
    *((GENERAL, kind, 1e-3, Route) for kind in ("uncentred", "anchored", "product")),
    *((grid, kind, 0.0, NewtonRoute) for grid in (CUT, GENERAL) for kind in ("anchored", "product")),
]
with_and_without_departures = pytest.mark.parametrize("departures", [0, 3])


@torch.no_grad()
def conditioned(grid, kind, noise, departures):
    """Some values are missing, and as many lie off the grid."""
    problem = Problem(grid, kind, 0.7 if noise else 0.25, noise, extra=departures, base=tilted)
    values = problem.y.index_fill(0, torch.randperm(len(grid))[:departures], torch.nan)
    columns = ValueColumns(problem.function(), problem.extra_x)
    posterior = condition(columns, values, torch.full_like(values, noise), jitter=None if noise else 0.0)
    problem.x, problem.y = problem.x[~values.isnan()], values[~values.isnan()]
    return problem, posterior


@pytest.mark.parametrize("grid, kind, noise, route", ROUTES)
@with_and_without_departures
def test_moments_and_likelihood(grid, kind, noise, route, departures):
    problem, posterior = conditioned(grid, kind, noise, departures)
    assert type(posterior.route) is route
    x = mixed_points(grid, 20)
    with torch.no_grad():
        mean, joint = problem.dense_posterior(x)
        dense.assert_close(posterior.mean_at(x)[:, 0], mean)
        dense.assert_close(posterior.mean.on_grid(grid)[:, 0], problem.dense_posterior(grid.points())[0])
        dense.assert_close(posterior.variance(x), joint.diagonal())
        dense.assert_close(posterior.covariance(x[None, ::7], x[None, ::5])[0], joint[::7, ::5])
        dense.assert_close(posterior.log_likelihood(), dense.log_likelihood(problem.covariance(), problem.y))
    x = x[:4].clone().requires_grad_()
    (mean, joint), weights, together = problem.dense_posterior(x), torch.rand(4, 4), x[None]
    assert_same_with_gradients(posterior.mean_at(x)[:, 0], mean, [x], 1e-8)
    assert_same_with_gradients(posterior.variance(x), joint.diagonal(), [x], 1e-7)
    assert_same_with_gradients(posterior.covariance(together, together)[0] * weights, joint * weights, [x], 1e-7)


@pytest.mark.parametrize("grid, kind, noise, route", [case for case in ROUTES if case[1] != "product"])
@with_and_without_departures
@torch.no_grad()
def test_one_term(grid, kind, noise, route, departures):
    problem, posterior = conditioned(grid, kind, noise, departures)
    number, x = len(grid.cuts) - 1, mixed_points(grid, 20)
    part = posterior.restricted(replace(posterior.function, terms=(grid.layout.family, dense.eye(number + 1)[number])))
    measure = {"centred": grid.points(), "anchored": grid.reference[None]}.get(kind)

    def term(a, b):
        modes = grid.cuts[number]
        centres = [None if measure is None else measure[:, d] for d in modes]
        pairs = zip(modes, centres, strict=True)
        factors = [dense.mode_kernel(a[:, d], b[:, d], problem.lengthscales[d], on, tilted) for d, on in pairs]
        return problem.scale * 0.5 ** len(modes) * torch.stack(factors).prod(0)

    solved = torch.linalg.solve(problem.covariance(), term(problem.x, x))
    dense.assert_close(part.mean_at(x)[:, 0], solved.T @ problem.y)
    dense.assert_close(part.variance(x), (term(x, x) - term(x, problem.x) @ solved).diagonal())

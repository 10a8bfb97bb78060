"""CutsGP without noise: its posterior against dense algebra, and how it tells such data from the rest."""

import copy
import functools

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData, solver_info
from gpytorch_cuts._models.regression import Regression
from gpytorch_cuts._posterior.means import newton
from gpytorch_cuts._posterior.routes.newton import NewtonRoute

from .. import dense
from ..cases import GRIDS, grids, sparse_grids
from ..twins import dense_twin, mixed_points
from .examples import SOME_GRIDS, dense_posterior, noise_free, untidy_data


def check_posterior(grid, missing, extra):
    model, test = noise_free(untidy_data(grid, missing, extra)), mixed_points(grid, 6)
    assert "triangular" in solver_info(model).detail and solver_info(model).residual < 1e-10
    mean, covariance = dense_posterior(model, test)
    dense.assert_close(model.predict(test), mean)
    scale = dense_twin(model)(test, test).max()
    assert (model.predict(test, True)[1] - covariance.diag()).abs().max() < 1e-8 * scale
    assert (model(test).covariance_matrix - covariance).abs().max() < 1e-8 * scale
    assert (model(test[:12].view(3, 4, -1)).covariance_matrix[1] - covariance[4:8, 4:8]).abs().max() < 1e-8 * scale


@pytest.mark.parametrize("grid", SOME_GRIDS.values(), ids=SOME_GRIDS)
@pytest.mark.parametrize(("missing", "extra"), [(0, 0), (4, 3)])
def test_posterior(grid, missing, extra):
    check_posterior(grid, missing, extra)


def test_a_cut_that_is_wholly_missing_keeps_its_prior_and_learns_from_extra_rows():
    grid = GRIDS["level 2"]
    x = torch.cat([grid.points(), 0.9 * grid.points()[-3:]])
    y = dense.surface(x).index_fill(0, torch.tensor([2, *range(len(grid) - 16, len(grid))]), torch.nan)
    model, test = noise_free(IncompleteGridData.from_points(x, y, grid=grid)), 0.7 * x[-9:]
    assert "16 missing points left out and 1 filled in" in solver_info(model).detail
    mean, covariance = dense_posterior(model, test)
    dense.assert_close(torch.stack(model.predict(test, True)), torch.stack([mean, covariance.diag()]))


@settings(max_examples=10)
@given(grids(max_modes=4, min_modes=2) | sparse_grids().filter(lambda grid: grid.num_modes < 7), st.integers(0, 2))
def test_any_grid(grid, count):
    check_posterior(grid, min(count, len(grid) - 2), count)


@pytest.mark.parametrize("name", ["own cuts", "sparse"])
def test_first_and_second_derivatives_with_gaps_and_extra_points(name):
    grid = SOME_GRIDS[name]
    model, x = noise_free(untidy_data(grid, 3, 3)), mixed_points(grid, 2)[:5].requires_grad_()

    def derivatives(mean, variance):
        first = torch.autograd.grad(mean.sin().sum() + variance.sum(), x, create_graph=True)[0]
        return torch.stack([first, torch.autograd.grad(first.square().sum(), x)[0]])

    mean, covariance = dense_posterior(model, x)
    dense.assert_close(derivatives(*model.predict(x, True)), derivatives(mean, covariance.diag()), 1e-7)


@pytest.mark.parametrize("name", ["own cuts", "sparse"])
def test_terms_and_increments(name):
    grid = SOME_GRIDS[name]
    model, test = noise_free(untidy_data(grid, 3, 3)), mixed_points(grid, 4)
    total = model.predict_term((), test)
    for cut in [*grid.cuts[1:], "remainder"]:
        mean, variance = model.predict_term(cut, test, True)
        total += mean
        if cut in (grid.cuts[1], grid.cuts[-1], "remainder"):
            expected = dense_posterior(model, test, [cut])
            dense.assert_close(mean + model.mean_module.constant, expected[0])
            dense.assert_close(variance, expected[1].diag(), 1e-7)
    dense.assert_close(total, model.predict(test))
    cut, increments = grid.cuts[-1], model.increments([[0.3, -0.45]] * grid.num_modes)
    corners = torch.cartesian_prod(*[torch.tensor([0.3, -0.45], dtype=torch.float64)] * len(cut))
    dense.assert_close(increments[cut].flatten(), model.predict_term(cut, corners))


@pytest.mark.parametrize("name", ["own cuts", "sparse"])
def test_sobol_indices(name):
    grid = SOME_GRIDS[name]
    model, points = noise_free(untidy_data(grid, 2, 3)), torch.rand(grid.num_modes, 2, dtype=torch.float64)
    indices, x = model.sobol_indices([(row, [0.5, 0.5]) for row in points]), torch.cartesian_prod(*points)
    values = model.predict(x) - model.predict_term("remainder", x)
    signs = torch.cartesian_prod(*[torch.tensor([1.0, -1.0])] * grid.num_modes)
    expected = torch.stack([(values * signs[:, cut].prod(1)).mean().square() for cut in indices])
    dense.assert_close(torch.tensor(list(indices.values()), dtype=torch.float64) * indices.variance, expected)
    assert indices.remainder > 0


def test_the_routes_for_grids_and_for_rows_on_cuts(monkeypatch):
    model = noise_free(untidy_data(GRIDS["ragged"], 2, 2))
    fine = IncompleteGrid([[0.0, 0.2, -0.7]] * 5, cut_level=4)
    expected = dense_posterior(model, fine.points())[0]
    dense.assert_close(model.predict(fine), expected)
    monkeypatch.setattr(newton, "_LEAST_SORTED", 0)
    dense.assert_close(model.predict(fine.points()), expected)


@pytest.mark.parametrize("name", ["ragged", "own cuts", "constant mode"])
def test_the_route_for_variances_on_cuts(name, monkeypatch):
    grid, served, original = GRIDS[name], [], NewtonRoute.quick_variances
    monkeypatch.setattr(
        NewtonRoute,
        "quick_variances",
        lambda *args: served.append(original(*args)) or served[-1].clone(),
    )
    model, test = noise_free(untidy_data(grid, 0, 0)), mixed_points(grid)
    dense.assert_close(model.predict(test, True)[1], dense_posterior(model, test)[1].diag(), 1e-8)
    assert served[0][40:].isfinite().all()
    for cut in grid.cuts[1], grid.cuts[-1]:
        dense.assert_close(model.predict_term(cut, test, True)[1], dense_posterior(model, test, [cut])[1].diag(), 1e-7)


def test_the_stock_likelihood_reaches_the_triangular_solver():
    model = noise_free(untidy_data(GRIDS["ragged"], 3, 2)).train()
    x, y = model.data.train_x, model.data.train_y
    actual = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    dense.assert_close(actual, dense.log_likelihood(dense_twin(model)(x, x), y - y.mean()) / len(y))


@pytest.mark.parametrize(
    "grid", [GRIDS["level 3"], IncompleteGrid.sparse([[-1] * 3, [1] * 3], 4)], ids=["cut", "sparse"]
)
@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_a_fit_tells_noise_from_none(grid, noise):
    truth = dense.surface(grid.points())
    model = CutsGP(IncompleteGridData(grid, truth + noise * torch.randn(len(grid))))
    result = model.fit(progress=False)
    assert result.converged and result.model == ("noisy" if noise else "noise-free")
    assert float(model.likelihood.noise.sqrt()) == pytest.approx(noise, rel=0.25)
    assert (model.predict(grid) - truth).square().mean().sqrt() < (0.8 * noise or 1e-6)


def test_noise_that_the_cuts_variances_could_absorb_is_found():
    """Many small cuts and short lines, as in an adaptive design."""
    grid = IncompleteGrid.sparse([[-1] * 7, [1] * 7], 3)
    truth = dense.surface(grid.points())
    model = CutsGP(IncompleteGridData(grid, truth + 0.2 * torch.randn(len(grid))))
    assert model.fit(tolerance=0.01, progress=False).model == "noisy"
    assert float(model.likelihood.noise.sqrt()) == pytest.approx(0.2, rel=0.25)


def weakly_coupled(x):
    return x.exp().sum(1) + 0.01 * x.prod(1)


@pytest.mark.parametrize("function", [dense.surface, weakly_coupled])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_a_fit_runs_a_solver_with_noise_only_if_it_finds_some(function, noise, monkeypatch):
    calls, original = [], Regression.covariance
    monkeypatch.setattr(Regression, "covariance", lambda self: calls.append(1) or original(self))
    grid = IncompleteGrid([np.linspace(-1, 1, 7)] * 3)
    model = CutsGP(IncompleteGridData(grid, function(grid.points()) + noise * torch.randn(len(grid))))
    result, x = model.fit(tolerance=0.01, progress=False), mixed_points(grid)
    assert (result.model, not calls) == (("noisy", False) if noise else ("noise-free", True))
    dense.assert_close(model.predict(x), function(x), 2e-3)


def test_what_the_user_says_of_the_noise_decides():
    grid = GRIDS["level 2"]
    y = dense.surface(grid.points())
    rough = IncompleteGridData(grid, y + 1e-2 * torch.randn(len(y)))
    repeated = IncompleteGridData.from_points(grid.points().repeat(2, 1), torch.cat([y, y + 1e-3]))
    for data, options, expected in [
        (rough, {"noise": 0.0}, "noise-free"),
        (IncompleteGridData(grid, y), {"noise": 1e-4}, "noisy"),
        (repeated, {}, "noisy"),
    ]:
        assert CutsGP(data, **options).fit(tolerance=0.03, progress=False).model == expected


def energy(q):
    stiffness = torch.tensor([1200.0, 1700.0, 2900.0], dtype=torch.float64)
    return (stiffness * (q**2 / 2 + q**3 / 20 + q**4 / 150)).sum(-1) + 100 * q[..., 0] ** 2 * q[..., 1]


@functools.cache
def model_of_energy(solver):
    grid = IncompleteGrid([np.polynomial.hermite.hermgauss(7)[0]] * 3)
    model = CutsGP(IncompleteGridData(grid, energy(grid.points())), solver=solver)
    model.fit(progress=False)
    return model


# An error of 2 in a second derivative is 1 / cm in a frequency.
@pytest.mark.parametrize(
    ("solver", "place", "bound"),
    [
        ("auto", "reference", 1e-3),
        ("auto", "node", 4e-3),
        ("auto", "between", 4e-3),
        ("direct", "reference", 2),
        ("direct", "node", 20),
        ("direct", "between", 20),
    ],
)
def test_curvature_at_a_node_and_between_nodes(solver, place, bound):
    model = model_of_energy(solver)
    grid = model.data.grid
    places = {"reference": grid.reference, "node": grid.points()[100], "between": torch.tensor([0.3, -0.2, 0.5])}
    point = places[place].double()
    for derivative in torch.autograd.functional.jacobian, torch.autograd.functional.hessian:
        actual = derivative(lambda q: model.predict(q[None])[0], point)
        assert (actual - derivative(energy, point)).abs().max() < bound


def test_no_result_depends_on_what_was_called_before():
    model = noise_free(untidy_data(SOME_GRIDS["sparse"], 2, 2))
    fresh, x = copy.deepcopy(model), mixed_points(model.data.grid, 2)
    with torch.inference_mode():
        model.predict(x, True)
    for one in model, fresh:
        one.gradient = torch.autograd.grad(sum(one.predict(x.requires_grad_(), True)).sum(), x)[0]
    assert torch.equal(model.gradient, fresh.gradient)
    model.train_targets.mul_(2)
    assert torch.equal(model.predict(x), fresh.predict(x))
    with pytest.raises(NotImplementedError, match="new one"):
        model.train_targets = model.train_targets * 2
    with gpytorch.settings.detach_test_caches(False), pytest.raises(NotImplementedError, match="points only"):
        model(x)

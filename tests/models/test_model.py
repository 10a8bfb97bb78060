"""CutsGP: fitting, predicting in the user's units, and data as it really comes."""

import math

import gpytorch
import numpy as np
import pandas
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import surfaces
from gpytorch_cuts import ConvergenceWarning, CutsGP, IncompleteGrid, IncompleteGridData, solver_info
from gpytorch_cuts._contractions import expansion
from gpytorch_cuts._factors import masked
from gpytorch_cuts._models.fitting import warm_start
from gpytorch_cuts._models.fitting.composite import CompositeLikelihood
from gpytorch_cuts._models.regression import Regression

from .. import dense
from ..cases import FIVE, GRIDS, SKEWED, every_grid, grids
from ..twins import MEDIUM, assert_same_with_gradients, dense_twin, mixed_points, perturbed
from .examples import in_family

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")


def data_on(grid, function=dense.surface):
    return IncompleteGridData(grid, 3 * function(grid.points()) - 7)


def fit(data, *args, **options):
    model = CutsGP(data, *args, **options)
    assert model.fit(progress=False).converged
    return model


def check_predictions(model, test, tolerance=1e-7):
    data, offset = model.data, model.mean_module.constant
    mean, covariance = dense.posterior(
        dense_twin(model), data.train_x, data.train_y - offset, model.likelihood.noise, test
    )
    actual = model.predict(test, return_variance=True)
    dense.assert_close(actual[0], mean + offset, tolerance)
    dense.assert_close(actual[1], covariance.diag(), tolerance)
    return covariance


@every_grid
@pytest.mark.parametrize("recipe", ["paper", "default"])
def test_predictions(grid, recipe):
    model, test = perturbed(CutsGP(data_on(grid), recipe)), mixed_points(grid)
    covariance = check_predictions(model, test)
    dense.assert_close(model.eval()(test).covariance_matrix, covariance, 1e-7)
    dense.assert_close(model(test).mean, model.predict(test))


def test_the_papers_objective():
    grid = IncompleteGrid([np.array([-1, -0.6, -0.2, 0, 0.2, 0.6, 1]) * scale for scale in (1, 30, 200)])
    data = data_on(grid, lambda x: dense.surface(x / x.std(0)))
    model = CutsGP(data, "paper")
    kernel, x, y = model.covar_module, data.train_x, data.train_y
    x, y = (x - x.mean(0)) / x.std(0, correction=0), (y - y.mean()) / y.std(correction=0)
    lengthscales, variances = kernel.lengthscale[0], kernel.order_variances
    dense.assert_close(variances, [1e-4, 0.125, 0.25, 0.5])
    dense.assert_close(lengthscales, 2 * (x.amax(0) - x.amin(0)) / 6)
    matrix = dense.kernel_matrix(x, x, lengthscales, variances, grid.cuts, x) + 1e-3 * dense.eye(len(y))
    priors = (math.log(0.1) - 0.1 * variances).sum()
    priors += (-((lengthscales.log() - 2**0.5 - math.log(6) / 2) ** 2) / 6 - math.log(6 * math.pi) / 2).sum()
    expected = dense.log_likelihood(matrix, y) / len(y) + priors
    assert_same_with_gradients(model._regression().objective()[0], expected, model.parameters(), 1e-8)


def test_the_default_objective_and_the_stock_likelihood():
    data = data_on(GRIDS["ragged"])
    model, x = perturbed(CutsGP(data), calibration=1.0), data.train_x
    matrix = dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x))
    expected = dense.log_likelihood(matrix, data.train_y - data.train_y.mean()) / len(x)
    stock = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), data.train_y)
    assert_same_with_gradients(stock, expected, model.parameters(), 1e-8)
    expected = expected + data.train_y.std(correction=0).log() - model.covar_module.penalty() / len(x)
    assert_same_with_gradients(model._regression().objective()[0], expected, model.parameters(), 1e-8)


@pytest.mark.parametrize("name", ["level 3", "ragged", "own cuts", "constant mode"])
def test_composite_likelihood_is_the_likelihood_without_noise(name):
    data = data_on(GRIDS[name])
    model = CutsGP(data, "paper", noise=0.0)
    model.covar_module.lengthscale = 0.5
    function, noise = model.covar_module.function(), model.likelihood.noise[0]
    composite = CompositeLikelihood(data.grid.layout, data.y, True)(function.base, function.variances, noise)
    exact = dense.log_likelihood(dense_twin(model)(data.train_x, data.train_x), data.y) / len(data)
    gradients = (torch.autograd.grad(value, list(model.covar_module.parameters())) for value in (composite, exact))
    dense.assert_close(*(torch.cat([part.flatten() for part in parts]) for parts in gradients), 1e-3)


@pytest.mark.parametrize("name", ["level 2", "ragged", "own cuts"])
def test_the_anchored_stand_in_is_the_sum_of_the_likelihoods_of_the_cuts_increments(name):
    data = data_on(GRIDS[name])
    model, x, slots = in_family(data, "additive", 0.01), data.train_x, data.grid.indices()
    is_under = ((slots[None] == slots[:, None]) | (slots[None] == 0)).all(2).double()
    to_increments = torch.linalg.inv(is_under)
    cuts = [((slots > 0) == modes).all(1) for modes in (slots > 0).unique(dim=0)]
    stand_in, differences = CompositeLikelihood(data.grid.layout, data.y, is_centred=False), []
    parameters = list(model.parameters())
    # The two differ by a constant.
    for _ in range(2):
        function, noise = model.covar_module.function(), model.likelihood.noise[0]
        matrix = to_increments @ (dense_twin(model)(x, x) + noise * dense.eye(len(x))) @ to_increments.T
        expected = sum(dense.log_likelihood(matrix[own][:, own], to_increments[own] @ data.y) for own in cuts) / len(x)
        actual = stand_in(function.base, function.variances, noise)
        differences.append((actual - expected).detach())
        assert_same_with_gradients(actual - differences[-1], expected, parameters, 1e-7)
        model.covar_module.base_kernel.raw_growth.data += 0.2
    dense.assert_close(*differences, 1e-7)


@given(grids(), st.integers(0, 3))
def test_predictions_on_a_finer_grid(grid, level):
    nodes = [torch.cat([values, (values[:1] + values[1:2]) / 2 + 0.013]) for values in grid.nodes]
    fine, model = IncompleteGrid(nodes, grid.reference, cut_level=level), perturbed(CutsGP(data_on(grid)))
    check_predictions(model, fine.points()[:200])
    for from_grid, from_rows in zip(model.predict(fine, True), model.predict(fine.points(), True), strict=True):
        dense.assert_close(from_grid, from_rows, 1e-9)


def test_a_grid_never_becomes_a_matrix_of_points(monkeypatch):
    grid, fine = (IncompleteGrid([np.linspace(-1, 1, count)] * 5, cut_level=2) for count in (9, 11))
    data, expected, calls, sizes = data_on(grid), 3 * dense.surface(fine.points()) - 7, [], []
    on_grid, points_at = expansion.Expansion.on_grid, IncompleteGrid.points_at
    monkeypatch.setattr(
        IncompleteGrid, "points_at", lambda self, rows: sizes.append(len(rows)) or points_at(self, rows)
    )
    model = fit(data)
    # The fit takes samples of a fixed size.
    assert max(sizes) <= 512 < len(grid)
    monkeypatch.setattr(IncompleteGrid, "points_at", None)
    monkeypatch.setattr(expansion.Expansion, "on_grid", lambda *args: calls.append(1) or on_grid(*args))
    dense.assert_close(model.predict(fine), expected, 1e-2)
    assert calls


def test_a_fit_takes_the_coordinates_of_at_most_512_points_at_a_time(monkeypatch):
    data, fine = data_on(GRIDS["level 2"]), IncompleteGrid([np.linspace(-1, 1, 9)] * 5, cut_level=2)
    expected, points_at, sizes = 3 * dense.surface(fine.points()) - 7, IncompleteGrid.points_at, []
    monkeypatch.setattr(
        IncompleteGrid, "points_at", lambda self, rows: sizes.append(len(rows)) or points_at(self, rows)
    )
    dense.assert_close(fit(data).predict(fine), expected, 1e-2)
    assert 0 < max(sizes) <= 512 < len(fine)


def test_gradients_of_predictions():
    model, test = perturbed(CutsGP(data_on(GRIDS["level 2"]))), mixed_points(GRIDS["level 2"], 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.predict(x, True), test, atol=1e-5)


def test_edited_hyperparameters_take_effect_at_once():
    model, test = CutsGP(data_on(GRIDS["level 2"]), "paper").eval(), mixed_points(GRIDS["level 2"], 2)
    model.predict(test)
    model.covar_module.lengthscale = 1.1
    check_predictions(model, test)


def test_both_optimizers_reach_the_same_optimum(capsys):
    data = data_on(GRIDS["level 2"])
    # The constant term's variance crosses a plateau on which the default tolerance stops L-BFGS.
    first = CutsGP(data, "paper").fit(tolerance=1e-5)
    second = CutsGP(data, "paper").fit("adam", max_steps=1000, progress=False)
    assert first.converged and second.converged and first.solver == "direct" and first.logdet_error == 0
    assert first.objective == max(first.history) == pytest.approx(second.objective, abs=2e-3)
    assert "direct solver" in capsys.readouterr().err


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_an_unconverged_fit_says_so(optimizer):
    with pytest.warns(ConvergenceWarning, match="max_steps=2"):
        result = CutsGP(data_on(GRIDS["level 2"])).fit(optimizer, max_steps=2, progress=False)
    assert not result.converged and result.steps == 2


def test_an_interrupted_search_keeps_its_best(monkeypatch):
    model, seen, original = CutsGP(data_on(GRIDS["level 2"]), "paper"), [], Regression.standardised

    def standardised(regression, value):
        seen.append((original(regression, value), model.covar_module.raw_lengthscale.detach().clone()))
        if len(seen) == 7:
            raise KeyboardInterrupt
        return seen[-1][0]

    monkeypatch.setattr(Regression, "standardised", standardised)
    with pytest.raises(KeyboardInterrupt):
        model.fit(progress=False)
    best, lengthscales = max(seen[:6], key=lambda pair: pair[0])
    assert best > seen[0][0] and torch.equal(model.covar_module.raw_lengthscale, lengthscales)
    assert not model.training and model.predict(torch.zeros(5)).isfinite().all()


@pytest.mark.parametrize("missing", [0, 20])
@pytest.mark.parametrize("recipe", ["paper", "default"])
def test_the_stand_in_saves_exact_evaluations(recipe, missing, monkeypatch):
    y = surfaces.oscillators(5)(MEDIUM.points()).index_fill(0, torch.randperm(len(MEDIUM))[:missing], torch.nan)
    calls, original = [], Regression.objective
    monkeypatch.setattr(Regression, "objective", lambda self: calls.append(warm_start.LEAST_POINTS) or original(self))
    cold = fit(IncompleteGridData(MEDIUM, y), recipe, solver="direct").fit_result
    monkeypatch.setattr(warm_start, "LEAST_POINTS", 0)
    warm = fit(IncompleteGridData(MEDIUM, y), recipe, solver="direct").fit_result
    assert calls.count(0) < len(calls) / 2 and warm.objective > cold.objective - 0.02


@pytest.mark.parametrize("cause", ["interface", "missing"])
def test_fit_converges_on_an_estimated_log_determinant(cause, monkeypatch):
    grid = IncompleteGrid([[*SKEWED, 0.6]] * 5)
    y = dense.surface(grid.points()) + 0.01 * torch.randn(len(grid))
    data = IncompleteGridData(grid, y.masked_fill(torch.rand(len(y)) < (cause == "missing") * 0.1, torch.nan))
    exact = fit(data, "paper")
    monkeypatch.setattr(masked, "MAX_DIRECT", 0)
    estimated = fit(data, "paper", solver="iterative" if cause == "interface" else "auto")
    assert estimated.fit_result.solver == solver_info(estimated).name == "iterative"
    assert abs(
        estimated.fit_result.objective - exact.fit_result.objective
    ) < 3 * estimated.fit_result.logdet_error / len(y)
    test = mixed_points(grid)[40:]
    dense.assert_close(estimated.predict(test), exact.predict(test), 2e-3)


@settings(max_examples=10)
@given(grids(), st.sampled_from([0, 0.3]), st.integers(0, 4), st.booleans())
def test_missing_repeated_and_extra_rows(grid, missing, more, known_noise):
    torch.manual_seed(len(grid))
    x = torch.cat([grid.points(), grid.points()[:more], mixed_points(grid, more)[:more]])
    y = dense.surface(x) + 0.01 * torch.randn(len(x))
    y[torch.randperm(len(grid))[: int(missing * len(grid))]] = torch.nan
    data = IncompleteGridData.from_points(x, y, 1e-3 + 1e-2 * torch.rand(len(x)) if known_noise else None, grid=grid)
    check_predictions(perturbed(CutsGP(data), calibration=1.0), mixed_points(grid, 12), 1e-6)


def test_noise_argument():
    grid, noise = GRIDS["level 2"], 1e-3 + 1e-2 * torch.rand(181, dtype=torch.float64)
    y = dense.surface(grid.points()).index_fill(0, torch.tensor([3]), torch.nan)
    model = fit(IncompleteGridData(grid, y), noise=noise)
    dense.assert_close(model.likelihood.noise, noise[~y.isnan()])
    dense.assert_close(CutsGP(IncompleteGridData(grid, y), noise=0.02).likelihood.noise, [0.02])
    with pytest.raises(ValueError, match="from_points"):
        CutsGP(IncompleteGridData.from_points(grid.points().flip(0), y), noise=noise)


SCALES = torch.tensor([1e-3, 1.0, 1e3, 1.0], dtype=torch.float64) / 3
FORMS = {
    "rounded": lambda x: np.array([[float(f"{value:.6g}") for value in row] for row in x.tolist()]),
    "float32": lambda x: x.float(),
    "jittered": lambda x: x + 1e-9 * SCALES * torch.randn_like(x),
    "lists": lambda x: x.tolist(),
    "frame": lambda x: pandas.DataFrame(x.numpy()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("recipe", ["paper", "default"])
def test_units_and_forms_of_input_do_not_matter(form, recipe):
    grid, test = GRIDS["level 3"], mixed_points(GRIDS["level 3"])
    order, y = torch.randperm(len(grid)), dense.surface(grid.points())
    clean = perturbed(CutsGP(IncompleteGridData(grid, y), recipe), seed=1)
    x = FORMS[form]((grid.points()[order] + 0.7) * SCALES)
    model = perturbed(CutsGP(IncompleteGridData.from_points(x, 1e-3 * y[order, None] - 114.2), recipe), seed=1)
    mean, variance = model.predict((test + 0.7) * SCALES, True)
    dense.assert_close((mean + 114.2) * 1e3, clean.predict(test), 1e-4)
    dense.assert_close(variance * 1e6, clean.predict(test, True)[1], 1e-3)
    assert model._regression().covariance().system().factor.elimination.blocks.sizes.max() == 33


@pytest.mark.parametrize("name", ["one mode", "complete", "constant mode", "ragged", "corner reference"])
@pytest.mark.parametrize("recipe", ["paper", "default"])
def test_fits_on_unusual_grids(name, recipe):
    data = data_on(GRIDS[name])
    dense.assert_close(fit(data, recipe).predict(data.grid), data.y, 0.02)


@pytest.mark.parametrize("recipe", ["paper", "default"])
def test_constant_targets(recipe):
    model = fit(IncompleteGridData(GRIDS["level 2"], np.full(181, -114.2)), recipe)
    mean, variance = model.predict(mixed_points(GRIDS["level 2"]), True)
    assert (mean == -114.2).all() and (variance < 1e-2).all()
    assert set(model.sobol_indices().values()) == {0.0}


def test_formaldehyde_beats_interpolation_with_honest_error_bars():
    surface = surfaces.molecule("formaldehyde")
    assert surface.errors(fit(surface.data, "paper").predict(surface.test_x))[2] == pytest.approx(3.4e-3, rel=0.05)
    mean, variance = fit(surface.data).predict(surface.test_x, True)
    assert surface.errors(mean)[2] < 1.3e-3 / 2
    assert 0.9 < ((mean - surface.test_y).abs() < 1.96 * variance.sqrt()).double().mean() < 0.99


@pytest.mark.parametrize(("name", "noise"), [("Sobol g", 0.0), ("periodic", 0.05), ("Rosenbrock", 0.05)])
def test_no_worse_than_the_papers_recipe(name, noise):
    surface = surfaces.sampled(*surfaces.FUNCTIONS[name], noise=noise)
    default, paper = (
        surface.errors(fit(surface.data, recipe).predict(surface.test_x)) for recipe in ("default", "paper")
    )
    assert default[2] <= paper[2]


def test_bad_calls():
    data = data_on(GRIDS["level 2"])
    model = CutsGP(data)
    for call, error, words in [
        (lambda: CutsGP(data.train_x), TypeError, "from_points"),
        (lambda: CutsGP(data, "best"), ValueError, "recipe"),
        (lambda: CutsGP(data, max_order=3), ValueError, "cut level"),
        (lambda: model.fit("sgd"), ValueError, "optimizer"),
        (lambda: model.predict(torch.zeros(3, 4)), ValueError, r"\(N, 5\)"),
        (lambda: model.predict([[0, 0, 0, 0, math.nan]]), ValueError, "finite"),
        (lambda: model.predict(IncompleteGrid([FIVE] * 2)), ValueError, "5 modes"),
        (lambda: model.set_train_data(data.train_x), NotImplementedError, "new one"),
        (model.float, ValueError, "float64"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert [len(part) for part in model.predict(torch.zeros(0, 5), True)] == [0, 0]


@pytest.mark.parametrize(("missing", "gradient"), [(False, False), (False, True), (True, False)])
def test_predicting_at_no_points(missing, gradient):
    grid = IncompleteGrid([[-1.0, 0.0, 1.0]] * 3, cut_level=2)
    y = grid.points().sin().sum(1)
    if missing:
        y[3] = torch.nan
    x = torch.zeros(0, 3, dtype=torch.float64, requires_grad=gradient)
    mean, variance = CutsGP(IncompleteGridData(grid, y)).predict(x, return_variance=True)
    assert mean.shape == variance.shape == (0,)

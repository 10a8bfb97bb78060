"""Every solver and every posterior quantity on awkward problems."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.means import ZeroMean
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gpytorch_cuts import ConvergenceWarning, CutsGP, IncompleteGrid, IncompleteGridData, solver_info

from ..awkward import Awkward, Judge, needs_extended_precision
from ..models.examples import noise_free
from ..twins import dense_twin, perturbed, stock_loss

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


@settings(max_examples=4)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("grids", ["cuts", "full", "general"])
@given(seed=SEEDS)
def test_a_chosen_solver_is_right_or_says_that_it_is_not(solver, grids, seed):
    problem = Awkward(seed, grids)
    try:
        check_predictions(problem, problem.model(solver))
    except ConvergenceWarning:
        assert solver == "iterative"


def check_left_out_rows(problem):
    model, judge = problem.model("direct"), Judge(problem)
    with torch.no_grad():
        system = model.likelihood(model(*model.train_inputs)).lazy_covariance_matrix.evaluate_kernel().system()
        variance = 1 / system.inverse_diagonal()
        residual = system.solve(model.train_targets[:, None]).values[:, 0] * variance
    judge.check("left_out_variance", variance)
    judge.check("left_out_residual", residual, judge.answer("left_out_variance") ** 0.5)


@settings(max_examples=4)
@pytest.mark.parametrize("grids", ["cuts", "full", "general"])
@given(seed=SEEDS)
def test_left_out_rows(grids, seed):
    problem = Awkward(seed, grids)
    assume("nearly even" not in problem.spacings)  # the next test has those
    check_left_out_rows(problem)


@pytest.mark.xfail(strict=True, reason="the inverse's diagonal is that of the symmetric grid, here 1e-4 away")
def test_left_out_rows_on_nearly_symmetric_nodes():
    problem = Awkward(0, "full")
    assert problem.spacings == ["nearly even"]
    check_left_out_rows(problem)


def ready_made(problem, noise):
    """A CutsGP on the problem's grid, with its values at the problem's rows."""
    x, y = torch.from_numpy(problem.x), torch.from_numpy(problem.y)
    return CutsGP(IncompleteGridData.from_points(x, y, grid=problem.grid), noise=noise)


@settings(max_examples=4)
@pytest.mark.parametrize("grids", ["cuts", "full", "general"])
@given(seed=SEEDS)
def test_the_ready_made_model_with_noise(grids, seed):
    problem = Awkward(seed, grids)
    noise = problem.y.var() * 10 ** problem.rng.uniform(-5, -1)
    model, test = perturbed(ready_made(problem, noise), calibration=1.0, seed=seed), torch.from_numpy(problem.test)
    kernel, x = dense_twin(model), model.data.train_x
    with torch.no_grad():
        cross = kernel(x, test)
        solved = torch.linalg.solve(kernel(x, x) + noise * torch.eye(len(x), dtype=torch.float64), cross)
        expected = kernel(test, test).diagonal() - (cross * solved).sum(0)
    torch.testing.assert_close(model.predict(test, return_variance=True)[1], expected, rtol=1e-6, atol=0)


@settings(max_examples=4)
@pytest.mark.parametrize("grids", ["cuts", "full", "general"])
@given(seed=SEEDS)
def test_the_ready_made_model_without_noise(grids, seed):
    """Dense algebra cannot solve these, but more data can only take variance away, and all of it at the rows."""
    problem = Awkward(seed, grids, noise=0.0)
    model, test = noise_free(ready_made(problem, None).data), torch.from_numpy(problem.test)
    variance, prior = model.predict(test, return_variance=True)[1], model.covar_module(test, diag=True).detach()
    assert (variance >= 0).all() and (variance <= prior * (1 + 1e-9)).all()
    assert (variance[-4:] <= 1e-9 * prior[-4:]).all()


@settings(max_examples=4)
@given(seed=SEEDS)
def test_an_acquisition_function(seed):
    botorch = pytest.importorskip("botorch")
    problem = Awkward(seed, kind="product", rows="plain", noise=1e-3)
    x, y, noise = (torch.from_numpy(part) for part in (problem.x, problem.y[:, None], problem.noise[:, None]))
    options = {"covar_module": problem.kernel(), "mean_module": ZeroMean(), "outcome_transform": None}
    with gpytorch.settings.min_fixed_noise(double_value=0.0), botorch.settings.validate_input_scaling(False):
        model = botorch.models.SingleTaskGP(x, y, noise, **options)
    with torch.no_grad():
        mean, bound = (
            botorch.acquisition.UpperConfidenceBound(model, beta)(torch.from_numpy(problem.test)[:, None])
            for beta in (0.0, 1.0)
        )
    Judge(problem).check("variance", (bound - mean).square())


@pytest.mark.parametrize("kind", ["product", "centred"])
def test_nodes_that_float32_has_rounded_with_extra_rows_and_little_noise(kind):
    class Rounded(Awkward):
        def _draw_grid(self, grids):
            self.spacings = ["float32"]
            return IncompleteGrid([torch.linspace(0, 1, 7)] * 3, reference=0.5, cut_level=2)

    for seed in range(4):
        problem = Rounded(seed, kind=kind, rows="extra", noise=1e-9)
        problem.lengthscales[:] = 1.0
        model = problem.model().eval()
        with torch.no_grad():
            Judge(problem).check("variance", variances(model(torch.from_numpy(problem.test))))
        Judge(problem).check("likelihood", stock_loss(model), len(problem.x))
        assert solver_info(model).residual < 1e-12

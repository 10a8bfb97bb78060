"""Quick variances, joint draws, and the ways in which a wrapped model is used."""

import copy
import io
import pickle
import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels as k

from gpytorch_cuts import (
    CutsAdditiveKernel,
    CutsExactGP,
    CutsKernel,
    CutsMarginalLogLikelihood,
    CutsProductKernel,
    FallbackWarning,
    IncompleteGrid,
    solver_info,
)

from . import cases
from .cases import ROWS, Model, Twin, even, lattice, off_grid, some_of, values_at, wrapped
from .test_solvers import anywhere, model_of, short, without_a_block

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Guided(CutsExactGP, Model):
    pass


def count_solves(monkeypatch):
    from gpytorch_cuts._factors.iterative.factor import IterativeFactor

    columns, solve = [], IterativeFactor.solve
    monkeypatch.setattr(IterativeFactor, "solve", lambda self, rhs: columns.append(rhs.shape[1]) or solve(self, rhs))
    return columns


def test_quick_variances_are_an_upper_bound_that_takes_no_solve(monkeypatch):
    x = without_a_block(lattice(even(60), even(55)))
    model, points, solves = (
        model_of(x, short(k.MaternKernel(1.5), 0.1)).eval(),
        anywhere(x, 50),
        count_solves(monkeypatch),
    )
    with gpytorch.settings.fast_pred_var():
        quick = model(points.requires_grad_()).variance
    ratios = quick / Twin(model).posterior(points)[1].diagonal()
    assert solves == [1] and ratios.min() >= 1 - 1e-9 and ratios.max() < 1.3
    assert torch.autograd.grad(quick.sum(), points)[0].abs().min() > 0
    cases.assert_predicts_as_its_twin(model, points[:3].detach())


def test_exceptions_that_a_likelihood_iterates_on_are_factorised_for_many_variances():
    x = some_of(lattice(even(110), even(100)), 0.96)
    models = [Model(x, x.sum(1).sin(), CutsProductKernel(solver=solver)).eval() for solver in ("auto", "direct")]
    assert [solver_info(model).name for model in models] == ["iterative", "direct"]
    for count in 2, 200:
        with gpytorch.settings.fast_pred_var(), torch.no_grad():
            points = anywhere(x, count)
            torch.testing.assert_close(*(model(points).variance for model in models), rtol=1e-6, atol=0)


DRAWN = {
    "a sum": lambda: wrapped("trend", ROWS["uneven, untidy"](), solver="iterative"),
    "a rough mixture": lambda: wrapped("Matern 1/2", ROWS["cuts"](), solver="iterative"),
    "tasks": lambda: wrapped("tasks", ROWS["thin"]()),
    "a rough product": lambda: wrapped("one input each", ROWS["cuts, untidy"]()),
    "additive": lambda: model_of(ROWS["cuts"](), CutsAdditiveKernel(max_order=2, remainder=True)),
}


@pytest.mark.filterwarnings("ignore:This kernel is defined by a grid")
@pytest.mark.parametrize("name", DRAWN)
def test_draws_have_the_posterior_s_covariance_and_form_no_matrix(name, monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._posterior.draws._MOST_DENSE_POINTS", 0)
    model = DRAWN[name]().eval()
    near = off_grid(40)
    x = torch.cat([near, near + torch.tensor([0.01, 0.0, 0.0]), model.train_inputs[0][:20]])
    with torch.no_grad():
        posterior = model(x)
        monkeypatch.delattr(type(posterior.lazy_covariance_matrix), "to_dense")
        draws, (mean, covariance) = posterior.rsample(torch.Size([600])), Twin(model).posterior(x)
    deviations = covariance.diagonal().sqrt()
    scores = (draws - mean) / deviations
    errors = scores.T @ scores / len(scores) - covariance / deviations.outer(deviations)
    assert errors.abs().max() < 0.35 and errors.diagonal().mean().abs() < 0.08 and scores.mean(0).abs().max() < 0.2
    steps = (scores[:, :40] - scores[:, 40:80]).square().mean(0)
    expected = 2 - 2 * covariance.diagonal(40)[:40] / (deviations[:40] * deviations[40:80])
    assert 0.8 < (steps / expected).mean() < 1.25


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_a_batch_of_outputs_with_a_scale_outside(solver):
    x, batch = ROWS["uneven, untidy"](), torch.Size([2])
    base = k.RQKernel(batch_shape=batch) + k.PeriodicKernel(batch_shape=batch, active_dims=[0]) * k.LinearKernel()
    stock = cases.jiggled(k.ScaleKernel(base, batch_shape=batch))
    kernel = copy.deepcopy(stock)
    kernel.base_kernel = CutsKernel(kernel.base_kernel, solver=solver)
    model = Model(x, torch.stack([values_at(x), values_at(x.flip(1))]), kernel)
    cases.assert_likelihood_as_its_twin(model, "direct" if solver == "auto" else solver, Twin(model, stock))
    cases.assert_predicts_as_its_twin(model, off_grid(4), False, Twin(model, stock))


def test_the_gradients_of_predictions_and_fantasies():
    model, x = wrapped("two scales", ROWS["band"](), solver="iterative").eval(), off_grid(3).requires_grad_()
    posterior, (mean, covariance) = model(x), Twin(model).posterior(x)
    actual, expected = posterior.mean.sum() + posterior.covariance_matrix.sum(), mean.sum() + covariance.sum()
    torch.testing.assert_close(*(torch.autograd.grad(side, x)[0] for side in (actual, expected)), rtol=1e-5, atol=1e-6)
    cases.assert_predicts_as_its_twin(model.get_fantasy_model(off_grid(2), torch.ones(2).double()), off_grid(3))


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_nan_targets_are_missing(solver):
    x = ROWS["uneven, untidy"]()
    y, kernel = values_at(x), CutsKernel(cases.jiggled(cases.KERNELS["trend"]()), solver=solver)
    kept = torch.rand(len(x)) < 0.7
    model, twin = Model(x, y.masked_fill(~kept, torch.nan), kernel), Twin(Model(x[kept], y[kept], kernel))
    value = CutsMarginalLogLikelihood(model.likelihood, model)(model(x), model.train_targets) * len(x)
    assert abs(value - twin.log_likelihood()) <= 1e-6 + 2 * solver_info(model).logdet_error
    cases.assert_predicts_as_its_twin(model, off_grid(4), twin=twin)


def test_copies_and_states_predict_alike():
    model, x = wrapped("ours", ROWS["cuts"](), solver="iterative"), off_grid(3)
    cases.log_likelihood(model).backward()
    expected = model.eval()(x).mean
    fresh, file = wrapped("ours", ROWS["cuts"](), solver="iterative"), io.BytesIO()
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    fresh.set_train_data(targets=model.train_targets)
    for other in fresh.eval(), copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        torch.testing.assert_close(other(x).mean, expected)


def test_float32():
    x = ROWS["band"]()
    model = wrapped("Matern 5/2 and a trend", x, solver="iterative")
    single, points = Model(x.float(), model.train_targets.float(), copy.deepcopy(model.covar_module)), off_grid(4)
    assert cases.log_likelihood(single).dtype is torch.float32
    torch.testing.assert_close(single.eval()(points.float()).mean, model.eval()(points).mean.float(), atol=1e-4, rtol=0)


def test_a_learned_warp_of_the_inputs_has_its_gradient():
    x, power = ROWS["even"]() + 0.1, torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    kernel, y = cases.jiggled(cases.KERNELS["two scales"]()), values_at(x)
    noise = 0.01 * torch.ones(len(x), dtype=torch.float64)
    ours = CutsKernel(kernel)(x**power).evaluate_kernel().add_diagonal(noise).inv_quad(y[:, None])
    expected = y @ torch.linalg.solve(cases.between(kernel, x**power, x**power) + noise.diag(), y)
    torch.testing.assert_close(*(torch.autograd.grad(side, power)[0] for side in (ours, expected)))


@pytest.mark.parametrize(
    ("combine", "solver"), [(lambda a, b: a + b, "iterative"), (lambda a, b: k.ScaleKernel(a * b), "direct")]
)
def test_a_cuts_exact_gp_needs_no_wrapper_for_sums_and_products_of_our_kernels(combine, solver):
    x = lattice(even(15), even(12), even(12))
    seasons = CutsProductKernel(base_kernel=k.PeriodicKernel(), active_dims=[2])
    kernel = combine(short(CutsProductKernel(active_dims=[0, 1])), seasons)
    model = Guided(x, values_at(x), kernel)
    cases.assert_likelihood_as_its_twin(model, solver, Twin(model, kernel))
    cases.assert_predicts_as_its_twin(model, anywhere(x), twin=Twin(model, kernel))


def test_the_warning_about_a_sum_names_its_cure():
    x = lattice(even(30), even(30))
    model = Model(x, values_at(x), CutsProductKernel() + CutsProductKernel())
    with pytest.warns(FallbackWarning, match=r"covar_module = CutsKernel\(covar_module\)"):
        cases.log_likelihood(model)
    assert "CutsKernel around the whole" in solver_info(model).detail


def test_an_additive_kernel_in_a_sum_keeps_its_own_product_on_a_grid_of_many_cuts():
    grid = IncompleteGrid([[-1.0, 0.0, 1.0]] * 15, cut_level=3)
    kernel = CutsKernel(CutsAdditiveKernel(grid, remainder=True) + k.RBFKernel()).double()
    x, vector = grid.points(), torch.randn(len(grid), 1, dtype=torch.float64)
    operator = kernel(x).evaluate_kernel()
    torch.testing.assert_close((operator @ vector)[:20], cases.between(kernel.base_kernel, x[:20], x) @ vector)
    assert len(operator._member(()).at_sites.terms) == 2


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_inside_a_multitask_kernel(solver):
    class Tasks(CutsExactGP):
        def __init__(self, data_kernel):
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
            self.kernel = k.MultitaskKernel(data_kernel, 2)

        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.kernel(x))

    x, points = ROWS["cuts"](), off_grid(3)
    y = torch.stack([values_at(x), values_at(x.flip(1))], 1)
    stock = Tasks(k.RBFKernel() + k.LinearKernel()).double().eval()
    model = copy.deepcopy(stock)
    model.kernel.data_covar_module = CutsKernel(model.kernel.data_covar_module, solver=solver)
    assert "one solve per task" in solver_info(model).detail
    with warnings.catch_warnings(action="ignore"):  # of the stock model's jitter
        expected = stock(points)
    torch.testing.assert_close(model(points).mean, expected.mean)
    torch.testing.assert_close(model(points).variance, expected.variance)

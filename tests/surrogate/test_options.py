"""Whatever can be told to SingleTaskGP, its modules or its fit holds for both families, or is refused by name."""

from functools import partial

import pytest
import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from botorch.optim.utils import get_parameters
from gpytorch.constraints import Interval
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.priors import NormalPrior
from linear_operator.utils.errors import NotPSDError

from gpytorch_cuts import ConvergenceWarning, IncompleteGrid
from gpytorch_cuts.botorch import CutsSingleTaskGP

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")
X = IncompleteGrid([torch.linspace(0, 1, 5)] * 3, reference=0.5, cut_level=2).points()
Y = torch.exp(-8 * (X - 0.4).square().sum(1, keepdim=True)) + 0.01 * torch.sin(1e3 * X @ X.new_tensor([[1], [2], [5]]))
CONSTANT = "model.mean_module.raw_constant"
QUICK = {"options": {"maxiter": 3}}
#: Each way to fit, by its optimiser and the keywords that keep it short.
OPTIMIZERS = {
    "L-BFGS-B": (None, QUICK),
    "SLSQP": (partial(fit_gpytorch_mll_scipy, method="SLSQP"), {"options": {"ftol": 0.1}}),
    "Adam": (fit_gpytorch_mll_torch, {"step_limit": 3}),
}


@pytest.fixture(params=["additive", "product", "auto"])
def model(request):
    return CutsSingleTaskGP(X, Y, family=request.param)


def likelihood_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


def fit(model, given=QUICK, **options):
    return fit_gpytorch_mll(likelihood_of(model), optimizer_kwargs=given, **options).model


def values(model):
    return {
        "length": model.covar_module.lengthscale,
        "noise": model.likelihood.noise,
        "mean": model.mean_module.constant,
    }


def snapshot(model):
    return {name: value.detach().clone() for name, value in values(model).items()}


def moved(model, before):
    return {name for name, value in values(model).items() if not torch.equal(value, before[name])}


@pytest.mark.parametrize("name", ["length", "noise", "mean"])
def test_a_frozen_parameter_stays(model, name):
    model.initialize(**{"covar_module.lengthscale": 0.5, "likelihood.noise": 2e-5, "mean_module.constant": 0.3})
    modules = {"length": model.covar_module, "noise": model.likelihood, "mean": model.mean_module}
    (modules[name].raw_lengthscale if name == "length" else modules[name]).requires_grad_(False)
    before = snapshot(model)
    assert moved(fit(model), before) == before.keys() - {name}


def test_frozen_parameters_stay_in_a_mix_of_families():
    model = CutsSingleTaskGP(X, torch.cat([Y, X.sum(1, keepdim=True)], 1))
    model.covar_module.is_product = torch.tensor([True, False])
    model.covar_module.raw_lengthscale.requires_grad_(False)
    before = snapshot(model)
    assert moved(fit(model), before) == {"noise", "mean"} and model.family == ["product", "additive"]


def test_only_the_listed_parameters_move(model):
    before = snapshot(model)
    assert moved(fit(model, {"parameters": {CONSTANT: model.mean_module.raw_constant}}), before) == {"mean"}
    with pytest.raises(ValueError, match="nothing to fit"):
        fit(model.requires_grad_(False))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_bounds_constraints_and_the_callback_hold_at_every_step(model, optimizer):
    model.covar_module.register_constraint("raw_lengthscale", Interval(0.6, 0.7, transform=None))
    model.likelihood.noise_covar.register_constraint("raw_noise", Interval(0.2, 0.3))
    model.likelihood.noise = 0.25
    seen = set()

    def check(*_):
        seen.add(model.family)
        for name, (low, high) in {"length": (0.6, 0.7), "noise": (0.2, 0.3), "mean": (1.0, 2.0)}.items():
            assert low - 1e-6 <= values(model)[name].min() and values(model)[name].max() <= high + 1e-6

    function, given = OPTIMIZERS[optimizer]
    fit(model, given | {"bounds": {CONSTANT: (1.0, 2.0)}, "callback": check}, optimizer=function)
    assert seen == ({"additive", "product"} if model._asked_family == "auto" else {model.family})
    check()


def test_assigned_constraints_hold_and_keep_the_values(model):
    before = snapshot(model)
    model.covar_module.raw_lengthscale_constraint = Interval(0.6, 0.7, transform=None)
    model.likelihood.noise_covar.raw_noise_constraint = Interval(0.2, 0.3, transform=None)
    assert not moved(model, before)
    length, noise, _ = values(fit(model)).values()
    assert (length - 0.65).abs().max() < 0.05 + 1e-6 and (noise - 0.25).abs() < 0.05 + 1e-6


@pytest.mark.parametrize("name", ["model.covar_module.raw_lengthscale", "likelihood.noise_covar.raw_noise"])
def test_bounds_on_a_logarithm_are_refused_by_name(model, name):
    with pytest.raises(ValueError, match=f"{name}.*register_constraint"):
        fit(model, {"bounds": {name: (0.1, 0.2)}})


def test_the_state_of_a_stock_model_is_refused_by_name(model):
    before = snapshot(model)
    with pytest.raises(ValueError, match="raw_lengthscale"):
        model.load_state_dict(SingleTaskGP(X, Y).state_dict(), strict=False)
    assert not moved(model, before)


def with_priors(model):
    model.covar_module.register_prior("lengthscale_prior", NormalPrior(0.4, 0.003), "lengthscale")
    model.likelihood.noise_covar.register_prior("noise_prior", NormalPrior(0.05, 0.002), "noise")
    model.mean_module.register_prior("mean_prior", NormalPrior(0.7, 0.01), "constant")
    return model


def test_priors_hold(model):
    fit(with_priors(model), {})
    for name, expected in {"length": 0.4, "noise": 0.05, "mean": 0.7}.items():
        assert (values(model)[name] / expected - 1).abs().max() < 0.1


@pytest.mark.parametrize("mll_class", [ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood])
def test_the_product_family_has_the_stock_objective(mll_class):
    for prepare in (lambda model: model), with_priors:
        ours, stock = prepare(CutsSingleTaskGP(X, Y, family="product")), prepare(SingleTaskGP(X, Y))
        fit_gpytorch_mll(mll_class(ours.likelihood, ours), optimizer_kwargs=QUICK)
        stock.covar_module.lengthscale, stock.likelihood.noise, stock.mean_module.constant = snapshot(ours).values()
        expected = mll_class(stock.likelihood, stock)(stock(X), stock.train_targets)
        assert ours.fit_result.objective == pytest.approx(expected.item(), rel=1e-6)


def test_a_fit_starts_from_the_values_that_were_set(model):
    model.initialize(**{"covar_module.lengthscale": 0.5, "likelihood.noise": 0.2, "mean_module.constant": 0.3})
    before, starts = snapshot(model), []
    fit(model, {}, optimizer=lambda mll, closure: starts.append(moved(model, before)))
    assert starts == [set()] * (2 if model._asked_family == "auto" else 1)


def test_the_users_closure_is_the_loss(model):
    mll = likelihood_of(model)
    parameters = list(get_parameters(mll, requires_grad=True).values())

    def closure(target):
        loss = (model.mean_module.constant - target).square()
        return loss, torch.autograd.grad(loss, parameters, allow_unused=True)

    before = snapshot(model)
    fit_gpytorch_mll(mll, closure=closure, closure_kwargs={"target": 3.0})
    assert moved(model, before) == {"mean"} and model.mean_module.constant.item() == pytest.approx(3.0, abs=1e-3)


def stop(*_):
    raise StopIteration


@pytest.mark.parametrize(
    ("given", "steps"), [({"options": {"maxiter": 2}}, 2), ({"timeout_sec": 0.0}, 1), ({"callback": stop}, 1)]
)
def test_a_limit_ends_the_fit_quietly_and_is_not_convergence(model, given, steps):
    result = fit(model, given).fit_result
    assert not result.converged and result.steps <= steps


def uphill(mll):
    """A closure whose gradients have the wrong sign, so that no line search succeeds."""
    closure = get_loss_closure_with_grads(mll, get_parameters(mll, requires_grad=True))

    def wrong():
        loss, gradients = closure()
        return loss, [None if gradient is None else -gradient for gradient in gradients]

    return wrong


@pytest.mark.parametrize("family", ["additive", "product"])
def test_a_failed_line_search_is_not_convergence(family):
    mll = likelihood_of(CutsSingleTaskGP(X, Y, family=family))
    options = {"closure": uphill(mll), "optimizer_kwargs": {"options": {"maxls": 3}}}
    with pytest.warns(ConvergenceWarning, match="line search failed"):
        fit_gpytorch_mll(mll, **options)
    assert not mll.model.fit_result.converged
    before = snapshot(mll.model)
    with pytest.raises(ModelFittingError), pytest.warns(OptimizationWarning):
        fit_gpytorch_mll(mll, max_attempts=1, **options)
    assert mll.model.fit_result is None and not moved(mll.model, before)


def test_further_attempts_start_from_the_priors_and_the_best_is_kept(model):
    attempts = {}

    def optimizer(mll, closure):
        start = snapshot(model)["length"]
        outcome = fit_gpytorch_mll_scipy(mll, options={"maxiter": 1})
        attempts.setdefault(model.family, []).append((start, -outcome.fval))
        return outcome

    fit(model, {}, optimizer=optimizer, max_attempts=3, pick_best_of_all_attempts=True)
    starts, objectives = zip(*attempts[model.family], strict=True)
    assert len(torch.stack(starts).unique(dim=0)) == 3
    assert model.fit_result.objective == pytest.approx(max(objectives))


def test_a_fit_that_raises_leaves_the_model_as_it_was():
    model = CutsSingleTaskGP(X, Y)

    def fail(*_):
        if model.family == "product":
            raise NotPSDError("from the callback")

    before = snapshot(model)
    with pytest.raises(NotPSDError, match="from the callback"):
        fit(model, QUICK | {"callback": fail}, caught_exception_types=())
    assert model.family == "additive" and not moved(model, before)

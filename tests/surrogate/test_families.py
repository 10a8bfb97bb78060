"""What fit_gpytorch_mll makes of the two families."""

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Warp
from botorch.models.utils.gpytorch_modules import get_gaussian_likelihood_with_lognormal_prior
from botorch.test_functions import Levy
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from benchmarks import objectives
from gpytorch_cuts import CutsProductKernel, IncompleteGrid, solver_info
from gpytorch_cuts.botorch import CutsSingleTaskGP
from gpytorch_cuts.botorch._scores import scores_of

from .. import dense
from ..twins import assert_same_with_gradients, stock_loss
from .pairs import dense_model, moments, pair

pytestmark = pytest.mark.filterwarnings(
    "error::gpytorch_cuts.FallbackWarning", "error::gpytorch_cuts.ConvergenceWarning"
)
GRID = IncompleteGrid([torch.linspace(0, 1, 5)] * 4, reference=0.5, cut_level=2)
QUICK = {"optimizer_kwargs": {"options": {"maxiter": 3}}}


def peak(x):
    return torch.exp(-3 * (x - 0.4).square().sum(-1, keepdim=True))


def chain(x):
    return torch.sin(3 * x).sum(-1, keepdim=True) + x[..., :1] * x[..., 1:2].square()


def box(count):
    return torch.rand(count, 4, dtype=torch.float64)


def fitted(model, **options):
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options).model


def errors(model, function):
    x = box(200)
    return (model.posterior(x).mean - function(x)).square().mean(0).sqrt() / function(x).std(0)


def test_the_product_family_is_the_stock_model():
    x, test = torch.cat([GRID.points(), box(2)]), box(5)
    ours, stock = fitted(CutsSingleTaskGP(x, peak(x))), fitted(SingleTaskGP(x, peak(x)))
    assert ours.family == "product" and ours.fit_result.converged and solver_info(ours).name == "direct"
    dense.assert_close(ours.covar_module.lengthscale, stock.covar_module.lengthscale, 0.01)
    dense.assert_close(ours.posterior(test).mean, stock.posterior(test).mean, 0.01)
    dense.assert_close(ours.posterior(test).variance, stock.posterior(test).variance, 0.03)


def test_the_variances_do_not_leap_to_an_overconfident_optimum():
    def levy(x):
        return -Levy(dim=4).evaluate_true(6 * x - 2)[:, None]

    nodes = torch.linspace(0, 1, 7, dtype=torch.float64).repeat(4, 1)
    x, test = IncompleteGrid(nodes, nodes[:, 3], cut_level=2).points(), box(500)
    model = fitted(CutsSingleTaskGP(x, levy(x)))
    posterior = model.posterior(test)
    is_covered = (posterior.mean - levy(test)).abs() < 1.96 * posterior.variance.sqrt()
    assert errors(model, levy) < 0.1 and is_covered.double().mean() > 0.8


def test_each_output_gets_its_own_family_and_a_fresh_model_takes_them_over():
    def both(x):
        return torch.cat([peak(x), chain(x)], -1)

    x, test = GRID.points(), box(5)
    model = fitted(CutsSingleTaskGP(x, both(x)))
    assert model.family == ["product", "additive"] and model.fit_result.converged
    assert (errors(model, both) < torch.tensor([0.1, 0.01])).all()
    for state, strict in (model.state_dict(), True), (dict(model.named_parameters()), False):
        fresh = CutsSingleTaskGP(x, both(x))
        fresh.load_state_dict(state, strict=strict)
        dense.assert_close(moments(fresh.posterior(test)), moments(model.posterior(test)))


def test_pairs_are_additive_and_the_remainder_takes_up_what_the_grid_never_saw():

    def deceptive(x):
        return chain(x) + 300 * (x - 0.5).prod(-1, keepdim=True)

    def pairs_only(x):
        return sum(torch.cos(3 * x[..., [i]] - 2 * x[..., [j]] + i) for i in range(4) for j in range(i))

    x = GRID.points()
    assert fitted(CutsSingleTaskGP(x, pairs_only(x))).family == "additive"
    x = torch.cat([x, box(8)])
    model = fitted(CutsSingleTaskGP(x, pairs_only(x)))
    assert model.family == "additive" and errors(model, pairs_only) < 0.02
    # The remainder takes up what the grid never saw, and leaves the cuts alone.
    model = fitted(CutsSingleTaskGP(x, deceptive(x), family="additive"))
    on_cuts = torch.where(torch.arange(4) < 2, box(50), 0.5)
    dense.assert_close(model.posterior(on_cuts).mean, chain(on_cuts), 0.03)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_few_off_grid_points_size_the_remainder_beside_a_large_grid(dtype):
    def wells(x):
        return (1 - torch.exp((0.4 - x) @ x.new_tensor([[1.5], [1.0], [-1.0], [0.5]]))).square()

    grid = IncompleteGrid([torch.linspace(0, 1, 7, dtype=dtype)] * 4, reference=0.5, cut_level=3)
    x = torch.cat([grid.points(), box(4)])
    model = fitted(CutsSingleTaskGP(x, wells(x), torch.full_like(x[:, :1], 1e-4), family="additive"))
    total = stock_loss(model) - (model.covar_module.raw_remainder / 3).square().sum() / 2
    assert torch.autograd.grad(total, model.covar_module.raw_remainder)[0].norm() < 0.3
    assert model.covar_module.raw_remainder.any()


def test_a_loop_keeps_a_product_that_holds_and_drops_one_that_does_not():
    x = torch.cat([GRID.points(), box(12)])
    state = dict(fitted(CutsSingleTaskGP(x, peak(x))).named_parameters())
    for function, family in (peak, "product"), (chain, "additive"):
        model = CutsSingleTaskGP(x, function(x))
        model.load_state_dict(state, strict=False)
        assert fitted(model).family == family
        kernel = model.covar_module
        additive = kernel.raw_idle_lengthscale if family == "product" else kernel.raw_lengthscale
        is_untouched = torch.equal(additive, state["covar_module.raw_idle_lengthscale"])
        assert is_untouched == (family == "product")


def test_strong_pairs_that_form_no_triangle_are_additive():
    def ring(x):
        return (2 * x - 1 + (2 * x - 1).roll(1, -1)).pow(4).sum(-1, keepdim=True)

    model = fitted(CutsSingleTaskGP(GRID.points(), ring(GRID.points())))
    assert model.family == "additive" and errors(model, ring) < 0.05


def test_left_out_errors_equal_refitting():
    model, stock = pair("mixed")
    with torch.no_grad():
        prior = stock.likelihood(stock.forward(stock.train_inputs[0]))
    expected = []
    for covariance, residuals in zip(prior.covariance_matrix, stock.train_targets - prior.mean, strict=True):
        misses = []
        for row in range(len(residuals) - 3, len(residuals)):
            rest = torch.arange(len(residuals)) != row
            weights = torch.linalg.solve(covariance[rest][:, rest], residuals[rest])
            misses.append(residuals[row] - covariance[row, rest] @ weights)
        expected.append(torch.stack(misses).abs())
    actual = torch.tensor([score.extra for score in scores_of(model.train())], dtype=torch.float64)
    dense.assert_close(actual, torch.stack(expected).square().mean(1).sqrt(), 1e-7)


@pytest.mark.parametrize("known_noise", [False, True])
def test_the_likelihood_of_the_product_family(known_noise):
    model = pair("product", outputs=2, known_noise=known_noise)[0].train()
    x = model.transform_inputs(model.train_inputs[0])
    scaled = x / model.covar_module.lengthscale
    kernel = (scaled[..., None, :] - scaled[..., None, :, :]).square().sum(-1).mul(-0.5).exp()
    noise = model.likelihood.noise.expand_as(model.train_targets).diag_embed()
    expected = torch.distributions.MultivariateNormal(model.mean_module(x), kernel + noise).log_prob(
        model.train_targets
    )
    assert_same_with_gradients(stock_loss(model), expected, model.parameters(), 1e-7)


def test_the_likelihood_of_mixed_families_is_that_of_each():
    model = pair("mixed")[0]
    parts = []
    for family in False, True:
        model.covar_module.is_product = family
        parts.append(stock_loss(model)[int(family)])
    model.covar_module.is_product = torch.tensor([False, True])
    assert_same_with_gradients(stock_loss(model), torch.stack(parts), model.parameters(), 1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: {"train_Yvar": torch.full((len(x), 1), 1e-6, dtype=torch.float64)},
        lambda x: {"likelihood": get_gaussian_likelihood_with_lognormal_prior(), "mean_module": LinearMean(4)},
        lambda x: {"input_transform": Warp(4, [0], bounds=torch.tensor([[-0.1], [1.1]]).repeat(1, 4))},
    ],
    ids=["known noise", "own likelihood and mean", "warp"],
)
@pytest.mark.filterwarnings("error:This kernel is defined by a grid")
def test_other_modules_are_fitted_with_either_family(make):
    x = GRID.points()
    model = fitted(CutsSingleTaskGP(x, peak(x), **make(x)), optimizer_kwargs={"options": {"maxiter": 10}})
    assert model.family == "product" and errors(model, peak) < 0.3


def test_fitting_a_model_list_with_options():
    x, test = torch.cat([GRID.points(), box(2)]), box(3)
    models = [CutsSingleTaskGP(x, function(x)) for function in (peak, chain)]
    both = ModelListGP(*models)
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both), **QUICK)
    expected = [dense_model(m, x, f(x)).posterior(test).variance for m, f in zip(models, (peak, chain), strict=True)]
    dense.assert_close(both.posterior(test).variance, torch.cat(expected, -1), 1e-6)


def test_what_the_user_fixes_stays_fixed():
    x = GRID.points()
    model = CutsSingleTaskGP(x, peak(x))
    model.covar_module.lengthscale = 0.7
    model.covar_module.raw_lengthscale.requires_grad_(False)
    assert fitted(model, **QUICK).family == "additive"
    dense.assert_close(model.covar_module.lengthscale, torch.full((1, 4), 0.7), 1e-6)
    model = fitted(CutsSingleTaskGP(x, peak(x), max_order=2), **QUICK)
    assert model.family == "additive" and model.covar_module.order_variances.shape == (3,)
    model = CutsSingleTaskGP(x, peak(x), family="product")
    model.covar_module.lengthscale = 0.05
    dense.assert_close(model.covar_module.lengthscale, torch.full((1, 4), 0.05), 1e-6)
    assert fitted(CutsSingleTaskGP(x, peak(x), covar_module=CutsProductKernel(GRID)), **QUICK).family is None
    with pytest.raises(ValueError, match="family must be"):
        CutsSingleTaskGP(x, peak(x), family="rbf")


def test_a_sparse_grid_in_other_units():
    bounds = torch.tensor([[100.0] * 4, [300.0] * 4])
    x = IncompleteGrid.sparse(bounds, 2).points()
    model = fitted(CutsSingleTaskGP(x, peak((x - 100) / 200)))
    unit = fitted(SingleTaskGP((x - 100) / 200, peak((x - 100) / 200)))
    assert model.family == "product"
    dense.assert_close(model.covar_module.lengthscale, 200 * unit.covar_module.lengthscale, 0.02)


@pytest.mark.parametrize("frequency", [2.5, 3.2])
def test_a_chain_of_pairs_is_additive_though_the_product_guesses_the_pairs_better(frequency):
    def pairs(x):
        return (frequency * x[:, 1:] * x[:, :-1]).sin().sum(1, keepdim=True)

    x = IncompleteGrid([torch.linspace(0, 1, 7).double()] * 4, reference=0.5, cut_level=2).points()
    model = fitted(CutsSingleTaskGP(x, pairs(x)))
    assert model.family == "additive" and errors(model, pairs) < 0.01


@pytest.mark.parametrize("name", ["Hartmann", "Griewank"])
def test_a_product_that_is_as_likely_needs_only_a_slight_lead(name):
    objective = next(one for one in objectives.DEVELOPMENT if one.name == name)
    x = objective.grid().points()
    assert fitted(CutsSingleTaskGP(x, objective(x))).family == "product"

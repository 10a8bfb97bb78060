"""The ExactGP patterns of GPyTorch's tutorials, above the size up to which the library is exact by itself."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel, LCMKernel, MultitaskKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP

from gpytorch_cuts import (
    CutsAdditiveKernel,
    CutsExactGP,
    CutsMarginalLogLikelihood,
    CutsProductKernel,
    FallbackWarning,
    solver_info,
)

from .. import dense
from ..cases import GRIDS
from ..twins import MEDIUM, TextbookGP, assert_same_with_gradients, mixed_points, randomise

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")

X = MEDIUM.points()
Y = dense.surface(X)
#: With three tasks, 369 points are above the Cholesky size too.
SMALL = GRIDS["level 3"]


def build(base, inputs, y, likelihood, prior, **modules):
    """A model whose `forward` is prior(model, *inputs)."""

    class Model(base):
        forward = prior

    model = Model(inputs, y, likelihood)
    for name, module in modules.items():
        setattr(model, name, module)
    return randomise(model.double(), noise=1e-2)


def rbf(kernel, a, b):
    """What a `CutsProductKernel` stands for."""
    return torch.exp(-0.5 * ((a[:, None] - b) / kernel.lengthscale[..., None, :, :]).square().sum(-1))


def loss(model, mll=ExactMarginalLogLikelihood):
    value = mll(model.likelihood, model)(model.train()(*model.train_inputs), model.train_targets)
    return value * model.train_targets.numel()


def dense_posterior(function, noise, x, residual, test):
    solved = torch.linalg.solve(function(x, x) + noise, function(x, test))
    return solved.T @ residual, function(test, test) - function(test, x) @ solved


def assert_posterior(output, expected, tolerance=1e-8):
    dense.assert_close(output.loc, expected[0], tolerance)
    dense.assert_close(output.variance.flatten(), expected[1].diagonal(), tolerance)
    dense.assert_close(output.covariance_matrix, expected[1], tolerance)


def scaled_model(base, wrap):
    def prior(self, x):
        return MultivariateNormal(x.new_zeros(len(x)), self.outer(x) * self.factor.exp() / 2)

    kernel = CutsProductKernel(ard_num_dims=5)
    model = build(
        base, X, Y, GaussianLikelihood(), prior, outer=wrap(kernel), factor=torch.nn.Parameter(torch.ones(()))
    )
    return model, lambda a, b: rbf(kernel, a, b) * model.factor.exp() / 2 * getattr(model.outer, "outputscale", 1)


@pytest.mark.parametrize(("base", "wrap"), [(ExactGP, lambda kernel: kernel), (CutsExactGP, ScaleKernel)])
def test_a_constant_factor_in_forward(base, wrap):
    (model, function), test = scaled_model(base, wrap), mixed_points(MEDIUM, 2)
    noise = model.likelihood.noise * dense.eye(len(X))
    with gpytorch.settings.lazily_evaluate_kernels(base is not ExactGP):
        assert_posterior(model.eval()(test), dense_posterior(function, noise, X, Y, test))
    with gpytorch.settings.prior_mode():
        dense.assert_close(model(test).variance, function(test, test).diagonal())
    assert_same_with_gradients(loss(model), dense.log_likelihood(function(X, X) + noise, Y), model.parameters(), 1e-8)
    assert solver_info(model).name == "direct"


def test_a_factor_on_a_scale_kernel_in_the_stock_model_says_what_to_do():
    (model, function), test = scaled_model(ExactGP, ScaleKernel), mixed_points(MEDIUM, 2)
    with pytest.warns(FallbackWarning, match="CutsExactGP"), gpytorch.settings.eval_cg_tolerance(1e-5):
        mean = model.eval()(test).mean
    dense.assert_close(mean, dense_posterior(function, 1e-2 * dense.eye(len(X)), X, Y, test)[0], 1e-3)
    info = solver_info(model)
    assert info.name == "gpytorch" and "CutsExactGP" in info.detail


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("form", ["ours first", "scaled and second"])
def test_hadamard_tasks_are_dense_and_right(form):
    def prior(self, x, i):
        covariance = self.outer(x).mul(self.tasks(i)) if form == "ours first" else self.tasks(i).mul(self.outer(x))
        return MultivariateNormal(x.new_zeros(len(x)), covariance)

    kernel, task, test = CutsProductKernel(MEDIUM), (torch.arange(len(X)) % 2)[:, None], mixed_points(MEDIUM, 1)
    outer = kernel if form == "ours first" else ScaleKernel(kernel)
    model = build(ExactGP, (X, task), Y, GaussianLikelihood(), prior, outer=outer, tasks=IndexKernel(2)).eval()
    between = model.tasks._eval_covar_matrix() * getattr(outer, "outputscale", 1)
    weights = torch.linalg.solve(rbf(kernel, X, X) * between[task, task.T] + 1e-2 * dense.eye(len(X)), Y)
    with pytest.warns(FallbackWarning, match="product with another kernel"), torch.no_grad():
        with gpytorch.settings.eval_cg_tolerance(1e-5), gpytorch.settings.skip_posterior_variances():
            mean = model(test, task[:1].expand(len(test), 1)).mean
        assert solver_info(model).name == "dense"
    dense.assert_close(mean, (rbf(kernel, test, X) * between[0, task.T]) @ weights, 1e-3)


def task_model(base, form, x, **noise):
    """The model, its covariance function and its noise, all interleaved."""
    is_shared = form != "independent"
    kernel = CutsProductKernel(ard_num_dims=4, batch_shape=() if is_shared else [3])
    outer = MultitaskKernel(kernel, 3) if is_shared else ScaleKernel(kernel, batch_shape=torch.Size([3]))

    def prior(self, x):
        mean = self.offsets.expand(*x.shape[:-1], 3)
        if is_shared:
            return MultitaskMultivariateNormal(mean, self.outer(x))
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(mean.mT, self.outer(x)))

    y = torch.stack([dense.surface(x), dense.surface(-x), x[:, 0]], 1)
    offsets = torch.nn.Parameter(torch.zeros(3))
    model = build(base, x, y, MultitaskGaussianLikelihood(3, **noise), prior, outer=outer, offsets=offsets)
    if form == "equal tasks":
        for parameter in (*outer.task_covar_module.parameters(), *model.likelihood.parameters()):
            parameter.data.fill_(0.2)

    def function(a, b):
        if is_shared:
            return torch.kron(rbf(kernel, a, b), outer.task_covar_module._eval_covar_matrix())
        blocks = rbf(kernel, a, b) * outer.outputscale[:, None, None]
        return torch.einsum("tij,ts->itjs", blocks, dense.eye(3)).reshape(3 * len(a), -1)

    def noise_of(count):
        return torch.kron(dense.eye(count), model.likelihood._shaped_noise_covar(torch.Size([1, 3])).to_dense())

    return model, function, noise_of


@pytest.mark.parametrize(
    ("form", "noise"),
    [("shared", {"rank": 2}), ("shared", {"has_task_noise": False}), ("equal tasks", {}), ("independent", {})],
)
def test_several_tasks_take_one_exact_solve_each(form, noise):
    x, test = torch.cat([SMALL.points()[3:], mixed_points(SMALL, 1)[:2]]), mixed_points(SMALL, 2)
    model, function, noise_of = task_model(CutsExactGP, form, x, **noise)
    residual = (model.train_targets - model.offsets).flatten()
    expected = dense.log_likelihood(function(x, x) + noise_of(len(x)), residual)
    assert_same_with_gradients(loss(model), expected, model.parameters(), 1e-8)
    mean, covariance = dense_posterior(function, noise_of(len(x)), x, residual, test)
    mean = mean + model.offsets.repeat(len(test))
    assert_posterior(model.eval()(test), (mean, covariance))
    assert model.likelihood(model(test)).rsample().shape == (len(test), 3)
    assert solver_info(model).name == "direct"
    with gpytorch.settings.detach_test_caches(False):
        output = model(test)
    assert_same_with_gradients(
        output.loc + output.variance.flatten(), mean + covariance.diag(), model.parameters(), 1e-7
    )


def test_fantasies_of_several_tasks():
    x, new, test = SMALL.points(), mixed_points(SMALL, 1)[:2], mixed_points(SMALL, 2)
    model, function, noise_of = task_model(CutsExactGP, "shared", x)
    model.eval()(test)
    fantasy = model.get_fantasy_model(new, new[:, :3])
    residual = (fantasy.train_targets - model.offsets).flatten()
    mean, covariance = dense_posterior(function, noise_of(len(x) + 2), torch.cat([x, new]), residual, test)
    assert_posterior(fantasy(test), (mean + model.offsets.repeat(len(test)), covariance))


@pytest.mark.parametrize("form", ["shared", "independent"])
def test_several_tasks_in_the_stock_model_say_what_to_do(form):
    x = torch.cat([SMALL.points()] * 3)[:810] if form == "shared" else SMALL.points()
    model, function, noise_of = task_model(ExactGP, form, x)
    with pytest.warns(FallbackWarning, match="CutsExactGP"), torch.no_grad():
        loss(model)
    info = solver_info(model)
    assert info.name == ("dense" if form == "shared" else "gpytorch") and "CutsExactGP" in info.detail
    if form == "shared":
        return
    residual, test = (model.train_targets - model.offsets).flatten(), mixed_points(SMALL, 1)
    expected = dense.log_likelihood(function(x, x) + noise_of(len(x)), residual)
    dense.assert_close(loss(model, CutsMarginalLogLikelihood), expected)
    with pytest.warns(FallbackWarning, match="CutsExactGP"), gpytorch.settings.eval_cg_tolerance(1e-5):
        mean = model.eval()(test).mean - model.offsets
    dense.assert_close(mean.flatten(), dense_posterior(function, noise_of(len(x)), x, residual, test)[0], 1e-3)


def test_a_sum_of_multitask_kernels_says_that_it_iterates():
    def prior(self, x):
        return MultitaskMultivariateNormal(x.new_zeros(len(x), 3), self.outer(x))

    x, outer = SMALL.points(), LCMKernel([CutsProductKernel(SMALL), CutsAdditiveKernel(SMALL)], 3)
    model = build(CutsExactGP, x, x[:, :3].sin(), MultitaskGaussianLikelihood(3), prior, outer=outer)
    with pytest.warns(FallbackWarning, match="cg_tolerance"):
        loss(model)
    assert solver_info(model).name == "gpytorch"


@pytest.mark.parametrize("case", ["product", "scattered", "leave one out", "no fast computations"])
def test_a_dense_fall_back_is_never_silent(case):
    kernel = RBFKernel() * CutsAdditiveKernel(MEDIUM, 1) if case == "product" else ScaleKernel(CutsProductKernel())
    model = TextbookGP(torch.randn_like(X) if case == "scattered" else X, Y, kernel)
    mll = gpytorch.mlls.LeaveOneOutPseudoLikelihood if case == "leave one out" else ExactMarginalLogLikelihood
    fast = gpytorch.settings.fast_computations(log_prob=case != "no fast computations")
    with pytest.warns(FallbackWarning, match="dense"), fast, torch.no_grad():
        loss(model, mll)


def test_the_base_class_is_exact_with_fast_computations_off():
    model, function = scaled_model(CutsExactGP, ScaleKernel)
    with gpytorch.settings.fast_computations(False, False, False):
        dense.assert_close(loss(model), dense.log_likelihood(function(X, X) + 1e-2 * dense.eye(len(X)), Y))


def test_prior_samples_have_the_prior_covariance():
    kernel = CutsProductKernel(MEDIUM).double()
    kernel.lengthscale = 0.3
    root = MultivariateNormal(0 * Y, kernel(X)).rsample(base_samples=dense.eye(len(X)))
    dense.assert_close(root.T @ root, rbf(kernel, X, X), 1e-6)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_repeated_fantasies(batch):
    kernel, test = CutsProductKernel(MEDIUM), mixed_points(MEDIUM, 2)
    model = randomise(TextbookGP(X, Y, kernel, mean=gpytorch.means.ZeroMean()), noise=1e-2).eval()
    model(test)
    for _ in range(4):
        model = model.get_fantasy_model(torch.rand(*batch, 2, 5).double(), torch.randn(*batch, 2).double())
    last = (-1,) * len(batch)
    x, y = model.train_inputs[0][last], model.train_targets[last]
    mean, covariance = dense_posterior(
        lambda a, b: rbf(kernel, a, b), model.likelihood.noise * dense.eye(len(x)), x, y, test
    )
    dense.assert_close(model(test).mean[last], mean)
    dense.assert_close(model(test).covariance_matrix[last], covariance)
    assert solver_info(model).name == "direct"


def test_classification_with_dirichlet_targets():
    labels = (Y.median() < Y).long()
    likelihood = gpytorch.likelihoods.DirichletClassificationLikelihood(
        labels, learn_additional_noise=True, dtype=torch.float64
    )
    kernel, test = CutsProductKernel(MEDIUM, batch_shape=[2]), mixed_points(MEDIUM, 2)
    model = randomise(TextbookGP(X, likelihood.transformed_targets, kernel, likelihood, gpytorch.means.ZeroMean()))
    noise, y = likelihood.noise[1].diag(), model.train_targets[1]
    mean, covariance = dense_posterior(lambda a, b: rbf(kernel, a, b)[1], noise, X, y, test)
    output = model.eval()(test)
    dense.assert_close(output.mean[1], mean)
    dense.assert_close(output.variance[1], covariance.diag())


def test_a_list_of_independent_models():
    models = [randomise(TextbookGP(X, y, CutsProductKernel(MEDIUM))) for y in (Y, -Y)]
    joint = gpytorch.models.IndependentModelList(*models)
    mll = gpytorch.mlls.SumMarginalLogLikelihood(joint.likelihood, joint)
    expected = sum(
        dense.log_likelihood(
            rbf(one.covar_module, X, X) + one.likelihood.noise * dense.eye(len(X)),
            one.train_targets - one.mean_module(X),
        )
        for one in models
    )
    dense.assert_close(mll(joint(*joint.train_inputs), joint.train_targets) * 2 * len(X), expected)


@pytest.mark.parametrize("what", ["second derivative", "after a prediction without gradients"])
def test_derivatives_that_cannot_be_given_raise(what):
    x = SMALL.points()
    model = TextbookGP(x, dense.surface(x), CutsProductKernel(SMALL))
    if what == "second derivative":
        slope = torch.autograd.grad(loss(model), model.covar_module.raw_lengthscale, create_graph=True)[0]
        with pytest.raises((RuntimeError, NotImplementedError), match="(?i)second"):
            torch.autograd.grad(slope.sum(), model.covar_module.raw_lengthscale)
        return
    with torch.no_grad():
        model.eval()(x[:3] + 0.1)
    with pytest.raises(RuntimeError, match="first predicted without"), gpytorch.settings.detach_test_caches(False):
        model(x[:3] + 0.1)


def test_gradients_of_predictions_with_respect_to_the_training_data():
    x, y, test = (
        SMALL.points().requires_grad_(),
        dense.surface(SMALL.points()).requires_grad_(),
        SMALL.points()[:3] + 0.1,
    )
    kernel = CutsProductKernel(SMALL)
    model = randomise(TextbookGP(x, y, kernel, mean=gpytorch.means.ZeroMean()), noise=1e-2).eval()
    with gpytorch.settings.detach_test_caches(False), warnings.catch_warnings(action="ignore"):
        mean = model(test).mean
    noise = model.likelihood.noise * dense.eye(len(x))
    expected = dense_posterior(lambda a, b: rbf(kernel, a, b), noise, x, y, test)[0]
    assert_same_with_gradients(mean, expected, [x, y], 1e-7)


@pytest.mark.parametrize("kernel_class", [CutsAdditiveKernel, CutsProductKernel])
def test_samples_of_the_hyperparameters_loaded_from_pyro(kernel_class):
    x, test = SMALL.points(), mixed_points(SMALL, 1)
    samples = 0.5 + torch.rand(2, 1, 4, dtype=torch.float64)

    def model():
        kernel = kernel_class(SMALL, lengthscale_prior=gpytorch.priors.GammaPrior(3.0, 6.0))
        return TextbookGP(x, dense.surface(x), kernel, mean=gpytorch.means.ZeroMean()).eval()

    batch, single = model(), model()
    batch.pyro_load_from_samples({"covar_module.lengthscale_prior": samples})
    single.covar_module.lengthscale = samples[1]
    output, expected = batch(test.expand(2, -1, -1)), single(test)
    dense.assert_close(output.mean[1], expected.mean)
    dense.assert_close(output.variance[1], expected.variance)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_tracing_is_refused():
    x = SMALL.points()
    model = TextbookGP(x, dense.surface(x), CutsProductKernel(SMALL)).requires_grad_(False).eval()
    model(x[:2])
    with pytest.raises(NotImplementedError, match="state_dict"):
        torch.jit.trace(lambda test: model(test).mean, x[:2])


def test_inducing_points_and_interpolation():
    x = SMALL.points()
    losses = []
    for kernel in CutsProductKernel(), RBFKernel():
        likelihood = GaussianLikelihood()
        sparse = gpytorch.kernels.InducingPointKernel(kernel, x[::9].clone(), likelihood)
        model = TextbookGP(x, dense.surface(x), sparse, likelihood)
        losses.append(torch.cat([loss(model)[None], model.eval()(x[:3] + 0.1).variance]))
    dense.assert_close(*losses, 1e-7)
    with pytest.raises(ValueError, match="last_dim_is_batch"), warnings.catch_warnings(action="ignore"):
        gpytorch.kernels.GridInterpolationKernel(CutsProductKernel(), 5, num_dims=4).double()(x).to_dense()


def test_a_jitter_in_forward_belongs_to_every_point():
    def prior(self, x):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.outer(x).add_jitter(0.1))

    x, test, new = SMALL.points(), mixed_points(SMALL, 1), torch.rand(2, 1, 4, dtype=torch.float64)
    model = build(CutsExactGP, x, dense.surface(x), GaussianLikelihood(), prior, outer=CutsProductKernel()).eval()
    assert model(test[:0]).variance.shape == (0,)
    fantasy = model.get_fantasy_model(new, new[..., 0])
    x, y = fantasy.train_inputs[0][1], fantasy.train_targets[1]
    noise = (0.1 + model.likelihood.noise) * dense.eye(len(x))
    mean, covariance = dense_posterior(lambda a, b: rbf(model.outer, a, b), noise, x, y, test)
    dense.assert_close(fantasy(test).mean[1], mean, 1e-7)
    dense.assert_close(fantasy(test).variance[1], covariance.diag() + 0.1, 1e-7)

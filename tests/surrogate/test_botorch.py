"""The BoTorch model, and the kernel in a stock one, under the settings that importing botorch leaves behind."""

import copy
import warnings

import gpytorch
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_cuts import (
    CutsAdditiveKernel,
    CutsMarginalLogLikelihood,
    FallbackWarning,
    IncompleteGrid,
    NotAGridError,
    solver_info,
)
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .. import dense
from ..cases import FIVE, GRIDS
from ..twins import LARGE, twin

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")
GRID = GRIDS["level 2"]
QUICK = {"optimizer_kwargs": {"options": {"maxiter": 3}}}


@pytest.fixture(autouse=True)
def botorch_settings(library_defaults):
    with (
        gpytorch.settings.fast_computations(False, False, False),
        gpytorch.settings.max_cholesky_size(4096),
        gpytorch.settings.max_eager_kernel_size(4096),
    ):
        yield


def objective(x):
    return 5 - (x - 0.25).square().sum(-1, keepdim=True) + 0.2 * x[..., :1] * x[..., 1:2]


@pytest.fixture(scope="module")
def large():
    x = torch.cat([LARGE.points(), torch.rand(3, 26, dtype=torch.float64, generator=torch.Generator().manual_seed(0))])
    model = CutsSingleTaskGP(x, objective(x), input_transform=Normalize(26))
    with gpytorch.settings.fast_computations(False, False, False), warnings.catch_warnings():
        warnings.simplefilter("error", FallbackWarning)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def small(outputs=1, known_noise=False):
    x = torch.cat([GRID.points(), torch.rand(3, 5, dtype=torch.float64)])
    y = torch.cat([objective(x), dense.surface(x)[:, None]], 1)[:, :outputs]
    noise = 1e-3 + 0.01 * torch.rand_like(y) if known_noise else None
    return CutsSingleTaskGP(x, y, noise, input_transform=Normalize(5)).eval(), x, y, noise


def test_a_steep_mode_keeps_a_length_scale_that_interpolates():
    def steep(x):
        return -(1 - torch.exp((0.4 - x) @ x.new_tensor([[4.0], [1.0], [-1.0], [0.5]]) / 1.5)).square()

    x = IncompleteGrid([torch.arange(7).double() / 6] * 4, reference=0.5, cut_level=3).points()
    model = CutsSingleTaskGP(x, steep(x))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    between = torch.full((6, 4), 0.5, dtype=torch.float64)
    between[:, 0] = (torch.arange(6) + 0.5) / 6
    assert model.covar_module.lengthscale.min() > 2 / 6
    assert (model.posterior(between).mean - steep(between)).abs().max() < 0.05 * steep(x).std()


def dense_posterior(model, x, y, test, output=0, noise=None):
    index = output if model.num_outputs > 1 else ()
    shift, scale = model.outcome_transform.means[0, output], model.outcome_transform.stdvs[0, output]
    shift = shift + scale * model.mean_module.constant[index]
    x, test, points = (model.input_transform(rows) for rows in (x, test, GRID.points()))
    noise = model.likelihood.noise[index] * scale**2 if noise is None else noise[:, output]
    function = twin(model.covar_module, points, GRID.cuts, index, scale**2)
    mean, covariance = dense.posterior(function, x, y[:, output] - shift, noise, test)
    return mean + shift, covariance


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("known_noise", [False, True])
def test_posterior_after_fitting(outputs, known_noise):
    model, x, y, noise = small(outputs, known_noise)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **QUICK)
    test = torch.rand(3, 4, 5, dtype=torch.float64)
    result, (mean, covariance) = model.posterior(test), dense_posterior(model, x, y, test[2], outputs - 1, noise)
    dense.assert_close(result.mean[2, :, -1], mean)
    dense.assert_close(result.variance[2, :, -1], covariance.diag(), 1e-6)
    added = model.posterior(test, observation_noise=True).variance - result.variance
    expected = model.likelihood.noise.mean(-1) * model.outcome_transform.stdvs[0] ** 2
    dense.assert_close(added, expected.expand_as(added), 1e-6)
    weights = torch.tensor([2.0, -1.0], dtype=torch.float64)[:outputs]
    scalar = model.posterior(test, posterior_transform=ScalarizedPosteriorTransform(weights))
    dense.assert_close(scalar.mean[..., 0], result.mean @ weights)


def test_default_fit_converges_on_the_structured_path(large):
    assert large.fit_result.converged and solver_info(large).name == "direct"
    test = torch.rand(20, 26, dtype=torch.float64)
    dense.assert_close(large.posterior(test).mean, objective(test), 0.02)


@pytest.mark.parametrize("name", ["LogEI", "qLogEI", "qUCB", "qLogNEI"])
def test_optimising_acquisitions_never_copies_the_training_inputs(large, name):
    best = objective(LARGE.points()).max()
    functions = {
        "LogEI": lambda: acquisition.LogExpectedImprovement(large, best),
        "qLogEI": lambda: acquisition.qLogExpectedImprovement(large, best),
        "qUCB": lambda: acquisition.qUpperConfidenceBound(large, 0.1),
        "qLogNEI": lambda: acquisition.qLogNoisyExpectedImprovement(large, LARGE.points()[-10:]),
    }
    bounds, q = torch.tensor([[-1.0] * 26, [1.0] * 26], dtype=torch.float64), 1 if name == "LogEI" else 2
    with NoCopies():
        found, _ = optimize_acqf(
            functions[name](), bounds, q, 2, 16, {"maxiter": 25}, retry_on_optimization_warning=False
        )
    assert objective(found).max() > best


class NoCopies(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.dim() > 2 and result.shape[-1] == 26:
            assert result.shape[-2] < len(LARGE) or result.untyped_storage().nbytes() < 2 * 8 * 26 * len(LARGE)
        return result


def test_thompson_sampling(large):
    candidates = torch.rand(300, 26, dtype=torch.float64)
    chosen = MaxPosteriorSampling(large, replacement=False)(candidates, num_samples=2)
    assert objective(chosen).min() > objective(candidates).quantile(0.9)


def test_whole_training_set_as_baseline_names_the_fix():
    x = IncompleteGrid([FIVE] * 14).points()
    with pytest.raises(MemoryError, match="X_baseline"):
        acquisition.qLogNoisyExpectedImprovement(CutsSingleTaskGP(x, objective(x)), x)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("outputs", [1, 2])
def test_conditioning_twice(batch, outputs):
    original, x, y, _ = small(outputs)
    model, last, test = original, (-1,) * len(batch), torch.rand(4, 5, dtype=torch.float64)
    before = original.posterior(test).mean
    for _ in range(2):
        new_x, new_y = (
            torch.rand(*batch, 2, 5, dtype=torch.float64),
            torch.rand(*batch, 2, outputs, dtype=torch.float64),
        )
        model, x, y = (
            model.condition_on_observations(new_x, new_y),
            torch.cat([x, new_x[last]]),
            torch.cat([y, new_y[last]]),
        )
    mean, covariance = dense_posterior(original, x, y, test, outputs - 1)
    dense.assert_close(model.posterior(test).mean[last][:, -1], mean)
    dense.assert_close(model.posterior(test).variance[last][:, -1], covariance.diag(), 1e-6)
    dense.assert_close(original.posterior(test).mean, before, 0)
    assert model.batch_shape == batch
    if batch:
        for misuse in (model.train, lambda: copy.deepcopy(model).posterior(test)):
            with pytest.raises(RuntimeError, match="fantasy"):
                misuse()


@pytest.mark.parametrize("known_noise", [False, True])
def test_fantasies_and_their_gradients_match_a_dense_model(known_noise):
    model, x, y, noise = small(known_noise=known_noise)

    class DenseKernel(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, diag=False, **params):
            values = model.covar_module.function().dense(x1, x2)
            return values.diagonal(dim1=-1, dim2=-2) if diag else values

    likelihood = None if known_noise else copy.deepcopy(model.likelihood)
    stock = SingleTaskGP(x, y, noise, likelihood, DenseKernel(), input_transform=Normalize(5))
    points, results = torch.rand(2, 1 + 4, 5, dtype=torch.float64, requires_grad=True), []
    for one in (model, stock):
        sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
        value = acquisition.qKnowledgeGradient(one, 4, sampler)(points)
        results.append(torch.cat([value, torch.autograd.grad(value.sum(), points)[0].flatten()]))
    dense.assert_close(*results, 1e-6)


def test_fantasies_never_copy_the_training_inputs(large):
    x = torch.rand(5, 2, 26, dtype=torch.float64)
    with NoCopies():
        fantasy = large.fantasize(x, SobolQMCNormalSampler(torch.Size([3])))
        assert (fantasy.posterior(x).variance < large.posterior(x).variance).all()


def test_model_list():
    models = [small()[0], small(known_noise=True)[0]]
    both, test = ModelListGP(*models), torch.rand(3, 2, 5, dtype=torch.float64)
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both), **QUICK)
    dense.assert_close(
        both.posterior(test).variance, torch.cat([model.posterior(test).variance for model in models], -1)
    )
    assert both.posterior(test).rsample(torch.Size([7])).shape == (7, 3, 2, 2)


def test_missing_targets_and_state_dict():
    model, x, y, _ = small()
    y[[0, 17, 90]] = torch.nan
    model, observed, test = CutsSingleTaskGP(x, y, input_transform=Normalize(5)), ~y[:, 0].isnan(), x[:20] + 0.0
    mean = model.posterior(test).mean[:, 0]
    dense.assert_close(mean, dense_posterior(model, x[observed], y[observed], test)[0])
    fresh = CutsSingleTaskGP(x, y, input_transform=Normalize(5))
    fresh.load_state_dict(model.state_dict())
    dense.assert_close(fresh.posterior(test).mean[:, 0], mean)


def test_scattered_data_is_refused():
    with pytest.raises(NotAGridError):
        CutsSingleTaskGP(torch.rand(500, 5, dtype=torch.float64), torch.rand(500, 1, dtype=torch.float64))


def test_kernel_in_a_stock_model():
    x = IncompleteGrid([FIVE] * 14).points()
    kernel = CutsAdditiveKernel(max_order=3, ard_num_dims=14)
    model = SingleTaskGP(x, objective(x), covar_module=kernel, input_transform=Normalize(14))
    with pytest.raises(MemoryError, match="CutsMarginalLogLikelihood"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with gpytorch.settings.fast_computations(log_prob=True):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **QUICK)
    fit_gpytorch_mll(CutsMarginalLogLikelihood(model.likelihood, model), **QUICK)
    test = x[torch.randint(len(x), (6,))].view(3, 2, 14) * 0.9
    dense.assert_close(model.posterior(test).mean, objective(test), 0.05)

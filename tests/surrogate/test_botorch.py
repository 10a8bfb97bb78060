"""The BoTorch model, and the kernel in a stock one, under the settings that importing botorch leaves behind."""

import warnings

import gpytorch
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.utils import prune_inferior_points
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_cuts import (
    CutsAdditiveKernel,
    CutsMarginalLogLikelihood,
    CutsProductKernel,
    FallbackWarning,
    IncompleteGrid,
    NotAGridError,
    solver_info,
)
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .. import dense
from ..cases import FIVE
from ..twins import LARGE
from .pairs import data, dense_model, moments, objective, points

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")
QUICK = {"optimizer_kwargs": {"options": {"maxiter": 3}}}


@pytest.fixture(scope="module")
def large():
    x = torch.cat([LARGE.points(), torch.rand(3, 26, dtype=torch.float64, generator=torch.Generator().manual_seed(0))])
    model = CutsSingleTaskGP(x, objective(x), input_transform=Normalize(26))
    with gpytorch.settings.fast_computations(False, False, False), warnings.catch_warnings():
        warnings.simplefilter("error", FallbackWarning)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def test_a_steep_mode_keeps_a_length_scale_that_interpolates():
    def steep(x):
        return -(1 - torch.exp((0.4 - x) @ x.new_tensor([[4.0], [1.0], [-1.0], [0.5]]) / 1.5)).square()

    x = IncompleteGrid([torch.arange(7).double() / 6] * 4, reference=0.5, cut_level=3).points()
    model = CutsSingleTaskGP(x, steep(x), family="additive")
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    between = torch.full((6, 4), 0.5, dtype=torch.float64)
    between[:, 0] = (torch.arange(6) + 0.5) / 6
    assert model.covar_module.lengthscale.min() > 2 / 6
    assert (model.posterior(between).mean - steep(between)).abs().max() < 0.05 * steep(x).std()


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


def test_the_whole_training_set_is_a_baseline_and_a_stock_model_names_the_fix():
    x = IncompleteGrid([FIVE] * 14).points()
    y, sampler = objective(x), IIDNormalSampler(torch.Size([64]))
    kept = prune_inferior_points(CutsSingleTaskGP(x, y), x, sampler=sampler)
    assert len(kept) <= 64 and objective(kept).min() >= y.quantile(0.99)
    with pytest.raises(MemoryError, match="CutsSingleTaskGP.*X_baseline"):
        acquisition.qLogNoisyExpectedImprovement(SingleTaskGP(x, y, covar_module=CutsProductKernel()), x)


def test_fantasies_never_copy_the_training_inputs(large):
    x = torch.rand(5, 2, 26, dtype=torch.float64)
    with NoCopies():
        fantasy = large.fantasize(x, SobolQMCNormalSampler(torch.Size([3])))
        assert (fantasy.posterior(x).variance < large.posterior(x).variance).all()


def test_rows_with_missing_targets_are_left_out():
    x, y = data()
    y[[0, 17, 90]] = torch.nan
    model, observed, test = CutsSingleTaskGP(x, y), ~y[:, 0].isnan(), points(5, 4)
    stock = dense_model(model, x[observed], y[observed])
    dense.assert_close(moments(model.posterior(test)), moments(stock.posterior(test)), 1e-7)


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

"""The methods and usual uses of SingleTaskGP give what a stock model with the dense kernel gives."""

import copy
import io
import json
from pathlib import Path

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, InputStandardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_cuts import solver_info
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .. import dense
from ..cases import SPARSE_GRIDS
from .pairs import GRID, IN_STOCK, OURS, build, data, dense_model, moments, pair, points

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")


def width(model):
    return model.train_inputs[0].shape[-1]


def sampler(count=4):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def scalarised(model):
    weights = torch.tensor([1.0, -0.5, 0.3], dtype=torch.float64)[: model.num_outputs]
    return ScalarizedPosteriorTransform(weights) if model.num_outputs > 1 else None


def posterior(model):
    x = points(2, 3, width(model))
    noise = torch.full((2, 3, model.num_outputs), 0.1, dtype=torch.float64)
    options = [
        {},
        {"observation_noise": True},
        {"observation_noise": noise},
        {"posterior_transform": scalarised(model)},
    ]
    many = model.posterior(points(70, width(model)))
    return torch.cat([many.variance.flatten(), *(moments(model.posterior(x, **option)) for option in options)])


def conditioned(model, batch):
    x = points(*batch, 2, width(model))
    y = points(*batch, 2, model.num_outputs)
    known = {} if hasattr(model.likelihood.noise_covar, "raw_noise") else {"noise": torch.full_like(y, 0.02)}
    model.posterior(x)
    return model.condition_on_observations(x, y, **known)


def conditioning(model):
    once = conditioned(model, ())
    twice = conditioned(once, ())
    return torch.cat([posterior(one) for one in (twice, once, model, copy.deepcopy(twice), twice.train())])


def batched_conditioning(model):
    return moments(conditioned(conditioned(conditioned(model, ()), (2,)), (2,)).posterior(points(3, width(model))))


def with_gradient(function, x):
    value = function(x.requires_grad_())
    return torch.cat([value.flatten(), torch.autograd.grad(value.sum(), x)[0].flatten()])


def fantasies(model, x=None):
    x = points(2, 4, width(model)) if x is None else x
    fantasy = model.fantasize(x[:, :1], sampler(2)).fantasize(x[:, 1:2].expand(2, -1, -1, -1), sampler(1))
    return moments(fantasy.posterior(x[:, 2:]))


def acquisitions(model):
    shared = {"posterior_transform": scalarised(model)}
    baseline = points(5, width(model))
    functions = [
        (acquisition.LogExpectedImprovement(model, 0.0, **shared), 1),
        (acquisition.qLogExpectedImprovement(model, 0.0, sampler(), **shared), 2),
        (acquisition.qUpperConfidenceBound(model, 2.0, sampler(), X_pending=baseline[:1], **shared), 2),
        (acquisition.qLogNoisyExpectedImprovement(model, baseline, sampler(), prune_baseline=False, **shared), 2),
        (acquisition.qKnowledgeGradient(model, 2, sampler(2), **shared), 3),
    ]
    if model.num_outputs > 1:
        functions.append((qLogNoisyExpectedHypervolumeImprovement(model, [-9.0] * 2, baseline, sampler()), 1))
    else:
        functions.append((qLowerBoundMaxValueEntropy(model, baseline, 2), 1))
    return torch.cat([with_gradient(function, points(2, q, width(model))) for function, q in functions])


def copies(model):
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    return torch.cat([posterior(copy.deepcopy(model)), posterior(torch.load(file, weights_only=False))])


def model_list(model):
    models = ModelListGP(model, copy.deepcopy(model))
    return models.posterior(points(2, 2, width(model))).variance


def leave_one_out(model):
    result = loo_cv(model).posterior
    return torch.cat([result.mean, result.variance])


USES = [posterior, conditioning, batched_conditioning, fantasies, acquisitions, copies, model_list, leave_one_out]


def assert_same(use, models):
    results = []
    for model in models:
        torch.manual_seed(1)
        results.append(use(model))
    dense.assert_close(*results, 1e-7)


@pytest.mark.parametrize("kind", OURS + IN_STOCK[1:])
def test_uses_equal_dense_algebra_in_any_order(kind):
    models = pair(kind, known_noise=kind == "product")
    assert solver_info(models[0]).name == "direct"
    for number in torch.randperm(len(USES)):
        assert_same(USES[number], models)


def test_gradients_through_repeated_fantasies():
    """BoTorch's own leave out a part unless propagate_grads is on, so these are checked by differences."""
    model = pair("mixed")[0]
    x = points(1, 3, GRID.num_modes).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fantasies(model, x), x, fast_mode=True)


@pytest.mark.parametrize("kind", OURS)
def test_general_grids(kind):
    models = pair(kind, SPARSE_GRIDS["total degree"])
    assert not models[0].covar_module.grid.layout.is_cut_grid
    for use in posterior, fantasies:
        assert_same(use, models)


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("outputs", [[1], [2, 1], [0, 1, 2]])
def test_subset_output(outputs, known_noise):
    model, stock = pair("mixed", outputs=3, known_noise=known_noise)
    x = points(4, GRID.num_modes)
    subset = model.subset_output(outputs)
    assert subset.num_outputs == len(outputs)
    for one in subset, copy.deepcopy(subset).train():
        dense.assert_close(one.posterior(x).mean, stock.posterior(x).mean[:, outputs])
        dense.assert_close(one.posterior(x).variance, stock.posterior(x).variance[:, outputs], 1e-7)
    dense.assert_close(model.posterior(x).mean, stock.posterior(x).mean)
    with pytest.raises(ValueError, match="from 0 to 2"):
        model.subset_output([3])


def test_a_batch_of_data_sets_with_two_outputs():
    x, y = data(outputs=2)
    x, y = x.expand(3, -1, -1), torch.stack([y, y.square(), -y])
    model = build("mixed", x, y)
    stock, test = dense_model(model, x, y), points(2, 3, 4, GRID.num_modes)
    dense.assert_close(moments(model.posterior(test)), moments(stock.posterior(test)), 1e-7)
    dense.assert_close(model.subset_output([1]).posterior(test).mean, stock.posterior(test).mean[..., 1:])


def transforms():
    modes = list(range(GRID.num_modes))
    shifts = InputPerturbation(0.1 * points(2, len(modes)))
    return {
        "none": {"input_transform": None, "outcome_transform": None},
        "standardise": {"input_transform": InputStandardize(len(modes))},
        "warp": {
            "input_transform": Warp(len(modes), modes, bounds=torch.tensor([[-1.5], [1.5]]).repeat(1, len(modes)))
        },
        "perturb": {"input_transform": ChainedInputTransform(scale=Normalize(len(modes)), shift=shifts)},
        "log": {"outcome_transform": ChainedOutcomeTransform(log=Log(), scale=Standardize(1))},
    }


@pytest.mark.parametrize("name", transforms())
def test_transforms(name):
    x, y = data()
    options = transforms()[name]
    model = build("additive", x, y + 5, **options)
    for parameter in model.input_transform.parameters() if name == "warp" else []:
        parameter.data += 0.3 * torch.rand_like(parameter)
    models = model, dense_model(model, x, y + 5)
    assert_same(lambda one: one.posterior(points(2, 3, GRID.num_modes)).rsample(), models)
    assert solver_info(model).name == "direct"


@pytest.mark.parametrize("kind", OURS)
def test_a_state_loads_into_a_fresh_model_with_more_data(kind):
    model = pair(kind)[0]
    x, y = data(outputs=model.num_outputs)
    x[-1, 0] = 1.5  # Normalize now finds other bounds, and the state's replace them
    fresh = CutsSingleTaskGP(x, y, input_transform=Normalize(GRID.num_modes))
    fresh.load_state_dict(model.state_dict())
    assert fresh.family == model.family
    test = points(4, GRID.num_modes)
    stock = dense_model(model, x, y)
    stock.load_state_dict({k: v for k, v in model.state_dict().items() if "covar_module" not in k})
    dense.assert_close(moments(fresh.posterior(test)), moments(stock.posterior(test)), 1e-7)
    assert solver_info(fresh).name == "direct"


def test_the_state_of_an_additive_kernel_selects_that_family():
    source, model = pair("additive")[0], pair("product")[0]
    newer = ("raw_is_product", "raw_idle_lengthscale", "raw_remainder")
    model.load_state_dict({name: value for name, value in source.state_dict().items() if not name.endswith(newer)})
    assert model.family == "additive" and not model.covar_module.raw_remainder.any()
    dense.assert_close(model.covar_module.lengthscale, source.covar_module.lengthscale)


def test_a_state_with_a_length_scale_parameter_for_each_family_still_loads():
    """The sample was written by commit 60dfbad."""
    sample = json.loads((Path(__file__).parents[1] / "data" / "botorch_state_1.json").read_text())
    state = {name: torch.tensor(value, dtype=torch.float64) for name, value in sample.pop("state").items()}
    x, y, test, mean, variance = (torch.tensor(value, dtype=torch.float64) for value in sample.values())
    model = CutsSingleTaskGP(x, y)
    model.load_state_dict(state)
    assert model.family == ["product", "additive"]
    dense.assert_close(model.posterior(test).mean, mean, 1e-7)
    dense.assert_close(model.posterior(test).variance, variance, 1e-6)


def test_what_is_unsupported_says_what_to_do():
    x, y = data()
    with pytest.raises(ValueError, match="loo_cv"):
        batch_cross_validation(CutsSingleTaskGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(x, y))
    fantasy = conditioned(pair("mixed")[0], (3,))
    assert fantasy.batch_shape == (3,)
    for misuse in (fantasy.train, lambda: copy.deepcopy(fantasy).posterior(x[:2]), lambda: fantasy.subset_output([0])):
        with pytest.raises(RuntimeError, match="fantas"):
            misuse()

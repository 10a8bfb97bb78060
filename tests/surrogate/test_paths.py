"""Sample paths, against the moments of a dense model's posterior."""

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import MaternKernel
from hypothesis import Phase, given, settings

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, FallbackWarning, IncompleteGrid
from gpytorch_cuts._posterior.paths import PriorPaths
from gpytorch_cuts.botorch import CutsSingleTaskGP

from .. import dense
from ..cases import FIVE, GRIDS, SKEWED, SPARSE_GRIDS, grids
from ..twins import LARGE
from .pairs import GRID, IN_STOCK, OURS, build, data, objective, pair, points

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")
COUNT = 1000
SMALL = IncompleteGrid([SKEWED] * 4, cut_level=2)


def assert_moments(samples, mean, covariance):
    """Within five standard errors, which are estimated from the samples."""
    centred = samples - mean
    products = centred[:, None] * centred[..., None]
    for values, expected in (centred, 0), (products, covariance):
        assert ((values.mean(0) - expected).abs() < 5 * values.std(0) / len(samples) ** 0.5).all()
    assert (centred.pow(4).mean(0) / covariance.diag().square()).max() < 7  # 3 for a Gaussian


def probes(model):
    """Anywhere, on a cut between nodes, at a grid point, and at an extra point."""
    x = model._original_train_inputs[(0,) * (model._original_train_inputs.dim() - 2)]
    return torch.cat([points(3, x.shape[1]), (x[:1] + x[1:2]) / 2, x[[-5, -1]]])


CASES = [(kind, SMALL) for kind in OURS + IN_STOCK[::2]]
CASES += [("additive", GRIDS["own cuts"]), ("mixed", SPARSE_GRIDS["total degree"])]


@pytest.mark.parametrize(("kind", "grid"), CASES, ids=str)
def test_moments_are_the_posteriors(kind, grid):
    model, stock = pair(kind, grid, known_noise=kind == "product")
    x = probes(model)
    with torch.no_grad():
        samples = get_matheron_path_model(model, torch.Size([COUNT]))(x)
        exact = stock.posterior(x).distribution
    flat = (samples if getattr(exact, "_interleaved", True) else samples.mT).flatten(1)
    assert_moments(flat, exact.loc, exact.covariance_matrix)


@pytest.mark.parametrize("kernel_class", [CutsAdditiveKernel, CutsProductKernel])
def test_prior_paths_of_other_base_kernels(kernel_class):
    grid = IncompleteGrid([FIVE] * 3, cut_level=2)
    x = grid.points()
    kernel = kernel_class(grid, base_kernel=MaternKernel(2.5))
    model = CutsSingleTaskGP(x, objective(x), covar_module=kernel, outcome_transform=None)
    test = 2 * points(4, 3)
    with torch.no_grad():
        assert_moments(draw_kernel_feature_paths(model, torch.Size([500]))(test), 0, kernel(test).to_dense())


@settings(max_examples=6, phases=[Phase.generate])
@given(grids(max_modes=4, min_modes=2))
def test_values_through_the_grid_are_those_at_its_points(grid):
    x, y = data(grid, 2)
    rows = torch.cat([torch.randperm(len(x)), torch.arange(2)])
    for kernel in CutsAdditiveKernel(grid, remainder=True), CutsProductKernel(grid):
        model = CutsSingleTaskGP(x[rows], y[rows, :1], covar_module=kernel)
        model.posterior(x[:1])
        paths = PriorPaths(model.prediction_strategy.posterior.members[0], 2)
        dense.assert_close(paths.at_rows(), paths.at_points(x[rows], slice(0, 2)), 1e-6)


def test_batches_of_points_broadcast_with_the_paths():
    x, y = data(outputs=2)
    model = build("mixed", x.expand(3, -1, -1), torch.stack([y, y.square(), -y]))
    paths = draw_matheron_paths(model, torch.Size([2]))
    own = points(2, 3, 2, 4, GRID.num_modes)
    values = paths(own)
    assert values.shape == (2, 3, 2, 4)
    for index in (0, 1, 1), (1, 2, 0):
        dense.assert_close(values[index], paths(own[index])[index])
    # They pass near their own member's data.
    assert (paths(x[:20]).mean(0).mT - torch.stack([y, y.square(), -y])[:, :20]).abs().mean() < 0.1 * y.square().std()


@pytest.mark.parametrize("kind", ["additive", "product"])
def test_gradients(kind):
    function = PathwiseThompsonSampling(pair(kind)[0])
    assert torch.autograd.gradcheck(function, points(1, 2, GRID.num_modes).requires_grad_(), eps=1e-4, fast_mode=True)


def test_a_path_is_one_function_whatever_happens_to_the_model():
    model, x = pair("additive")[0], points(300, GRID.num_modes)
    path = get_matheron_path_model(model.condition_on_observations(x[:1], objective(x[:1])))
    values = path(x)
    path.model.covar_module.lengthscale = 0.3
    dense.assert_close(path(x[7:9]), values[7:9], 1e-7)
    assert (values[0] - objective(x[0])).abs() < 4 * path.model.outcome_transform.stdvs * 0.1


def test_a_list_of_our_model_and_a_stock_one():
    x, y = data()
    models = ModelListGP(build("product", x, y), SingleTaskGP((x + 1) / 2, y))
    assert get_matheron_path_model(models, torch.Size([3]))(x[:5]).shape == (3, 5, 2)


@pytest.mark.parametrize("family", ["additive", "product"])
def test_large_grids_need_no_wide_matrix(family, monkeypatch):
    monkeypatch.setattr("gpytorch_cuts._contractions.cross.BLOCK_ENTRIES", 300_000)
    monkeypatch.setattr("gpytorch_cuts._posterior.paths._ENTRIES", 300_000)
    x = LARGE.points()
    model = CutsSingleTaskGP(x, objective(x), family=family).eval()
    model.likelihood.noise = 1e-5
    model.posterior(x[:1])
    with torch.profiler.profile(profile_memory=True) as profile:
        values = draw_matheron_paths(model, torch.Size([2]))(x[::500])
    assert (values - objective(x[::500]).T).abs().max() < 0.05 * objective(x).std()
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 8 * len(x) ** 2 / 5


def test_limits_are_stated():
    model = pair("product")[0]
    with pytest.warns(FallbackWarning, match="further from the data"):
        draw_matheron_paths(model, torch.Size())(torch.full((1, 4), 9.0, dtype=torch.float64))
    fantasy = model.fantasize(points(2, 1, 4), SobolQMCNormalSampler(torch.Size([2])))
    with pytest.raises(UnsupportedError, match="unbatched"):
        draw_matheron_paths(fantasy, torch.Size())

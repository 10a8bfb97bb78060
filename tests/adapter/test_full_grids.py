"""Full grids in a stock ExactGP."""

import pytest
import torch
from gpytorch.kernels import RBFKernel, RBFKernelGrad, ScaleKernel

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, IncompleteGridData, solver_info
from gpytorch_cuts._recognition import full, recognition

from .. import dense
from ..twins import TextbookGP, randomise, stock_loss
from .test_product_kernel import assert_same_model

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")


def full_grid(*counts, power=1):
    return torch.cartesian_prod(*(torch.linspace(0, 1, count, dtype=torch.float64) ** power for count in counts))


@pytest.mark.parametrize("is_perfect", [True, False])
def test_it_is_the_rbf_kernel_on_a_found_grid(is_perfect):
    x, test = full_grid(12, 10, 7, power=2), torch.rand(20, 3, dtype=torch.float64)
    x = x[torch.randperm(len(x))]
    x = x if is_perfect else torch.cat([x[20:], x[-3:], test[:4]])
    ours, stock = (ScaleKernel(kind(ard_num_dims=3)) for kind in (CutsProductKernel, RBFKernel))
    assert_same_model(ours, stock, x, test)
    assert "Kronecker" in solver_info(TextbookGP(x, x[:, 0], ours)).detail


def test_a_batch_of_kernels():
    x, options = full_grid(6, 5, 4), {"ard_num_dims": 3, "batch_shape": torch.Size([2])}
    assert_same_model(CutsProductKernel(**options), RBFKernel(**options), x, x[::9] + 0.05, batch=(2,))


def test_the_additive_kernel_is_folded_on_a_found_grid_with_even_counts():
    x = full_grid(6, 4, 5)
    model = randomise(TextbookGP(x, dense.surface(x), CutsAdditiveKernel(ard_num_dims=3)))
    kernel = model.covar_module
    matrix = dense.kernel_matrix(x, x, kernel.lengthscale[0], kernel.order_variances, dense.all_cuts(3, 3))
    covariance = matrix + model.likelihood.noise * dense.eye(len(x))
    dense.assert_close(stock_loss(model), dense.log_likelihood(covariance, model.train_targets - model.mean_module(x)))
    assert "folded" in solver_info(model).detail


def test_samples_of_a_whole_grid_need_no_dense_matrix():
    x = full_grid(30, 30, 25).float()
    model = TextbookGP(x, dense.surface(x), ScaleKernel(CutsProductKernel(ard_num_dims=3, batch_shape=[2])))
    model.covar_module.base_kernel.lengthscale = torch.tensor([0.02, 0.04]).view(2, 1, 1).expand(2, 1, 3)
    posterior = model.eval()(x.flip(0))
    samples = posterior.sample(torch.Size([4]))
    assert samples.shape == (4, 2, len(x)) and samples.dtype == torch.float32
    scores = (samples - posterior.mean) / posterior.stddev
    assert (scores.mean((0, 2)).abs() < 0.03).all() and ((scores.std((0, 2)) - 1).abs() < 0.03).all()


@pytest.mark.parametrize("kind", [CutsProductKernel, CutsAdditiveKernel])
@pytest.mark.parametrize("base", [RBFKernelGrad(), ScaleKernel(RBFKernelGrad()), [RBFKernel(), RBFKernelGrad()]])
def test_a_base_kernel_with_several_outputs_is_refused(kind, base):
    with pytest.raises(ValueError, match="base kernel must have one output per input"):
        kind(base_kernel=base)


@pytest.mark.parametrize("counts", [(4, 5), (6, 1, 3, 2), (9, 8, 7)])
def test_a_complete_grid_is_recognised_as_the_search_would(counts, monkeypatch):
    x = full_grid(*counts, power=2) * 1e3 - 7
    x = torch.cat([x, x[:3]])[torch.randperm(len(x) + 3)]
    grid, positions = full.full_grid(x.numpy())
    assert torch.equal(grid.points()[positions], x)
    monkeypatch.setattr(recognition, "full_grid", lambda x: None)
    searched = IncompleteGridData.from_points(x, x[:, 0]).grid
    assert torch.equal(searched.points(), grid.points())


def test_rows_that_are_not_a_complete_grid_are_left_to_the_search():
    x = full_grid(6, 5, 4)
    rounded = x.clone()
    rounded[::7] = rounded[::7].float().double()
    for rows in torch.cat([x[1:], x[-1:]]), rounded, torch.rand_like(x):
        assert full.full_grid(rows.numpy()) is None

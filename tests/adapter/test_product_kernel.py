"""The product kernel against GPyTorch's own dense kernels."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_cuts import CutsProductKernel, paper_settings, solver_info

from .. import dense
from ..cases import GRIDS, grids
from ..twins import MEDIUM, TextbookGP, mixed_points, randomise, stock_loss

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")


def imperfect(grid):
    """Shuffled, with a few points missing, repeated and off the grid."""
    points = grid.points()[torch.randperm(len(grid))][len(grid) // 30 :]
    return torch.cat([points, points[:2], mixed_points(grid, 3)[:6]])


def assert_same_model(ours, stock, x, test, batch=()):
    y = dense.surface(x).expand(*batch, -1)
    model, reference = randomise(TextbookGP(x, y, ours)), TextbookGP(x, y, stock)
    for own, other in zip(model.parameters(), reference.parameters(), strict=True):
        other.data.copy_(own.view_as(other))

    def results(subject):
        loss = stock_loss(subject)
        gradient = torch.cat([part.flatten() for part in torch.autograd.grad(loss.sum(), subject.parameters())])
        output = subject.eval()(test)
        return loss, gradient, output.mean, output.variance, output.covariance_matrix

    actual = results(model)
    assert solver_info(model).name == "direct"
    with gpytorch.settings.max_cholesky_size(10_000):
        for own, other in zip(actual, results(reference), strict=True):
            dense.assert_close(own, other, 1e-8)


@pytest.mark.parametrize("is_given", [True, False])
def test_it_is_the_rbf_kernel_above_the_cholesky_size(is_given):
    ours = CutsProductKernel(MEDIUM) if is_given else CutsProductKernel(ard_num_dims=5)
    x = MEDIUM.points() if is_given else imperfect(MEDIUM)
    assert_same_model(ScaleKernel(ours), ScaleKernel(RBFKernel(ard_num_dims=5)), x, mixed_points(MEDIUM))


@given(grids(), st.booleans())
@settings(max_examples=10)
def test_any_grid_with_any_rows(grid, is_perfect):
    torch.manual_seed(len(grid))
    x = grid.points() if is_perfect else imperfect(grid)
    assert_same_model(CutsProductKernel(grid), RBFKernel(ard_num_dims=grid.num_modes), x, mixed_points(grid, 3))


def test_it_takes_the_arguments_and_the_state_of_the_rbf_kernel():
    grid = GRIDS["constant mode"]
    options = {
        "batch_shape": torch.Size([2]),
        "active_dims": [1, 2, 3, 4],
        "lengthscale_prior": gpytorch.priors.GammaPrior(3.0, 6.0),
        "lengthscale_constraint": gpytorch.constraints.Interval(0.1, 3.0),
    }
    ours, stock = CutsProductKernel(**options), RBFKernel(**options)
    x, test = (torch.cat([torch.randn(len(part), 1), part], 1) for part in (grid.points(), mixed_points(grid, 3) + 0.1))
    assert_same_model(ours, stock, x, test, batch=(2,))
    assert ours.is_stationary and ours.state_dict().keys() == stock.state_dict().keys()


def test_any_base_kernel():
    grid = GRIDS["ragged"]
    factors = [ScaleKernel(MaternKernel(2.5, active_dims=[mode])) for mode in range(5)]
    ours = CutsProductKernel(grid, ScaleKernel(MaternKernel(2.5)))
    assert_same_model(ours, gpytorch.kernels.ProductKernel(*factors), imperfect(grid), mixed_points(grid, 3))


def test_a_given_grid_changes_no_value():
    x = GRIDS["level 3"].points() * 0.5 + 3
    given_another = CutsProductKernel(GRIDS["level 1"])
    assert_same_model(given_another, RBFKernel(ard_num_dims=4), x, x[:5] + 0.1)


def test_a_base_kernel_that_vanishes_at_the_reference_says_so():
    x = GRIDS["level 2"].points()
    info = solver_info(TextbookGP(x, dense.surface(x), CutsProductKernel(base_kernel=LinearKernel())))
    assert info.name == "dense" and "no variance" in info.detail


def test_the_library_solvers_run_on_it():
    x, test = MEDIUM.points(), mixed_points(MEDIUM, 3)
    exact, stock = (TextbookGP(x, dense.surface(x), CutsProductKernel(MEDIUM, solver=s)) for s in ("auto", "gpytorch"))
    stock.load_state_dict(randomise(exact, noise=0.1).state_dict())
    with paper_settings(lanczos_steps=60):
        assert solver_info(stock).name == "gpytorch"
        assert abs(stock_loss(stock) - stock_loss(exact)) < 0.02 * len(x)
        dense.assert_close(stock.eval()(test).mean, exact.eval()(test).mean, 1e-2)

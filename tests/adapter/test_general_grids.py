"""Both kernels on downward-closed grids that are no cut grids, and the rows that lie outside a grid's cuts."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, paper_settings, solver_info

from .. import dense
from ..cases import GRIDS, SPARSE_GRIDS
from ..twins import TextbookGP, assert_same_with_gradients, mixed_points, randomise, stock_loss

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.FallbackWarning")

KERNELS = {
    "additive": lambda grid, **options: CutsAdditiveKernel(grid, **options),
    "additive, found": lambda grid, **options: CutsAdditiveKernel(ard_num_dims=grid.num_modes, **options),
    "remainder": lambda grid, **options: CutsAdditiveKernel(grid, remainder=True, **options),
    "remainder, found": lambda grid, **options: CutsAdditiveKernel(
        ard_num_dims=grid.num_modes, remainder=True, **options
    ),
    "product": lambda grid, **options: CutsProductKernel(grid, **options),
    "product, found": lambda grid, **options: CutsProductKernel(ard_num_dims=grid.num_modes, **options),
}


def definition(kernel, grid):
    """The kernel from its documented formula."""
    lengthscales = kernel.lengthscale[0]
    if isinstance(kernel, CutsProductKernel):
        return lambda a, b: torch.exp(-0.5 * ((a[:, None] - b) / lengthscales).square().sum(-1))
    measure = grid.points() if grid.layout.is_cut_grid else grid.reference[None]

    def function(a, b):
        centre_on = measure if kernel.center else None
        terms = dense.kernel_matrix(a, b, lengthscales, kernel.order_variances, grid.cuts, centre_on)
        sizes = kernel.function().remainder
        return terms if sizes is None else terms + dense.remainder(grid, a, b, lengthscales, sizes)

    return function


@pytest.mark.filterwarnings("ignore:.*displace a set of modes")
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("grid_name", ["total degree", "fewer nodes on higher cuts", "level 2"])
def test_exact_with_shuffled_missing_and_extra_rows(name, grid_name):
    grid = (SPARSE_GRIDS | GRIDS)[grid_name]
    inner = (grid.indices() > 0).sum(1) == 1
    points = grid.points()[torch.arange(len(grid)) != inner.nonzero()[0]]
    x, test = torch.cat([points[torch.randperm(len(points))], mixed_points(grid, 3)[:3]]), mixed_points(grid, 3)
    kernel = KERNELS[name](grid)
    model = randomise(TextbookGP(x, dense.surface(x), ScaleKernel(kernel)), noise=1e-2)
    actual = stock_loss(model)
    assert solver_info(model).name == "direct" and len(kernel.grid) == len(grid)

    def function(a, b):
        return model.covar_module.outputscale * definition(kernel, grid)(a, b)

    offset, noise = model.mean_module.constant, model.likelihood.noise
    expected = dense.log_likelihood(function(x, x) + noise * dense.eye(len(x)), model.train_targets - offset)
    assert_same_with_gradients(actual, expected, model.parameters(), 1e-8)
    output = model.eval()(test)
    mean, covariance = dense.posterior(function, x, model.train_targets - offset, noise, test)
    dense.assert_close(output.mean, mean + offset)
    dense.assert_close(output.variance, covariance.diag())
    dense.assert_close(output.covariance_matrix, covariance)


@pytest.mark.parametrize("name", ["additive", "additive, found", "product"])
def test_under_the_library_solvers(name):
    grid = SPARSE_GRIDS["fewer nodes on higher cuts"]
    x, test = grid.points(), mixed_points(grid, 2)
    kernel = KERNELS[name](grid, solver="gpytorch")
    model = randomise(TextbookGP(x, dense.surface(x), kernel, mean=gpytorch.means.ZeroMean()), noise=0.1)
    with paper_settings(lanczos_steps=40):
        actual = stock_loss(model)
        actual.backward()
        assert solver_info(model).name == "gpytorch"
        mean = model.eval()(test).mean
    function, y = definition(kernel, grid), model.train_targets
    assert abs(actual - dense.log_likelihood(function(x, x) + 0.1 * dense.eye(len(x)), y)) < 0.03 * len(x)
    dense.assert_close(mean, dense.posterior(function, x, y, 0.1, test)[0], 1e-2)


def test_a_given_sparse_grid_is_recognised_in_other_units():
    grid = SPARSE_GRIDS["fewer nodes on higher cuts"]
    x, test = grid.points(), mixed_points(grid, 2)
    plain, moved = (TextbookGP(2.0**k * x + k, dense.surface(x), CutsAdditiveKernel(grid)).eval() for k in (0, 1))
    moved.covar_module.lengthscale = 2 * plain.covar_module.lengthscale
    dense.assert_close(moved(2 * test + 1).variance, plain(test).variance, 1e-7)
    assert solver_info(moved).name == "direct"


@pytest.mark.parametrize(
    ("row", "options", "warns"),
    [
        ([0.1, 0.2, 0.3, 0, 0], {}, True),
        ([0.1, 0.2, 0, 0, 0], {}, False),
        ([0.1, 0.2, 0, 0, 0], {"max_order": 1}, True),
        ([0.1, 0.2, 0, 0, 0], {"terms": [(0, 2), (1,)]}, True),
        ([0.1, 0.2, 0.3, 0, 0], {"remainder": True}, False),
    ],
)
def test_a_row_without_a_term_is_not_accepted_in_silence(row, options, warns):
    grid = GRIDS["level 2"]
    x = torch.cat([grid.points(), torch.tensor([row], dtype=torch.float64)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        stock_loss(TextbookGP(x, dense.surface(x), CutsAdditiveKernel(grid, **options)))
    assert any("remainder=True" in str(warning.message) for warning in caught) == warns


def test_only_a_kernel_with_a_remainder_saves_one():
    plain, full = (CutsAdditiveKernel(GRIDS["level 2"], remainder=flag).state_dict() for flag in (False, True))
    assert full.keys() - plain.keys() == {"raw_remainder"}

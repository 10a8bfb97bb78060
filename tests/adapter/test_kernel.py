"""The additive kernel as a function, on and off grids."""

import copy
import dataclasses
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from torch.utils._python_dispatch import TorchDispatchMode

from gpytorch_cuts import CutsAdditiveKernel, CutsLinearOperator, EnvelopeKernel, IncompleteGrid, solver_info

from .. import dense
from ..cases import FIVE, GRIDS, every_grid
from ..twins import assert_same_with_gradients, mixed_points, twin


def matern(a, b, lengthscale):
    distance = (a[:, None] - b[None]).abs() * 3**0.5 / lengthscale
    return (1 + distance) * torch.exp(-distance)


@every_grid
@pytest.mark.parametrize("centre", [True, False])
def test_values_anywhere(grid, centre):
    kernel, x = CutsAdditiveKernel(grid, center=centre).double(), mixed_points(grid, 4)
    expected = twin(kernel, grid.points(), grid.cuts)(x, x.flip(0))
    assert_same_with_gradients(kernel(x, x.flip(0)).to_dense(), expected, kernel.parameters(), 1e-12)
    dense.assert_close(kernel(x, x.flip(0), diag=True), expected.diagonal(), 1e-12)


@pytest.mark.parametrize("form", ["one", "list", "stacked"])
def test_any_base_kernel_gets_parameters_per_mode(form):
    grid = GRIDS["ragged"]
    bases = {"one": MaternKernel(1.5), "list": [MaternKernel(1.5) for _ in range(5)]}
    base = bases.get(form) or MaternKernel(1.5, batch_shape=torch.Size([5]))
    kernel, x = CutsAdditiveKernel(grid, base_kernel=base).double(), grid.points()
    raw = list(kernel.base_kernel.parameters())
    for parameter in raw:
        parameter.data.normal_()
    lengthscales = torch.nn.functional.softplus(torch.cat([parameter.flatten() for parameter in raw]))
    assert len(lengthscales) == 5 and kernel.batch_shape == ()
    operator = kernel(x).evaluate_kernel()
    assert isinstance(operator, CutsLinearOperator)
    expected = dense.kernel_matrix(x, x, lengthscales, kernel.order_variances, grid.cuts, x, matern)
    assert_same_with_gradients(operator.to_dense(), expected, kernel.parameters(), 1e-7)


def test_centring_a_kernel_that_already_averages_to_zero():
    grid = GRIDS["level 2"]
    centred, plain = (CutsAdditiveKernel(grid, base_kernel=LinearKernel(), center=flag) for flag in (True, False))
    dense.assert_close(centred(grid.points()).to_dense(), plain(grid.points()).to_dense())


@pytest.mark.parametrize("options", [{"max_order": 1}, {"terms": [(0, 2, 3), (1, 2)]}])
@pytest.mark.parametrize("on_grid", [True, False])
def test_fewer_terms(options, on_grid):
    grid = GRIDS["level 3"]
    cuts = IncompleteGrid([FIVE] * 4, cuts=options["terms"]).cuts if "terms" in options else grid.cuts
    kernel = CutsAdditiveKernel(grid if on_grid else None, center=on_grid, **options).double()
    x = grid.points() if on_grid else torch.randn(30, 4, dtype=torch.float64)
    covariance, expected = kernel(x).add_jitter(1e-3).evaluate_kernel(), twin(kernel, grid.points(), cuts)(x, x)
    expected = expected + 1e-3 * dense.eye(len(x))
    assert_same_with_gradients(covariance.logdet(), expected.logdet(), kernel.parameters(), 1e-6)


def test_off_grid_it_is_an_ordinary_kernel_of_any_order_without_a_cube_of_values():
    largest = [0]

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            largest[0] = max(largest[0], result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    kernel = CutsAdditiveKernel(max_order=6, center=False, ard_num_dims=7).double()
    x1, x2 = torch.randn(2, 800, 7, dtype=torch.float64, requires_grad=True)
    with Watch():
        actual = kernel(x1, x2).to_dense()
    assert largest[0] <= 800 * 800
    expected = twin(kernel, x1, dense.all_cuts(7, 6))(x1[::7], x2[::7])
    assert_same_with_gradients(actual[::7, ::7], expected, [*kernel.parameters(), x1, x2], 1e-12)


def test_svgp_learns_with_it():
    class SVGP(gpytorch.models.ApproximateGP):
        def __init__(self, inducing):
            distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
            super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution))
            self.kernel = CutsAdditiveKernel(max_order=2, ard_num_dims=4)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    x = torch.rand(200, 4) * 2 - 1
    y, model, likelihood = dense.surface(x), SVGP(x[:40].clone()), gpytorch.likelihoods.GaussianLikelihood()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(x))
    optimizer = torch.optim.Adam(elbo.parameters(), lr=0.1, maximize=True)
    for _ in range(80):
        optimizer.zero_grad()
        elbo(model(x), y).backward()
        optimizer.step()
    assert (model.eval()(x).mean - y).std() < 0.4 * y.std()
    model(GRIDS["level 2"].points()[:, :4].float()).covariance_matrix.sum()
    assert model.kernel.grid is None


def test_a_found_grid_is_part_of_the_state():
    grid = GRIDS["own cuts"]
    kernel, fresh = (CutsAdditiveKernel(ard_num_dims=6).double() for _ in range(2))
    x = mixed_points(grid, 3)
    assert isinstance(kernel(grid.points()).evaluate_kernel(), CutsLinearOperator)
    fresh.load_state_dict(kernel.state_dict())
    for other in (kernel, fresh, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        dense.assert_close(other.eval()(x).to_dense(), twin(kernel, grid.points(), grid.cuts)(x, x))


def test_indexing_keeps_grid_and_active_dims():
    grid = GRIDS["level 2"]
    base = RBFKernel(batch_shape=torch.Size([2, 5]))
    kernel = CutsAdditiveKernel(grid, base_kernel=base, batch_shape=[2], active_dims=range(1, 6))
    for parameter in kernel.parameters():
        parameter.data.normal_()
    x = torch.randn(4, 6)
    dense.assert_close(kernel[1](x).to_dense(), kernel(x).to_dense()[1], 1e-6)
    dense.assert_close(kernel.expand_batch((3, 2))(x).to_dense()[2], kernel(x).to_dense(), 1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("given", [True, False])
def test_gradients_of_a_warp(given):
    grid = GRIDS["level 2"]
    strength = torch.linspace(0.5, 1, 5, dtype=torch.float64, requires_grad=True)
    kernel = CutsAdditiveKernel(grid if given else None, max_order=2, ard_num_dims=5).double()
    x = torch.tanh(strength * grid.points() + 0.1 * strength)
    covariance = kernel(x).add_jitter(1e-3).evaluate_kernel()
    assert solver_info(covariance).name == "direct"
    shares = torch.tensor(grid.layout.frequencies[0])
    nodes = torch.tanh(strength * dense.slot_nodes(grid)[0][:, None] + 0.1 * strength)
    matrices = [dense.rbf(column, column, scale) for column, scale in zip(nodes.T, kernel.lengthscale[0], strict=True)]
    if given:
        matrices = [k - torch.outer(k @ shares, k @ shares) / (shares @ k @ shares) for k in matrices]
    expected = dense.grid_matrix(grid, matrices, kernel.order_variances) + 1e-3 * dense.eye(len(x))
    assert_same_with_gradients(covariance.logdet(), expected.logdet(), [strength], 1e-6)


@pytest.mark.parametrize("transform", ["mixing", "rows", "chosen columns"])
def test_inputs_that_move_row_by_row_get_true_gradients(transform):
    grid = GRIDS["level 2"]
    leaf = (dense.eye(5) if transform == "mixing" else grid.points()).requires_grad_()
    x = {"mixing": lambda: grid.points() @ leaf, "rows": lambda: leaf, "chosen columns": lambda: leaf[:, range(5)]}
    x, kernel = x[transform](), CutsAdditiveKernel(max_order=2).double()
    actual = kernel(x).add_jitter(1e-3).evaluate_kernel().logdet()
    expected = twin(kernel, x, grid.cuts)(x, x) + 1e-3 * dense.eye(len(x))
    assert_same_with_gradients(actual, expected.logdet(), [leaf], 1e-6)
    assert "row by row" in kernel.fallback_cause


def test_a_lazy_block_has_second_derivatives():
    grid = GRIDS["level 2"]
    kernel, x = CutsAdditiveKernel(grid).double().eval(), mixed_points(grid, 2).requires_grad_()
    wanted = [x, *kernel.parameters()]
    values = kernel(x).to_dense(), twin(kernel, grid.points(), grid.cuts)(x, x)
    slopes = [torch.autograd.grad(value.sin().sum(), wanted, create_graph=True) for value in values]
    assert_same_with_gradients(*(sum(part.square().sum() for part in slope) for slope in slopes), wanted, 1e-10)


def test_sums_and_products_as_base_kernels():
    grid = GRIDS["level 2"]
    base = ScaleKernel(RBFKernel() + MaternKernel(1.5)) * RBFKernel()
    kernel, x = CutsAdditiveKernel(grid, base_kernel=base).double(), mixed_points(grid, 3)
    one = torch.tensor(0.0, dtype=torch.float64).exp().log1p()

    def function(a, b, lengthscale):
        return one * (dense.rbf(a, b, lengthscale) + matern(a, b, lengthscale)) * dense.rbf(a, b, lengthscale)

    expected = dense.kernel_matrix(x, x, one.expand(5), kernel.order_variances, grid.cuts, grid.points(), function)
    dense.assert_close(kernel(x).to_dense(), expected, 1e-7)
    dense.assert_close(kernel(x, diag=True), expected.diagonal(), 1e-7)


def test_priors_and_constraints():
    kernel = CutsAdditiveKernel(
        GRIDS["level 2"],
        order_variance_prior=gpytorch.priors.GammaPrior(2.0, 1.0),
        order_variance_constraint=gpytorch.constraints.Interval(0.0, 100.0),
        lengthscale_prior=gpytorch.priors.LogNormalPrior(0.0, 1.0),
    )
    kernel.order_variances = [1.0, 2.0, 3.0]
    dense.assert_close(kernel.order_variances, [1.0, 2.0, 3.0], 1e-6)
    assert {name for name, *_ in kernel.named_priors()} == {"order_variance_prior", "lengthscale_prior"}
    kernel.sample_from_prior("order_variance_prior")
    assert kernel.order_variances[0] != 1.0
    with pytest.raises(RuntimeError, match="out of bounds"):
        kernel.order_variances = [1.0, 2.0, 300.0]


def test_envelope_kernel_is_a_mirror_symmetric_covariance():
    kernel, x = EnvelopeKernel().double(), torch.linspace(-30, 30, 301, dtype=torch.float64)[:, None] ** 3 / 900
    for parameter in kernel.parameters():
        parameter.data.normal_()
    matrix = kernel(x).to_dense()
    dense.assert_close(kernel(-x).to_dense(), matrix, 1e-14)
    dense.assert_close(kernel(x, diag=True), matrix.diagonal(), 1e-14)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.max()


def test_a_nugget_holds_a_smooth_kernel_above_rounding():
    grid = IncompleteGrid([torch.linspace(-1, 1, 15, dtype=torch.float64)], cut_level=1)
    kernel = CutsAdditiveKernel(grid, base_kernel=EnvelopeKernel(), center=False).double()
    kernel.base_kernel[0].lengthscale = 9.0
    assert torch.linalg.eigvalsh(dataclasses.replace(kernel.function(), nugget=1e-13).base)[0, 0] > 5e-14


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"max_order": 3}, ValueError, "above the grid's cut level"),
        ({"max_order": 1.5}, ValueError, "whole number"),
        ({"terms": [(0, 9)]}, ValueError, "distinct modes"),
        ({"grid": GRIDS["own cuts"], "terms": [(0, 2)]}, ValueError, r"\(0, 2\)"),
        ({"solver": "cg"}, ValueError, "solver must be"),
        ({"base_kernel": [RBFKernel()]}, ValueError, "each of 5 modes"),
        ({"base_kernel": RBFKernel}, TypeError, "GPyTorch kernel"),
        ({"base_kernel": RBFKernel(ard_num_dims=5)}, ValueError, "one mode at a time"),
        ({"grid": torch.ones(3, 5)}, TypeError, "IncompleteGrid"),
        ({"grid": IncompleteGrid([FIVE] * 1000, cut_level=5)}, MemoryError, "Lower the cut level"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        CutsAdditiveKernel(**{"grid": GRIDS["level 2"], **options})


def test_bad_inputs():
    kernel = CutsAdditiveKernel(GRIDS["level 2"])
    with pytest.raises(RuntimeError, match="5 dimensionality"):
        kernel(torch.ones(3, 4))
    with pytest.raises(ValueError, match="row 1"):
        kernel(torch.tensor([[0.0] * 5, [torch.nan] * 5])).to_dense()

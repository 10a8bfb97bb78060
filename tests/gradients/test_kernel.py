"""CutsProductKernelGrad against RBFKernelGrad, and in GPyTorch's own model and solvers."""

import math
import unittest

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, RBFKernelGrad, RQKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, CutsProductKernelGrad, IncompleteGrid
from gpytorch_cuts._gpytorch.operators.gradients import GradientOperator
from gpytorch_cuts._kernels import product_slopes

from .. import dense
from ..cases import FIVE, GRIDS, SPARSE_GRIDS, grids, sparse_grids
from ..twins import assert_same_with_gradients
from .twin import among_numbers, rows_on, surface

ALL = {name: GRIDS[name] for name in ("level 2", "own cuts", "complete", "constant mode")} | {
    name: SPARSE_GRIDS[name] for name in ("smolyak", "ragged with a constant mode")
}


def pair(num_modes, lengthscale=0.8, grid=None, **options):
    """Ours and the library's, with one parameter."""
    ours = CutsProductKernelGrad(grid, ard_num_dims=num_modes, **options).double()
    ours.lengthscale = lengthscale * (1 + torch.rand(ours.lengthscale.shape).double())
    stock = RBFKernelGrad(ard_num_dims=num_modes, **options).double()
    stock.raw_lengthscale = ours.raw_lengthscale
    return ours, stock


@pytest.fixture
def no_pairs_of_points(monkeypatch):
    """Fails a product or a matrix that takes more than a few rows pair by pair."""
    for name in "times", "dense":

        def guarded(function, x1, x2, *rest, original=getattr(product_slopes, name)):  # noqa: B008
            assert min(len(x1), len(x2)) <= 8
            return original(function, x1, x2, *rest)

        monkeypatch.setattr(product_slopes, name, guarded)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("rows", [{}, {"missing": 3, "extra": 4, "repeats": 2}], ids=str)
@pytest.mark.parametrize("lengthscale", [0.03, 0.8, 20.0])
def test_products_and_their_gradients(name, rows, lengthscale, no_pairs_of_points):
    x = rows_on(ALL[name], **rows)[0]
    ours, stock = pair(x.shape[1], lengthscale, ALL[name])
    left, right = torch.randn(2, len(x) * (x.shape[1] + 1), 2).double().requires_grad_()
    right = right.detach().requires_grad_()
    actual, expected = (left * (kernel(x).evaluate_kernel() @ right) for kernel in (ours, stock))
    assert_same_with_gradients(actual, expected, [ours.raw_lengthscale, right], 1e-8)


def test_whole_numbers_and_inference_mode():
    x = IncompleteGrid([torch.arange(3)] * 3, cut_level=2).points()
    (ours, stock), vectors = pair(3), torch.randn(4 * len(x), 2).double()
    with torch.inference_mode():
        dense.assert_close(ours(x) @ vectors, stock(x) @ vectors)
        dense.assert_close(ours.forward(x.long(), x.long()) @ vectors, stock(x) @ vectors)


@given(st.one_of(grids(max_modes=3, min_modes=2), sparse_grids(max_modes=3)))
def test_awkward_grids(grid):
    ours, stock = pair(grid.num_modes, grid=grid)
    x = grid.points()
    vectors = torch.randn(len(x) * (grid.num_modes + 1), 2).double()
    with torch.no_grad():
        dense.assert_close(ours(x) @ vectors, stock(x) @ vectors)
    assert not ours.fallback_cause


def test_any_points_entries_slices_and_batches():
    ours, stock = pair(3, batch_shape=torch.Size([2]))
    x1, x2 = torch.randn(2, 5, 3).double().requires_grad_(), torch.randn(2, 4, 3).double()
    actual, expected = ours(x1, x2).evaluate_kernel(), stock(x1, x2).to_dense()
    rows, columns, weights = torch.tensor([0, 7, 19, 7]), torch.tensor([3, 3, 15, 6]), torch.randn_like(expected)
    vectors, parameters = torch.randn(16, 2).double(), [x1, ours.raw_lengthscale]
    assert_same_with_gradients(actual.to_dense() * weights, expected * weights, parameters, 1e-10)
    assert_same_with_gradients(actual @ vectors, expected @ vectors, parameters, 1e-10)
    assert_same_with_gradients(actual[:, rows, columns], expected[:, rows, columns], parameters, 1e-10)
    for index in (1, slice(4, 12), slice(8, None)), (slice(None), slice(3, 10), slice(0, 16, 2)):
        dense.assert_close(actual[index].to_dense(), expected[index])
    dense.assert_close(ours(x1, diag=True), stock(x1, diag=True))


@pytest.mark.parametrize("name", ["rbf", "matern 1.5", "matern 2.5", "rq", "scaled sum"])
def test_other_base_kernels(name, no_pairs_of_points):
    base = {
        "rbf": RBFKernel(),
        "matern 1.5": MaternKernel(1.5),
        "matern 2.5": MaternKernel(2.5),
        "rq": RQKernel(),
        "scaled sum": ScaleKernel(MaternKernel(2.5)) + RBFKernel(),
    }[name].double()
    grid = IncompleteGrid([FIVE] * 3, cut_level=2)
    one = math.log(2)  # every parameter starts there

    def matern(gaps, nu):
        distances = (2 * nu) ** 0.5 * gaps * torch.where(gaps < 0, -1.0, 1.0)
        return (1 + distances + (nu == 2.5) * distances**2 / 3) * (-distances).exp()

    formula = {
        "rbf": lambda gaps: (-(gaps**2) / 2).exp(),
        "matern 1.5": lambda gaps: matern(gaps, 1.5),
        "matern 2.5": lambda gaps: matern(gaps, 2.5),
        "rq": lambda gaps: (1 + gaps**2 / (2 * one)) ** -one,
        "scaled sum": lambda gaps: one * matern(gaps, 2.5) + (-(gaps**2) / 2).exp(),
    }[name]
    expected = among_numbers(lambda a, b: formula((a[:, None] - b) / one).prod(-1), grid.points())
    vectors = torch.randn(len(expected), 2).double()
    operator = CutsProductKernelGrad(grid, base).double()(grid.points())
    dense.assert_close(operator @ vectors, expected @ vectors)
    dense.assert_close(operator.diagonal(), expected.diagonal())


def test_base_kernels_without_derivatives_are_refused():
    with pytest.raises(ValueError, match="no derivatives"):
        CutsProductKernelGrad(base_kernel=MaternKernel(0.5))
    with pytest.raises(ValueError, match="second derivatives"):
        CutsProductKernelGrad(base_kernel=PeriodicKernel())(torch.randn(3, 2)).to_dense()
    for kernel in CutsAdditiveKernel, CutsProductKernel, CutsProductKernelGrad:
        with pytest.raises(ValueError, match="CutsProductKernelGrad"):
            kernel(base_kernel=RBFKernelGrad())


class DerivativeGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(num_tasks=y.shape[1]))
        self.mean_module = gpytorch.means.ConstantMeanGrad()
        self.covar_module = ScaleKernel(kernel)
        self.to(x.dtype)

    def forward(self, x):
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def test_the_library_s_model_with_one_changed_line(no_pairs_of_points):
    """2,184 rows, at which the library preconditions its CG by a pivoted Cholesky factor. The grid is found."""
    x = IncompleteGrid([FIVE] * 6, cut_level=2).points()
    x = torch.cat([x, IncompleteGrid([FIVE] * 6, cuts=[(0, 1, 2)]).points()[-64:]])
    y, test, results = torch.column_stack(surface(x)), torch.rand(3, 6).double(), []
    for kernel in pair(6):
        model = DerivativeGP(x, y, kernel)
        torch.manual_seed(1)
        # The library's CG stalls short of this tolerance, with either kernel, and would idle for 1,000 steps.
        with (
            gpytorch.settings.cg_tolerance(1e-6),
            gpytorch.settings.eval_cg_tolerance(1e-6),
            gpytorch.settings.max_cg_iterations(100),
        ):
            value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
            gradients = torch.autograd.grad(value, list(model.parameters()))
            with torch.no_grad():
                posterior = model.eval()(test)
                results.append(
                    [value, torch.cat([part.flatten() for part in gradients]), posterior.mean, posterior.variance]
                )
    for actual, expected in zip(*results, strict=True):
        dense.assert_close(actual, expected, 1e-4)


def test_lanczos_and_pivoted_cholesky(no_pairs_of_points):
    x = GRIDS["level 2"].points()
    ours, stock = (kernel(x).evaluate_kernel() for kernel in pair(5))
    assert isinstance(ours, GradientOperator)
    with torch.no_grad():
        factor, pivots = ours.pivoted_cholesky(6, return_pivots=True)
        dense.assert_close((factor @ factor.T)[pivots[:6]], stock.to_dense()[pivots[:6]])
        values = ours.diagonalization(method="lanczos")[0]
        dense.assert_close(values.max(), torch.linalg.eigvalsh(stock.to_dense())[-1], 1e-5)


class TestOperator(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    grid = IncompleteGrid([[-1.0, 0.0, 1.0], [0.0, 1.2]], cut_level=1)

    def create_linear_op(self):
        kernel = CutsProductKernelGrad(self.grid)
        # The suite bounds the relative error of a stochastic log-determinant, so that must be far from 0.
        kernel.lengthscale = 0.45
        return kernel(self.grid.points().float()).evaluate_kernel()

    def evaluate_linear_op(self, operator):
        x1, x2, scale, _, packed = operator.representation()
        if x1.dim() > 2:
            return torch.stack([self.evaluate_linear_op(operator[index]) for index in range(len(x1))])
        # RBFKernelGrad symmetrises when both sides are equal, which mixes up their gradients.
        inverse = torch.nn.functional.softplus(packed.float()) ** -2
        gaps = x1[:, None] - x2
        ones, pulls = torch.ones_like(gaps[..., :1]), gaps * inverse
        blocks = torch.cat([ones, -pulls], -1)[..., None] * torch.cat([ones, pulls], -1)[..., None, :]
        blocks = blocks + torch.cat([torch.zeros(1), inverse]).diag()
        blocks = blocks * (-(gaps * pulls).sum(-1) / 2).exp()[..., None, None]
        return blocks.transpose(1, 2).flatten(2).flatten(0, 1) * scale

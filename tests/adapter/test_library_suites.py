"""The test suites that linear_operator and GPyTorch ship."""

import unittest

import gpytorch
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from gpytorch.test.model_test_case import BaseModelTestCase
from linear_operator.operators import ConstantDiagLinearOperator
from linear_operator.test import linear_operator_test_case as suites

from gpytorch_cuts import CutsAdditiveKernel, CutsKernel, CutsLinearOperator, CutsProductKernel, IncompleteGrid
from gpytorch_cuts._gpytorch.operators.cuts import PlacedOperator
from gpytorch_cuts._gpytorch.operators.sums import PlacedSum

from .. import dense

GRID = IncompleteGrid([[-1.0, 0.0, 1.0], [0.0, 0.7], [0.0, -0.6]], cut_level=2)


def dense_twin(operator):
    base, variances = operator.representation()
    if base.dim() > 3:
        return torch.stack([dense_twin(operator[index]) for index in range(len(base))])
    return dense.grid_matrix(GRID, list(base), variances)


class TestCutsOperator(suites.LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    batch_shape = ()
    solver = "gpytorch"

    def create_linear_op(self):
        roots = torch.eye(3) + 0.15 * torch.randn(*self.batch_shape, 3, 3, 3)
        base, variances = roots @ roots.mT, torch.rand(*self.batch_shape, 3) * torch.tensor([0.2, 0.2, 0.5]) + 0.3
        return CutsLinearOperator(base.requires_grad_(), variances.requires_grad_(), grid=GRID, solver=self.solver)

    def evaluate_linear_op(self, operator):
        return dense_twin(operator)


class TestCutsOperatorBatch(TestCutsOperator):
    batch_shape = (3,)


class TestNoisyOperator(TestCutsOperator):
    should_call_cg = False
    solver = "auto"

    def create_linear_op(self):
        noise = torch.rand(*self.batch_shape, 1).add(0.5).requires_grad_()
        return super().create_linear_op() + ConstantDiagLinearOperator(noise, len(GRID))

    def evaluate_linear_op(self, operator):
        return dense_twin(operator._linear_op) + operator._diag_tensor.to_dense()


class TestNoisyOperatorBatch(TestNoisyOperator):
    batch_shape = (3,)


class TestCrossOperator(suites.RectangularLinearOperatorTestCase, unittest.TestCase):
    seed = 0
    batch_shape = ()

    def create_linear_op(self):
        self.kernel = CutsAdditiveKernel(GRID)
        return self.kernel(torch.randn(*self.batch_shape, 5, 3), GRID.points().float()).evaluate_kernel()

    def evaluate_linear_op(self, operator):
        x1, x2, scale, _, packed = operator.representation()
        if x1.dim() > 2:
            return torch.stack([self.evaluate_linear_op(operator[index]) for index in range(len(x1))])
        lengthscales, variances = torch.nn.functional.softplus(packed).split(3)
        matrix = dense.kernel_matrix(x1.double(), x2.double(), lengthscales, variances, GRID.cuts, GRID.points())
        return matrix.float() * scale


class TestCrossOperatorBatch(TestCrossOperator):
    batch_shape = (3,)


class TestKernel(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return CutsAdditiveKernel(max_order=3, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return CutsAdditiveKernel(max_order=3, ard_num_dims=num_dims, **kwargs)


class TestKernelWithBase(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        base = gpytorch.kernels.MaternKernel(batch_shape=kwargs.get("batch_shape", torch.Size()))
        return CutsAdditiveKernel(max_order=2, base_kernel=base, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        base = gpytorch.kernels.RQKernel(batch_shape=torch.Size([*kwargs.get("batch_shape", ()), num_dims]))
        return CutsAdditiveKernel(max_order=2, base_kernel=base, **kwargs)


class TestKernelWithRemainder(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return CutsAdditiveKernel(max_order=1, remainder=True, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return CutsAdditiveKernel(max_order=1, remainder=True, ard_num_dims=num_dims, **kwargs)


class TestProductKernel(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return CutsProductKernel(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return CutsProductKernel(ard_num_dims=num_dims, **kwargs)


def as_product(base, variances):
    """The nearest tensors that a product kernel can give: symmetric, 1 at the reference, and with one variance."""
    return ((base + base.mT) / 2).masked_fill(torch.arange(9).view(3, 3) == 0, 1.0), variances.mean().expand(7)


class ProductOperator(PlacedOperator):
    """The suite varies each entry of each tensor freely, so they are taken back to a product kernel's."""

    def _member(self, index):
        operator = super()._member(index)
        return operator.with_parameters(as_product(*operator.parameters))


class TestProductOperator(suites.LinearOperatorTestCase, unittest.TestCase):
    seed = 0

    def create_linear_op(self):
        kernel = CutsProductKernel(GRID, solver="gpytorch")
        kernel.lengthscale = torch.tensor([0.5, 0.4, 0.3])
        operator = kernel(GRID.points().float()).evaluate_kernel()
        return ProductOperator(*(part.detach().float() for part in operator.representation()), **operator._kwargs)

    def evaluate_linear_op(self, operator):
        base, variances, _, _, scale = operator.representation()
        (base, variances), slots = as_product(base, variances), GRID.indices()
        return scale * variances[0] * torch.stack([base[d][slots[:, d]][:, slots[:, d]] for d in range(3)]).prod(0)


class TestWrappedKernel(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return CutsKernel(gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(**kwargs)))

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class TestWrappedPeriodic(TestWrappedKernel):
    def create_kernel_no_ard(self, **kwargs):
        return CutsKernel(gpytorch.kernels.PeriodicKernel(**kwargs))


class TestWrappedModel(BaseModelTestCase, unittest.TestCase):
    def create_model(self, train_x, train_y, likelihood):
        model = Wrapped(train_x, train_y, likelihood)
        model.kernel = CutsKernel(gpytorch.kernels.MaternKernel() + gpytorch.kernels.LinearKernel())
        return model

    def create_test_data(self):
        return torch.cartesian_prod(torch.rand(10), torch.rand(5))

    def create_likelihood_and_labels(self):
        return gpytorch.likelihoods.GaussianLikelihood(), torch.randn(50) + 2

    def create_batch_test_data(self, batch_shape=(3,)):
        return self.create_test_data().repeat(*batch_shape, 1, 1)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        return gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch_shape), torch.randn(*batch_shape, 50) + 2


class Wrapped(gpytorch.models.ExactGP):
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


class TestSumOperator(suites.LinearOperatorTestCase, unittest.TestCase):
    seed = 0

    def create_linear_op(self):
        rough = gpytorch.kernels.MaternKernel(0.5, active_dims=[0]) * gpytorch.kernels.MaternKernel(
            0.5, active_dims=[1]
        )
        x = torch.cartesian_prod(torch.tensor([0.0, 0.5, 1.5]), torch.tensor([0.0, 1.0]))
        operator = CutsKernel(rough + gpytorch.kernels.ConstantKernel(), solver="gpytorch")(x).evaluate_kernel() * 5
        return SymmetricSum(*(part.detach().float() for part in operator.representation()), **operator._kwargs)

    def evaluate_linear_op(self, operator):
        _, _, weight, first, second, constant, _, scale = operator.representation()
        matrix = scale * (weight * torch.kron((first + first.T) / 2, (second + second.T) / 2) + constant)
        return matrix[operator._rows.sites][:, operator._rows.sites]


class SymmetricSum(PlacedSum):
    """The suite varies each entry of each tensor freely, so they are made symmetric again."""

    def _member(self, index):
        operator = super()._member(index)
        return operator.with_parameters([(part + part.T) / 2 if part.dim() else part for part in operator.parameters])

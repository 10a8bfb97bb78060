"""Every kind of kernel on every kind of grid, against dense algebra on the stock kernel."""

import pytest
import torch

from gpytorch_cuts import CutsKernel, solver_info

from . import cases
from .cases import EXACT, KERNELS, ROWS, between, off_grid, wrapped

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_kernel = pytest.mark.parametrize("name", KERNELS)
every_grid = pytest.mark.parametrize("rows", ROWS)


@every_kernel
def test_it_is_the_same_function_with_the_same_parameters(name):
    base = cases.jiggled(KERNELS[name]())
    kernel, a, b = CutsKernel(base), off_grid(9), off_grid(5)
    assert kernel.base_kernel is base and list(kernel.parameters()) == list(base.parameters())
    assert [prior[2] for prior in kernel.named_priors()] == [prior[2] for prior in base.named_priors()]
    torch.testing.assert_close(kernel(a, b).to_dense(), between(base, a, b))
    torch.testing.assert_close(kernel(a, diag=True), between(base, a, a).diagonal())


@every_kernel
@every_grid
def test_products_entries_and_their_gradients(name, rows):
    x = ROWS[rows]()
    kernel = CutsKernel(cases.jiggled(KERNELS[name]()), solver="gpytorch")
    operator = kernel(x).evaluate_kernel()
    assert solver_info(operator).name == "gpytorch"
    matrix = between(kernel.base_kernel, x, x)
    vectors, pairs = torch.randn(len(x), 3, dtype=torch.float64), torch.randint(len(x), (2, 40)).unbind()
    for actual, expected in [
        (operator @ vectors, matrix @ vectors),
        (operator.diagonal(), matrix.diagonal()),
        (operator[pairs], matrix[pairs]),
    ]:
        weights = torch.randn_like(expected)
        slopes = [
            torch.autograd.grad(side, cases.free(kernel), weights, retain_graph=True, materialize_grads=True)
            for side in (actual, expected)
        ]
        tolerance = 1e-7 if name in EXACT else 1e-4
        torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
        torch.testing.assert_close(*slopes, rtol=10 * tolerance, atol=10 * tolerance)


@every_kernel
@every_grid
def test_the_iterative_solver(name, rows):
    x = ROWS[rows]()
    model = wrapped(name, x, solver="iterative")
    cases.assert_likelihood_as_its_twin(model, "iterative")
    cases.assert_predicts_as_its_twin(model, torch.cat([off_grid(4), x[x[:, 0] > 0][:2]]), name in EXACT)


@every_kernel
@pytest.mark.parametrize("rows", ["even", "thin", "cuts, untidy"])
def test_a_few_rows_are_factorised(name, rows):
    model = wrapped(name, ROWS[rows]())
    cases.assert_likelihood_as_its_twin(model, "direct")
    cases.assert_predicts_as_its_twin(model, off_grid(4))

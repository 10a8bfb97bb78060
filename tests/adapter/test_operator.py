"""The operator's products and entries against the kernel's definition, and its guards."""

import pytest
import torch
from linear_operator.operators import RootLinearOperator

from gpytorch_cuts import CutsAdditiveKernel, CutsLinearOperator, FallbackWarning, IncompleteGrid
from gpytorch_cuts._contractions import expansion
from gpytorch_cuts._gpytorch.operators.block import BlockOperator

from .. import dense
from ..cases import FIVE, GRIDS, every_grid
from ..twins import LARGE, assert_same_with_gradients, mixed_points, twin


def check_like_matrix(operator, matrix, parameters):
    rhs = torch.randn(matrix.shape[1], 3, dtype=torch.float64, requires_grad=True)
    rows, columns = (torch.randint(size, (7,)) for size in matrix.shape)
    assert_same_with_gradients((operator @ rhs).sin(), (matrix @ rhs).sin(), [*parameters, rhs], 1e-10)
    for actual, expected in [
        (operator.to_dense(), matrix),
        (operator.diagonal(), matrix.diagonal()),
        (operator[:, 2], matrix[:, 2]),
        (operator[rows, columns], matrix[rows, columns]),
        (operator[1:4].to_dense(), matrix[1:4]),
    ]:
        assert_same_with_gradients(actual.sin(), expected.sin(), parameters, 1e-10)
    gradients = operator._bilinear_derivative(rhs.detach(), rhs.detach().cos())
    bilinear = sum((part * gradient).sum() for part, gradient in zip(operator.representation(), gradients, strict=True))
    expected = (rhs * (matrix @ rhs.cos())).sum()
    for side in zip(
        *(torch.autograd.grad(v, parameters, retain_graph=True) for v in (bilinear, expected)), strict=True
    ):
        dense.assert_close(*side)


@every_grid
def test_operator_is_its_matrix(grid):
    lengthscales = torch.rand(grid.num_modes, dtype=torch.float64).add(0.5).requires_grad_()
    variances = torch.rand(grid.cut_level + 1, dtype=torch.float64, requires_grad=True)
    matrices = dense.base_matrices(grid, lengthscales, True)
    operator = CutsLinearOperator(matrices, variances, grid=grid)
    check_like_matrix(operator, dense.grid_matrix(grid, matrices, variances), [lengthscales, variances])


@pytest.mark.parametrize("name", ["level 2", "ragged", "own cuts"])
def test_shuffled_rows_with_gaps_repeats_and_extra_points(name):
    grid = GRIDS[name]
    x = torch.cat([grid.points()[5:], grid.points()[20:30], torch.rand(6, grid.num_modes, dtype=torch.float64)])
    x = x[torch.randperm(len(x))]
    kernel = CutsAdditiveKernel(grid).double()
    operator = kernel(x).evaluate_kernel()
    assert isinstance(operator, CutsLinearOperator)
    check_like_matrix(operator, twin(kernel, grid.points(), grid.cuts)(x, x), list(kernel.parameters()))


@every_grid
@pytest.mark.parametrize("centre", [True, False])
def test_rectangular_product(grid, centre, monkeypatch):
    calls, original = [], expansion.Expansion.at_rows
    monkeypatch.setattr(expansion.Expansion, "at_rows", lambda *args: calls.append(1) or original(*args))
    kernel, x = CutsAdditiveKernel(grid, center=centre).double(), grid.points()
    test = mixed_points(grid).requires_grad_()
    operator, matrix = kernel(test, x).evaluate_kernel(), twin(kernel, x, grid.cuts)(test, x)
    assert isinstance(operator, BlockOperator)
    for side, expected in ((operator, matrix), (operator.mT, matrix.T)):
        rhs = torch.randn(side.shape[1], 2, dtype=torch.float64, requires_grad=True)
        assert_same_with_gradients((side @ rhs).sin(), (expected @ rhs).sin(), [*kernel.parameters(), test, rhs], 1e-10)
    assert calls


def test_no_silent_dense_matrix():
    def operator(grid):
        return CutsLinearOperator([torch.eye(5)] * grid.num_modes, [1.0, 1.0], grid=grid)

    with pytest.warns(FallbackWarning, match="dense 5,305 x 5,305"):
        operator(LARGE).to_dense()
    huge = operator(IncompleteGrid([FIVE] * 20))
    with pytest.raises(MemoryError, match="matmul"):
        huge.to_dense()
    low_rank = huge + RootLinearOperator(torch.ones(huge.shape[0], 1))
    assert low_rank.diagonal().shape == huge.shape[:1]


@pytest.mark.parametrize(
    ("matrices", "variances", "words"),
    [
        ([torch.eye(5)] * 3, [1, 1], "one base matrix per mode"),
        ([torch.eye(4)] * 4, [1, 1], "one base matrix per mode"),
        (torch.ones(4, 5), [1, 1], "must end in shape"),
        ([torch.eye(5)] * 4, 1.0, "one value per order"),
        ([torch.eye(5)] * 4, [1, 1, 1], "above the grid's cut level"),
    ],
)
def test_bad_arguments(matrices, variances, words):
    with pytest.raises(ValueError, match=words):
        CutsLinearOperator(matrices, variances, grid=GRIDS["level 1"])

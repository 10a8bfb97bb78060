"""The kernel matrices on general grids against dense float64."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts import IncompleteGrid
from gpytorch_cuts._operators.general import GeneralAdditiveOperator, GeneralOperator

from .. import dense
from ..cases import SPARSE_GRIDS, every_sparse_grid, indices_under, sparse_grids
from ..twins import assert_same_with_gradients
from .problems import KINDS, Problem, every_kind


def check_product_and_gradient(problem, tolerance=1e-11):
    matrix, expected = problem.fast(), problem.dense()
    assert isinstance(matrix, GeneralOperator)
    left, right = torch.randn(2, len(expected), 3, dtype=torch.float64)
    dense.assert_close(matrix.multiply(right), expected @ right, tolerance)
    problem.assert_gradients(*matrix.gradient(left, right), (left * (expected @ right)).sum(), tolerance)


@every_kind
@every_sparse_grid
def test_product_and_gradient(kind, grid):
    check_product_and_gradient(Problem(kind, grid))


@given(sparse_grids(), st.sampled_from(KINDS))
def test_product_and_gradient_on_any_set(grid, kind):
    check_product_and_gradient(Problem(kind, grid))


@every_kind
@pytest.mark.parametrize("lengthscale", [1e-3, 1.0, 30.0])
def test_base_matrices_that_are_singular_to_rounding(kind, lengthscale):
    # Sorted nodes are the worst order for a triangular factor.
    nodes = np.linspace(0, 1, 33)
    grid = IncompleteGrid.from_indices([nodes] * 2, indices_under([(32, 1), (8, 5), (2, 32)]))
    check_product_and_gradient(Problem(kind, grid, lengthscale), 1e-10)


@pytest.mark.parametrize("name", ["total degree", "ragged with a constant mode"])
def test_base_matrices_that_are_no_kernels(name):
    problem = Problem("additive", SPARSE_GRIDS[name])
    base = torch.randn_like(problem.shift).requires_grad_()
    matrix, expected = GeneralAdditiveOperator(problem.grid.layout, base, problem.variances), problem.dense(base)
    left, right = torch.randn(2, len(expected), 2, dtype=torch.float64)
    dense.assert_close(matrix.multiply(right), expected @ right, 1e-12)
    gradients = torch.autograd.grad((left * (expected @ right)).sum(), (base, problem.free))
    for actual, wanted in zip(matrix.gradient(left, right), gradients, strict=True):
        dense.assert_close(actual, wanted, 1e-12)
    index = torch.tensor([5, 0, 17])
    dense.assert_close(matrix.columns(index), expected[:, index], 1e-12)
    everything = torch.arange(len(expected))
    dense.assert_close(matrix.entries(everything * 0 + 7, everything), expected[7], 1e-12)


@every_kind
@pytest.mark.parametrize("name", ["smolyak", "ragged with a constant mode"])
def test_diagonal_columns_and_entries(kind, name):
    problem = Problem(kind, SPARSE_GRIDS[name])
    matrix, expected = problem.fast(), problem.dense()
    everything, few = torch.arange(len(expected)), torch.tensor([3, -1, 0, 3])
    pairs = [(everything, everything), (everything, few[everything % 4]), (few[everything % 4], everything)]
    pairs += [(few, few.flip(0)), (everything, everything.roll(5))]
    results = [(matrix.diagonal(), expected.diagonal()), (matrix.columns(few), expected[:, few])]
    results += [(matrix.entries(rows, columns), expected[rows, columns]) for rows, columns in pairs]
    for actual, wanted in results:
        weights = torch.rand_like(wanted)
        assert_same_with_gradients(actual * weights, wanted * weights, problem.parameters, 1e-11)
    assert matrix.entries(few[:0], few[:0]).shape == (0,)
    with pytest.raises(IndexError, match="outside a grid"):
        matrix.columns(torch.tensor([len(expected)]))

"""The diagonal, columns and entries, with their gradients, against the kernel's definition."""

import pytest
import torch
from hypothesis import given

from gpytorch_cuts._contractions import entries
from gpytorch_cuts._contractions.entries import kernel_columns, kernel_diagonal, kernel_entries
from gpytorch_cuts._grid.grid import IncompleteGrid

from ..cases import FIVE, GRIDS, every_grid, grids
from .test_product import assert_matches, dense_kernel, parameters, random, set_threads, slots_of  # noqa: F401


def problem(grid):
    base, variances = parameters(grid.layout)
    return grid.layout, base, variances, dense_kernel(grid.layout, base, variances)


def positions(layout, count, seed=0):
    return torch.randint(layout.num_points, (count,), generator=torch.Generator().manual_seed(seed))


def assert_matches_with_gradients(actual, expected, *inputs):
    assert_matches(actual, expected)
    weights = random(*expected.shape)
    wanted = torch.autograd.grad(expected, inputs, weights, retain_graph=True, materialize_grads=True)
    for found, gradient in zip(torch.autograd.grad(actual, inputs, weights), wanted, strict=True):
        assert_matches(found, gradient)


@pytest.fixture
def routes(monkeypatch):
    """The names of the routes that kernel_entries takes."""
    taken = set()

    def spy(name, original):
        return lambda *args: taken.add(name) or original(*args)

    for name in ("_pairs", "_columns", "kernel_diagonal"):
        monkeypatch.setattr(entries, name, spy(name, getattr(entries, name)))
    return taken


@pytest.fixture(params=["whole", "in pieces"])
def chunking(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(entries, "_CHUNK", 1500)


@every_grid
def test_diagonal(grid):
    layout, base, variances, dense = problem(grid)
    assert_matches_with_gradients(kernel_diagonal(layout, base, variances), dense.diagonal(), base, variances)


@every_grid
def test_columns(grid, chunking):
    layout, base, variances, dense = problem(grid)
    columns = torch.cat([positions(layout, 9), torch.tensor([0, -1, 0])])
    assert_matches_with_gradients(kernel_columns(layout, base, variances, columns), dense[:, columns], base, variances)


@every_grid
def test_scattered_entries_are_computed_one_by_one(grid, chunking, routes, monkeypatch):
    monkeypatch.setattr(entries, "_TERM_COST", 0)
    layout, base, variances, dense = problem(grid)
    rows, columns = positions(layout, 60), positions(layout, 60, seed=1)
    found = kernel_entries(layout, base, variances, rows, columns)
    assert_matches_with_gradients(found, dense[rows, columns], base, variances)
    assert routes == {"_pairs"}


@every_grid
@pytest.mark.parametrize("few", ["rows", "columns"])
def test_entries_of_few_rows_or_columns_use_whole_ones(grid, few, chunking, routes):
    layout, base, variances, dense = problem(grid)
    pairs = torch.cartesian_prod(torch.arange(layout.num_points), positions(layout, 7)).T
    rows, columns = pairs.flip(0) if few == "rows" else pairs
    found = kernel_entries(layout, base, variances, rows, columns)
    assert_matches_with_gradients(found, dense[rows, columns], base, variances)
    assert routes == {"_columns"}


def test_diagonal_entries_use_the_diagonal(routes):
    layout, base, variances, dense = problem(GRIDS["ragged"])
    rows = positions(layout, 200)
    assert_matches(kernel_entries(layout, base, variances, rows, rows), dense[rows, rows])
    assert routes == {"kernel_diagonal"}


@given(grids())
def test_any_grid(grid):
    layout, base, variances, dense = problem(grid)
    everything = torch.arange(layout.num_points)
    assert_matches_with_gradients(kernel_columns(layout, base, variances, everything), dense, base, variances)
    for count in (1, 40):
        rows, columns = positions(layout, count), positions(layout, count, seed=1)
        found = kernel_entries(layout, base, variances, rows, columns)
        assert_matches_with_gradients(found, dense[rows, columns], base, variances)


def test_a_grid_too_large_for_a_dense_matrix(routes):
    layout = IncompleteGrid([FIVE] * 12, cut_level=3).layout
    base, variances = parameters(layout)
    rows, columns = positions(layout, 30), positions(layout, 3, seed=1)
    block = dense_kernel(layout, base, variances, slots_of(layout)[rows], slots_of(layout)[columns])
    assert_matches_with_gradients(kernel_columns(layout, base, variances, columns)[rows], block, base, variances)
    routes.clear()
    assert_matches(kernel_entries(layout, base, variances, rows[:3], columns), block.diagonal())
    assert routes == {"_pairs"}


def test_second_derivatives():
    layout, base, variances, _ = problem(IncompleteGrid([[0.0, 1.0]] * 3, cut_level=2))
    assert torch.autograd.gradgradcheck(lambda *x: kernel_columns(layout, *x, torch.tensor([1, 5])), (base, variances))


def test_float32_and_one_differentiable_input():
    layout, base, variances, dense = problem(GRIDS["own cuts"])
    found = kernel_columns(layout, base.detach().float(), variances.float(), torch.arange(5))
    assert found.dtype == torch.float32
    assert_matches(found.double(), dense[:, :5], 1e-5)
    assert_matches(*(torch.autograd.grad(values.sum(), variances)[0] for values in (found, dense[:, :5])), 1e-5)


def test_no_positions_and_bad_ones():
    layout, base, variances, _ = problem(GRIDS["level 2"])
    nothing = positions(layout, 0)
    assert kernel_columns(layout, base, variances, nothing).shape == (layout.num_points, 0)
    assert kernel_entries(layout, base, variances, nothing, nothing).shape == (0,)
    with pytest.raises(IndexError, match="outside a grid"):
        kernel_columns(layout, base, variances, torch.tensor([layout.num_points]))
    with pytest.raises(ValueError, match="one shape"):
        kernel_entries(layout, base, variances, positions(layout, 2), positions(layout, 3))

"""Triangular sweeps and series on any downward-closed grid, against dense Kronecker products."""

import pytest
import torch
from hypothesis import given

from gpytorch_cuts import IncompleteGrid
from gpytorch_cuts._contractions.lines import line_products, sweep, sweep_in_torch
from gpytorch_cuts._contractions.series import Series, series_in_torch

from .. import dense
from ..cases import GRIDS, SPARSE_GRIDS, grids, sparse_grids


def triangular(grid):
    matrices = torch.randn(grid.num_modes, grid.layout.width, grid.layout.width, dtype=torch.float64).tril()
    matrices[:, 0, 0] = 1
    return matrices


def check_sweeps(grid):
    layout, slots, matrices = grid.layout, dense.slots_of(grid), triangular(grid)
    left, right = torch.randn(2, len(grid), 3, dtype=torch.float64)
    matrix = torch.stack([one[column][:, column] for one, column in zip(matrices, slots.T, strict=True)]).prod(0)
    for route in sweep, sweep_in_torch:
        dense.assert_close(route(layout, matrices, right), matrix @ right, 1e-12)
        dense.assert_close(route(layout, matrices, right, transpose=True), matrix.T @ right, 1e-12)
    expected, differs = torch.zeros_like(matrices), slots[:, None] != slots
    for mode, column in enumerate(slots.T):
        together = differs.sum(2) == differs[..., mode]
        marks = torch.nn.functional.one_hot(column, layout.width).double()
        expected[mode] = marks.T @ (left @ right.T * together * (together.sum(1, keepdim=True) > 1)) @ marks
    dense.assert_close(line_products(layout, left, right), expected, 1e-12)


def check_series(grid, count):
    layout, slots, coefficients = grid.layout, dense.slots_of(grid), torch.randn(len(grid), dtype=torch.float64)
    basis = torch.randn(count, grid.num_modes, layout.width, dtype=torch.float64, requires_grad=True)
    factors = basis[:, torch.arange(grid.num_modes), slots].masked_fill(slots == 0, 1.0)
    expected, series = factors.prod(2) @ coefficients, Series(layout, coefficients)
    dense.assert_close(series.at(basis.detach()), expected, 1e-12)
    dense.assert_close(series_in_torch(layout, coefficients, basis), expected, 1e-12)

    def derivatives(values):
        plain = torch.autograd.grad(values.sin().sum(), basis, retain_graph=True)[0]
        first = torch.autograd.grad(values.sin().sum(), basis, create_graph=True)[0]
        return torch.stack([plain, first, torch.autograd.grad(first.square().sum(), basis)[0]])

    dense.assert_close(derivatives(series.at(basis)), derivatives(expected), 1e-10)


@pytest.mark.parametrize("grid", (GRIDS | SPARSE_GRIDS).values(), ids=GRIDS | SPARSE_GRIDS)
def test_every_grid(grid):
    check_sweeps(grid)
    check_series(grid, 2)
    check_series(grid, 45)


@given(grids() | sparse_grids())
def test_any_grid(grid):
    check_sweeps(grid)
    check_series(grid, 5)


@pytest.mark.parametrize("columns", [1, 4])
def test_threads_change_nothing(columns, monkeypatch):
    grid = IncompleteGrid([[-1, 0, 1, 2]] * 7)
    matrices, vectors = triangular(grid), torch.randn(len(grid), columns, dtype=torch.float64)
    basis, series = torch.randn(70, 7, 4, dtype=torch.float64), Series(grid.layout, vectors[:, 0])

    def results():
        return sweep(grid.layout, matrices, vectors), line_products(grid.layout, vectors, vectors), series.at(basis)

    alone = results()
    for module in "lines", "series":
        monkeypatch.setattr(f"gpytorch_cuts._contractions.{module}.thread_count", lambda work: 3)
    for actual, expected in zip(results(), alone, strict=True):
        dense.assert_close(actual, expected, 1e-13)

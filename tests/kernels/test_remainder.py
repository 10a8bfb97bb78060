"""The remainder against a sum over every set of modes."""

import pytest
import torch

from gpytorch_cuts._kernels.function import KernelFunction

from .. import dense
from ..cases import GRIDS, SPARSE_GRIDS

SMALL = {name: grid for name, grid in (GRIDS | SPARSE_GRIDS).items() if grid.num_modes <= 6}


def modes(a, b, paired):
    return torch.exp(-0.5 * (a - b if paired else a[..., None] - b[..., None, :]) ** 2)


@pytest.mark.parametrize("grid", SMALL.values(), ids=SMALL)
def test_it_is_the_sum_over_the_sets_that_are_no_cuts(grid):
    variances = torch.rand(2, grid.cut_level + 1, dtype=torch.float64)
    plain = KernelFunction(modes, variances, None, grid, grid.slots, True)
    function = plain.with_remainder(torch.randn(2, 2), grid.num_modes)
    x = torch.randn(6, grid.num_modes, dtype=torch.float64)
    for member in range(2):
        remainder = function.remainder.member(member, 1.0)
        expected = plain.dense(x, x)[member] + dense.remainder(grid, x, x, torch.ones(grid.num_modes), remainder)
        dense.assert_close(function.dense(x, x)[member], expected, 1e-12)
        dense.assert_close(function.member(member, 3.0).dense(x, x), 3 * expected, 1e-12)
        dense.assert_close(function.paired(x, x)[member], expected.diagonal(), 1e-12)
    dense.assert_close(function.dense(x, grid.points()), plain.dense(x, grid.points()), 1e-12)


def test_without_a_grid_it_holds_the_higher_orders():
    function = KernelFunction(modes, torch.tensor([1.0, 0.5, 0.1]).double(), None, None, None, False)
    x, whole = torch.randn(5, 4, dtype=torch.float64), function.with_remainder(torch.zeros(2), 4)
    third = whole.remainder.variances[-1]
    variances = [1.0, 0.5, 0.1, third, third * whole.remainder.decay]
    assert 0 < third < 0.1 * 0.2
    dense.assert_close(whole.dense(x, x), dense.kernel_matrix(x, x, [1.0] * 4, variances, dense.all_cuts(4, 4)), 1e-7)

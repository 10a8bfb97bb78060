"""The kernel product and its gradients, on both back ends, against the kernel's definition."""

import itertools

import pytest
import torch

from gpytorch_cuts._contractions.product import (
    increment_gradient,
    increment_product,
    kernel_gradient,
    kernel_product,
)

from .cases import every_grid


def random(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def parameters(layout):
    """Matrices that are neither symmetric nor definite, and variances of which some are zero."""
    used = torch.arange(layout.width) <= torch.tensor(layout.sizes)[:, None]
    base = random(layout.num_modes, layout.width, layout.width, seed=1) * used[:, None] * used[..., None]
    variances = random(len(layout.family), seed=2).abs()
    variances[3::4] = 0
    return base.requires_grad_(), variances.requires_grad_()


def slots_of(layout):
    """N x D: every point's slots, listed without the layout's own index tables."""
    points = []
    for cut in layout.family:
        choices = [range(1, size + 1) if mode in cut else [0] for mode, size in enumerate(layout.sizes)]
        points += itertools.product(*choices)
    return torch.tensor(points)


def dense_kernel(layout, base, variances, rows=None, columns=None, increments=False):
    """K from its definition, or M, whose terms are zero outside their little grids."""
    if rows is None:
        rows = columns = slots_of(layout)
    factors = [base[mode][rows[:, mode]][:, columns[:, mode]] for mode in range(layout.num_modes)]
    total = 0 * factors[0]
    for cut, variance in zip(layout.family, variances, strict=True):
        term = variance
        for mode in cut:
            term = term * factors[mode]
        if increments:
            others = [mode for mode in range(layout.num_modes) if mode not in cut]
            term = term * (rows[:, others] == 0).all(1)[:, None] * (columns[:, others] == 0).all(1)
        total = total + term
    return total


def assert_matches(actual, expected, tolerance=1e-12):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * max(1.0, expected.abs().max().item()))


def check(layout, backend, counts):
    base, variances = parameters(layout)
    for increments in (False, True):
        product, gradient = (increment_product, increment_gradient) if increments else (kernel_product, kernel_gradient)
        dense = dense_kernel(layout, base, variances, increments=increments)
        for count in counts:
            left, right = random(layout.num_points, count, seed=3), random(layout.num_points, count, seed=4)
            assert_matches(product(layout, base, variances, right, backend=backend), dense @ right)
            expected = torch.autograd.grad(dense, (base, variances), left @ right.T, retain_graph=True)
            found = gradient(layout, base, variances, left, right, backend=backend)
            assert_matches(found[0], expected[0])
            assert_matches(found[1], expected[1])


@every_grid
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_products_and_gradients(grid, backend):
    check(grid._layout, backend, (1, 3, 8, 19))

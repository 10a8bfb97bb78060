"""Dense float64 references, written from the kernel's definition and sharing no code with the fast paths."""

import itertools
import math

import torch


def slot_nodes(grid):
    """Each mode's nodes, reference first."""
    pairs = zip(grid.nodes, grid.reference, strict=True)
    return [torch.cat([reference[None], nodes[nodes != reference]]) for nodes, reference in pairs]


def rbf(a, b, lengthscale):
    return torch.exp(-0.5 * ((a[:, None] - b[None]) / lengthscale) ** 2)


def mode_kernel(a, b, lengthscale, measure=None, function=rbf):
    """A 1-D kernel, centred on the empirical distribution of `measure` if given."""
    if len(a) > 200 and not (a.requires_grad or b.requires_grad) and len(a.unique()) < 50:
        distinct, places = a.unique(return_inverse=True)
        return torch.nn.functional.one_hot(places).double() @ mode_kernel(distinct, b, lengthscale, measure, function)
    value = function(a, b, lengthscale)
    if measure is None:
        return value
    nodes, counts = measure.unique(return_counts=True)
    weights = counts.double()
    left, right = function(a, nodes, lengthscale) @ weights, function(b, nodes, lengthscale) @ weights
    return value - left[:, None] * right / (weights @ function(nodes, nodes, lengthscale) @ weights)


def additive(factors, cuts, variances):
    """The sum over cuts of variance times the product of the modes' matrices."""
    products = {(): torch.ones_like(factors[0])}
    for cut in sorted(filter(None, cuts), key=len):
        products[cut] = products[cut[:-1]] * factors[cut[-1]]
    return sum(variance * products[cut] for cut, variance in zip(cuts, variances, strict=True))


def all_cuts(num_modes, level):
    return [cut for order in range(level + 1) for cut in itertools.combinations(range(num_modes), order)]


def kernel_matrix(x1, x2, lengthscales, order_variances, cuts, centre_on=None, function=rbf):
    factors = [
        mode_kernel(x1[:, d], x2[:, d], lengthscales[d], None if centre_on is None else centre_on[:, d], function)
        for d in range(x1.shape[1])
    ]
    cuts = [cut for cut in cuts if len(cut) < len(order_variances)]
    return additive(factors, cuts, [order_variances[len(cut)] for cut in cuts])


def base_matrices(grid, lengthscales, centre):
    points = grid.points()
    return [
        mode_kernel(nodes, nodes, lengthscales[d], points[:, d] if centre else None)
        for d, nodes in enumerate(slot_nodes(grid))
    ]


def grid_matrix(grid, matrices, order_variances):
    """The kernel on the grid, from its base matrices."""
    points = grid.points()
    slots = [(points[:, d, None] == nodes).long().argmax(1) for d, nodes in enumerate(slot_nodes(grid))]
    factors = [matrix[index][:, index] for matrix, index in zip(matrices, slots, strict=True)]
    cuts = [cut for cut in grid.cuts if len(cut) < len(order_variances)]
    return additive(factors, cuts, [order_variances[len(cut)] for cut in cuts])


def log_likelihood(covariance, residual):
    factor = torch.linalg.cholesky(covariance)
    whitened = torch.linalg.solve_triangular(factor, residual[..., None], upper=False)
    quadratic = whitened.square().sum((-2, -1))
    logdet = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return -(quadratic + residual.shape[-1] * math.log(2 * math.pi) + logdet) / 2


def posterior(kernel, x, y, noise, test):
    """Mean and covariance at `test` for a function kernel(x1, x2) and a noise per row or for all."""
    factor = torch.linalg.cholesky(kernel(x, x) + torch.diag(noise * torch.ones_like(y)))
    whitened = torch.linalg.solve_triangular(factor, torch.cat([y[:, None], kernel(x, test)], 1), upper=False)
    return whitened[:, 1:].T @ whitened[:, 0], kernel(test, test) - whitened[:, 1:].T @ whitened[:, 1:]


def surface(x):
    """A smooth function with interactions of every order."""
    weights = torch.linspace(0.5, 1.0, x.shape[-1], dtype=x.dtype)
    return torch.sin(x @ weights) + 0.5 * (x**2).sum(-1) + 0.3 * x[..., 0] * x[..., -1]


def assert_close(actual, expected, tolerance=1e-8):
    """Agreement relative to the largest expected entry."""
    actual, expected = (torch.as_tensor(value, dtype=torch.float64).detach() for value in (actual, expected))
    assert actual.shape == expected.shape
    error = (actual - expected).abs().max() / expected.abs().max().clamp_min(1e-300)
    assert error <= tolerance, f"relative error {error:.1e}"


def eye(size):
    return torch.eye(size, dtype=torch.float64)


def slots_of(grid):
    """N x D: each point's node numbers, the reference being 0."""
    pairs = zip(grid.points().T, slot_nodes(grid), strict=True)
    return torch.stack([(column[:, None] == nodes).long().argmax(1) for column, nodes in pairs], 1)


def remainder(grid, x1, x2, lengthscales, sizes, function=rbf, terms=None):
    """The anchored terms of every set of modes that is no cut. `sizes` has the `variances` and their `decay`."""
    factors = [
        mode_kernel(x1[:, d], x2[:, d], lengthscales[d], grid.reference[d, None], function)
        for d in range(grid.num_modes)
    ]
    sets, cuts, top = all_cuts(grid.num_modes, grid.num_modes), set(terms or grid.cuts), len(sizes.variances) - 1
    by_order = [sizes.variances[min(k, top)] * sizes.decay ** max(k - top, 0) for k in range(grid.num_modes + 1)]
    return additive(factors, sets, [by_order[len(modes)] * (modes not in cuts) for modes in sets])

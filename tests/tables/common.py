"""Small tables, and the Matérn kernels from their documented formulas."""

import math

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator

from gpytorch_cuts import CutsGP, IncompleteGridData


def lattice(*nodes):
    return torch.cartesian_prod(*(torch.as_tensor(own, dtype=torch.float64) for own in nodes))


def rough(x):
    return (x[:, 0] - 0.3 * x[:, 1] - 0.1).abs() + x[:, -1].sin()


def fitted(x, y, family="auto", **options):
    model = CutsGP(IncompleteGridData.from_points(x, y), **options)
    model.fit(progress=False, family=family)
    return model


def rms(errors):
    return float(errors.square().mean().sqrt())


def mixture(squares, weights):
    r = (squares + 1e-300).sqrt()
    a, b = math.sqrt(3) * r, math.sqrt(5) * r
    kernels = (-r).exp(), (1 + a) * (-a).exp(), (1 + b + b**2 / 3) * (-b).exp(), (-squares / 2).exp()
    return sum(weight * kernel for weight, kernel in zip(weights, kernels, strict=True))


def matern_twin(forms, variance):
    """For points within the nodes' range."""
    shapes = forms.shapes()

    def squares(mode, a, b):
        spacing = shapes.spacings[mode]
        if spacing.is_category:
            return (a[:, None] != b) / shapes.lengths[mode] ** 2
        nodes = spacing.nodes.numpy()
        rank, blend = PchipInterpolator(nodes, np.linspace(0, 1, len(nodes))), shapes.blends[mode]
        u, v = ((1 - blend) * (x - nodes[0]) / np.ptp(nodes) + blend * torch.tensor(rank(x)) for x in (a, b))
        return (u[:, None] - v).square() / shapes.lengths[mode] ** 2

    def twin(a, b):
        by_mode = [squares(mode, a[:, mode], b[:, mode]) for mode in range(a.shape[1])]
        if forms.is_radial:
            return variance * mixture(sum(by_mode), shapes.weights[0])
        parts = zip(shapes.constants, by_mode, shapes.weights, strict=True)
        return variance * math.prod(c + (1 - c) * mixture(own, weights) for c, own, weights in parts)

    return twin


def dense_posterior(twin, x, y, noise, test):
    lower = torch.linalg.cholesky(twin(x, x) + noise * torch.eye(len(x)))
    cross, white = (torch.linalg.solve_triangular(lower, b, upper=False) for b in (twin(x, test), y[:, None]))
    return cross.T @ white[:, 0], twin(test, test).diagonal() - cross.square().sum(0)

"""The GP's plain rivals: each cut's increments interpolated along every axis."""

import numpy as np
import torch
from scipy.interpolate import BarycentricInterpolator, CubicSpline
from torch import Tensor

from gpytorch_cuts import IncompleteGridData

#: The spline is not-a-knot, and the polynomial goes through all of a mode's nodes.
INTERPOLATORS = {"spline": CubicSpline, "polynomial": BarycentricInterpolator}


def interpolate(data: IncompleteGridData, x: Tensor, method: str) -> Tensor:
    cardinals = []
    for nodes, reference, column in zip(data.grid.nodes, data.grid.reference, x.T, strict=True):
        order = nodes.argsort().numpy()
        weights = INTERPOLATORS[method](nodes.numpy()[order], np.eye(len(nodes))[order])(column.numpy())
        cardinals.append(torch.from_numpy(weights)[:, nodes != reference])
    total, displaced = x.new_zeros(len(x)), x != data.grid.reference
    for cut, increments in data.increments().items():
        rows = displaced[:, list(cut)].all(1)
        term = increments.expand(int(rows.sum()), *increments.shape)
        for mode in cut:
            term = torch.einsum("ra...,ra->r...", term, cardinals[mode][rows])
        total[rows] += term
    return total

"""Functions and helpers for the design's tests."""

import numpy as np
import torch
from torch.distributions import Normal

from gpytorch_cuts._design.estimating.interpolant import Interpolant

NORMAL = Normal(0.0, 1.0)


def grow(design, f, count, batch=40):
    """Ask and tell `count` more points, and return them."""
    asked = []
    for size in np.diff([*range(0, count, batch), count]):
        asked.append(design.ask(int(size)))
        design.tell(asked[-1], f(asked[-1]))
    return torch.cat(asked)


def rmse(errors):
    return float(torch.as_tensor(errors).square().mean().sqrt())


def polynomial_error(design, f, x):
    """Far cheaper than fitting the model, and enough to judge where the points went."""
    return rmse(Interpolant(design._log).at(x.numpy()) - f(x).numpy())


def rows(x):
    return {tuple(row) for row in x.tolist()}


def are_distinct(*batches):
    points = torch.cat(batches)
    return len(rows(points)) == len(points)


class Counted:
    """A function that keeps the rows that it is given."""

    def __init__(self, f):
        self.f = f
        self.batches = []

    def __call__(self, x):
        self.batches.append(x.clone())
        return self.f(x)

    @property
    def points(self):
        return torch.cat(self.batches)

"""A kernel product to time, and the check of its entries against the kernel's definition."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_cuts._contractions.product import kernel_product
from gpytorch_cuts._grid.family import CutFamily
from gpytorch_cuts._grid.layout import Layout


class Size(NamedTuple):
    alpha: int
    n: int
    modes: int

    @property
    def points(self) -> int:
        return sum(math.comb(self.modes, order) * (self.n - 1) ** order for order in range(self.alpha + 1))


class Problem:
    """An RBF kernel with one variance per order, on a grid with all cuts up to order alpha."""

    def __init__(self, size: Size, columns: int = 1) -> None:
        rng = np.random.default_rng(0)
        self.layout = Layout(CutFamily.up_to(size.modes, size.alpha), (size.n - 1,) * size.modes)
        nodes = rng.uniform(-1, 1, (size.modes, size.n))
        self.base = torch.from_numpy(np.exp(-((nodes[:, None] - nodes[..., None]) ** 2)))
        self.by_order = np.array([1 / math.comb(size.modes, order) for order in range(size.alpha + 1)])
        self.variances = torch.from_numpy(np.repeat(self.by_order, self.layout.family.counts))
        self.vectors = torch.from_numpy(rng.random((size.points, columns)))

    def product(self) -> Tensor:
        return kernel_product(self.layout, self.base, self.variances, self.vectors, backend="compiled")


def fill_with_products(problem: Problem, factors: np.ndarray) -> None:
    """Set v(x) to the product of factors[d, slot] over the modes that x displaces."""
    layout, vector = problem.layout, problem.vectors.numpy()[:, 0]
    for order in range(layout.family.level + 1):
        table, at = layout.family.modes(order), layout.offsets[layout.family.starts[order]]
        for modes in np.array_split(table, 1 + len(table) * layout.width**order // 2**20):
            block = np.ones((len(modes), 1))
            for axis in reversed(range(order)):
                block = (factors[modes[:, axis], 1:, None] * block[:, None]).reshape(len(modes), -1)
            vector[at : at + block.size] = block.ravel()
            at += block.size


def row_by_definition(problem: Problem, factors: np.ndarray, position: int) -> float:
    """The sum over all x' of k(x, x') v(x'), for the v of fill_with_products.

    Terms and points both factorise over modes, so sums[i, j] can gather the terms of order i at the points that
    displace j modes, one mode at a time.
    """
    modes, slots = (table[0] for table in problem.layout.displacements(np.array([position])))
    slot_of = dict(zip(modes[slots > 0].tolist(), slots[slots > 0].tolist(), strict=True))
    sums = np.zeros((len(problem.by_order),) * 2, np.longdouble)
    sums[0, 0] = 1
    for mode, (matrix, weights) in enumerate(zip(problem.base.numpy(), factors, strict=True)):
        kernel, before = matrix[slot_of.get(mode, 0)], sums.copy()
        sums[1:] += kernel[0] * before[:-1]
        sums[:, 1:] += weights[1:].sum() * before[:, :-1]
        sums[1:, 1:] += kernel[1:] @ weights[1:] * before[:-1, :-1]
    return float(problem.by_order @ sums.sum(1))

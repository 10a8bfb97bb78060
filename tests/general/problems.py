"""Kernels of each kind on general grids, with dense twins written from their definitions."""

import pytest
import torch

from gpytorch_cuts._operators.choice import additive_operator, anchored_operator, product_operator

from .. import dense

MAKERS = {"anchored": anchored_operator, "product": product_operator, "additive": additive_operator}
KINDS = tuple(MAKERS)
every_kind = pytest.mark.parametrize("kind", KINDS)


class Problem:
    """Free parameters: a perturbation of each base matrix, so that every entry's gradient is tested, and variances."""

    def __init__(self, kind, grid, lengthscale=0.6):
        self.kind, self.grid = kind, grid
        width = grid.layout.width
        self.lengthscales = lengthscale * (1 + torch.rand(grid.num_modes, dtype=torch.float64))
        self.shift = torch.zeros(grid.num_modes, width, width, dtype=torch.float64, requires_grad=True)
        self.free = (0.5 + torch.rand(1 if kind == "product" else len(grid.cuts), dtype=torch.float64)).requires_grad_()
        self.parameters = self.shift, self.free

    @property
    def variances(self):
        return self.free.expand(len(self.grid.cuts))

    @property
    def base(self):
        pairs = zip(self.grid.slots, self.lengthscales, strict=True)
        base = torch.stack([dense.rbf(nodes, nodes, scale) for nodes, scale in pairs]) + self.shift + self.shift.mT
        if self.kind == "anchored":
            base = base - base[:, :, :1] * base[:, :1] / base[:, :1, :1]
        if self.kind == "product":
            base = base / base[:, :1, :1]
        is_node = torch.from_numpy(self.grid.layout.slot_counts > 0)
        return base * is_node[:, None] * is_node[..., None]

    def fast(self):
        return MAKERS[self.kind](self.grid.layout, self.base, self.variances)

    def dense(self, base=None):
        base = self.base if base is None else base
        factors = [matrix[slots][:, slots] for matrix, slots in zip(base, dense.slots_of(self.grid).T, strict=True)]
        if self.kind == "product":
            return self.free * torch.stack(factors).prod(0)
        return dense.additive(factors, self.grid.cuts, self.variances)

    def assert_gradients(self, by_base, by_variances, expected, tolerance=1e-8):
        """`by_base` and `by_variances` are the gradients of the dense scalar `expected`."""
        actual = torch.autograd.grad((self.base * by_base).sum() + self.variances @ by_variances, self.parameters)
        for one, other in zip(actual, torch.autograd.grad(expected, self.parameters, retain_graph=True), strict=True):
            dense.assert_close(one, other, tolerance)

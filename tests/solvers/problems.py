"""A kernel function on the rows of a data set, beside its dense twin, with no GPyTorch module in between."""

import numpy as np
import torch
from linear_operator.operators import DiagLinearOperator

from gpytorch_cuts._gpytorch.operators.cuts import PlacedOperator
from gpytorch_cuts._kernels.function import KernelFunction
from gpytorch_cuts._kernels.product import product_function
from gpytorch_cuts._operators.rows import Rows
from gpytorch_cuts._posterior.posterior import posterior_of

from .. import dense


def tilted(a, b, lengthscale):
    """Not stationary, not mirror symmetric, not 1 at the reference, and negative in places."""
    return (
        (2 + a[:, None]).exp().sqrt() * (2 + b).exp().sqrt() / 6 * dense.rbf(a, b, lengthscale) * (a[:, None] - b).cos()
    )


class Problem:
    """`kind` is "product", "centred", "uncentred" or "anchored"."""

    def __init__(self, grid, kind, lengthscale=0.7, noise=1e-3, missing=0, repeats=0, extra=0, base=dense.rbf):
        self.grid, self.kind, self.base = grid, kind, base
        spread = torch.linspace(1, 1.3, grid.num_modes, dtype=torch.float64)
        self.lengthscales = (lengthscale * spread).requires_grad_()
        self.scale = torch.tensor(1.7, dtype=torch.float64, requires_grad=True)
        self.noise = torch.tensor(noise, dtype=torch.float64, requires_grad=True)
        self.parameters = [self.lengthscales, self.scale, self.noise]
        kept = torch.randperm(len(grid))[min(missing, len(grid) - 1) :] if missing else torch.arange(len(grid))
        kept = torch.cat([kept, kept[torch.randint(len(kept), (repeats,))]])
        self.extra_x = grid.reference + 2 * torch.rand(extra, grid.num_modes, dtype=torch.float64) - 1
        self.x = torch.cat([grid.points()[kept], self.extra_x])
        self.y = dense.surface(self.x)
        self.rows = Rows(grid.layout, grid.reflection, np.concatenate([kept.numpy(), np.full(extra, -1)]))

    def _modes(self, a, b, paired):
        a, b = torch.broadcast_tensors(a[..., None], b[..., None] if paired else b[..., None, :])
        one = torch.vmap(lambda left, right, scale: self.base(left[None], right[None], scale)[0, 0])
        scales = self.lengthscales[:, None, None].expand(a.shape)
        values = one(a.flatten(), b.flatten(), scales.flatten()).view(a.shape) if a.numel() else a
        return values[..., 0] if paired else values

    def _order_variances(self):
        return self.scale * 0.5 ** torch.arange(self.grid.cut_level + 1).double()

    def function(self):
        grid = self.grid
        if self.kind == "product":
            return product_function(self._modes, self.scale, grid, grid.slots)
        family = grid.layout.family
        terms = None if family.is_complete else (family, torch.ones(len(family), dtype=torch.float64))
        options = {"center": self.kind != "uncentred", "anchor": self.kind == "anchored"}
        return KernelFunction(self._modes, self._order_variances(), terms, grid, grid.slots, **options)

    def twin(self, a, b):
        if self.kind == "product":
            factors = [self.base(a[:, d], b[:, d], scale) for d, scale in enumerate(self.lengthscales)]
            return self.scale * torch.stack(factors).prod(0)
        measure = {"centred": self.grid.points(), "anchored": self.grid.reference[None]}.get(self.kind)
        return dense.kernel_matrix(a, b, self.lengthscales, self._order_variances(), self.grid.cuts, measure, self.base)

    def tensors(self, function):
        return function.base, function.variances, function.cross(self.extra_x), function.dense(*[self.extra_x] * 2)

    def operator(self, solver="auto", function=None):
        function = function or self.function()
        return PlacedOperator(
            *self.tensors(function), torch.ones(()).double(), self.rows, solver, maker=function.operator_maker
        )

    def noisy(self, solver="auto", function=None):
        return self.operator(solver, function) + DiagLinearOperator(self.noise.expand(len(self.x)))

    def covariance(self):
        return self.twin(self.x, self.x) + self.noise * dense.eye(len(self.x))

    @torch.no_grad()
    def posterior(self, solver="auto", function=None):
        function = function or self.function()
        return posterior_of(function, self.noisy(solver, function).system(), self.y, self.extra_x)

    def dense_posterior(self, test, twin=None):
        return dense.posterior(twin or self.twin, self.x, self.y, self.noise, test)

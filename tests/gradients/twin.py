"""A dense GP with gradients, from the kernel's documented formula and autograd alone."""

from functools import partial

import torch

from benchmarks.adaptive_functions import with_gradients
from gpytorch_cuts import CutsGP, IncompleteGridData
from gpytorch_cuts._models.recipes import set_noise

from .. import dense
from ..twins import dense_twin, mixed_points

surface = with_gradients(dense.surface)


def _with_slopes(function, x):
    """function(x) and its derivatives by each column of x, along a new last axis."""
    steps = torch.eye(x.shape[1]).double()[:, None].expand(-1, *x.shape)
    values, slopes = torch.vmap(lambda step: torch.func.jvp(function, (x,), (step,)))(steps)
    return torch.cat([values[:1], slopes]).movedim(0, -1)


def with_numbers(kernel, a, b):
    """The covariances of the values at `a` with the value and the slopes at each row of `b`."""
    return _with_slopes(partial(kernel, a), b).flatten(1)


def among_numbers(kernel, x):
    return _with_slopes(lambda a: with_numbers(kernel, a, x), x).detach().mT.flatten(0, 1)


def rows_on(grid, missing=0, bare=0, extra=0, repeats=0):
    """Shuffled x, y and gradients. `bare` rows lack their gradient, and as many others one derivative."""
    x = grid.points()[torch.randperm(len(grid))[missing:]]
    x = torch.cat([x, x[:repeats], mixed_points(grid, extra)[:extra] + 0.01])
    y, gradients = surface(x)
    order = torch.randperm(len(x))
    gradients[order[:bare]] = torch.nan
    gradients[order[bare : 2 * bare], -1] = torch.nan
    return x, y, gradients


def model_of(data, family="additive", noise=0.0, **options):
    """With seeded hyperparameters, at length scales that dense algebra can handle."""
    model = CutsGP(data, gradient_noise=noise * torch.linspace(1, 3, data.grid.num_modes), **options)
    kernel = model.covar_module
    kernel.reset(family)
    kernel.order_variances = [1.0] * len(kernel.order_variances)
    kernel.base_kernel.lengthscale = 1.1 / data.grid.layout.width
    for parameter in kernel.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape)
    kernel.remainder_variances.uniform_(0.3, 1.0)
    kernel.remainder_decay.fill_(0.4)
    kernel.calibration.fill_(0.8)
    if data.train_noise is None:
        set_noise(model.likelihood, noise, float(kernel.output_scale) ** 2)
    return model.requires_grad_(False).eval()


def model_on(grid, family="additive", noise=0.0, solver="auto", **rows):
    x, y, gradients = rows_on(grid, **rows)
    return model_of(IncompleteGridData.from_points(x, y, grid=grid, gradients=gradients), family, noise, solver=solver)


class Twin:
    def __init__(self, model, kernel=None):
        data, self.offset = model.data, model.mean_module.constant
        self.kernel, self.x = kernel or dense_twin(model), data.train_x
        table = torch.column_stack([data.train_y - self.offset, data.train_gradients])
        noise = torch.column_stack(
            [model.likelihood.noise.expand(len(data)), model.gradient_noise.expand(len(data), -1)]
        )
        self.is_observed = ~table.isnan().flatten()
        self.numbers = table.flatten()[self.is_observed]
        covariance = among_numbers(self.kernel, self.x) + noise.flatten().diag()
        self.covariance = covariance[self.is_observed][:, self.is_observed]
        self.factor = torch.linalg.cholesky(self.covariance)

    def log_likelihood(self):
        return dense.log_likelihood(self.covariance, self.numbers)

    def posterior(self, test, part=None):
        """The mean less the prior's, and the covariance, of the whole kernel or a part of it."""
        kernel = part or self.kernel
        cross = with_numbers(kernel, test, self.x)[:, self.is_observed]
        whitened = torch.linalg.solve_triangular(self.factor, torch.column_stack([self.numbers, cross.T]), upper=False)
        return whitened[:, 1:].T @ whitened[:, 0], kernel(test, test) - whitened[:, 1:].T @ whitened[:, 1:]

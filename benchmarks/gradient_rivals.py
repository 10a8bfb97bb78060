"""Other models of values and gradients: GPyTorch's `RBFKernelGrad`, and SMT's gradient-enhanced kriging."""

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernelGrad
from torch import Tensor

from .optional import optional

smt = optional("smt.surrogate_models")

#: A number is a value or a derivative. Forming the stock kernel's matrix of this many takes about 5 GB.
MOST_NUMBERS = 10_500
_FITTED_NUMBERS = 1_000
_FIT_STEPS = 25
#: The least of these that gives a factor is added to the diagonal, as a share of it.
_NUGGETS = 1e-10, 1e-8, 1e-6, 1e-4
#: On a grid of twice as many points, SMT's fit meets singular matrices and takes minutes.
MOST_KRIGING_POINTS = 300


def stock(x: Tensor, y: Tensor, gradients: Tensor, test_x: Tensor) -> Tensor:
    """The posterior mean."""
    run = x.shape[1] + 1
    centre, spread = x.mean(0), x.std(0)
    x, test_x = (x - centre) / spread, (test_x - centre) / spread
    numbers = torch.column_stack([y - y.mean(), gradients * spread])
    rows = torch.from_numpy(np.random.default_rng(0).permutation(len(x))[: _FITTED_NUMBERS // run])
    kernel = _fitted_kernel(x[rows], numbers[rows].view(-1, 1))
    with torch.no_grad():
        weights = torch.cholesky_solve(numbers.view(-1, 1), _factor(kernel, x))[:, 0]
        return y.mean() + torch.cat([kernel.forward(part, x)[::run] @ weights for part in test_x.split(50)])


def _factor(kernel: RBFKernelGrad, x: Tensor) -> Tensor:
    matrix = kernel.forward(x, x)
    for nugget in _NUGGETS:
        factor, failed = torch.linalg.cholesky_ex(matrix.diagonal_scatter(matrix.diagonal() * (1 + nugget)))
        if not failed:
            return factor
    raise RuntimeError("RBFKernelGrad's matrix has no Cholesky factor.")


def _fitted_kernel(x: Tensor, numbers: Tensor) -> RBFKernelGrad:
    kernel = RBFKernelGrad(ard_num_dims=x.shape[1], lengthscale_constraint=Interval(0.1, 1e3)).double()
    kernel.lengthscale = x.shape[1] ** 0.5
    optimiser = torch.optim.LBFGS(kernel.parameters(), max_iter=_FIT_STEPS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        factor = _factor(kernel, x)
        # The prior variance is at its best for these length scales.
        value = (
            torch.linalg.solve_triangular(factor, numbers, upper=False).norm().log() + factor.diagonal().log().mean()
        )
        value.backward()
        return value

    optimiser.step(loss)
    return kernel


def kriging(x: Tensor, y: Tensor, gradients: Tensor, test_x: Tensor) -> Tensor:
    """The mean, or NaN without SMT."""
    if smt is None:
        return torch.full((len(test_x),), torch.nan)
    limits = torch.stack([x.amin(0), x.amax(0)], 1).numpy()
    model = smt.GEKPLS(design_space=limits, extra_points=2, delta_x=1e-2, theta0=[1e-2] * 2, print_global=False, seed=0)
    model.set_training_values(x.numpy(), y.numpy())
    for mode, column in enumerate(gradients.T):
        model.set_training_derivatives(x.numpy(), column.numpy(), mode)
    model.train()
    return torch.from_numpy(np.concatenate([model.predict_values(part.numpy())[:, 0] for part in test_x.split(200)]))

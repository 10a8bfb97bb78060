"""Other models of values and gradients: GPyTorch's `RBFKernelGrad`, and SMT's gradient-enhanced kriging."""

import sys

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernelGrad
from torch import Tensor

try:
    from smt.surrogate_models import GEKPLS
except ImportError as error:
    GEKPLS = None
    print(f"SMT, of the benchmarks extra, is left out: {error}", file=sys.stderr)

#: A number is a value or a derivative. Forming the stock kernel's matrix of this many takes about 5 GB.
MOST_NUMBERS = 10_500
_FITTED_NUMBERS = 1_000
_FIT_STEPS = 25
#: The least of these that gives a factor is added to the diagonal, as a share of it.
_NUGGETS = 1e-10, 1e-8, 1e-6, 1e-4
#: On a grid of twice as many points, SMT's fit meets singular matrices and takes minutes.
MOST_KRIGING_POINTS = 300
DESCRIPTION = (
    f"`RBFKernelGrad` has a length scale per input and is solved by Cholesky's method, for at most {MOST_NUMBERS:,} "
    f"numbers; its likelihood is maximised on {_FITTED_NUMBERS:,} of them. SMT's `GEKPLS` has two components and two "
    f"extra points, for at most {MOST_KRIGING_POINTS} points."
)


def stock(x: Tensor, y: Tensor, gradients: Tensor, test_x: Tensor) -> Tensor | None:
    """The posterior mean, or None beyond `MOST_NUMBERS`."""
    run = x.shape[1] + 1
    if len(x) * run > MOST_NUMBERS:
        return None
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


def kriging(x: Tensor, y: Tensor, gradients: Tensor, test_x: Tensor) -> Tensor | None:
    """The mean, or None without SMT or beyond `MOST_KRIGING_POINTS`."""
    if GEKPLS is None or len(x) > MOST_KRIGING_POINTS:
        return None
    limits = torch.stack([x.amin(0), x.amax(0)], 1).numpy()
    model = GEKPLS(design_space=limits, extra_points=2, delta_x=1e-2, theta0=[1e-2] * 2, print_global=False, seed=0)
    model.set_training_values(x.numpy(), y.numpy())
    for mode, column in enumerate(gradients.T):
        model.set_training_derivatives(x.numpy(), column.numpy(), mode)
    model.train()
    return torch.from_numpy(np.concatenate([model.predict_values(part.numpy())[:, 0] for part in test_x.split(200)]))

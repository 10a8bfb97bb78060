"""A stock ExactGP, with RBFKernel and with CutsProductKernel"""

import gpytorch
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpytorch_cuts import CutsProductKernel, IncompleteGrid

from .records import Row, Rows
from .timing import isolated, peak_gigabytes, timed

#: Each kernel's class, and whether GPyTorch is left to iterate, as it does by default.
KERNELS = {
    "stock, iterative": (RBFKernel, True),
    "stock, Cholesky": (RBFKernel, False),
    "ours": (CutsProductKernel, True),
}


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.double()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def step(self) -> float:
        """The log likelihood per row with its gradient. The parameters move first, so no factorisation is reused."""
        with torch.no_grad():
            for parameter in self.parameters():
                parameter += 1e-12
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        value = mll(self(*self.train_inputs), self.train_targets)
        value.backward()
        return value.item()


def new_model(modes: int, kernel: type[Kernel]) -> Model:
    x = IncompleteGrid([torch.linspace(-1, 1, 7)] * modes, cut_level=3).points()
    return Model(x, x.sum(1).cos(), ScaleKernel(kernel()))


def first_step(modes: int, name: str) -> Row:
    kernel, iterates = KERNELS[name]
    torch.manual_seed(0)
    with gpytorch.settings.fast_computations(iterates, iterates, iterates):
        new_model(6 if kernel is CutsProductKernel else 4, kernel).step()  # loads what is loaded on first use
        model = new_model(modes, kernel)
        value, seconds = timed(model.step)
    cost = {"seconds": seconds, "gigabytes": peak_gigabytes()}
    return {"kernel": name, "modes": modes, "points": len(model.train_targets), **cost, "log_likelihood": value}


def rows(quick: bool) -> Rows:
    if quick:
        yield from (("step", first_step(4, name)) for name in KERNELS)
        return
    for modes, name in [*((8, name) for name in KERNELS), (24, "ours")]:
        yield "step", isolated(first_step, modes, name)

"""Full factorial grids, beside GPyTorch's GridKernel"""

import math
import warnings

import gpytorch
import torch
from gpytorch.kernels import GridKernel, RBFKernel, ScaleKernel
from gpytorch.utils.grid import create_data_from_grid

from gpytorch_cuts import CutsProductKernel

from .plugin import Model
from .records import Row, Rows
from .timing import fastest, timed

#: The numbers of nodes.
SHAPES = [(12,) * 3, (30, 30, 20), (100,) * 3, (10,) * 6]


def steps(shape: tuple[int, ...], is_stock: bool) -> Row:
    """The seconds for a new model's first step and for a later one, and the likelihood."""
    torch.manual_seed(0)
    nodes = [torch.linspace(0, 1, count, dtype=torch.float64) for count in shape]
    x = create_data_from_grid(nodes)  # in the order that GridKernel requires
    y = (3 * x.sum(1)).sin() + 0.1 * torch.randn(len(x), dtype=torch.float64)

    def first_step() -> tuple[Model, float]:
        inner = (RBFKernel if is_stock else CutsProductKernel)(ard_num_dims=len(shape)).double()
        inner.lengthscale = 0.3
        scaled = ScaleKernel(inner).double()
        scaled.outputscale = 1.0
        # With ScaleKernel outside it, GridKernel would fall back to CG.
        model = Model(x, y, GridKernel(scaled, nodes) if is_stock else scaled)
        model.likelihood.noise = 0.01
        return model, model.step()

    # GridKernel's Toeplitz factors are slower.
    with gpytorch.settings.use_toeplitz(False), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        (model, value), first = timed(first_step)
        return {"first": first, "later": fastest(model.step, runs=3), "log_likelihood": value}


def rows(quick: bool) -> Rows:
    for is_stock in False, True:
        steps((11, 10, 9), is_stock)  # loads what the libraries import on first use
    for shape in SHAPES[: 1 if quick else None]:
        ours, stock = steps(shape, False), steps(shape, True)
        difference = abs(ours.pop("log_likelihood") - stock.pop("log_likelihood"))
        times = ours | {f"stock_{name}": seconds for name, seconds in stock.items()}
        yield "step", {"shape": shape, "points": math.prod(shape), **times, "difference": difference}

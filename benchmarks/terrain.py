"""Filling the gaps in a real elevation map, beside GPyTorch's and BoTorch's scalable models"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.kernels import GridInterpolationKernel, Kernel, MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import cbook
from torch import Tensor

from gpytorch_cuts import CutsKernel

from .any_kernel import lattice, outside_blocks
from .plugin import Model
from .records import Row, Rows
from .scores import coverage, rmse
from .timing import isolated, peak_gigabytes, timed

#: Every exact model takes this many steps of Adam, from these values for standardised heights.
STEPS, RATE = 30, 0.15
LENGTH, NOISE = 0.03, 0.01
#: The stock kernel gets a random sample of this many rows, which Cholesky's method can afford.
STOCK_ROWS = 3000
INDUCING, BATCH = 576, 1024
#: SVGP has converged when its bound per row gains less than this over the later half of its epochs.
PLATEAU, MOST_EPOCHS = 0.01, 200
#: Gives the mean and the variance of a new observation at some points.
Predictor = Callable[[Tensor], tuple[Tensor, Tensor]]


class Terrain(NamedTuple):
    """Every cell of the map. Heights are standardised, and `unit` is their deviation in metres."""

    shape: tuple[int, int]
    x: Tensor
    y: Tensor
    is_known: Tensor
    unit: float

    @classmethod
    def sampled(cls, stride: int) -> "Terrain":
        """The Jacksboro Fault map that matplotlib ships. Small squares hide 30% of it."""
        torch.manual_seed(0)
        heights = torch.from_numpy(cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]).double()
        heights = heights[::stride, ::stride]
        x, y = lattice(*heights.shape), (heights.flatten() - heights.mean()) / heights.std()
        return cls(tuple(heights.shape), x, y, outside_blocks(x, 0.3, width=0.04), float(heights.std()))

    @property
    def known(self) -> tuple[Tensor, Tensor]:
        return self.x[self.is_known], self.y[self.is_known]


def _matern(inputs: int | None = 2) -> Kernel:
    kernel = MaternKernel(1.5, ard_num_dims=inputs)
    kernel.lengthscale = LENGTH
    return kernel


def _train(model: gpytorch.models.ExactGP, steps: int) -> None:
    model.likelihood.noise = NOISE
    mll, adam = ExactMarginalLogLikelihood(model.likelihood, model), torch.optim.Adam(model.parameters(), RATE)
    for _ in range(steps):
        adam.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        adam.step()


def _exact(x: Tensor, y: Tensor, kernel: Kernel, steps: int) -> Predictor:
    model = Model(x, y, kernel)
    _train(model, steps)

    def predict(points: Tensor) -> tuple[Tensor, Tensor]:
        with gpytorch.settings.fast_pred_var():
            posterior = model.likelihood(model.eval()(points))
            return posterior.mean, posterior.variance

    return predict


def wrapped(terrain: Terrain, steps: int) -> Predictor:
    return _exact(*terrain.known, CutsKernel(ScaleKernel(_matern())), steps)


def stock(terrain: Terrain, steps: int) -> Predictor:
    x, y = terrain.known
    rows = torch.randperm(len(x))[:STOCK_ROWS]
    return _exact(x[rows], y[rows], ScaleKernel(_matern()), steps)


def kiss(terrain: Terrain, steps: int) -> Predictor:
    """With an inducing point for each cell, or a few more."""
    kernel = GridInterpolationKernel(_matern(), max(terrain.shape), num_dims=2)
    return _exact(*terrain.known, ScaleKernel(kernel), steps)


def latent_kronecker(terrain: Terrain, steps: int) -> Predictor:
    """Its variances come from 64 of its own sample paths."""
    from botorch.models.latent_kronecker_gp import LatentKroneckerGP

    rows, columns = (torch.linspace(0, 1, count, dtype=torch.float64)[:, None] for count in terrain.shape)
    table = terrain.y.masked_fill(~terrain.is_known, torch.nan).view(terrain.shape)
    kernels = {"covar_module_X": _matern(None), "covar_module_T": ScaleKernel(_matern(None))}
    model = LatentKroneckerGP(rows, columns, table, outcome_transform=None, **kernels)
    with model.use_iterative_methods():
        _train(model.train(), steps)

    def predict(points: Tensor) -> tuple[Tensor, Tensor]:
        cells = (points * (torch.tensor(terrain.shape) - 1)).round().long().unbind(1)
        with model.use_iterative_methods():
            samples = model.posterior(rows, columns).rsample(torch.Size([64]))[(slice(None), *cells)]
        return samples.mean(0), samples.var(0) + model.likelihood.noise

    return predict


class _Variational(gpytorch.models.ApproximateGP):
    def __init__(self, points: Tensor) -> None:
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = ScaleKernel(_matern())
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        self.likelihood.noise = 10 * NOISE
        self.double()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def svgp(terrain: Terrain, steps: int) -> Predictor:
    """Natural gradients for the distribution and Adam for the rest, with inducing points that start on a lattice."""
    x, y = terrain.known
    model = _Variational(lattice(*[math.isqrt(min(INDUCING, len(x) // 4))] * 2))
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(y))
    points = model.variational_strategy.inducing_points
    others = [parameter for parameter in model.hyperparameters() if parameter is not points]
    adam = torch.optim.Adam([{"params": others, "lr": 0.05}, {"params": [points], "lr": 5e-4}])
    natural, bounds = gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=0.05), []
    while len(bounds) < min(steps, 8) or (steps == STEPS and bounds[-1] - bounds[len(bounds) // 2] > PLATEAU):
        assert len(bounds) < MOST_EPOCHS, "SVGP has not converged."
        values = []
        for batch in torch.randperm(len(y)).tensor_split(math.ceil(len(y) / BATCH)):
            model.zero_grad()
            values.append(elbo(model(x[batch]), y[batch]))
            (-values[-1]).backward()
            natural.step()
            adam.step()
        bounds.append(torch.stack(values).mean().item())

    def predict(points: Tensor) -> tuple[Tensor, Tensor]:
        posterior = model.likelihood(model.eval()(points))
        return posterior.mean, posterior.variance

    return predict


METHODS = {"CutsKernel": wrapped, "stock": stock, "KISS-GP": kiss, "SVGP": svgp, "LatentKroneckerGP": latent_kronecker}


def measure(name: str, stride: int, steps: int) -> Row:
    """In metres, at 2,000 of the hidden cells."""
    terrain = Terrain.sampled(stride)
    hidden = (~terrain.is_known).nonzero()[:, 0]
    hidden = hidden[torch.randperm(len(hidden))[:2000]]
    # The stock kernel is solved by Cholesky's method, and KISS-GP's Toeplitz factors would be slower.
    exactly, plainly = gpytorch.settings.max_cholesky_size(STOCK_ROWS), gpytorch.settings.use_toeplitz(False)
    with warnings.catch_warnings(action="ignore"), exactly, plainly:
        predict, fit_seconds = timed(lambda: METHODS[name](terrain, steps))
        with torch.no_grad():
            (mean, variance), seconds = timed(lambda: predict(terrain.x[hidden]))
    truth = terrain.y[hidden]
    scores = {"rmse": terrain.unit * rmse(mean, truth), "coverage": coverage(mean, variance, truth)}
    costs = {"fit_seconds": fit_seconds, "predict_seconds": seconds, "gigabytes": peak_gigabytes()}
    return {"method": name, "shape": terrain.shape, "rows": int(terrain.is_known.sum()), **costs, **scores}


def rows(quick: bool) -> Rows:
    for name in METHODS:
        yield "fit", isolated(measure, name, *((16, 2) if quick else (3, STEPS)))

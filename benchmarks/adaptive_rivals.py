"""Other ways to spend the same evaluations: Tasmanian's adaptive sparse grids, and a stock GP on random points."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.settings import validate_input_scaling
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .adaptive_functions import Function
from .optional import optional
from .scores import rmse

Tasmanian = optional("Tasmanian")

#: Half-widths of Tasmanian's box, in standard deviations, and its ways to refine.
BOXES = (1.5, 2.0, 2.5, 3.0)
REFINEMENTS = ("surplus", "anisotropic")
GROWTH = 0.15
#: The stock GP's hyperparameters are fitted to at most this many of its points.
FITTED_GP_POINTS = 1_500


class Score(NamedTuple):
    evaluations: int
    rmse: float


class SparseGrid:
    def __init__(self, f: Function, num_modes: int, deviation: float, box: float, refinement: str) -> None:
        self.f = f
        self.refinement = refinement
        self.grid = Tasmanian.makeSequenceGrid(num_modes, 1, 2, "level", "leja")
        self.grid.setDomainTransform(np.array([[-box * deviation, box * deviation]] * num_modes))
        self.load()

    def load(self) -> None:
        self.grid.loadNeededValues(self.f(torch.from_numpy(self.grid.getNeededPoints())).numpy()[:, None])

    def grow_to(self, budget: int) -> None:
        """Anisotropic refinement adds whole levels, so it may go far beyond the budget."""
        while (size := self.grid.getNumLoaded()) < 0.98 * budget:
            wanted = min(int(GROWTH * size) + 1, budget - size)
            if self.refinement == "anisotropic":
                self.grid.setAnisotropicRefinement("iptotal", wanted, 0)
            else:
                self.refine_largest(wanted)
            self.load()

    def refine_largest(self, wanted: int) -> None:
        """Bisect for the tolerance on the surpluses that adds just the wanted number of points."""
        low, high = -14.0, 1.0
        for _ in range(12):
            middle = (low + high) / 2
            self.grid.setSurplusRefinement(10**middle, 0)
            low, high = (middle, high) if self.grid.getNumNeeded() >= wanted else (low, middle)
        self.grid.setSurplusRefinement(10**low, 0)

    def rmse(self, x: Tensor, y: Tensor) -> float:
        return rmse(self.grid.evaluateBatch(x.numpy())[:, 0], y)


def tasmanian(f: Function, deviation: float, budgets: tuple[int, ...], x: Tensor, y: Tensor) -> Iterator[Score]:
    """The least error among the boxes and ways to refine. Only the better half goes on to the next budget."""
    if Tasmanian is None:
        yield from (Score(budget, np.nan) for budget in budgets)
        return
    grids = [SparseGrid(f, x.shape[1], deviation, *setting) for setting in itertools.product(BOXES, REFINEMENTS)]
    for budget in budgets:
        for grid in grids:
            grid.grow_to(budget)
        grids = sorted(grids, key=lambda grid: grid.rmse(x, y))[: (len(grids) + 1) // 2]
        yield Score(grids[0].grid.getNumLoaded(), grids[0].rmse(x, y))


def stock_gp(f: Function, points: Tensor, budgets: tuple[int, ...], x: Tensor, y: Tensor) -> Iterator[Score]:
    values = f(points)
    centre, spread = values.mean(), values.std()
    standard = (values - centre) / spread
    fitted = min(FITTED_GP_POINTS, len(points))
    # BoTorch's own floor on the noise, 1% of the spread, would be a handicap on computed energies.
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(1e-8))
    kernel = ScaleKernel(RBFKernel(ard_num_dims=x.shape[1]))
    kernel.base_kernel.lengthscale = float(points.std()) * x.shape[1] ** 0.5
    with validate_input_scaling(False):  # the inputs are in standard units already
        model = SingleTaskGP(points[:fitted], standard[:fitted, None], None, likelihood, kernel, outcome_transform=None)
    # fit_gpytorch_mll would discard a fit whose last line search ends in rounding errors.
    fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(likelihood, model), options={"ftol": 1e-6})
    for count in budgets:
        yield Score(count, rmse(centre + spread * posterior_mean(model, points[:count], standard[:count], x), y))


@torch.no_grad()
def posterior_mean(model: SingleTaskGP, points: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """In one dense matrix; GPyTorch's own route would hold several."""
    matrix = torch.empty(len(points), len(points), dtype=torch.float64)
    for rows in torch.arange(len(points)).split(500):
        matrix[rows] = model.covar_module(points[rows], points).to_dense()
    matrix.diagonal().add_(model.likelihood.noise)
    constant = model.mean_module.constant
    factor = scipy.linalg.cho_factor(matrix.numpy().T, overwrite_a=True, check_finite=False)
    weights = torch.from_numpy(scipy.linalg.cho_solve(factor, (values - constant).numpy(), check_finite=False))
    return constant + model.covar_module(x, points).to_dense() @ weights

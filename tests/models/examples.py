"""Small, well-conditioned CutsGP models with their dense posteriors."""

import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models import recipes

from .. import dense
from ..cases import GRIDS
from ..twins import dense_twin, mixed_points, perturbed

SOME_GRIDS = {name: GRIDS[name] for name in ("one mode", "own cuts", "constant mode", "corner reference")}
SOME_GRIDS["sparse"] = IncompleteGrid.sparse([[-1] * 4, [1] * 4], 3)


def untidy_data(grid, missing, extra):
    x = torch.cat([grid.points(), mixed_points(grid, extra)[:extra]])
    y = dense.surface(x) + 5
    y[torch.randperm(len(grid))[:missing]] = torch.nan
    return IncompleteGridData.from_points(x, y, grid=grid)


def noise_free(data):
    """Without noise, at length scales short enough for dense algebra."""
    model = perturbed(CutsGP(data)).eval()
    model.covar_module.base_kernel.lengthscale = 0.12
    model.covar_module.is_anchored.fill_(True)
    recipes.set_noise(model.likelihood, 0.0, 1.0)
    return model


def in_family(data, family, noise):
    """As `noise_free`, in either family and with a noise of this variance."""
    model = noise_free(data)
    model.covar_module.is_product.fill_(family == "product")
    recipes.set_noise(model.likelihood, noise, float(data.train_y.var()))
    return model


def dense_posterior(model, test, cuts=None):
    """The mean, with the model's constant, and the covariance; with `cuts`, of those terms alone."""
    x, offset, part = model.data.train_x, model.mean_module.constant, dense_twin(model, cuts)
    matrix = dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x))
    solved = torch.linalg.solve(matrix.detach(), part(x, test))
    return solved.T @ (model.data.train_y - offset) + offset, part(test, test) - part(test, x) @ solved

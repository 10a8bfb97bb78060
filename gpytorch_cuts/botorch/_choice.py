"""Which family will predict better away from the cuts.

The evidence measures the fit on the grid, and what the families do off it differs by something that no grid point
shows: the additive family carries each term unchanged along the other modes, and the product family lets it fade as
its base kernels do. So the evidence is only a veto. The choice rests on two tests of extrapolation: how well the
grid's lower orders predict its highest, and how well the points off the grid are predicted when each is left out.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._gpytorch.likelihood import log_likelihood
from .._recognition.recognition import locate

#: Random points on the cuts at which the interactions are measured, and the most off-grid points that are left out.
_PROBES = 256
_LEFT_OUT = 128
#: Interactions of more modes are not measured: each takes 2^order predictions, and adaptive grids resolve them poorly.
_HIGHEST_ORDER = 3
#: The product family is BoTorch's own model, so it keeps the benefit of the doubt. The additive family's error must be
#: below these shares of its error, in predicting the highest order and in predicting the off-grid points.
_GRID_MARGIN = 0.95
_OFF_GRID_MARGIN = 0.9
#: Interactions that are linear in each mode to within this share are those of a polynomial that ends at their order.
_LINEAR = 0.03
#: The log odds that the grid's verdict is worth. An off-grid point is worth the logarithm of the ratio of the errors.
_GRID_ODDS = 2.0
#: An error, in units of the targets' spread, that the product family cannot reach over its noise floor.
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class Trial:
    """How a fitted family explains the training data, for each member of the batch."""

    evidence: Tensor
    noise: Tensor
    #: The number of off-grid points that were left out in turn, and the root mean square of their errors.
    num_left_out: int
    error: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any) -> "Trial":
        """For a model in training mode."""
        x = model.transform_inputs(model.train_inputs[0])
        prior = model(*model.train_inputs)
        marginal = model.likelihood(prior, x)
        noise = (marginal.variance - prior.variance).mean(-1)
        covariance = marginal.lazy_covariance_matrix.evaluate_kernel()
        residuals = model.train_targets - marginal.mean
        evidence = log_likelihood(covariance, residuals)
        rows = np.flatnonzero(locate(model.covar_module.grid, x[(0,) * (x.dim() - 2)].cpu()) < 0)
        rows = rows[:: max(math.ceil(len(rows) / _LEFT_OUT), 1)].copy()
        if not len(rows):
            return cls(evidence, noise, 0, torch.zeros_like(evidence))
        units = residuals.new_zeros(residuals.shape[-1], len(rows))
        units[rows, np.arange(len(rows))] = 1
        columns = covariance.solve(units.expand(*residuals.shape, -1))
        errors = (residuals[..., None, :] @ columns)[..., 0, :] / columns[..., rows, np.arange(len(rows))]
        return cls(evidence, noise, len(rows), _size(errors))


class Interactions:
    """The additive family's mean at the corners of small boxes, each between the reference and a point on a top cut."""

    @torch.no_grad()
    def __init__(self, model: Any) -> None:
        grid = model.covar_module.grid
        family = grid.layout.family
        order = min(family.level, _HIGHEST_ORDER)
        #: Whether the grid has no interactions left to extrapolate to.
        self.is_full = family.level == len(family.active) and grid.layout.is_cut_grid
        generator = np.random.default_rng(0)
        cuts = family.modes(order)
        self._modes = torch.from_numpy(generator.permuted(cuts[generator.choice(len(cuts), _PROBES)], axis=1)).long()
        low, high = grid.slots.amin(1)[self._modes], grid.slots.amax(1)[self._modes]
        shares = torch.from_numpy(generator.random(self._modes.shape))
        self._shifts = low + (high - low) * shares - grid.reference[self._modes]
        self._corners = torch.tensor(list(itertools.product([0.0, 1.0], repeat=order)), dtype=torch.float64)
        halved = self._corners.clone()
        halved[:, :1] /= 2
        steps = torch.cat([self._corners, halved])[:, None] * self._shifts
        points = grid.reference.repeat(*steps.shape[:2], 1).scatter_add(2, self._modes.expand_as(steps), steps)
        points = points.flatten(0, 1).to(model.train_targets)
        self._points = points[: len(points) // 2]
        self._values, nearer = model.eval()(points).mean.unflatten(-1, (2, -1, _PROBES)).unbind(-3)
        model.train()
        plain = torch.ones_like(self._shifts)
        increments = self._increments(self._values, plain)
        #: What the lower orders leave unexplained in the additive family.
        self.size = _size(increments)
        self.curvature = _size(increments - 2 * self._increments(nearer, plain))
        self.is_polynomial = self.curvature < _LINEAR * self.size

    @torch.no_grad()
    def product_size(self, model: Any) -> Tensor:
        """What they leave unexplained in the product family, as `model` now has it."""
        fading = (self._shifts / model.covar_module.lengthscale[..., 0, self._modes]).square().mul(-0.5).exp()
        prior_mean = model.mean_module(self._points).unflatten(-1, (-1, _PROBES))
        return _size(self._increments(self._values - prior_mean, fading))

    def _increments(self, values: Tensor, fading: Tensor) -> Tensor:
        """The far corner's value less its prediction from the others, each mode carrying a value over with `fading`."""
        weights = torch.where(self._corners[:, None] > 0, 1.0, -fading[..., None, :, :]).prod(-1)
        return (weights * values).sum(-2)


def additive_suffices(model: Any, additive: Trial, interactions: Interactions) -> Tensor:
    """Where the additive family is so nearly exact that the product family need not be fitted."""
    negligible = _NEGLIGIBLE * model.train_targets.std(-1)
    ends = (interactions.size < negligible) | interactions.is_polynomial
    return ends & (additive.error < negligible) & (additive.noise.sqrt() < negligible)


def product_odds(additive: Trial, product: Trial, interactions: Interactions, product_size: Tensor) -> Tensor:
    """The log odds that the product family predicts better, for each member of the batch."""
    extrapolates = interactions.size < _GRID_MARGIN * product_size
    ends = interactions.is_polynomial | interactions.is_full
    is_additive = (additive.evidence > product.evidence) & (extrapolates | ends)
    odds = torch.where(is_additive, -_GRID_ODDS, _GRID_ODDS)
    ratio = (additive.error / (_OFF_GRID_MARGIN * product.error)).nan_to_num(1.0).clamp(1e-6, 1e6)
    return odds + additive.num_left_out * ratio.log()


def _size(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()

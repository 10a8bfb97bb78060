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
from .._grid.family import CutFamily
from .._recognition.recognition import locate

#: The interactions are measured at about this many random points, or at a few on every cut unless that is too many.
_PROBES = 256
_LEAST_REPEATS = 3
_MOST_PROBES = 8192
#: The most off-grid points that are left out in turn.
_LEFT_OUT = 128
#: Interactions of more modes are not measured: each takes 2^order predictions, and adaptive grids resolve them poorly.
_HIGHEST_ORDER = 3
#: The product family is BoTorch's own model, so it keeps the benefit of the doubt. The additive family's error must be
#: below these shares of its error, in predicting the highest order and in predicting the off-grid points.
_GRID_MARGIN = 0.95
_OFF_GRID_MARGIN = 0.9
#: Signs of a higher order count for nothing below this share of the highest order's size.
_FAINT = 0.03
#: The off-grid points overrule the grid's verdict for each family when they are this many standard errors against it.
_ADDITIVE_VERDICT = 1.5
_PRODUCT_VERDICT = 2.0
#: An error, in units of the targets' spread, that the product family cannot reach over its noise floor.
_NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class Trial:
    """How a fitted family explains the training data, for each member of the batch."""

    evidence: Tensor
    noise: Tensor
    #: ... x points: the absolute errors at off-grid points that were left out in turn.
    errors: Tensor
    #: Those points' rows.
    rows: np.ndarray

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any, rows: np.ndarray | None = None) -> "Trial":
        """For a model in training mode. Trials that are compared share `rows`, as a learned warp can move the grid."""
        x = model.transform_inputs(model.train_inputs[0])
        prior = model(*model.train_inputs)
        marginal = model.likelihood(prior, x)
        noise = (marginal.variance - prior.variance).mean(-1)
        covariance = marginal.lazy_covariance_matrix.evaluate_kernel()
        residuals = model.train_targets - marginal.mean
        evidence = log_likelihood(covariance, residuals)
        if rows is None:
            rows = np.flatnonzero(locate(model.covar_module.grid, x[(0,) * (x.dim() - 2)].cpu()) < 0)
            rows = rows[:: max(math.ceil(len(rows) / _LEFT_OUT), 1)].copy()
        if not len(rows):
            return cls(evidence, noise, residuals[..., :0], rows)
        units = residuals.new_zeros(residuals.shape[-1], len(rows))
        units[rows, np.arange(len(rows))] = 1
        columns = covariance.solve(units.expand(*residuals.shape, -1))
        errors = (residuals[..., None, :] @ columns)[..., 0, :] / columns[..., rows, np.arange(len(rows))]
        return cls(evidence, noise, errors.abs(), rows)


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
        repeats = max(math.ceil(_PROBES / len(cuts)), _LEAST_REPEATS)
        is_whole = repeats * len(cuts) <= _MOST_PROBES
        probed = cuts.repeat(repeats, 0) if is_whole else cuts[generator.choice(len(cuts), _MOST_PROBES)]
        self._modes = torch.from_numpy(generator.permuted(probed, axis=1)).long()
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
        self._values, nearer = model.eval()(points).mean.unflatten(-1, (2, -1, len(probed))).unbind(-3)
        model.train()
        plain = torch.ones_like(self._shifts)
        increments = self._increments(self._values, plain)
        #: What the lower orders leave unexplained in the additive family.
        self.size = _size(increments)
        onward = _size(increments - 2 * self._increments(nearer, plain))
        if is_whole:
            by_cut = _size(increments.unflatten(-1, (len(cuts), repeats)))
            onward = onward.minimum(_size_of_cliques(family, order, by_cut))
        #: Whether they show no sign of a next order. One would curve them, and would involve every face of its modes.
        self.end_here = onward < _FAINT * self.size

    @torch.no_grad()
    def product_size(self, model: Any) -> Tensor:
        """What they leave unexplained in the product family, as `model` now has it."""
        fading = (self._shifts / model.covar_module.lengthscale[..., 0, self._modes]).square().mul(-0.5).exp()
        prior_mean = model.mean_module(self._points).unflatten(-1, (-1, len(self._modes)))
        return _size(self._increments(self._values - prior_mean, fading))

    def _increments(self, values: Tensor, fading: Tensor) -> Tensor:
        """The far corner's value less its prediction from the others, each mode carrying a value over with `fading`."""
        weights = torch.where(self._corners[:, None] > 0, 1.0, -fading[..., None, :, :]).prod(-1)
        return (weights * values).sum(-2)


class Choice:
    """Made while `model` has its fitted additive family in use."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._additive = Trial.of(model)
        self._interactions = Interactions(model)
        #: Whether the product family need not be fitted.
        self.is_settled = bool(_additive_suffices(model, self._additive, self._interactions).all())

    def product_lead(self) -> Tensor:
        """Once the product family is fitted and in use: for each member, a score that is positive if it is better."""
        product_size = self._interactions.product_size(self._model)
        product = Trial.of(self._model, self._additive.rows)
        return _product_lead(self._additive, product, self._interactions, product_size)


def _additive_suffices(model: Any, additive: Trial, interactions: Interactions) -> Tensor:
    """Where the additive family is so nearly exact that the product family need not be fitted."""
    negligible = _NEGLIGIBLE * model.train_targets.std(-1)
    ends = (interactions.size < negligible) | interactions.end_here
    return ends & (additive.errors < negligible[..., None]).all(-1) & (additive.noise.sqrt() < negligible)


def _product_lead(additive: Trial, product: Trial, interactions: Interactions, product_size: Tensor) -> Tensor:
    """For each member of the batch, a score that is positive if the product family should predict better."""
    extrapolates = interactions.size < _GRID_MARGIN * product_size
    ends = interactions.end_here | interactions.is_full
    is_additive = (additive.evidence > product.evidence) & (extrapolates | ends)
    return _off_grid_lead(additive, product) + torch.where(is_additive, -_ADDITIVE_VERDICT, _PRODUCT_VERDICT)


def product_holds(additive: Trial, product: Trial) -> Tensor:
    """Where the off-grid points bear out an earlier choice of the product family, so that it need not be made again."""
    return _off_grid_lead(additive, product) > _ADDITIVE_VERDICT


def _off_grid_lead(additive: Trial, product: Trial) -> Tensor:
    """By how many standard errors the product family predicts the left-out points better."""
    # The errors have heavy tails, which roots tame. Over the root of the squares, no one loss counts for more than 1.
    losses = additive.errors.sqrt() - (_OFF_GRID_MARGIN * product.errors).sqrt()
    return (losses.sum(-1) / losses.square().sum(-1).sqrt()).nan_to_num(0.0)


def _size_of_cliques(family: CutFamily, order: int, by_cut: Tensor) -> Tensor:
    """The size of the next order if each of its terms were as large as its weakest face, on the scale of `_size`."""
    cuts = family.modes(order)
    rows, added = np.nonzero(cuts[:, -1:] < np.arange(family.num_modes))
    sets = np.column_stack([cuts[rows], added])
    faces = np.stack([family.find(np.delete(sets, axis, 1)) for axis in range(order + 1)], 1)
    weakest = by_cut[..., faces[(faces >= 0).all(1)] - family.starts[order]].amin(-1)
    return (weakest.square().sum(-1) / len(cuts)).sqrt()


def _size(values: Tensor) -> Tensor:
    return values.square().mean(-1).sqrt()

"""A cheap stand-in for the likelihood of a centred or an anchored kernel, which treats the cuts as independent.

Either makes each cut's coefficients independent of the other cuts' but for the noise. So at low noise this is
the likelihood itself, and it costs O(N) with no interface.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import with_gradients
from ..._contractions.product import increment_matrices
from ..._contractions.sweeps import down, to_increments, transform_cuts
from ..._contractions.tree import build_tree
from ..._grid.layout import CutGroup, Layout


class CompositeLikelihood:
    """For values on the whole grid. Above `most_points`, a seeded sample of the cuts stands for them all."""

    def __init__(self, layout: Layout, values: Tensor, is_centred: bool, most_points: float = math.inf) -> None:
        self._layout = layout
        # Along each mode the increments' noise has covariance I + 11'. This is its inverse square root.
        inside = (np.arange(layout.width) <= layout.sizes[:, None]) & (np.arange(layout.width) > 0)
        shrink = (1 - 1 / np.sqrt(1 + layout.sizes)) / layout.sizes.clip(1)
        whitening = (np.eye(layout.width) - shrink[:, None, None]) * inside[:, None] * inside[..., None]
        self._whitening = torch.from_numpy(whitening)
        coefficients = to_increments(layout, values[:, None])
        if is_centred:
            coefficients = down(layout.plan(build_tree), layout.frequencies.ravel(), coefficients)
        coefficients = transform_cuts(layout, whitening, coefficients)[:, 0]

        generator = np.random.default_rng(0)
        self._batches: list[tuple[CutGroup, Tensor, float]] = []
        for whole in layout.groups:
            count = len(whole.cuts)
            kept = min(count, max(2 * layout.num_modes, int(count * min(1.0, most_points / layout.num_points))))
            chosen = np.sort(generator.choice(count, kept, replace=False))
            for group in CutGroup(whole.shape, whole.cuts[chosen], whole.modes[chosen]).chunks(1 << 18):
                self._batches.append((group, coefficients[layout.point_index(group).ravel()], count / kept))

    def __call__(self, base: Tensor, variances: Tensor, noise: Tensor) -> Tensor:
        """The log likelihood per point, up to a constant. It has first derivatives only."""
        matrices = self._whitening @ increment_matrices(base) @ self._whitening
        with torch.no_grad():
            eigenvalues, vectors = torch.zeros_like(matrices[:, 0]), torch.zeros_like(matrices)
            for size in np.unique(self._layout.sizes):
                modes, slots = np.flatnonzero(self._layout.sizes == size), slice(1, size + 1)
                eigenvalues[modes, slots], vectors[modes, slots, slots] = torch.linalg.eigh(
                    matrices[modes, slots, slots]
                )
            loss, *gradients = self._loss(eigenvalues.clamp_min(1e-30), vectors, variances, float(noise))
        inputs = vectors.mT @ matrices @ vectors, variances, noise
        return with_gradients(loss, inputs, gradients) / (-2 * self._layout.num_points)

    def _loss(self, eigenvalues: Tensor, vectors: Tensor, variances: Tensor, noise: float) -> tuple[Tensor, ...]:
        """Quadratic form plus log-determinant, and its gradients for the rotated matrices, variances and noise."""
        loss, by_noise = variances.new_zeros(2)
        by_matrix, by_variance = torch.zeros_like(vectors), torch.zeros_like(variances)
        for group, values, weight in self._batches:
            count, axes = len(group.cuts), []
            product = values.new_ones(count, 1)
            for modes, size in zip(torch.from_numpy(group.modes).long().T, group.shape, strict=True):
                axes.append((modes, slots := slice(1, size + 1), eigenvalues[modes, slots]))
                values = values.view(count, size, -1).mT @ vectors[modes, slots, slots]
                product = (product[..., None] * axes[-1][2][:, None]).flatten(1)
            values, signal = values.view(count, -1), variances[group.cuts, None] * product
            precision = (signal + noise).reciprocal_()
            solved = values * precision
            loss += weight * ((values * solved).sum() - precision.log().sum())
            slope = precision - solved.square()
            by_noise += weight * slope.sum()
            by_variance[group.cuts] = weight * (slope * product).sum(1)
            for axis, (modes, slots, own) in enumerate(axes):
                shape = (count, math.prod(group.shape[:axis]), group.shape[axis], -1)
                left, right, trace = (
                    part.view(shape).transpose(1, 2).flatten(2)
                    for part in (solved * signal, solved, precision * signal)
                )
                block = (trace.sum(2).diag_embed() - left @ right.mT) / own[..., None]
                by_matrix[:, slots, slots].index_add_(0, modes, block, alpha=weight)
        return loss, by_matrix, by_variance, by_noise

"""A weighted sum of kernel columns, regrouped into one term per cut: the rectangular product."""

import numpy as np
import torch
from torch import Tensor

from .._grid.layout import CutGroup, Layout, subsets
from .autograd import slices
from .cross import BLOCK_ENTRIES


class Expansion:
    """The function f(x) = sum over grid points s of weights[s] * Cov(increment s, f(x)), split by cut.

    Each base kernel is written as anchor + deviation(x), both vectors over the mode's slots. The term of cut c is
    then a fixed tensor contracted with the deviations of c's modes alone. The choice of anchor gives

    - the kernel at the reference: the n-mode increments, of which a point on a cut needs only those under it;
    - its average under a measure: the functional ANOVA terms;
    - zero: the additive kernel's own terms.
    """

    def __init__(self, layout: Layout, variances: Tensor, weights: Tensor, anchor: Tensor) -> None:
        self.layout = layout
        self.anchor = anchor
        anchor = _differences(anchor)
        #: Per order: cuts x width x ... x width.
        self.tensors = [
            weights.new_zeros(count, *[layout.width] * order) for order, count in enumerate(layout.family.counts)
        ]
        for whole in layout.groups:
            order = len(whole.shape)
            for group in whole.chunks(BLOCK_ENTRIES):
                little = weights[layout.little_index(group).ravel()].reshape(-1, *(size + 1 for size in group.shape))
                parts = {tuple(range(order)): little * variances[group.cuts].reshape(-1, *[1] * order)}
                for kept in reversed(subsets(order)):
                    if kept not in parts:
                        axis = min(set(range(order)) - set(kept))
                        larger = parts[tuple(sorted((*kept, axis)))].movedim(axis + 1, -1)
                        vectors = anchor[group.modes[:, axis], : group.shape[axis] + 1]
                        parts[kept] = torch.einsum("c...a,ca->c...", larger, vectors)
                    self._add(layout.subgroup(group, kept), parts[kept])

    def _add(self, group: CutGroup, values: Tensor) -> None:
        order = len(group.shape)
        region = self.tensors[order][(slice(None), *(slice(size + 1) for size in group.shape))]
        region.index_add_(0, torch.from_numpy(group.cuts - self.layout.family.starts[order]), values)

    def deviations(self, cross: Tensor) -> Tensor:
        """From base kernels against the nodes (... x D x width), the vectors that the terms contract with."""
        return _differences(cross - self.anchor)

    def terms(self, modes: np.ndarray, factors: list[Tensor]) -> Tensor:
        """The terms of r cuts of one order, each on its own product grid.

        factors[axis] is r x count x width: the deviations at the nodes of that axis. The result is r x count x ...,
        and zero for a cut that the grid lacks.
        """
        family = self.layout.family
        order = modes.shape[1]
        cuts = torch.from_numpy(family.find(modes))
        counts = [factor.shape[1] for factor in factors]
        if order > family.level:
            return self.anchor.new_zeros(len(modes), *counts)
        values = self.tensors[order][(cuts - family.starts[order]).clamp_min(0)]
        for factor in factors:
            values = (factor @ values.reshape(len(modes), self.layout.width, -1)).mT
        return (values.reshape(len(modes), -1) * (cuts >= 0)[:, None]).reshape(len(modes), *counts)

    def at_rows(self, modes: np.ndarray, deviations: Tensor, backgrounds: Tensor) -> Tensor:
        """f at r points that deviate from the anchor only in `modes` (r x j), by `deviations` (r x j x width).

        Each term is multiplied by the `backgrounds` (r x j) of the modes that it lacks.
        """
        total = deviations.new_zeros(len(modes))
        for kept in subsets(modes.shape[1]):
            if len(kept) <= self.layout.family.level:
                outside = product_without(backgrounds, kept)
                for rows in slices(len(modes), BLOCK_ENTRIES // self.layout.width ** len(kept)):
                    factors = [deviations[rows, axis, None] for axis in kept]
                    total[rows] += self.terms(modes[rows][:, list(kept)], factors).flatten() * outside[rows]
        return total

    def series_basis(self, cross: Tensor) -> Tensor:
        """The deviations, after one more slot that stands for the reference."""
        return torch.nn.functional.pad(self.deviations(cross), (1, 0))

    def series(self) -> tuple[Layout, Tensor]:
        """The layout and the coefficients of f as a `Series` in `series_basis`."""
        wider = self.layout.plan(_wider_layout)
        coefficients = self.anchor.new_empty(wider.num_points)
        for group in wider.groups:
            order = len(group.shape)
            region = (group.cuts - wider.family.starts[order], *map(slice, group.shape))
            coefficients[wider.point_index(group).ravel()] = self.tensors[order][region].flatten()
        return wider, coefficients

    def on_grid(self, target: Layout, deviations: Tensor) -> Tensor:
        """The terms at every point of another grid, from the deviations at its slots (D x its width x width)."""
        result = deviations.new_empty(target.num_points)
        for whole in target.groups:
            growth = max(1.0, self.layout.width / target.width) ** len(whole.shape)
            for group in whole.chunks(int(BLOCK_ENTRIES / growth)):
                factors = [deviations[group.modes[:, axis], 1 : size + 1] for axis, size in enumerate(group.shape)]
                result[target.point_index(group).ravel()] = self.terms(group.modes, factors).flatten()
        return result


def product_without(factors: Tensor, kept: tuple[int, ...]) -> Tensor:
    """The product along each row over the positions that are not `kept`."""
    return factors[:, [axis for axis in range(factors.shape[1]) if axis not in kept]].prod(1)


def _wider_layout(layout: Layout) -> Layout:
    return Layout.of(layout.family, tuple((layout.sizes + 1).tolist()))


def _differences(rows: Tensor) -> Tensor:
    """Covariances with a mode's values (last axis) as covariances with its increments."""
    return torch.cat([rows[..., :1], rows[..., 1:] - rows[..., :1]], -1)

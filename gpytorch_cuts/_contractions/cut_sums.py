"""Sums over the subsets or supersets of each cut. `values` has a row per cut, `factors` a row per mode."""

import torch
from torch import Tensor

from .._grid.family import CutFamily


def sums_over_supercuts(family: CutFamily, values: Tensor, factors: Tensor) -> Tensor:
    """For each cut c, the sum over cuts m that contain it of values[m] * prod(factors[d] for d in m - c)."""
    levels = list(values.expand(len(family), *factors.shape[1:]).split(family.counts))
    for position in reversed(range(family.level)):
        for order in range(position + 1, family.level + 1):
            modes, faces = _step(family, order, position)
            levels[order - 1] = levels[order - 1].index_add(0, faces, factors[modes] * levels[order])
    return torch.cat(levels)


def sums_over_subcuts(family: CutFamily, values: Tensor, factors: Tensor) -> Tensor:
    """The transpose of `sums_over_supercuts`."""
    levels = list(values.split(family.counts))
    for position in range(family.level):
        for order in range(family.level, position, -1):
            modes, faces = _step(family, order, position)
            levels[order] = levels[order] + factors[modes] * levels[order - 1][faces]
    return torch.cat(levels)


def term_sum(family: CutFamily, values: Tensor, factors: Tensor) -> Tensor:
    """The sum over all cuts m of values[m] * prod(factors[d] for d in m), by Horner's rule."""
    levels = values.expand(len(family), *factors.shape[1:]).split(family.counts)
    total = levels[-1]
    for order in range(family.level, 0, -1):
        modes, faces = _step(family, order, order - 1)
        total = levels[order - 1].index_add(0, faces, factors[modes] * total)
    return total[0]


def order_sum(order_variances: Tensor, factors: Tensor) -> Tensor:
    """`term_sum` over all cuts up to an order, with one value per order (the first axis), in O(D * order).

    The elementary-symmetric recurrence only ever adds products, so it has none of the cancellation of Newton's
    identities.
    """
    sums = [factors.new_ones(factors.shape[1:])]
    for factor in factors:
        if len(sums) < len(order_variances):
            sums.append(factor.new_zeros(()))
        for order in range(len(sums) - 1, 0, -1):
            sums[order] = torch.addcmul(sums[order], factor, sums[order - 1])
    return sum((variance * total for variance, total in zip(order_variances, sums, strict=False)), sums[0] * 0)


def _step(family: CutFamily, order: int, position: int) -> tuple[Tensor, Tensor]:
    """For the cuts of one order: the mode at a position, and the cut without it, numbered within its order."""
    modes, faces = family.modes(order)[:, position], family.faces(order)[:, position] - family.starts[order - 1]
    return torch.from_numpy(modes).long(), torch.from_numpy(faces).long()

"""Sums over the subsets or supersets of each cut. `values` has a row per cut, `factors` a row per mode."""

import functools

import numpy as np
import torch
from torch import Tensor

from .._grid.family import CutFamily
from .._grid.sparse_layout import AnyLayout


def sums_over_supercuts(family: CutFamily, values: Tensor, factors: Tensor) -> Tensor:
    """For each cut c, the sum over cuts m that contain it of values[m] * prod(factors[d] for d in m - c)."""
    levels = list(values.expand(len(family), *factors.shape[1:]).split(family.counts))
    for position in reversed(range(family.level)):
        for order in range(position + 1, family.level + 1):
            modes, faces = _step(family, order, position, factors.device)
            levels[order - 1] = levels[order - 1].index_add(0, faces, factors[modes] * levels[order])
    return torch.cat(levels)


def sums_over_subcuts(family: CutFamily, values: Tensor, factors: Tensor) -> Tensor:
    """The transpose of `sums_over_supercuts`."""
    levels = list(values.split(family.counts))
    for position in range(family.level):
        for order in range(family.level, position, -1):
            modes, faces = _step(family, order, position, factors.device)
            levels[order] = levels[order] + factors[modes] * levels[order - 1][faces]
    return torch.cat(levels)


def term_sum(family: CutFamily, values: Tensor, factors: Tensor) -> Tensor:
    """The sum over all cuts m of values[m] * prod(factors[d] for d in m), by Horner's rule."""
    levels = values.expand(len(family), *factors.shape[1:]).split(family.counts)
    total = levels[-1]
    for order in range(family.level, 0, -1):
        modes, faces = _step(family, order, order - 1, factors.device)
        total = levels[order - 1].index_add(0, faces, factors[modes] * total)
    return total[0]


def cut_products(family: CutFamily, factors: Tensor, level: int) -> list[Tensor]:
    """For each order up to `level`, the product of the factors of each cut."""
    products = [torch.ones_like(factors[:1])]
    for order in range(1, level + 1):
        modes, faces = _step(family, order, order - 1, factors.device)
        products.append(products[-1][faces] * factors[modes])
    return products


def term_sum_with_slopes(family: CutFamily, values: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """`term_sum` and its derivatives by the factors."""
    levels = values.expand(len(family), *factors.shape[1:]).split(family.counts)
    products, total, slopes = cut_products(family, factors, family.level - 1), levels[-1], torch.zeros_like(factors)
    for order in range(family.level, 0, -1):
        modes, faces = _step(family, order, order - 1, factors.device)
        slopes = slopes.index_add(0, modes, products[order - 1][faces] * total)
        total = levels[order - 1].index_add(0, faces, factors[modes] * total)
    return total[0], slopes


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


def products_outside(layout: AnyLayout, factors: Tensor) -> Tensor:
    """For each cut, the product of the factors of the modes that it lacks. Nothing is divided, so any may be zero."""
    parts, gaps = layout.plan(_gap_tables)
    # Row d of table t is the product of the 2^t factors from mode d on.
    tables = [torch.ones_like(factors[:1]), factors]
    for bit in range(len(parts) - 1):
        tables.append(tables[-1][: -(1 << bit)] * tables[-1][1 << bit :])
    products = torch.cat(tables)
    for index in (parts, gaps):
        products = functools.reduce(torch.mul, products[index])
    return products


def _gap_tables(layout: AnyLayout) -> tuple[np.ndarray, np.ndarray]:
    """The runs of modes between those of a cut, as rows of the tables above; and each cut's runs, by number."""
    family, count = layout.family, layout.num_modes
    ends = np.full((len(family), family.level + 2), count)
    ends[:, 0] = -1
    for order in range(1, family.level + 1):
        ends[family.span(order), 1 : order + 1] = family.modes(order)
    starts = ends[:, :-1] + 1
    runs, gaps = np.unique(starts * (count + 1) + (ends[:, 1:] - starts).clip(0), return_inverse=True)
    starts, lengths = np.divmod(runs, count + 1)
    parts = []
    table_start = 1
    for size in 1 << np.arange(count.bit_length()):
        parts.append(np.where(lengths & size, table_start + starts + lengths % size, 0))
        table_start += count - size + 1
    return np.stack(parts), gaps.reshape(len(family), -1).T.copy()


def _step(family: CutFamily, order: int, position: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For the cuts of one order: the mode at a position, and the cut without it, numbered within its order."""
    modes = family.modes(order)[:, position]
    faces = family.faces(order)[:, position] - family.starts[order - 1]
    return torch.from_numpy(modes).to(device, torch.long), torch.from_numpy(faces).to(device, torch.long)

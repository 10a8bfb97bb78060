"""A sum over cuts, and its derivative along one direction of its factors, at many points and with no number per cut.

None of it is differentiable. In the loops a *row* is four packs of numbers. They belong to as many points, or with
derivatives the last two packs hold those of the first two.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compilation import inlined, lean_loop
from .._grid.family import CutFamily
from .compiled import simd
from .compiled.simd import LANES
from .series import Branches, branches_of_cuts

_Row = tuple[Any, Any, Any, Any]


class ByOrder(NamedTuple):
    """A term for every set of modes, with the weight of its size. Beyond the last weight, each mode gives a `decay`."""

    weights: Tensor
    decay: float


_NO_ORDERS = ByOrder(torch.zeros(1, dtype=torch.float64), 0.0)


def term_sum_at(family: CutFamily, values: Tensor | None, factors: Tensor, by_order: ByOrder) -> Tensor:
    """`term_sum` of D x m factors, plus the terms `by_order`."""
    return _summed(family, values, factors[None], by_order)[0]


def term_sum_along(
    family: CutFamily, values: Tensor | None, factors: Tensor, directions: Tensor, by_order: ByOrder = _NO_ORDERS
) -> tuple[Tensor, ...]:
    """The same, and its derivative along directions, for D x ... of either."""
    both = torch.stack([factors, directions])
    return _summed(family, values, both.flatten(2), by_order).view(2, *factors.shape[1:]).unbind()


def _summed(family: CutFamily, values: Tensor | None, factors: Tensor, by_order: ByOrder) -> Tensor:
    """k x m, for k x D x m factors and any directions."""
    tree, order = branches_of_cuts(family)
    if values is None:
        tree, values = tree._replace(depth=tree.depth[:0]), factors.new_zeros(len(family))
    weights, sums = by_order.weights.detach().numpy(), factors.new_empty(len(factors), factors.shape[2])
    # Torch aligns to cache lines, so that no load straddles two.
    table = factors.new_zeros(4 * LANES * (2 * factors.shape[1] + 1 + len(weights)))
    children, factors = values.detach().numpy()[order], factors.detach().contiguous()
    _sum_tiles(tree, children, weights, by_order.decay, factors.numpy(), table.numpy(), sums.numpy())
    sums[0] += values[0].detach()
    return sums


@inlined
def _get(table: np.ndarray, row: int) -> _Row:
    at = 4 * row
    return simd.get(table, at), simd.get(table, at + 1), simd.get(table, at + 2), simd.get(table, at + 3)


@inlined
def _put(table: np.ndarray, row: int, packs: _Row) -> None:
    simd.put(table, 4 * row, packs[0])
    simd.put(table, 4 * row + 1, packs[1])
    simd.put(table, 4 * row + 2, packs[2])
    simd.put(table, 4 * row + 3, packs[3])


@inlined
def _plus(x: _Row, weight: float, y: _Row) -> _Row:
    """x + weight * y."""
    return (
        simd.plus(x[0], simd.scaled(weight, y[0])),
        simd.plus(x[1], simd.scaled(weight, y[1])),
        simd.plus(x[2], simd.scaled(weight, y[2])),
        simd.plus(x[3], simd.scaled(weight, y[3])),
    )


@inlined
def _times(x: _Row, y: _Row, has_derivatives: bool) -> _Row:
    if has_derivatives:
        third = simd.plus(simd.times(x[0], y[2]), simd.times(x[2], y[0]))
        fourth = simd.plus(simd.times(x[1], y[3]), simd.times(x[3], y[1]))
    else:
        third, fourth = simd.times(x[2], y[2]), simd.times(x[3], y[3])
    return simd.times(x[0], y[0]), simd.times(x[1], y[1]), third, fourth


@lean_loop
def _sum_tiles(
    tree: Branches,
    children: np.ndarray,
    weights: np.ndarray,
    decay: float,
    factors: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The table has a row for each mode's factors, for each depth of the path, and for each order's sum."""
    halves, num_modes, num_points = factors.shape
    has_derivatives, tile = halves == 2, 4 * LANES // halves
    path, orders, last = num_modes, 2 * num_modes + 1, len(weights) - 1
    zero = simd.zeros(), simd.zeros(), simd.zeros(), simd.zeros()
    for lane in range(tile):
        table[4 * LANES * path + lane] = 1.0
    for start in range(0, num_points, tile):
        count = min(tile, num_points - start)
        for mode in range(num_modes):
            for half in range(halves):
                source, target = factors[half, mode, start:], table[4 * LANES * mode + half * tile :]
                for lane in range(count):
                    target[lane] = source[lane]

        for order in range(last + 1):
            _put(table, orders + order, zero if order else _get(table, path))
        for mode in range(num_modes):
            factor = _get(table, mode)
            for order in range(last, -1, -1):
                own, lower = _get(table, orders + order), _get(table, orders + order - 1) if order else zero
                raised = _plus(lower, decay if order == last else 0.0, own)
                _put(table, orders + order, _plus(own, 1.0, _times(factor, raised, has_derivatives)))
        total = zero
        for order in range(last + 1):
            total = _plus(total, weights[order], _get(table, orders + order))

        child = 0
        for branch in range(len(tree.depth)):
            here, below = path + tree.depth[branch], zero
            if tree.depth[branch]:
                _put(table, here, _times(_get(table, here - 1), _get(table, tree.pair[branch]), has_derivatives))
            for run in range(tree.bounds[branch], tree.bounds[branch + 1]):
                for mode in range(tree.run_pairs[run], tree.run_pairs[run] + tree.run_lengths[run]):
                    below = _plus(below, children[np.uint64(child)], _get(table, mode))
                    child += 1
            total = _plus(total, 1.0, _times(_get(table, here), below, has_derivatives))

        _put(table, orders, total)
        for half in range(halves):
            for lane in range(count):
                sums[half, start + lane] = table[4 * LANES * orders + half * tile + lane]

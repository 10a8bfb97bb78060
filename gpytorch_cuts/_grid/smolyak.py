"""The nodes and points of Smolyak's sparse grid."""

import math

import numpy as np

from .._memory import require_memory
from .ordering import in_order_of_use
from .sparse_layout import Points

#: 32,769 nodes on a line: ordering them takes quadratic time, and no kernel matrix of that width would fit.
MAX_LEVEL = 15


def clenshaw_curtis(level: int) -> np.ndarray:
    """The nodes of a level on [-1, 1], coarser levels first. Within a level, mirror pairs come in Leja's order."""
    levels = [np.array([-1.0, 1.0])] if level else []
    for finer in range(2, level + 1):
        # As sines, mirror images are exact.
        positive = np.sin(np.pi * np.arange(1, 2 ** (finer - 1), 2) / 2**finer)
        levels.append(np.concatenate([-positive, positive]))
    return in_order_of_use(0.0, levels)


def smolyak_points(active: np.ndarray, level: int) -> list[Points]:
    """The points that displace `active` modes to nodes whose levels add up to at most `level`, order by order."""
    count = _count(len(active), level)
    require_memory(
        (100.0 + 40 * min(level, len(active))) * min(count, 10**300),
        f"A sparse grid of {count:,} points ({len(active):,} modes, level {level})",
        "Lower the level.",
    )
    slot_levels = np.ceil(np.log2(np.arange(2**level + 1).clip(2))).astype(np.int64)
    places = np.zeros((1, 0), np.int32)  # in `active`
    slots = np.zeros((1, 0), np.int32)
    budgets = np.full(1, level)
    points = []
    while len(places):
        points.append((active[places].astype(np.int32), slots))
        next_place = places[:, -1] + 1 if places.shape[1] else np.zeros(1, np.int32)
        reach = np.where(budgets > 0, 2**budgets, 0)
        children = (len(active) - next_place) * reach
        parents = np.repeat(np.arange(len(places)), children)
        step, slot = np.divmod(np.arange(len(parents)) - (np.cumsum(children) - children)[parents], reach[parents])
        places = np.column_stack([places[parents], (next_place[parents] + step).astype(np.int32)])
        slots = np.column_stack([slots[parents], (slot + 1).astype(np.int32)])
        budgets = budgets[parents] - slot_levels[slot + 1]
    return points


def _count(num_modes: int, level: int) -> int:
    """The number of points, exactly, however large."""
    added = [0] + [max(2, 2 ** (finer - 1)) for finer in range(1, level + 1)]
    by_total = [1] + [0] * level  # the points of one cut, by the sum of their levels
    count = 1
    for order in range(1, min(level, num_modes) + 1):
        by_total = [sum(added[own] * by_total[total - own] for own in range(total + 1)) for total in range(level + 1)]
        count += math.comb(num_modes, order) * sum(by_total)
    return count

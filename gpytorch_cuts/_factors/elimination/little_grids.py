"""Loops over points on cuts, each of which needs only its cut's little grid.

`cardinal` is points x displaced modes x width. The outer product of a point's rows weighs the rotated increments of
its little grid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._compilation import compiled_loop
from ..._grid.layout import CutGroup, Layout
from ..._threads import run_split, thread_count
from .dense_blocks import Inverse

_TILE = 64
_INDEX_ENTRIES = 1 << 22


class LittleGrids(NamedTuple):
    """Cuts of one shape. Cut c holds the points by_cut[bounds[c] : bounds[c + 1]]."""

    cuts: np.ndarray
    modes: np.ndarray
    shape: np.ndarray  # of a little grid
    positions: np.ndarray  # cuts x its points
    bounds: np.ndarray
    by_cut: np.ndarray


def on_little_grids(layout: Layout, modes: np.ndarray, loop: Callable[..., None], *arguments: object) -> None:
    """Run loop(grids, *arguments, low, high) over the cuts of the points that displace `modes` (r x j)."""
    cuts = layout.family.find(modes)
    by_cut = np.argsort(cuts, kind="stable")
    bounds = np.searchsorted(cuts[by_cut], np.arange(len(layout.family) + 1))

    def task(grids: LittleGrids, part: int, low: int, high: int) -> None:
        loop(grids, *arguments, low, high)

    for whole in layout.groups:
        used = np.diff(bounds)[whole.cuts] > 0
        for group in CutGroup(whole.shape, whole.cuts[used], whole.modes[used]).chunks(_INDEX_ENTRIES):
            positions = layout.little_index(group).reshape(len(group.cuts), -1)
            grids = LittleGrids(group.cuts, group.modes, np.array(group.shape, np.int64) + 1, positions, bounds, by_cut)
            run_split(partial(task, grids), 0, len(group.cuts), thread_count(len(modes) * positions.shape[1]))


@compiled_loop
def interpolate(
    grids: LittleGrids, increments: np.ndarray, cardinal: np.ndarray, result: np.ndarray, low: int, high: int
) -> None:
    """Add to each point's row of `result` the interpolants of the columns of `increments`."""
    weights = np.empty(grids.positions.shape[1])
    for cut in range(low, high):
        for point in grids.by_cut[grids.bounds[grids.cuts[cut]] : grids.bounds[grids.cuts[cut] + 1]]:
            weights[0] = 1.0
            filled = 1
            for axis in range(len(grids.shape) - 1, -1, -1):
                for slot in range(grids.shape[axis] - 1, -1, -1):
                    for old in range(filled):
                        weights[slot * filled + old] = weights[old] * cardinal[point, axis, slot]
                filled *= grids.shape[axis]
            target = result[point]
            for entry in range(filled):
                weight = weights[entry]
                source = increments[grids.positions[cut, entry]]
                for column in range(len(target)):
                    target[column] += weight * source[column]


@compiled_loop
def little_variances(
    grids: LittleGrids,
    ones: np.ndarray,
    slopes: np.ndarray,
    gain: np.ndarray,
    leftover: np.ndarray,
    inverse: Inverse,
    numbering: np.ndarray,
    cardinal: np.ndarray,
    result: np.ndarray,
    low: int,
    high: int,
) -> None:
    """What `variance_anywhere` does on the whole grid, on each cut's little grid, for a tile of points at a time.

    In `numbering`, interface points count up from 0 and top points down from -1.
    """
    cuts, modes, shape, little, bounds, by_cut = grids
    size = little.shape[1]
    weights = np.zeros((size, _TILE))
    upper = np.zeros((size, _TILE))
    lower = np.zeros((size, _TILE))
    factors = np.zeros((cardinal.shape[2], _TILE))
    total = np.zeros(_TILE)
    for cut in range(low, high):
        numbers = numbering[little[cut]]
        for start in range(bounds[cuts[cut]], bounds[cuts[cut] + 1], _TILE):
            count = min(_TILE, bounds[cuts[cut] + 1] - start)
            filled = 1
            for point in range(count):
                weights[0, point], total[point] = 1.0, 0.0
            for axis in range(len(shape) - 1, -1, -1):
                for slot in range(1, shape[axis]):
                    for point in range(count):
                        factors[slot, point] = cardinal[by_cut[start + point], axis, slot]
                    for old in range(filled):
                        for point in range(count):
                            weights[slot * filled + old, point] = weights[old, point] * factors[slot, point]
                for point in range(count):
                    factors[0, point] = cardinal[by_cut[start + point], axis, 0]
                for old in range(filled):
                    for point in range(count):
                        weights[old, point] *= factors[0, point]
                filled *= shape[axis]
            for entry in range(size):
                top = -1 - numbers[entry]
                to_upper, to_lower = (-gain[top], leftover[top]) if top >= 0 else (0.0, 0.0)
                for point in range(count):
                    weight = weights[entry, point]
                    upper[entry, point], lower[entry, point] = to_upper * weight, to_lower * weight
                    total[point] += to_lower * weight * weight
            stride = size
            for axis in range(len(shape)):
                stride //= shape[axis]
                for entry in range(size):
                    slot = entry // stride % shape[axis]
                    one, slope = ones[modes[cut, axis], slot], slopes[modes[cut, axis], slot]
                    if one != 0.0 or slope != 0.0:
                        face = entry - slot * stride
                        for point in range(count):
                            upper[face, point] += one * upper[entry, point]
                            lower[face, point] += slope * lower[entry, point]
            for entry in range(size):
                if numbers[entry] >= 0:
                    for point in range(count):
                        upper[entry, point] += weights[entry, point]
                    _add_row(entry, numbers, inverse, upper, lower, count, total)
            for point in range(count):
                result[by_cut[start + point]] = total[point]


@compiled_loop
def _add_row(
    entry: int,
    numbers: np.ndarray,
    inverse: Inverse,
    upper: np.ndarray,
    lower: np.ndarray,
    count: int,
    total: np.ndarray,
) -> None:
    """Add one row of the lower triangle of the interface's quadratic form."""
    row = numbers[entry]
    for other in range(entry + 1):
        column = numbers[other]
        if column >= 0 and inverse.block[column] == inverse.block[row]:
            here, mirrored = inverse.rows[row] + inverse.columns[column], inverse.rows[column] + inverse.columns[row]
            times = 1.0 if other == entry else 2.0
            a, b = times * inverse.parts[0, here], times * inverse.parts[1, here]
            c, d = times * inverse.parts[1, mirrored], times * inverse.parts[2, here]
            for point in range(count):
                first, second = upper[other, point], lower[other, point]
                total[point] += upper[entry, point] * (a * first + b * second)
                total[point] += lower[entry, point] * (c * first + d * second)

"""Index tables for the shape and the batch in hand, which take the place of compiling for each shape."""

import numpy as np

from ..._compilation import inlined_routine, routine
from . import simd
from .records import Batch, Columns, Scratch
from .schedule import Tables
from .simd import LANES, TILE_COLUMNS


@routine
def prepare_shape(shape: np.ndarray, order: int, columns: Columns, scratch: Scratch) -> int:
    """Fill the scratch's index tables for little grids of one shape, and return their size."""
    size = 1
    for axis in range(order - 1, -1, -1):
        scratch.axes[axis, 0], scratch.axes[axis, 1] = shape[axis], size
        size *= shape[axis]
        for lane in range(LANES):
            scratch.loaded[axis, lane] = -1
    # Whole packs are moved, and what lies past the end uses a spare place. Leftover bits there could be slow denormals.
    spare, at = columns.layers * size, 0
    simd.put(scratch.grids[0], spare, simd.zeros())
    for subset in range(1 << order):
        places = scratch.places[at:]
        count = _list_places(places, scratch.axes, order, subset, order)
        scratch.blocks[subset, 0], scratch.blocks[subset, 1] = at, count
        count = _expand(places, count, 0, columns.layers, size)
        for i in range(count, count + LANES):
            places[i] = spare
        at += count + LANES
    for axis in range(order):
        fibres = scratch.fibres[axis]
        count = _list_places(fibres, scratch.axes, order, 1 << axis, 0)
        for i in range(count, count + TILE_COLUMNS):
            fibres[i] = fibres[count - 1]
        scratch.axes[axis, 2] = count
        scratch.axes[axis, 3] = _list_places(scratch.lines[axis], scratch.axes, order, 1 << axis, axis)
    return size


@routine
def _list_places(places: np.ndarray, axes: np.ndarray, order: int, at_reference: int, leading: int) -> int:
    """List the points at slot 0 along the masked axes, and off it along the others among the `leading` ones."""
    places[0], count = 0, 1
    for axis in range(order):
        if not at_reference >> axis & 1:
            count = _expand(places, count, int(axis < leading), axes[axis, 0], axes[axis, 1])
    return count


@routine
def _expand(places: np.ndarray, count: int, first: int, stop: int, step: int) -> int:
    for i in range(count - 1, -1, -1):
        place = places[i]
        for slot in range(first, stop):
            places[i * (stop - first) + slot - first] = place + slot * step
    return count * (stop - first)


@inlined_routine
def find_subsets(tables: Tables, scratch: Scratch, batch: Batch, start: int) -> None:
    """Spare lanes repeat the last cut."""
    subsets = scratch.subsets
    for lane in range(LANES):
        subsets[0, lane] = tables.members[start + min(lane, batch.cuts - 1)]
    # Dropping positions from the last to the first keeps the earlier positions valid.
    for position in range(batch.order - 1, -1, -1):
        for later in range(1 << (batch.order - 1 - position)):
            subset = later << (position + 1)
            for lane in range(LANES):
                subsets[subset + (1 << position), lane] = tables.facets[subsets[subset, lane], position]

"""The arithmetic on a loaded batch of little grids: U, L, the mode products and their gradients."""

import numpy as np

from ..._compilation import inlined_routine
from . import simd
from .moves import prefetch
from .records import Batch, Columns, Scratch
from .simd import LANES, TILE_COLUMNS, TILE_ROWS

_FIBRES_IN_CACHE = 32


@inlined_routine
def sum_lines(scratch: Scratch, batch: Batch, values: np.ndarray) -> None:
    """U: fill the faces with sums of the cut's own points."""
    for axis in range(batch.order - 1, -1, -1):
        slots, step = scratch.axes[axis, 0], scratch.axes[axis, 1]
        for line in range(scratch.axes[axis, 3]):
            prefetch(scratch.ahead)
            place, total = scratch.lines[axis, line], simd.zeros()
            for slot in range(1, slots):
                total = simd.plus(total, simd.get(values, place + slot * step))
            simd.put(values, place, total)


@inlined_routine
def spread_lines(columns: Columns, scratch: Scratch, batch: Batch, values: np.ndarray) -> None:
    """L: add the faces to the cut's own points, which count as zero in a maximal cut."""
    if batch.top:
        for point in range(scratch.blocks[0, 1]):
            simd.put(values, scratch.places[point * columns.layers], simd.zeros())
    for axis in range(batch.order):
        slots, step = scratch.axes[axis, 0], scratch.axes[axis, 1]
        for line in range(scratch.axes[axis, 3]):
            prefetch(scratch.ahead)
            place = scratch.lines[axis, line]
            value = simd.get(values, place)
            for slot in range(1, slots):
                simd.put(values, place + slot * step, simd.plus(simd.get(values, place + slot * step), value))


@inlined_routine
def multiply(scratch: Scratch, axis: int, source: np.ndarray, target: np.ndarray, transposed: bool) -> None:
    """Apply one axis's matrices to one layer. The target may be the source."""
    slots, step, spill = scratch.axes[axis, 0], scratch.axes[axis, 1], scratch.spill
    row_step, column_step = (1, slots) if transposed else (slots, 1)
    # Earlier rows wait in `spill` until the last tile has read the source.
    waiting = max(slots - TILE_ROWS, 0)
    for first in range(0, scratch.axes[axis, 2], TILE_COLUMNS):
        prefetch(scratch.ahead)
        fibres, row = scratch.fibres[axis, first:], 0
        while row < slots:
            if row < waiting:
                rows, into, places, into_step = min(TILE_ROWS, waiting - row), spill, scratch.counting, TILE_COLUMNS
            else:
                rows, into, places, into_step = slots - row, target, fibres, step
            into, matrix = into[row * into_step * LANES :], scratch.matrices[axis, row * row_step * LANES :]
            simd.multiply_tile(
                into, places, into_step, matrix, row_step, column_step, source, fibres, step, slots, rows
            )
            row += rows
        for row in range(waiting):
            for column in range(TILE_COLUMNS):
                simd.put(target, fibres[column] + row * step, simd.get(spill, row * TILE_COLUMNS + column))


@inlined_routine
def add_gradients(
    columns: Columns, scratch: Scratch, batch: Batch, column: int, by_matrix: np.ndarray, by_variance: np.ndarray
) -> None:
    """At each axis, pair `right` with the earlier matrices applied and `left` with the later ones applied."""
    grids, outer, layer_step = scratch.grids, scratch.matrices[-1], batch.size * LANES
    lanes, total = min(LANES, columns.number - column) if columns.in_lanes else batch.cuts, simd.zeros()
    for layer in range(columns.layers):
        at = layer * layer_step
        for axis in range(batch.order - 1, 0, -1):
            multiply(scratch, axis, grids[axis + 1, at:], grids[axis, at:], True)
        if not batch.order:
            total = simd.plus(total, simd.times(simd.get(grids[0], layer), simd.get(grids[1], layer)))
    for axis in range(batch.order):
        slots, step, count = scratch.axes[axis, 0], scratch.axes[axis, 1], scratch.axes[axis, 2]
        entries = slots * slots
        for i in range(entries + LANES):
            simd.put(outer, i, simd.zeros())
        for layer in range(columns.layers):
            left, right = grids[axis + 1, layer * layer_step :], grids[0, layer * layer_step :]
            for first in range(0, count, _FIBRES_IN_CACHE):
                fibres, length = scratch.fibres[axis, first:], min(_FIBRES_IN_CACHE, count - first)
                for row in range(0, slots, TILE_ROWS):
                    rows = min(TILE_ROWS, slots - row)
                    for across in range(0, slots, TILE_COLUMNS):
                        simd.outer_tile(outer, slots, row, rows, across, left, right, fibres, length, step)
            if axis + 1 < batch.order:
                multiply(scratch, axis, right, right, False)
        if axis == 0:
            for i in range(entries):
                total = simd.plus(total, simd.times(simd.get(outer, i), simd.get(scratch.matrices[0], i)))
        starts, weights, add = scratch.loaded[axis], simd.get(scratch.weights, 0), True
        for i in range(0, entries, LANES):
            simd.write_lanes(outer, scratch.counting, i, by_matrix, starts, i, entries - i, lanes, weights, add)
    simd.put(scratch.spill, 0, total)
    for lane in range(lanes):
        by_variance[scratch.subsets[0, lane]] += scratch.spill[lane]

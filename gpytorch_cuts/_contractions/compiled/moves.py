"""Moving a batch of little grids between memory and a thread's scratch."""

import numpy as np

from ..._compilation import inlined_routine, routine
from . import simd
from .records import Batch, Columns, Operand, PartialSums, Scratch, Span
from .schedule import Tables
from .simd import LANES

_LINE_BYTES, _MOST_BYTES_AHEAD = 64, 1 << 17


@inlined_routine
def load(
    tables: Tables,
    columns: Columns,
    scratch: Scratch,
    batch: Batch,
    column: int,
    operand: Operand,
    grid: np.ndarray,
    span: Span,
) -> None:
    """Load a batch into `grid`; with columns in the lanes, those from `column` on."""
    starts, places, number = scratch.starts, scratch.places, columns.number
    for subset in range(span.start, span.stop):
        if subset == 0 and span.own_in_vector:
            source, row_step, column_step, _ = operand
            offsets = tables.offsets
        else:
            source, offsets, row_step, column_step = operand.interface, tables.interface_offsets, number, 1
        for lane in range(LANES):
            starts[lane] = offsets[scratch.subsets[subset, lane]] * row_step
        at, points = scratch.blocks[subset, 0], scratch.blocks[subset, 1]
        if columns.in_lanes and column_step == 1:
            simd.read_rows(grid, places, at, points, source, starts[0] + column, row_step, number - column)
        elif columns.in_lanes and row_step == 1:
            for lane in range(LANES):
                starts[lane] += min(column + lane, number - 1) * column_step
            for i in range(0, points, LANES):
                simd.read_lanes(grid, places, at + i, source, starts, i, points - i)
        elif not columns.in_lanes and row_step == number and column_step == 1:
            for i in range(0, points * number, LANES):
                simd.read_lanes(grid, places, at + i, source, starts, i, points * number - i)
        else:
            _load_strided(columns, column, grid, places[at:], points, source, starts, row_step, column_step)


@routine
def _load_strided(
    columns: Columns,
    column: int,
    grid: np.ndarray,
    places: np.ndarray,
    points: int,
    source: np.ndarray,
    starts: np.ndarray,
    row_step: int,
    column_step: int,
) -> None:
    for lane in range(LANES):
        for layer in range(columns.layers):
            start = starts[lane] + (min(column + lane, columns.number - 1) if columns.in_lanes else layer) * column_step
            for point in range(points):
                grid[places[point * columns.layers + layer] * LANES + lane] = source[start + point * row_step]


@inlined_routine
def load_parameters(
    tables: Tables, scratch: Scratch, batch: Batch, matrices: np.ndarray, variances: np.ndarray
) -> None:
    for lane in range(LANES):
        scratch.weights[lane] = variances[scratch.subsets[0, lane]]
    for axis in range(batch.order):
        starts, subset, changed = scratch.loaded[axis], (1 << batch.order) - 1 - (1 << axis), False
        for lane in range(LANES):
            start = tables.matrix_offsets[scratch.subsets[subset, lane]]
            changed |= start != starts[lane]
            starts[lane] = start
        if changed:
            entries = scratch.axes[axis, 0] * scratch.axes[axis, 0]
            for i in range(0, entries, LANES):
                simd.read_lanes(scratch.matrices[axis], scratch.counting, i, matrices, starts, i, entries - i)


@inlined_routine
def store(
    tables: Tables,
    columns: Columns,
    scratch: Scratch,
    batch: Batch,
    column: int,
    result: np.ndarray,
    sums: PartialSums,
    used: int,
    span: Span,
    add_to_result: bool,
) -> int:
    """Store the batch times the weights. Returns how much of `sums` is now in use."""
    starts, places, grid, weights = scratch.starts, scratch.places, scratch.grids[0], simd.get(scratch.weights, 0)
    number = columns.number
    for subset in range(span.start, span.stop):
        at, points = scratch.blocks[subset, 0], scratch.blocks[subset, 1]
        if subset == 0 and span.own_in_vector:
            target, add, length = result, add_to_result, points * number
            for lane in range(batch.cuts):
                starts[lane] = tables.offsets[scratch.subsets[0, lane]] * number
        else:
            target, add, length = sums.values, True, in_packs(points * number)
            for lane in range(batch.cuts):
                used = _reserve(sums, used, scratch.subsets[subset, lane], length)
                starts[lane] = sums.starts[scratch.subsets[subset, lane]]
        if columns.in_lanes:
            simd.write_rows(grid, places, at, points, target, starts[0] + column, number, number - column, weights, add)
        else:
            for i in range(0, length, LANES):
                simd.write_lanes(grid, places, at + i, target, starts, i, length - i, batch.cuts, weights, add)
    return used


@inlined_routine
def _reserve(sums: PartialSums, used: int, cut: int, length: int) -> int:
    """Give a cut zeroed room if it has none. Room comes in whole packs: a load right after a masked store stalls."""
    if sums.starts[cut]:
        return used
    sums.starts[cut] = used
    for i in range(used // LANES, (used + length) // LANES):
        simd.put(sums.values, i, simd.zeros())
    return used + length


@inlined_routine
def in_packs(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inlined_routine
def look_ahead(
    tables: Tables, columns: Columns, scratch: Scratch, batch: Batch, one: np.ndarray, other: np.ndarray, calls: int
) -> None:
    """Arrange for the next batch's part of two vectors to arrive over `calls` calls of prefetch per layer.

    Memory then works during the arithmetic. The next batch is taken to follow this one, as on any even grid.
    """
    first, last = scratch.subsets[0, 0], scratch.subsets[0, LANES - 1]
    start, stop = tables.offsets[first] * columns.number, tables.offsets[last + 1] * columns.number
    wanted = 8 * (stop - start) if last - first < LANES else 0
    wanted = wanted if wanted <= _MOST_BYTES_AHEAD else 0
    ahead = scratch.ahead
    ahead[0], ahead[1], ahead[2], ahead[3] = simd.address(one, stop), simd.address(other, stop), 0, wanted
    ahead[4] = wanted // max(calls * (in_packs(columns.number) // LANES if columns.in_lanes else columns.layers), 1) + 1


@inlined_routine
def prefetch(ahead: np.ndarray) -> None:
    one, other, done = ahead[0], ahead[1], ahead[2]
    stop = min(done + ahead[4], ahead[3])
    while done < stop:
        simd.prefetch(one + done)
        if other != one:
            simd.prefetch(other + done)
        done += _LINE_BYTES
    ahead[2] = done

"""Compiled loops that load a batch of little grids into cache, transform them and store them.

The SIMD lanes hold LANES cuts of one shape or, given enough columns, LANES columns of one cut. Every lane does the
same work whatever the shape, so one compilation serves all grids. With cuts in the lanes, each column is a *layer*.
A cut's subsets are numbered by the bit mask of the positions that they drop; 0 is the cut itself.
"""

from typing import NamedTuple

import numpy as np

from . import simd
from .jit import entry_point, inlined, routine
from .schedule import Tables
from .simd import LANES, TILE_COLUMNS, TILE_ROWS

#: What a sweep does: U, M or L, or a plain copy of the interface out of or into a vector.
SUPERSET_SUMS, MULTIPLY, SUBSET_SUMS, EXTRACT, INSERT = range(5)
_FIBRES_IN_CACHE = 32
_LINE_BYTES, _MOST_BYTES_AHEAD = 64, 1 << 17


class Columns(NamedTuple):
    """How the columns map onto lanes and layers."""

    number: int
    in_lanes: bool
    layers: int
    pitch: int  # of a row among a thread's partial sums


class Operand(NamedTuple):
    """N x k values at any strides, with the contiguous interface that stands in for their non-maximal cuts."""

    values: np.ndarray
    row_step: int
    column_step: int
    interface: np.ndarray


class PartialSums(NamedTuple):
    """One thread's additions to the interface. A cut gets its room when it is first touched."""

    values: np.ndarray
    starts: np.ndarray  # by cut, or 0 if it has no room


class Scratch(NamedTuple):
    """One thread's working memory."""

    grids: np.ndarray  # packs, one row per copy of the batch
    matrices: np.ndarray  # packs, one row per axis and a last one for a gradient
    spill: np.ndarray  # packs
    weights: np.ndarray  # one pack
    places: np.ndarray  # the place in `grids` of each stored number, subset after subset
    fibres: np.ndarray  # by axis: the places of the points at slot 0
    lines: np.ndarray  # by axis: the fibres that are off the reference along all earlier axes
    counting: np.ndarray  # 0, 1, 2, ...
    blocks: np.ndarray  # by subset: its start in `places`, its number of points
    axes: np.ndarray  # by axis: slots, step, number of fibres, number of lines
    subsets: np.ndarray  # subsets x LANES: cut numbers
    loaded: np.ndarray  # axes x LANES: the offsets of the matrices now held
    starts: np.ndarray  # by lane
    ahead: np.ndarray  # two addresses to prefetch from, the bytes done, the bytes wanted, the bytes per call


class Batch(NamedTuple):
    order: int
    size: int  # of one little grid
    top: bool
    cuts: int


class Span(NamedTuple):
    """The subsets that a sweep loads or stores."""

    start: int
    stop: int
    own_in_vector: bool  # whether subset 0 is in the vector itself or, like the rest, in the interface


@entry_point
def sweep(
    action: int,
    tables: Tables,
    columns: Columns,
    scratch: Scratch,
    source: Operand,
    matrices: np.ndarray,
    variances: np.ndarray,
    result: np.ndarray,
    sums: PartialSums,
    start: int,
    stop: int,
) -> int:
    """Process members[start:stop], or as many as `sums` has room for. Returns where it stopped."""
    adds_to_interface = action != SUBSET_SUMS and action != INSERT
    used, group, grid = np.int64(LANES), np.int64(0), scratch.grids[0]
    reads = result if action == SUBSET_SUMS else source.values
    writes = result if action == MULTIPLY else reads
    simd.put(scratch.weights, 0, simd.ones())
    while start < stop:
        while tables.group_starts[group + 1] <= start:
            group += 1
        order, top = tables.orders[group], group >= tables.interface_groups
        size = _prepare_shape(tables.shapes[group], order, columns, scratch)
        subsets = 1 if action in (EXTRACT, INSERT) else 1 << order
        if action in (SUPERSET_SUMS, EXTRACT):
            loads, stores = Span(0, 1, True), Span(int(top), subsets, False)
        elif action == MULTIPLY:
            loads, stores = Span(0, subsets, top), Span(0, subsets, top)
        else:
            loads, stores = Span(int(top), subsets, False), Span(0, 1, True)
        adds_to_result = top and action == SUBSET_SUMS
        boundary = (size - top * scratch.blocks[0, 1]) * columns.pitch + subsets * LANES
        end, calls = min(stop, tables.group_starts[group + 1]), np.int64(0)
        for axis in range(order):
            calls += scratch.axes[axis, 2] // TILE_COLUMNS if action == MULTIPLY else scratch.axes[axis, 3]
        while start < end:
            batch = Batch(order, size, top, 1 if columns.in_lanes else min(LANES, end - start))
            if adds_to_interface and used + batch.cuts * boundary > len(sums.values):
                return start
            _find_subsets(tables, scratch, batch, start)
            _look_ahead(tables, columns, scratch, batch, reads, writes, calls)
            if action == MULTIPLY:
                _load_parameters(tables, scratch, batch, matrices, variances)
            for column in range(0, columns.number, LANES if columns.in_lanes else columns.number):
                _load(tables, columns, scratch, batch, column, source, grid, loads)
                for layer in range(columns.layers):
                    values = grid[layer * size * LANES :]
                    if action == MULTIPLY:
                        for axis in range(order - 1, -1, -1):
                            _multiply(scratch, axis, values, values, np.bool_(False))
                    elif action == SUPERSET_SUMS:
                        _sum_lines(scratch, batch, values)
                    elif action == SUBSET_SUMS:
                        _spread_lines(columns, scratch, batch, values)
                used = _store(tables, columns, scratch, batch, column, result, sums, used, stores, adds_to_result)
            start += batch.cuts
    return stop


@entry_point
def gradient_sweep(
    tables: Tables,
    columns: Columns,
    scratch: Scratch,
    left: Operand,
    right: Operand,
    matrices: np.ndarray,
    variances: np.ndarray,
    by_matrix: np.ndarray,
    by_variance: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add the gradients of left^T M right from the terms members[start:stop]."""
    group = np.int64(0)
    while start < stop:
        while tables.group_starts[group + 1] <= start:
            group += 1
        order, top = tables.orders[group], group >= tables.interface_groups
        size = _prepare_shape(tables.shapes[group], order, columns, scratch)
        end, calls = min(stop, tables.group_starts[group + 1]), np.int64(0)
        loads = Span(0, 1 << order, top)
        for axis in range(1, order):
            calls += 2 * (scratch.axes[axis, 2] // TILE_COLUMNS)
        while start < end:
            batch = Batch(order, size, top, 1 if columns.in_lanes else min(LANES, end - start))
            _find_subsets(tables, scratch, batch, start)
            _look_ahead(tables, columns, scratch, batch, left.values, right.values, calls)
            _load_parameters(tables, scratch, batch, matrices, variances)
            for column in range(0, columns.number, LANES if columns.in_lanes else columns.number):
                for operand, copy in ((right, 0), (left, max(order, 1))):
                    _load(tables, columns, scratch, batch, column, operand, scratch.grids[copy], loads)
                _add_gradients(columns, scratch, batch, by_matrix, by_variance)
            start += batch.cuts


@entry_point
def collect(
    offsets: np.ndarray,
    columns: Columns,
    values: np.ndarray,
    starts: np.ndarray,
    interface: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Move all threads' partial sums for the cuts start to stop - 1 into the interface, in a fixed order."""
    for cut in range(start, stop):
        rows, length = offsets[cut + 1] - offsets[cut], columns.number
        if columns.pitch == length:
            rows, length = 1, rows * length
        for thread in range(len(starts)):
            if starts[thread, cut]:
                for row in range(rows):
                    source = values[thread, starts[thread, cut] + row * columns.pitch :]
                    target = interface[(offsets[cut] + row) * columns.number :]
                    for i in range(length):
                        target[i] += source[i]
                starts[thread, cut] = 0


@routine
def _prepare_shape(shape: np.ndarray, order: int, columns: Columns, scratch: Scratch) -> int:
    """Fill the scratch's index tables for little grids of one shape, and return their size."""
    size = 1
    for axis in range(order - 1, -1, -1):
        scratch.axes[axis, 0], scratch.axes[axis, 1] = shape[axis], size
        size *= shape[axis]
        for lane in range(LANES):
            scratch.loaded[axis, lane] = -1
    at = 0
    for subset in range(1 << order):
        places = scratch.places[at:]
        count = _list_places(places, scratch.axes, order, subset, order)
        scratch.blocks[subset, 0], scratch.blocks[subset, 1] = at, count
        count = _expand(places, count, np.int64(0), columns.layers, size)
        # Whole packs are moved, and what lies past the end goes to a spare place.
        for i in range(count, count + LANES):
            places[i] = columns.layers * size
        at += count + LANES
    for axis in range(order):
        fibres = scratch.fibres[axis]
        count = _list_places(fibres, scratch.axes, order, 1 << axis, np.int64(0))
        for i in range(count, count + TILE_COLUMNS):
            fibres[i] = fibres[count - 1]
        scratch.axes[axis, 2] = count
        scratch.axes[axis, 3] = _list_places(scratch.lines[axis], scratch.axes, order, 1 << axis, axis)
    return size


@routine
def _list_places(places: np.ndarray, axes: np.ndarray, order: int, at_reference: int, leading: int) -> int:
    """List the points at slot 0 along the masked axes, and off it along the others among the `leading` ones."""
    places[0], count = 0, np.int64(1)
    for axis in range(order):
        if not at_reference >> axis & 1:
            count = _expand(places, count, np.int64(axis < leading), axes[axis, 0], axes[axis, 1])
    return count


@routine
def _expand(places: np.ndarray, count: int, first: int, stop: int, step: int) -> int:
    for i in range(count - 1, -1, -1):
        place = places[i]
        for slot in range(first, stop):
            places[i * (stop - first) + slot - first] = place + slot * step
    return count * (stop - first)


@inlined
def _find_subsets(tables: Tables, scratch: Scratch, batch: Batch, start: int) -> None:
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


@inlined
def _look_ahead(
    tables: Tables, columns: Columns, scratch: Scratch, batch: Batch, one: np.ndarray, other: np.ndarray, calls: int
) -> None:
    """Arrange for the next batch's part of two vectors to arrive over `calls` calls of _prefetch per layer.

    Memory then works during the arithmetic. The next batch is taken to follow this one, as on any even grid.
    """
    first, last = scratch.subsets[0, 0], scratch.subsets[0, LANES - 1]
    start, stop = tables.offsets[first] * columns.number, tables.offsets[last + 1] * columns.number
    wanted = 8 * (stop - start) if last - first < LANES else 0
    wanted = wanted if wanted <= _MOST_BYTES_AHEAD else 0
    ahead = scratch.ahead
    ahead[0], ahead[1], ahead[2], ahead[3] = simd.address(one, stop), simd.address(other, stop), 0, wanted
    ahead[4] = wanted // max(calls * (columns.pitch // LANES if columns.in_lanes else columns.layers), 1) + 1


@inlined
def _prefetch(ahead: np.ndarray) -> None:
    one, other, done = ahead[0], ahead[1], ahead[2]
    stop = min(done + ahead[4], ahead[3])
    while done < stop:
        simd.prefetch(one + done)
        if other != one:
            simd.prefetch(other + done)
        done += _LINE_BYTES
    ahead[2] = done


@inlined
def _load(
    tables: Tables,
    columns: Columns,
    scratch: Scratch,
    batch: Batch,
    column: int,
    operand: Operand,
    grid: np.ndarray,
    span: Span,
) -> None:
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
            wanted = column + lane if columns.in_lanes else layer
            for point in range(points):
                value = source[starts[lane] + point * row_step + wanted * column_step] if wanted < columns.number else 0
                grid[places[point * columns.layers + layer] * LANES + lane] = value


@inlined
def _store(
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
    for subset in range(span.start, span.stop):
        at, points = scratch.blocks[subset, 0], scratch.blocks[subset, 1]
        if subset == 0 and span.own_in_vector:
            target, add, pitch, length = result, add_to_result, columns.number, points * columns.number
            for lane in range(batch.cuts):
                starts[lane] = tables.offsets[scratch.subsets[0, lane]] * pitch
        else:
            # Room comes in whole packs, because a load right after a masked store stalls.
            target, add, pitch = sums.values, True, columns.pitch
            length = (points * pitch + LANES - 1) // LANES * LANES
            for lane in range(batch.cuts):
                cut = scratch.subsets[subset, lane]
                if not sums.starts[cut]:
                    sums.starts[cut] = used
                    for i in range(used // LANES, (used + length) // LANES):
                        simd.put(target, i, simd.zeros())
                    used += length
                starts[lane] = sums.starts[cut]
        if columns.in_lanes:
            simd.write_rows(grid, places, at, points, target, starts[0] + column, pitch, pitch - column, weights, add)
        else:
            for i in range(0, length, LANES):
                simd.write_lanes(grid, places, at + i, target, starts, i, length - i, batch.cuts, weights, add)
    return used


@inlined
def _load_parameters(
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


@inlined
def _sum_lines(scratch: Scratch, batch: Batch, values: np.ndarray) -> None:
    """U: fill the faces with sums of the cut's own points."""
    for axis in range(batch.order - 1, -1, -1):
        slots, step = scratch.axes[axis, 0], scratch.axes[axis, 1]
        for line in range(scratch.axes[axis, 3]):
            _prefetch(scratch.ahead)
            place, total = scratch.lines[axis, line], simd.zeros()
            for slot in range(1, slots):
                total = simd.plus(total, simd.get(values, place + slot * step))
            simd.put(values, place, total)


@inlined
def _spread_lines(columns: Columns, scratch: Scratch, batch: Batch, values: np.ndarray) -> None:
    """L: add the faces to the cut's own points, which count as zero in a maximal cut."""
    if batch.top:
        for point in range(scratch.blocks[0, 1]):
            simd.put(values, scratch.places[point * columns.layers], simd.zeros())
    for axis in range(batch.order):
        slots, step = scratch.axes[axis, 0], scratch.axes[axis, 1]
        for line in range(scratch.axes[axis, 3]):
            _prefetch(scratch.ahead)
            place = scratch.lines[axis, line]
            value = simd.get(values, place)
            for slot in range(1, slots):
                simd.put(values, place + slot * step, simd.plus(simd.get(values, place + slot * step), value))


@inlined
def _multiply(scratch: Scratch, axis: int, source: np.ndarray, target: np.ndarray, transposed: bool) -> None:
    """Apply one axis's matrices to one layer. The target may be the source."""
    slots, step, spill = scratch.axes[axis, 0], scratch.axes[axis, 1], scratch.spill
    row_step, column_step = (1, slots) if transposed else (slots, 1)
    # Earlier rows wait in `spill` until the last tile has read the source.
    waiting = max(slots - TILE_ROWS, 0)
    for first in range(0, scratch.axes[axis, 2], TILE_COLUMNS):
        _prefetch(scratch.ahead)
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


@inlined
def _add_gradients(
    columns: Columns, scratch: Scratch, batch: Batch, by_matrix: np.ndarray, by_variance: np.ndarray
) -> None:
    """At each axis, pair `right` with the earlier matrices applied and `left` with the later ones applied."""
    grids, outer, layer_step = scratch.grids, scratch.matrices[-1], batch.size * LANES
    lanes, total = LANES if columns.in_lanes else batch.cuts, simd.zeros()
    for layer in range(columns.layers):
        at = layer * layer_step
        for axis in range(batch.order - 1, 0, -1):
            _multiply(scratch, axis, grids[axis + 1, at:], grids[axis, at:], np.bool_(True))
        if not batch.order:
            total = simd.plus(total, simd.times(simd.get(grids[0], layer), simd.get(grids[1], layer)))
    for axis in range(batch.order):
        slots, step, count = scratch.axes[axis, 0], scratch.axes[axis, 1], scratch.axes[axis, 2]
        entries = slots * slots
        for i in range(entries):
            simd.put(outer, i, simd.zeros())
        for layer in range(columns.layers):
            left, right = grids[axis + 1, layer * layer_step :], grids[0, layer * layer_step :]
            for first in range(0, count, _FIBRES_IN_CACHE):
                fibres, length = scratch.fibres[axis, first:], min(_FIBRES_IN_CACHE, count - first)
                for row in range(0, slots, TILE_ROWS):
                    rows = min(TILE_ROWS, slots - row)
                    for column in range(0, slots, TILE_COLUMNS):
                        simd.outer_tile(outer, slots, row, rows, column, left, right, fibres, length, step)
            if axis + 1 < batch.order:
                _multiply(scratch, axis, right, right, np.bool_(False))
        if axis == 0:
            for i in range(entries):
                total = simd.plus(total, simd.times(simd.get(outer, i), simd.get(scratch.matrices[0], i)))
        starts, weights, add = scratch.loaded[axis], simd.get(scratch.weights, 0), True
        for i in range(0, entries, LANES):
            simd.write_lanes(outer, scratch.counting, i, by_matrix, starts, i, entries - i, lanes, weights, add)
    simd.put(scratch.spill, 0, total)
    for lane in range(lanes):
        by_variance[scratch.subsets[0, lane]] += scratch.spill[lane]

"""The loops that one thread runs over its share of the cuts."""

import numpy as np

from ..._compilation import lean_loop
from . import simd
from .indexing import find_subsets, prepare_shape
from .moves import load, load_parameters, look_ahead, store
from .records import Batch, Columns, Operand, PartialSums, Scratch, Span
from .schedule import Tables
from .simd import LANES, TILE_COLUMNS
from .transforms import add_gradients, multiply, spread_lines, sum_lines

#: What a sweep does: U, M or L, or a plain copy of the interface out of or into a vector.
SUPERSET_SUMS, MULTIPLY, SUBSET_SUMS, EXTRACT, INSERT = range(5)


@lean_loop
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
    used, group, grid = LANES, 0, scratch.grids[0]
    reads = result if action == SUBSET_SUMS else source.values
    writes = result if action == MULTIPLY else reads
    simd.put(scratch.weights, 0, simd.ones())
    while start < stop:
        while tables.group_starts[group + 1] <= start:
            group += 1
        order, top = tables.orders[group], bool(group >= tables.interface_groups)
        size = prepare_shape(tables.shapes[group], order, columns, scratch)
        subsets = 1 if action in (EXTRACT, INSERT) else 1 << order
        if action in (SUPERSET_SUMS, EXTRACT):
            loads, stores = Span(0, 1, True), Span(int(top), subsets, False)
        elif action == MULTIPLY:
            loads, stores = Span(0, subsets, top), Span(0, subsets, top)
        else:
            loads, stores = Span(int(top), subsets, False), Span(0, 1, True)
        adds_to_result = top and action == SUBSET_SUMS
        # The most room in `sums` that one cut can take.
        boundary = (size - top * scratch.blocks[0, 1]) * columns.number + subsets * LANES
        end, calls = min(stop, tables.group_starts[group + 1]), 0  # calls of prefetch per layer
        for axis in range(order):
            calls += scratch.axes[axis, 2] // TILE_COLUMNS if action == MULTIPLY else scratch.axes[axis, 3]
        while start < end:
            batch = Batch(order, size, top, 1 if columns.in_lanes else min(LANES, end - start))
            if adds_to_interface and used + batch.cuts * boundary > len(sums.values):
                return start
            find_subsets(tables, scratch, batch, start)
            look_ahead(tables, columns, scratch, batch, reads, writes, calls)
            if action == MULTIPLY:
                load_parameters(tables, scratch, batch, matrices, variances)
            for column in range(0, columns.number, LANES if columns.in_lanes else columns.number):
                load(tables, columns, scratch, batch, column, source, grid, loads)
                for layer in range(columns.layers):
                    values = grid[layer * size * LANES :]
                    if action == MULTIPLY:
                        for axis in range(order - 1, -1, -1):
                            multiply(scratch, axis, values, values, False)
                    elif action == SUPERSET_SUMS:
                        sum_lines(scratch, batch, values)
                    elif action == SUBSET_SUMS:
                        spread_lines(columns, scratch, batch, values)
                used = store(tables, columns, scratch, batch, column, result, sums, used, stores, adds_to_result)
            start += batch.cuts
    return stop


@lean_loop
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
    group = 0
    while start < stop:
        while tables.group_starts[group + 1] <= start:
            group += 1
        order, top = tables.orders[group], bool(group >= tables.interface_groups)
        size = prepare_shape(tables.shapes[group], order, columns, scratch)
        end, calls = min(stop, tables.group_starts[group + 1]), 0
        loads = Span(0, 1 << order, top)
        for axis in range(1, order):
            calls += 2 * (scratch.axes[axis, 2] // TILE_COLUMNS)
        while start < end:
            batch = Batch(order, size, top, 1 if columns.in_lanes else min(LANES, end - start))
            find_subsets(tables, scratch, batch, start)
            look_ahead(tables, columns, scratch, batch, left.values, right.values, calls)
            load_parameters(tables, scratch, batch, matrices, variances)
            for column in range(0, columns.number, LANES if columns.in_lanes else columns.number):
                for operand, copy in ((right, 0), (left, max(order, 1))):
                    load(tables, columns, scratch, batch, column, operand, scratch.grids[copy], loads)
                add_gradients(columns, scratch, batch, column, by_matrix, by_variance)
            start += batch.cuts


@lean_loop
def collect(
    offsets: np.ndarray,
    number: int,
    values: np.ndarray,
    starts: np.ndarray,
    interface: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Move all threads' partial sums for the cuts start to stop - 1 into the interface, in a fixed order."""
    for cut in range(start, stop):
        target = interface[offsets[cut] * number : offsets[cut + 1] * number]
        for thread in range(len(starts)):
            if starts[thread, cut]:
                source = values[thread, starts[thread, cut] :]
                for i in range(len(target)):
                    target[i] += source[i]
                starts[thread, cut] = 0

"""Compiled loops over lines and blocks.

Vectors are flat, `width` columns to a point, and a loop changes columns `low` to `high` - 1 in place. The inner loops
run along the columns, since the solvers work on many at once.
"""

import numpy as np

from ..._compilation import compiled_loop, inlined, lean_loop


@inlined
def _add_row(target: np.ndarray, to: int, source: np.ndarray, origin: int, factor: float, count: int) -> None:
    # Unsigned indices spare the test for negative ones, which would keep the loop from being vectorised.
    for column in range(np.uint64(count)):
        target[np.uint64(to) + column] += factor * source[np.uint64(origin) + column]


@inlined
def _scale_row(vectors: np.ndarray, row: int, factor: float, count: int) -> None:
    for column in range(np.uint64(count)):
        vectors[np.uint64(row) + column] *= factor


@lean_loop
def add_rows(
    targets: np.ndarray,
    sources: np.ndarray,
    factors: np.ndarray,
    origin: np.ndarray,
    vectors: np.ndarray,
    width: int,
    low: int,
    high: int,
) -> None:
    """One after another, add a multiple of each source's row of `origin`, which may be `vectors`, to its target's."""
    for step in range(len(targets)):
        _add_row(vectors, targets[step] * width + low, origin, sources[step] * width + low, factors[step], high - low)


@lean_loop
def transform_lines(
    lines: np.ndarray,
    members: np.ndarray,
    matrices: np.ndarray,
    transpose: bool,
    vectors: np.ndarray,
    width: int,
    low: int,
    high: int,
) -> None:
    """Multiply each line by its mode's lower-triangular matrix. A row of `lines` is start, length, mode and cut."""
    for line in range(len(lines)):
        start, length, mode = lines[line, 0], lines[line, 1], lines[line, 2]
        for step in range(length):
            slot = step if transpose else length - 1 - step
            row = members[start + slot] * width + low
            _scale_row(vectors, row, matrices[mode, slot, slot], high - low)
            for other in range(slot + 1 if transpose else 0, length if transpose else slot):
                factor = matrices[mode, other, slot] if transpose else matrices[mode, slot, other]
                _add_row(vectors, row, vectors, members[start + other] * width + low, factor, high - low)


@lean_loop
def add_line_products(
    lines: np.ndarray, members: np.ndarray, scales: np.ndarray, left: np.ndarray, right: np.ndarray, sums: np.ndarray
) -> None:
    """Add each line's outer products of N x k `left` and `right`, times its cut's scale, to its mode's sum."""
    for line in range(len(lines)):
        start, length, mode = lines[line, 0], lines[line, 1], lines[line, 2]
        for slot in range(length):
            for other in range(length):
                one, two = members[start + slot], members[start + other]
                total = 0.0
                for column in range(left.shape[1]):
                    total += left[one, column] * right[two, column]
                sums[mode, slot, other] += scales[lines[line, 3]] * total


@lean_loop
def add_blocks(
    offsets: np.ndarray,
    orders: np.ndarray,
    modes: np.ndarray,
    slots: np.ndarray,
    sites: np.ndarray,
    matrices: np.ndarray,
    scales: np.ndarray,
    dense: np.ndarray,
) -> None:
    """Add each cut's Kronecker product, times its scale, to the rows and columns `sites` of a dense matrix."""
    for cut in range(len(orders)):
        for row in range(offsets[cut], offsets[cut + 1]):
            for column in range(offsets[cut], offsets[cut + 1]):
                entry = scales[cut]
                for axis in range(orders[cut]):
                    entry *= matrices[modes[cut, axis], slots[row, axis] - 1, slots[column, axis] - 1]
                dense[sites[row], sites[column]] += entry


@compiled_loop
def add_block_gradients(
    offsets: np.ndarray,
    orders: np.ndarray,
    modes: np.ndarray,
    slots: np.ndarray,
    sites: np.ndarray,
    matrices: np.ndarray,
    scales: np.ndarray,
    adjoint: np.ndarray,
    by_matrix: np.ndarray,
    by_scale: np.ndarray,
) -> None:
    """The adjoint of `add_blocks`."""
    before = np.empty(slots.shape[1])
    for cut in range(len(orders)):
        for row in range(offsets[cut], offsets[cut + 1]):
            for column in range(offsets[cut], offsets[cut + 1]):
                product = adjoint[sites[row], sites[column]]
                for axis in range(orders[cut]):
                    before[axis] = product
                    product *= matrices[modes[cut, axis], slots[row, axis] - 1, slots[column, axis] - 1]
                by_scale[cut] += product
                after = scales[cut]
                for axis in range(orders[cut] - 1, -1, -1):
                    entry = modes[cut, axis], slots[row, axis] - 1, slots[column, axis] - 1
                    by_matrix[entry] += before[axis] * after
                    after *= matrices[entry]

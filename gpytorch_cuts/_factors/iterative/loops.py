"""Compiled loops that build the preconditioner. `starts`, `members`, `modes` and `slots` are those of `Boxes`."""

import numpy as np

from ..._compilation import compiled_loop, inlined, lean_loop


@lean_loop
def fill_boxes(starts: np.ndarray, slots: np.ndarray, predecessors: np.ndarray, members: np.ndarray) -> None:
    for point in range(len(slots)):
        first = starts[point]
        size = 1
        members[first] = point
        # Last axis first: the members so far then share the point's earlier axes, and so their numbering.
        for axis in range(slots.shape[1] - 1, -1, -1):
            for place in range(first, first + size * slots[point, axis]):
                members[place + size] = predecessors[members[place], axis]
            size *= slots[point, axis] + 1


@lean_loop
def fill_basis(starts: np.ndarray, modes: np.ndarray, slots: np.ndarray, lower: np.ndarray, values: np.ndarray) -> None:
    """The chopped Kronecker product of D x width x width lower-triangular matrices whose first entries are 1."""
    for point in range(len(slots)):
        first = starts[point]
        size = 1
        values[first] = 1.0
        for axis in range(slots.shape[1] - 1, -1, -1):
            slot = slots[point, axis]
            for steps in range(slot, -1, -1):
                for place in range(first, first + size):
                    values[place + steps * size] = values[place] * lower[modes[point, axis], slot, slot - steps]
            size *= slot + 1


@inlined
def _inverse_factor_row(gram: np.ndarray, floors: np.ndarray, size: int, row: np.ndarray) -> None:
    """The last row of the inverse of the Cholesky factor of `gram`, which is overwritten.

    No pivot is truly below its floor, the point's noise. So rounding cannot make this break down.
    """
    for one in range(size):
        for other in range(one + 1):
            total = gram[one, other]
            for inner in range(other):
                total -= gram[one, inner] * gram[other, inner]
            gram[one, other] = total / gram[other, other] if other < one else np.sqrt(max(total, floors[one]))
    for one in range(size):
        row[one] = one == size - 1
    for one in range(size - 1, -1, -1):
        row[one] /= gram[one, one]
        for other in range(one):
            row[other] -= row[one] * gram[one, other]


@compiled_loop
def whiten_rows(
    starts: np.ndarray,
    members: np.ndarray,
    basis: np.ndarray,
    is_neighbour: np.ndarray,
    in_core: np.ndarray,
    noise: np.ndarray,
    longest: int,
    most: int,
    whitening: np.ndarray,
    loadings: np.ndarray,
    part: int,
    parts: int,
) -> None:
    """Fill every `parts`-th row of G and of G F, as `Preconditioner` names them. They have an entry per member.

    No box has more than `longest` members, or more than `most` that are marked as neighbours. An observed point is
    its own neighbour, and a missing one has none.
    """
    place_of = np.empty(len(noise), np.int64)
    chosen = np.empty(most, np.int64)
    columns = np.empty((longest, most))
    gram = np.empty((most, most))
    floors = np.empty(most)
    row = np.empty(most)
    for point in range(part, len(noise), parts):
        first = starts[point]
        size = 0
        for entry in range(starts[point + 1] - 1, first - 1, -1):
            place_of[members[entry]] = entry - first
            if is_neighbour[entry]:
                chosen[size] = entry
                size += 1
        for place in range(starts[point + 1] - first):
            for one in range(size):
                columns[place, one] = 0.0
        # The neighbours' rows of F, and their covariance without the core.
        for one in range(size):
            member = members[chosen[one]]
            for other in range(one):
                gram[one, other] = 0.0
            gram[one, one] = floors[one] = noise[member]
            for entry in range(starts[member], starts[member + 1]):
                place = place_of[members[entry]]
                columns[place, one] = value = basis[entry]
                if not in_core[members[entry]]:
                    for other in range(one + 1):
                        gram[one, other] += value * columns[place, other]
        _inverse_factor_row(gram, floors, size, row)
        for one in range(size):
            whitening[chosen[one]] = row[one]
        for entry in range(first, starts[point + 1]):
            total = 0.0
            for one in range(size):
                total += row[one] * columns[entry - first, one]
            loadings[entry] = total


@lean_loop
def add_gram(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, gram: np.ndarray) -> None:
    """Add the lower triangle of Z'Z, for the entries of a sparse Z that are sorted by row."""
    first = 0
    for entry in range(len(rows)):
        if rows[entry] != rows[first]:
            first = entry
        for other in range(first, entry + 1):
            high = max(columns[entry], columns[other])
            low = min(columns[entry], columns[other])
            gram[high, low] += values[entry] * values[other]

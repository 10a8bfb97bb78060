"""The gradient of the log-determinant, from the entries of the inverse that it needs.

With G = L' C^-1 L, the gradient is tr(G dM). A change in M_d couples only points on one *line*: those that agree
in every other mode. The other modes stay factorised, so each line adds one small matrix of entries of G. No
eigenvector is differentiated, and equal eigenvalues are harmless.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._compilation import inlined, lean_loop
from ..._contractions.tree import Points, Tree
from ..._grid.layout import Layout
from ..._threads import run_split, thread_count
from .dense_blocks import Inverse
from .modes import ModeBases
from .saddle import Saddle, list_subsets


class _Sparse(NamedTuple):
    """Room for one sparse interface vector per slot of a line."""

    counts: np.ndarray
    numbers: np.ndarray
    upper: np.ndarray
    lower: np.ndarray


def trace_gradient(
    layout: Layout, tree: Tree, modes: ModeBases, saddle: Saddle, inverse: Inverse, cut_scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient with respect to the rotated M_d and to each cut's factor in Z, leaving out iterative blocks."""
    parts = thread_count(100 * layout.num_points)
    matrices = np.zeros((parts, *modes.matrices.shape))
    scales = np.zeros((parts, len(cut_scales)))
    line = (layout.width, 1 << tree.top.pairs.shape[1])

    def sum_lines(points: Points, part: int, low: int, high: int) -> None:
        tables = (points, points is tree.top, tree.interface, saddle, inverse, layout.cut_of(points.position[low:high]))
        sparse = _Sparse(np.zeros(line[0], np.int64), np.zeros(line, np.int64), np.zeros(line), np.zeros(line))
        scratch = sparse, np.zeros((2, line[1]), np.int64), np.zeros((2, line[1]))
        sums = matrices[part], scales[part]
        _sum_lines(*tables, cut_scales, layout.sizes, modes.eigenvalues.ravel(), *sums, *scratch, low, high)

    for points in tree:
        run_split(partial(sum_lines, points), 0, len(points.order), parts)
    return matrices.sum(0), scales.sum(0)


@lean_loop
def _sum_lines(
    points: Points,
    is_top: bool,
    interface: Points,
    saddle: Saddle,
    inverse: Inverse,
    cuts: np.ndarray,
    cut_scales: np.ndarray,
    sizes: np.ndarray,
    eigenvalues: np.ndarray,
    matrix_gradient: np.ndarray,
    scale_gradient: np.ndarray,
    sparse: _Sparse,
    indices: np.ndarray,
    reals: np.ndarray,
    low: int,
    high: int,
) -> None:
    width = matrix_gradient.shape[1]
    numbers = indices[0]
    dropped = indices[1]
    ones = reals[0]
    slopes = reals[1]
    for point in range(low, high):
        order = points.order[point]
        product = 1.0
        stride = 1
        for step in range(order):
            product *= eigenvalues[points.pairs[point, step]]
        count = list_subsets(points, point, interface, saddle, numbers, dropped, ones, slopes)
        _store(sparse, 0, point, is_top, 0, saddle, count, numbers, dropped, ones, slopes)
        own = saddle.precision[point] if is_top else 0.0
        scale_gradient[cuts[point - low]] += product * (own - _pair(sparse, 0, 0, inverse))

        for step in range(order - 1, -1, -1):
            pair = points.pairs[point, step]
            mode = pair // width
            if pair % width == 1:
                weight = cut_scales[cuts[point - low]] * product / eigenvalues[pair]
                face = np.int64(points.faces[point, step])
                count = list_subsets(interface, face, interface, saddle, numbers, dropped, ones, slopes)
                _store(sparse, 0, face, False, 0, saddle, count, numbers, dropped, ones, slopes)
                for slot in range(1, sizes[mode] + 1):
                    other = point + (slot - 1) * stride
                    count = list_subsets(points, other, interface, saddle, numbers, dropped, ones, slopes)
                    _store(sparse, slot, other, is_top, 1 << step, saddle, count, numbers, dropped, ones, slopes)
                    if is_top:
                        matrix_gradient[mode, slot, slot] += weight * saddle.precision[other]
                for row in range(sizes[mode] + 1):
                    for column in range(row + 1):
                        entry = weight * _pair(sparse, row, column, inverse)
                        matrix_gradient[mode, row, column] -= entry
                        if row != column:
                            matrix_gradient[mode, column, row] -= entry
            stride *= sizes[mode]


@inlined
def _store(
    sparse: _Sparse,
    slot: int,
    point: int,
    is_top: bool,
    line: int,
    saddle: Saddle,
    count: int,
    numbers: np.ndarray,
    dropped: np.ndarray,
    ones: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The interface right-hand side of a point's feature, factorised in every mode but the `line` one."""
    stored = 0
    for entry in range(1 if is_top else 0, count):
        leaves_line = dropped[entry] & line != 0
        if is_top:
            share = saddle.gain[point] if leaves_line else -saddle.noise * saddle.precision[point]
            upper = ones[entry] * saddle.precision[point]
            lower = slopes[entry] * share
        elif leaves_line:
            continue
        else:
            upper = 0.0
            lower = -slopes[entry]
        sparse.numbers[slot, stored] = numbers[entry]
        sparse.upper[slot, stored], sparse.lower[slot, stored] = upper, lower
        stored += 1
    sparse.counts[slot] = stored


@inlined
def _pair(sparse: _Sparse, left: int, right: int, inverse: Inverse) -> float:
    """left' inverse right. Each of the two vectors lies within one block."""
    block = inverse.block[sparse.numbers[left, 0]]
    total = 0.0
    is_coupled = (block >= 0) & (block == inverse.block[sparse.numbers[right, 0]])
    for i in range(sparse.counts[left] * is_coupled):
        row = sparse.numbers[left, i]
        for j in range(sparse.counts[right]):
            column = sparse.numbers[right, j]
            entry, mirrored = inverse.rows[row] + inverse.columns[column], inverse.rows[column] + inverse.columns[row]
            upper, lower = sparse.upper[right, j], sparse.lower[right, j]
            total += sparse.upper[left, i] * (inverse.parts[0, entry] * upper + inverse.parts[1, entry] * lower)
            total += sparse.lower[left, i] * (inverse.parts[1, mirrored] * upper + inverse.parts[2, entry] * lower)
    return total

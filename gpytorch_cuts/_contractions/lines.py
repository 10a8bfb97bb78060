"""Chopped Kronecker products of triangular matrices on any downward-closed grid, in O(n * level * N).

A *line* of mode d is the points that agree in every other mode. Their slots in d are 0, 1, ... without a gap, so a
lower-triangular matrix acts on a line through its leading block, and the modes can be swept one after another. Lines
of a single point are left out, which is why the matrices' first entries must be 1.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compilation import inlined, lean_loop
from .._grid.sparse_layout import AnyLayout
from .._threads import Result, in_parallel, in_slices, run_split, thread_count
from .autograd import slices
from .compiled import simd
from .compiled.simd import LANES

#: Lines that are transformed side by side, so that the inner loop runs across them.
_PACKS = 4
_TILE = _PACKS * LANES
#: The points in a piece of a mode's lines.
_CHUNK = 1 << 17


class Lines(NamedTuple):
    """Mode d has the lines firsts[d] to firsts[d + 1] - 1. Line i has the points members[starts[i] : starts[i + 1]]."""

    firsts: np.ndarray
    starts: np.ndarray
    members: np.ndarray


def sweep(layout: AnyLayout, matrices: Tensor, vectors: Tensor, transpose: bool = False) -> Tensor:
    """The product of lower-triangular D x width x width matrices, or of their transposes, with N x k vectors."""
    _check(layout, vectors)
    if matrices.shape != (layout.num_modes, layout.width, layout.width):
        raise ValueError(f"Expected one {layout.width} x {layout.width} matrix per mode; got {tuple(matrices.shape)}.")
    lines, factors = layout.plan(build_lines), matrices.detach().contiguous().numpy()
    # NumPy, unlike torch, asks for huge pages, which are quicker to fill.
    columns = np.empty(vectors.T.shape)
    result = torch.from_numpy(columns).copy_(vectors.detach().T)
    parts = thread_count(result.numel() * layout.family.level / layout.num_modes * layout.width)
    tiles = _tiles(layout, parts)

    def by_columns(part: int, low: int, high: int) -> None:
        _sweep(lines, factors, transpose, columns[low:high], tiles[part], 0, layout.num_modes, 0, 1)

    def by_lines(mode: int, part: int, *_: int) -> None:
        _sweep(lines, factors, transpose, columns, tiles[part], mode, mode + 1, part, parts)

    if parts == 1 or len(columns) >= parts:
        run_split(by_columns, 0, len(columns), parts)
    else:
        # The lines of one mode are disjoint, so the threads need to meet only between modes.
        for mode in range(layout.num_modes):
            run_split(partial(by_lines, mode), 0, parts, parts)
    return result.T


def line_products(layout: AnyLayout, left: Tensor, right: Tensor) -> Tensor:
    """D x width x width: the outer products of N x k `left` and `right`, summed over columns and each mode's lines.

    Entry [d, 0, 0] lacks the points that are alone on their line.
    """
    _check(layout, left)
    if left.shape != right.shape:
        raise ValueError(f"left and right must have one shape; got {tuple(left.shape)} and {tuple(right.shape)}.")
    lines, sides = layout.plan(build_lines), [side.detach().T.contiguous().numpy() for side in (left, right)]
    parts = thread_count(left.numel() * layout.family.level)
    tiles = _tiles(layout, parts)
    sums = torch.zeros(parts, layout.num_modes, layout.width, layout.width, LANES, dtype=torch.float64)
    run_split(
        lambda part, *_: _line_products(lines, *sides, tiles[part], sums[part].numpy(), part, parts), 0, parts, parts
    )
    return sums.sum((0, 4))


def _tiles(layout: AnyLayout, parts: int) -> np.ndarray:
    """Two for each thread. They are allocated by torch, which aligns to cache lines."""
    return torch.empty(parts, 2, layout.width * _TILE, dtype=torch.float64).numpy()


def sweep_in_torch(layout: AnyLayout, matrices: Tensor, vectors: Tensor, transpose: bool = False) -> Tensor:
    """`sweep` in batched torch operations: the reference, and differentiable to any order."""
    lines = layout.plan(build_lines)
    lengths = np.diff(lines.starts)
    for mode in range(layout.num_modes):
        own = np.arange(lines.firsts[mode], lines.firsts[mode + 1])
        for length in np.unique(lengths[own]):
            index = lines.members[lines.starts[own[lengths[own] == length], None] + np.arange(length)]
            index, block = torch.from_numpy(index).long(), matrices[mode, :length, :length].tril()
            vectors = vectors.index_put((index,), (block.T if transpose else block) @ vectors[index])
    return vectors


def _check(layout: AnyLayout, vectors: Tensor) -> None:
    # The compiled loops do not check bounds.
    if vectors.dim() != 2 or len(vectors) != layout.num_points or vectors.dtype != torch.float64:
        raise ValueError(
            f"Expected float64 vectors of shape ({layout.num_points}, k); "
            f"got {vectors.dtype} of shape {tuple(vectors.shape)}."
        )


def line_tables(layout: AnyLayout, mode: int, chosen: slice = slice(None)) -> list[Tensor]:
    """For each length, ascending, count x length: the positions of the points of the mode's lines, by slot."""
    lines = layout.plan(build_lines)
    own = range(lines.firsts[mode], lines.firsts[mode + 1])[chosen]
    starts = lines.starts[own.start : own.stop + 1]
    lengths = np.diff(starts)
    if len(lengths) and lengths.min() == lengths.max():
        return [torch.from_numpy(lines.members[starts[0] : starts[-1]].astype(np.int64)).view(len(lengths), -1)]
    places = (starts[:-1][lengths == length, None] + np.arange(length) for length in np.unique(lengths))
    return [torch.from_numpy(lines.members[table].astype(np.int64)) for table in places]


def over_lines(layout: AnyLayout, mode: int, function: Callable[[Tensor], Result]) -> list[Result]:
    """function(table) for the mode's `line_tables`, which are taken in pieces and in parallel."""
    firsts = layout.plan(build_lines).firsts
    count = int(firsts[mode + 1] - firsts[mode])
    pieces = slices(count, _CHUNK // layout.width)
    results = in_parallel(lambda own: list(map(function, line_tables(layout, mode, own))), pieces, count * layout.width)
    return list(itertools.chain(*results))


def point_slots(layout: AnyLayout) -> np.ndarray:
    """N x level: each point's slots in the modes of its cut, padded with 0."""
    slots = np.zeros((layout.num_points, max(layout.family.level, 1)), np.uint16)

    def fill(piece: slice) -> None:
        slots[piece, : layout.family.level] = layout.displacements(np.arange(piece.start, piece.stop))[1]

    in_slices(fill, layout.num_points)
    return slots


def point_products(layout: AnyLayout, factors: Tensor) -> np.ndarray:
    """N: the product of D x width factors over the modes that each point displaces."""
    tables = layout.offsets, layout.plan(cut_modes), layout.plan(point_slots), factors.detach().contiguous().numpy()
    result = np.empty(layout.num_points)
    parts = thread_count(len(result))

    def multiply(_: int, low: int, high: int) -> None:
        _multiply(*tables, result, layout.cut_of(np.array(low)), low, high)

    run_split(multiply, 0, len(result), parts)
    return result


@lean_loop
def _multiply(
    offsets: np.ndarray,
    modes: np.ndarray,
    slots: np.ndarray,
    factors: np.ndarray,
    result: np.ndarray,
    cut: int,
    low: int,
    high: int,
) -> None:
    for point in range(low, high):
        while offsets[cut + 1] <= point:
            cut += 1
        product = 1.0
        for axis in range(slots.shape[1]):
            product *= factors[modes[cut, axis], slots[point, axis]] if slots[point, axis] else 1.0
        result[point] = product


def cut_modes(layout: AnyLayout) -> np.ndarray:
    """cuts x level: each cut's modes, padded with 0."""
    family = layout.family
    modes = np.zeros((len(family), max(family.level, 1)), np.int32)
    for order in range(1, family.level + 1):
        modes[family.span(order), :order] = family.modes(order)
    return modes


def build_lines(layout: AnyLayout) -> Lines:
    family, sizes = layout.family, np.diff(layout.offsets)
    # One row for each mode of each cut: the mode, the cut, the mode's axis in it, and the cut without the mode.
    rows = [np.zeros((0, 4), np.int64)]
    for order in range(1, family.level + 1):
        cuts, axes = np.indices((family.counts[order], order))
        columns = family.modes(order), cuts + family.starts[order], axes, family.faces(order)
        rows.append(np.stack(columns, -1).reshape(-1, 4))
    table = np.concatenate(rows)
    table = table[np.argsort(table[:, 0], kind="stable")]
    slots = layout.plan(point_slots)
    pieces = slices(len(table), 1 + _CHUNK * len(table) // (layout.num_points * max(family.level, 1)))
    counts = np.zeros(len(table), np.int64)
    in_parallel(lambda rows: _count_lines(table[rows], layout.offsets, slots, counts[rows]), pieces, layout.num_points)
    # The number of each row's first line, and the place of that line's first point.
    numbers = np.append(0, np.cumsum(counts))
    places = numbers + np.append(0, np.cumsum(sizes[table[:, 1]]))
    starts, members = np.empty(numbers[-1] + 1, np.int64), np.empty(places[-1], np.uint32)
    starts[-1] = places[-1]

    def fill(rows: slice) -> None:
        own_starts, scratch = starts[numbers[rows.start] :], np.empty((3, sizes.max()), np.int64)
        _fill_lines(table[rows], layout.offsets, slots, own_starts, members, places[rows.start], scratch)

    in_parallel(fill, pieces, layout.num_points)
    return Lines(numbers[np.searchsorted(table[:, 0], np.arange(layout.num_modes + 1))], starts, members)


@lean_loop
def _count_lines(table: np.ndarray, offsets: np.ndarray, slots: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(table)):
        cut, axis = table[row, 1], table[row, 2]
        for point in range(offsets[cut], offsets[cut + 1]):
            counts[row] += slots[point, axis] == 1


@inlined
def _find_face(slots: np.ndarray, point: int, axis: int, low: int, high: int) -> int:
    """The point among low to high - 1 that has the slots of `point` without `axis`. They are in ascending order."""
    while high - low > 1:
        middle, is_after = (low + high) // 2, False
        for place in range(slots.shape[1] - 1):
            own, wanted = slots[middle, place], slots[point, place + (place >= axis)]
            if own != wanted:
                is_after = own > wanted
                break
        low, high = (low, middle) if is_after else (middle, high)
    return low


@lean_loop
def _fill_lines(
    table: np.ndarray,
    offsets: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    place: int,
    scratch: np.ndarray,
) -> None:
    line, lengths, places = 0, scratch[1], scratch[2]
    for row in range(len(table)):
        cut, axis, face = table[row, 1], table[row, 2], table[row, 3]
        first, low, high = offsets[cut], offsets[face], offsets[face + 1]
        feet = scratch[0, : offsets[cut + 1] - first]
        for foot in range(high - low):
            lengths[foot] = 0
        for point in range(len(feet)):
            feet[point] = _find_face(slots, first + point, axis, low, high) - low
            lengths[feet[point]] += 1
        for foot in range(high - low):
            if lengths[foot]:
                places[foot] = starts[line] = place
                members[place] = low + foot
                place += lengths[foot] + 1
                line += 1
        for point in range(len(feet)):
            members[places[feet[point]] + slots[first + point, axis]] = first + point


@inlined
def _share(lines: Lines, mode: int, part: int, parts: int) -> tuple[int, int]:
    first, count = lines.firsts[mode], lines.firsts[mode + 1] - lines.firsts[mode]
    return first + count * part // parts, first + count * (part + 1) // parts


@inlined
def _longest(starts: np.ndarray, first: int, count: int) -> int:
    longest = 0
    for line in range(first, first + count):
        longest = max(longest, starts[line + 1] - starts[line])
    return longest


@inlined
def _load(
    starts: np.ndarray, members: np.ndarray, first: int, count: int, longest: int, vector: np.ndarray, tile: np.ndarray
) -> None:
    """Put each of `count` lines into a column of the tile, padded with zeros."""
    if starts[first + count] - starts[first] < longest * _TILE:
        for pack in range(longest * _PACKS):
            simd.put(tile, pack, simd.zeros())
    for lane in range(count):
        entry = np.uint64(lane)
        for member in range(np.uint64(starts[first + lane]), np.uint64(starts[first + lane + 1])):
            tile[entry] = vector[members[member]]
            entry += np.uint64(_TILE)


@inlined
def _store(
    starts: np.ndarray, members: np.ndarray, first: int, count: int, tile: np.ndarray, vector: np.ndarray
) -> None:
    for lane in range(count):
        entry = np.uint64(lane)
        for member in range(np.uint64(starts[first + lane]), np.uint64(starts[first + lane + 1])):
            vector[members[member]] = tile[entry]
            entry += np.uint64(_TILE)


@lean_loop
def _sweep(
    lines: Lines,
    matrices: np.ndarray,
    transpose: bool,
    columns: np.ndarray,
    tiles: np.ndarray,
    first_mode: int,
    stop_mode: int,
    part: int,
    parts: int,
) -> None:
    starts, members = lines.starts, lines.members
    source, target = tiles[0], tiles[1]
    for column in range(len(columns)):
        vector = columns[column]
        for mode in range(first_mode, stop_mode):
            low, high = _share(lines, mode, part, parts)
            for first in range(low, high, _TILE):
                count = min(_TILE, high - first)
                longest = _longest(starts, first, count)
                _load(starts, members, first, count, longest, vector, source)
                for row in range(longest):
                    a = b = c = d = simd.zeros()
                    for slot in range(row if transpose else 0, longest if transpose else row + 1):
                        factor = matrices[mode, slot, row] if transpose else matrices[mode, row, slot]
                        a = simd.plus(a, simd.scaled(factor, simd.get(source, _PACKS * slot)))
                        b = simd.plus(b, simd.scaled(factor, simd.get(source, _PACKS * slot + 1)))
                        c = simd.plus(c, simd.scaled(factor, simd.get(source, _PACKS * slot + 2)))
                        d = simd.plus(d, simd.scaled(factor, simd.get(source, _PACKS * slot + 3)))
                    for pack, total in enumerate((a, b, c, d)):
                        simd.put(target, _PACKS * row + pack, total)
                _store(starts, members, first, count, target, vector)


@lean_loop
def _line_products(
    lines: Lines, left: np.ndarray, right: np.ndarray, tiles: np.ndarray, sums: np.ndarray, part: int, parts: int
) -> None:
    """`sums` is D x width x width packs, whose lanes are still to be added up."""
    starts, members, width = lines.starts, lines.members, sums.shape[1]
    lefts, rights = tiles[0], tiles[1]
    for column in range(len(left)):
        one, other = left[column], right[column]
        for mode in range(len(sums)):
            low, high = _share(lines, mode, part, parts)
            for first in range(low, high, _TILE):
                count = min(_TILE, high - first)
                longest = _longest(starts, first, count)
                _load(starts, members, first, count, longest, one, lefts)
                _load(starts, members, first, count, longest, other, rights)
                for row in range(longest):
                    for slot in range(longest):
                        place = (mode * width + row) * width + slot
                        total = simd.get(sums, place)
                        for pack in range(_PACKS):
                            here, there = simd.get(lefts, _PACKS * row + pack), simd.get(rights, _PACKS * slot + pack)
                            total = simd.plus(total, simd.times(here, there))
                        simd.put(sums, place, total)

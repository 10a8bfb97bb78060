"""Points that displace few modes, whose base kernels need evaluating only in those."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, slices
from .._contractions.cross import column_blocks
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._operators.cut import CutOperator

#: Fewer points than this are not worth sorting by cut.
FEW_POINTS = 32
_CHUNK = 1 << 17
#: A displacement below this share of a mode's range is rounding.
_AT_REFERENCE = 1e-14


class OnCuts(NamedTuple):
    """Rows that displace the same number j of modes. Row r has mode modes[r, i] at table[entries[r, i], mode]."""

    rows: Tensor
    modes: np.ndarray
    entries: np.ndarray


def sort_by_cut(grid: IncompleteGrid, x: Tensor, most: int) -> Iterator[tuple[Tensor, list[OnCuts]]]:
    """For chunks of rows: a table of the distinct coordinates, and the rows that displace at most `most` modes."""
    reference = grid.slots[:, 0]
    tolerance = _AT_REFERENCE * (grid.slots.amax(1) - grid.slots.amin(1))
    for chunk in slices(len(x), _CHUNK):
        displaced = ((x[chunk] - reference).abs_() > tolerance).numpy()
        counts = displaced.sum(1)
        rows, modes = np.nonzero(displaced & (counts <= most)[:, None])
        values = x[chunk].numpy()[rows, modes]
        entries = np.empty(len(rows), np.int64)
        columns = []
        ends = np.cumsum(np.bincount(modes, minlength=len(reference)))
        for group in np.split(np.argsort(modes, kind="stable"), ends[:-1]):
            distinct, entries[group] = np.unique(values[group], return_inverse=True)
            columns.append(distinct)
        table = reference.repeat(max(1, *map(len, columns)), 1)
        for mode, column in enumerate(columns):
            table.numpy()[: len(column), mode] = column
        groups = []
        for order in np.unique(counts[counts <= most]):
            chosen = counts[rows] == order
            shape = (np.count_nonzero(counts == order), order)
            numbers = torch.from_numpy(np.flatnonzero(counts == order) + chunk.start)
            groups.append(OnCuts(numbers, modes[chosen].reshape(shape), entries[chosen].reshape(shape)))
        yield table, groups


def sort_by_known_cut(grid: IncompleteGrid, x: Tensor) -> Iterator[tuple[Tensor, list[OnCuts]]]:
    """The same for the rows that lie on one of the grid's own cuts, leaving out chunks that have none."""
    for table, groups in sort_by_cut(grid, x, grid.cut_level):
        known = []
        for rows, modes, entries in groups:
            places = np.flatnonzero(grid.layout.family.find(modes) >= 0)
            if len(places):
                known.append(OnCuts(rows[places], modes[places], entries[places]))
        if known:
            yield table, known


def kernel_by_cut(
    function: KernelFunction, operator: CutOperator, x: Tensor, others: Tensor, rhs: Tensor | None = None
) -> Tensor:
    """`function.dense`, quicker for the rows of `x` that lie on cuts when gradients are off."""
    grid = function.grid
    assert grid is not None
    if torch.is_grad_enabled() or len(x) < FEW_POINTS:
        return function.dense(x, others, rhs)
    at_reference = function.factors(grid.reference[None], others)
    scales = operator.cut_scales(at_reference[:, 0])

    def on_one_cut(modes: np.ndarray, deviations: Tensor, backgrounds: Tensor, kept: list[int], axis: int) -> Tensor:
        """Horner's rule over the subsets of the cut, of which those before `axis` are settled as `kept`."""
        if axis == modes.shape[1]:
            return scales[grid.layout.family.find(modes[:, kept])]
        without = on_one_cut(modes, deviations, backgrounds, kept, axis + 1).mul_(backgrounds[:, axis, None])
        return without.addcmul_(
            on_one_cut(modes, deviations, backgrounds, [*kept, axis], axis + 1), deviations[:, axis]
        )

    def piece(block: slice) -> Tensor:
        points = x[block]
        values = points.new_empty(len(points), len(others))
        is_left = torch.ones(len(points), dtype=torch.bool)
        for table, groups in sort_by_known_cut(grid, points):
            backgrounds = operator.split_background(function.cross(table))[0].T
            deviations = function.factors(table, others) - backgrounds[..., None] * at_reference
            for rows, modes, entries in groups:
                values[rows] = on_one_cut(modes, deviations[modes, entries], backgrounds[modes, entries], [], 0)
                is_left[rows] = False
        if is_left.any():
            values[is_left] = function.dense(points[is_left], others)
        return values if rhs is None else values @ rhs

    return in_pieces(piece, column_blocks(grid.num_modes * len(others), len(x), at_least=FEW_POINTS))

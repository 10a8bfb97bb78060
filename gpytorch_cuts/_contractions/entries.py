"""The diagonal, columns and single entries of the kernel matrix, differentiable in `base` and `variances`.

A column and the diagonal are both sums over terms of products of one factor per mode. The increments of such a
function are one outer product per cut, and L turns them into values.
"""

import itertools
import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._grid.layout import Layout
from .autograd import in_pieces, linear, slices
from .cross import outer_columns
from .cut_sums import sums_over_supercuts
from .product import subset_sums, superset_sums

_CHUNK = 1 << 21
#: One term of a single entry costs about as much as this many entries of a whole column.
_TERM_COST = 4


def kernel_diagonal(layout: Layout, base: Tensor, variances: Tensor) -> Tensor:
    """The N diagonal entries, in O(alpha N)."""
    return _additive_values(layout, base.diagonal(dim1=1, dim2=2)[..., None], variances)[:, 0]


def kernel_columns(layout: Layout, base: Tensor, variances: Tensor, columns: Tensor) -> Tensor:
    """N x len(columns), in O(alpha N) per column."""
    wanted = checked_positions(layout, columns)

    def piece(span: slice, base: Tensor, variances: Tensor) -> Tensor:
        return _columns(layout, wanted[span], base, variances)

    return in_pieces(piece, slices(len(wanted), _CHUNK // layout.num_points), 1, (base, variances))


def kernel_entries(layout: Layout, base: Tensor, variances: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """K[rows[i], columns[i]] for each i, from whole rows or columns if the pairs hold few distinct ones."""
    if rows.shape != columns.shape:
        raise ValueError(f"rows and columns must have one shape; got {tuple(rows.shape)} and {tuple(columns.shape)}.")
    first, second = checked_positions(layout, rows), checked_positions(layout, columns)
    level = layout.family.level
    terms = sum(math.comb(min(2 * level, layout.num_modes), order) for order in range(level + 1))
    affordable = _TERM_COST * terms * len(first) // layout.num_points
    if affordable:
        if np.array_equal(first, second):
            return kernel_diagonal(layout, base, variances)[torch.from_numpy(first)]
        distinct_rows, distinct_columns = np.flatnonzero(np.bincount(first)), np.flatnonzero(np.bincount(second))
        if len(distinct_columns) <= min(affordable, len(distinct_rows)):
            return _entries_by_column(layout, base, variances, first, second, distinct_columns)
        if len(distinct_rows) <= affordable:
            return _entries_by_column(layout, base.mT, variances, second, first, distinct_rows)

    def piece(span: slice, base: Tensor, weights: Tensor) -> Tensor:
        return _pairs(layout, first[span], second[span], base, weights)

    weights = sums_over_supercuts(layout.family, variances.to(base), base[:, 0, 0])
    return in_pieces(piece, slices(len(first), _CHUNK // (4 * terms)), 0, (base, weights))


def checked_positions(layout: Layout, index: Tensor) -> np.ndarray:
    """Positions in the grid, with negative ones counted from the end."""
    if index.dim() != 1:
        raise ValueError(f"Expected a flat tensor of positions; got shape {tuple(index.shape)}.")
    positions = index.cpu().numpy()
    count = layout.num_points
    low, high = (positions.min(), positions.max()) if len(positions) else (0, 0)
    if low < -count or high >= count:
        raise IndexError(f"Position {low if low < -count else high} is outside a grid of {count:,} points.")
    return positions % count if low < 0 else np.require(positions, requirements=("C", "W"))


def _entries_by_column(
    layout: Layout, base: Tensor, variances: Tensor, rows: np.ndarray, columns: np.ndarray, distinct: np.ndarray
) -> Tensor:
    rank = np.zeros(layout.num_points, np.int64)
    rank[distinct] = np.arange(len(distinct))
    step = max(1, _CHUNK // layout.num_points)
    by_block = np.argsort(rank[columns] // step, kind="stable") if len(distinct) > step else slice(None)
    rows = rows[by_block]
    ranks = rank[columns[by_block]]

    def piece(span: slice, base: Tensor, variances: Tensor) -> Tensor:
        low, high = ranks[span].min(), ranks[span].max() + 1
        index = torch.from_numpy(rows[span] * (high - low) + (ranks[span] - low)).to(base.device)
        return _columns(layout, distinct[low:high], base, variances).flatten().index_select(0, index)

    if isinstance(by_block, slice):
        return piece(by_block, base, variances)
    bounds = [0, *np.bincount(ranks // step).cumsum().tolist()]
    values = in_pieces(piece, list(itertools.starmap(slice, itertools.pairwise(bounds))), 0, (base, variances))
    return torch.empty_like(values).index_copy(0, torch.from_numpy(by_block).to(base.device), values)


def column_factors(layout: Layout, base: Tensor, columns: np.ndarray) -> Tensor:
    """D x width x len(columns): the base matrices' columns at the slots of these points."""
    modes, slots = layout.displacements(columns)
    dense = np.zeros((layout.num_modes, 1, len(columns)), np.int64)
    column, axis = np.nonzero(slots)
    dense[modes[column, axis], 0, column] = slots[column, axis]
    return base.gather(2, torch.from_numpy(dense).to(base.device).expand(-1, layout.width, -1))


def _columns(layout: Layout, columns: np.ndarray, base: Tensor, variances: Tensor) -> Tensor:
    return _additive_values(layout, column_factors(layout, base, columns), variances)


def _additive_values(layout: Layout, factors: Tensor, variances: Tensor) -> Tensor:
    """N x k: the sum over cuts m of variances[m] times the product over d in m of factors[d, slot of d]."""
    scales = sums_over_supercuts(layout.family, variances.to(factors)[:, None], factors[:, 0])
    increments = outer_columns(layout, scales, factors - factors[:, :1])
    return linear(partial(subset_sums, layout), partial(superset_sums, layout), increments)


def _pairs(layout: Layout, rows: np.ndarray, columns: np.ndarray, base: Tensor, weights: Tensor) -> Tensor:
    """Entries one by one, as sums over the cuts made of modes that either point displaces."""
    (row_modes, row_slots), (column_modes, column_slots) = layout.displacements(rows), layout.displacements(columns)
    absent = layout.num_modes
    modes = np.sort(np.where(np.hstack([row_slots, column_slots]) > 0, np.hstack([row_modes, column_modes]), absent))
    modes[:, 1:][modes[:, 1:] == modes[:, :-1]] = absent
    modes = np.sort(modes)[:, :absent]
    present = modes < absent
    modes = np.where(present, modes, 0)
    row_slot = ((modes[..., None] == row_modes[:, None]) * row_slots[:, None]).sum(2)
    column_slot = ((modes[..., None] == column_modes[:, None]) * column_slots[:, None]).sum(2)
    steps = base[modes, row_slot, column_slot] - base[modes, 0, 0]
    result = weights[0].to(base).expand(len(rows))
    for order in range(1, layout.family.level + 1):
        kept = np.array(list(itertools.combinations(range(modes.shape[1]), order)))
        cuts = layout.family.find(modes[:, kept].reshape(-1, order)).reshape(len(rows), len(kept))
        term = weights[cuts] * torch.from_numpy((cuts >= 0) & present[:, kept[:, -1]]).to(base)
        for axis in range(order):
            term = term * steps[:, kept[:, axis]]
        result = result + term.sum(1)
    return result

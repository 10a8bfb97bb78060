"""The diagonal, columns and single entries of the kernel matrix, differentiable in `base` and `variances`.

A column and the diagonal are both sums over terms of products of one factor per mode. The increments of such a
function are one outer product per cut, and L turns them into values.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._grid.layout import Layout
from .autograd import plain_tensors
from .product import subset_sums, superset_sums

_CHUNK = 1 << 21
#: One term of a single entry costs about as much as this many entries of a whole column.
_TERM_COST = 4


def kernel_diagonal(layout: Layout, base: Tensor, variances: Tensor) -> Tensor:
    """The N diagonal entries, in O(alpha N)."""
    return _additive_values(layout, base.diagonal(dim1=1, dim2=2)[..., None], variances)[:, 0]


def kernel_columns(layout: Layout, base: Tensor, variances: Tensor, columns: Tensor) -> Tensor:
    """N x len(columns), in O(alpha N) per column."""
    wanted = _positions(layout, columns)

    def piece(region: tuple[slice, slice], base: Tensor, variances: Tensor) -> Tensor:
        return _columns(layout, wanted[region[1]], base, variances)

    spans = _spans(len(wanted), _CHUNK // layout.num_points)
    regions = partial(zip, itertools.repeat(slice(None)), spans)
    return _Piecewise.apply(piece, regions, (layout.num_points, len(wanted)), base, variances)


def kernel_entries(layout: Layout, base: Tensor, variances: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """K[rows[i], columns[i]] for each i, from whole rows or columns if the pairs hold few distinct ones."""
    if rows.shape != columns.shape:
        raise ValueError(f"rows and columns must have one shape; got {tuple(rows.shape)} and {tuple(columns.shape)}.")
    first, second = _positions(layout, rows), _positions(layout, columns)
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

    weights = _cut_weights(layout, base[:, 0, :1], variances)[:, 0]
    return _Piecewise.apply(piece, lambda: _spans(len(first), _CHUNK // (4 * terms)), (len(first),), base, weights)


def _spans(count: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(start, start + step) for start in range(0, count, step)]


def _positions(layout: Layout, index: Tensor) -> np.ndarray:
    if index.dim() != 1:
        raise ValueError(f"Expected a flat tensor of positions; got shape {tuple(index.shape)}.")
    positions, count = index.cpu().numpy(), layout.num_points
    low, high = (positions.min(), positions.max()) if len(positions) else (0, 0)
    if low < -count or high >= count:
        raise IndexError(f"Position {low if low < -count else high} is outside a grid of {count:,} points.")
    return positions % count if low < 0 else np.require(positions, requirements=("C", "W"))


def _entries_by_column(
    layout: Layout, base: Tensor, variances: Tensor, rows: np.ndarray, columns: np.ndarray, distinct: np.ndarray
) -> Tensor:
    def regions() -> Iterator[np.ndarray]:
        for span in _spans(len(distinct), _CHUNK // layout.num_points):
            yield np.flatnonzero((columns >= distinct[span][0]) & (columns <= distinct[span][-1]))

    def piece(chosen: np.ndarray, base: Tensor, variances: Tensor) -> Tensor:
        ranks = rank[columns[chosen]]
        low, high = ranks.min(), ranks.max() + 1
        index = torch.from_numpy(rows[chosen] * (high - low) + (ranks - low)).to(base.device)
        return _columns(layout, distinct[low:high], base, variances).flatten().index_select(0, index)

    rank = np.zeros(layout.num_points, np.int32)
    rank[distinct] = np.arange(len(distinct))
    return _Piecewise.apply(piece, regions, (len(rows),), base, variances)


def _columns(layout: Layout, columns: np.ndarray, base: Tensor, variances: Tensor) -> Tensor:
    modes, slots = layout.displacements(columns)
    dense = np.zeros((layout.num_modes, 1, len(columns)), np.int64)
    column, axis = np.nonzero(slots)
    dense[modes[column, axis], 0, column] = slots[column, axis]
    index = torch.from_numpy(dense).to(base.device).expand(-1, layout.width, -1)
    return _additive_values(layout, base.gather(2, index), variances)


def _additive_values(layout: Layout, factors: Tensor, variances: Tensor) -> Tensor:
    """N x k: the sum over cuts m of variances[m] times the product over d in m of factors[d, slot of d]."""
    weights = _cut_weights(layout, factors[:, 0], variances)
    steps = factors[:, 1:] - factors[:, :1]
    blocks = []
    for group in layout.groups:
        block = weights[group.cuts, None]
        # Last axis first, so that the largest product has the longest contiguous runs.
        for axis in reversed(range(len(group.shape))):
            block = (steps[group.modes[:, axis], : group.shape[axis], None] * block[:, None]).flatten(1, 2)
        blocks.append(block.flatten(0, 1))
    increments = torch.cat(blocks)
    del blocks, block
    if len(layout.groups) > layout.family.level + 1:
        increments = increments.index_select(0, layout.plan(_places_among_groups).to(factors.device))
    return _Sums.apply(layout, increments, False)


@plain_tensors()
def _places_among_groups(layout: Layout) -> Tensor:
    return torch.from_numpy(np.concatenate([layout.point_index(group).ravel() for group in layout.groups])).argsort()


def _cut_weights(layout: Layout, at_reference: Tensor, variances: Tensor) -> Tensor:
    """cuts x k: the sum over the terms that contain a cut, with their other modes at the reference."""
    family, device = layout.family, at_reference.device
    weights = variances.to(at_reference)[:, None].repeat(1, at_reference.shape[1])
    for order in range(1, family.level + 1):
        # Dropping positions from the last to the first reaches each subset once and keeps earlier positions valid.
        modes = family.modes(order)
        reached = [(order, np.arange(len(modes)) + family.starts[order], variances[family.span(order), None])]
        for position in reversed(range(order)):
            factor = at_reference[modes[:, position]]
            for size, cuts, weight in list(reached):
                faces = family.faces(size)[cuts - family.starts[size], position]
                reached.append((size - 1, faces, weight.to(factor) * factor))
                weights.index_add_(0, torch.from_numpy(faces).to(device), reached[-1][2])
    return weights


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
        cuts = layout.family.find(modes[:, kept].reshape(-1, order)).reshape(len(rows), -1)
        term = weights[cuts] * torch.from_numpy((cuts >= 0) & present[:, kept[:, -1]]).to(base)
        for axis in range(order):
            term = term * steps[:, kept[:, axis]]
        result = result + term.sum(1)
    return result


class _Sums(torch.autograd.Function):
    """L v, or U v if `transposed`."""

    @staticmethod
    def forward(ctx: Any, layout: Layout, vectors: Tensor, transposed: bool) -> Tensor:
        ctx.layout, ctx.transposed = layout, transposed
        return superset_sums(layout, vectors) if transposed else subset_sums(layout, vectors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, _Sums.apply(ctx.layout, grad, not ctx.transposed), None


class _Piecewise(torch.autograd.Function):
    """A tensor filled piece by piece. The backward pass recomputes each, so only one graph is alive at a time."""

    @staticmethod
    def forward(
        ctx: Any, piece: Callable[..., Tensor], regions: Callable[[], Iterable[Any]], shape: Any, *parameters: Tensor
    ) -> Tensor:
        ctx.piece, ctx.regions = piece, regions
        ctx.save_for_backward(*parameters)
        result = parameters[0].new_empty(shape)
        for where in regions():
            result[where] = piece(where, *parameters)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        nested = torch.is_grad_enabled()
        totals = [torch.zeros_like(saved) for saved in ctx.saved_tensors]
        with torch.enable_grad():
            inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in ctx.saved_tensors]
            for where in ctx.regions():
                values = ctx.piece(where, *inputs)
                parts = torch.autograd.grad(values, inputs, grad[where], create_graph=nested, materialize_grads=True)
                totals = [total + part for total, part in zip(totals, parts, strict=True)]
        return None, None, None, *totals

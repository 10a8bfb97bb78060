"""The kernel product in batched torch operations: the reference, and the back end for devices other than the CPU."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._grid.layout import CutGroup, Layout, subsets

_CHUNK = 1 << 18


def subset_sums(layout: Layout, vectors: Tensor) -> Tensor:
    """L v: at each point, the sum over the points that reset some of its modes to the reference."""
    result = vectors.new_zeros(vectors.shape)
    for group, index in _batches(layout, vectors):
        values = _gather(vectors, index)
        for axis, size in enumerate(group.shape, 1):
            values = values.narrow(axis, 1, size) + values.narrow(axis, 0, 1)
        _add(result, _own(index), values)
    return result


def superset_sums(layout: Layout, vectors: Tensor) -> Tensor:
    """U v, where U is the transpose of L."""
    result = vectors.new_zeros(vectors.shape)
    for _, index in _batches(layout, vectors):
        values = _gather(vectors, _own(index))
        for axis in range(1, index.dim()):
            values = torch.cat([values.sum(axis, keepdim=True), values], axis)
        _add(result, index, values)
    return result


def product(layout: Layout, matrices: Tensor, variances: Tensor, vectors: Tensor, summed: bool) -> Tensor:
    """L M U v if `summed`, else M v."""
    vectors = superset_sums(layout, vectors) if summed else vectors
    result = vectors.new_zeros(vectors.shape)
    for group, index in _batches(layout, vectors):
        values = _gather(vectors, index)
        for axis, factor in enumerate(_factors(group, matrices), 1):
            values = _along(axis, factor, values)
        _add(result, index, values.flatten(1) * variances[group.cuts, None])
    return subset_sums(layout, result) if summed else result


def gradient(
    layout: Layout, matrices: Tensor, variances: Tensor, left: Tensor, right: Tensor, summed: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of the sum of left * product(right) with respect to the matrices and the variances."""
    if summed:
        left, right = superset_sums(layout, left), superset_sums(layout, right)
    by_matrix, by_variance = matrices.new_zeros(matrices.shape), variances.new_zeros(variances.shape)
    for group, index in _batches(layout, left):
        factors = _factors(group, matrices)
        # At each axis, `lefts` ends with the later factors applied and `rights` has the earlier ones applied.
        first, rights = _gather(left, index), _gather(right, index)
        lefts = [first]
        for axis in range(len(factors), 1, -1):
            lefts.append(_along(axis, factors[axis - 1].mT, lefts[-1]))
        for axis, factor in enumerate(factors, 1):
            outer = lefts.pop().movedim(axis, 1).flatten(2) @ rights.movedim(axis, 1).flatten(2).mT
            modes = torch.tensor(group.modes[:, axis - 1], device=index.device)
            size = factor.shape[1]
            by_matrix[:, :size, :size].index_add_(0, modes, outer * variances[group.cuts, None, None])
            rights = _along(axis, factor, rights)
        by_variance[group.cuts] = (first * rights).flatten(1).sum(1)
    return by_matrix, by_variance


def _batches(layout: Layout, vectors: Tensor) -> Iterator[tuple[CutGroup, Tensor]]:
    """Cuts of one shape with the positions of their little grids, few enough at a time to stay in cache."""
    for group, tables in zip(layout.groups, layout.plan(_index_tables), strict=True):
        starts, subset, within = (table.to(vectors.device) for table in tables)
        done = 0
        for chunk in group.chunks(_CHUNK // vectors.shape[1]):
            index = starts[done : done + len(chunk.cuts)].index_select(1, subset).add_(within)
            yield chunk, index.view(-1, *(size + 1 for size in group.shape))
            done += len(chunk.cuts)


def _index_tables(layout: Layout) -> list[tuple[Tensor, ...]]:
    """By group: where each cut's subsets start; for each point of a little grid, its subset and its place in that.

    The full index would be larger than a vector, so it is put together chunk by chunk.
    """
    tables = []
    for group in layout.groups:
        cuts = np.column_stack([layout.subgroup(group, kept).cuts for kept in subsets(len(group.shape))])
        starts = layout.offsets[cuts]
        first = layout.little_index(next(group.chunks(1))).ravel()
        subset = np.searchsorted(starts[0], first, "right") - 1
        tables.append(tuple(map(torch.from_numpy, (starts, subset, first - starts[0, subset]))))
    return tables


def _gather(vectors: Tensor, index: Tensor) -> Tensor:
    source = vectors[:, 0] if vectors.shape[1] == 1 else vectors  # torch indexes flat tensors much faster
    return source.index_select(0, index.flatten()).view(*index.shape, -1)


def _add(vectors: Tensor, index: Tensor, values: Tensor) -> None:
    target = vectors[:, 0] if vectors.shape[1] == 1 else vectors
    target.index_add_(0, index.flatten(), values.reshape(-1, *target.shape[1:]))


def _own(index: Tensor) -> Tensor:
    return index[(slice(None), *[slice(1, None)] * (index.dim() - 1))]


def _factors(group: CutGroup, matrices: Tensor) -> list[Tensor]:
    return [matrices[group.modes[:, axis], : size + 1, : size + 1] for axis, size in enumerate(group.shape)]


def _along(axis: int, factor: Tensor, values: Tensor) -> Tensor:
    moved = values.movedim(axis, 1)
    return (factor @ moved.flatten(2)).view(moved.shape).movedim(1, axis)

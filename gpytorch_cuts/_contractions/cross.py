"""Grid vectors that are one outer product per cut, as kernel columns are. All are differentiable.

`scales` is cuts x m and `factors` is D x width x m, for m vectors.
"""

import numpy as np
import torch
from torch import Tensor

from .._grid.layout import CutGroup, Layout
from .autograd import slices

#: Entries in a block of grid vectors. Larger blocks are returned to the system when freed, and fault in again.
BLOCK_ENTRIES = 4_000_000
#: Entries in a block that is to stay in the processor's cache between two operations.
_CACHED_ENTRIES = 1 << 18


def column_blocks(length: int, count: int, at_least: int = 1) -> list[slice]:
    """Slices that cut `count` columns of `length` entries into blocks of bounded size."""
    return slices(count, max(at_least, BLOCK_ENTRIES // max(length, 1)))


def outer_columns(layout: Layout, scales: Tensor, factors: Tensor, skip_top: bool = False) -> Tensor:
    """N x m: for each point, scales[its cut] times the product of factors[mode, slot] over its displaced modes.

    With `skip_top`, the rows of the highest order are left off.
    """
    stop = layout.family.level - skip_top
    groups = [group for group in layout.groups if len(group.shape) <= stop]
    columns = torch.cat([_outer_block(group, scales, factors) for group in groups])
    if len(groups) == stop + 1:
        return columns
    return columns[layout.plan(_places_among_groups)[: len(columns)]]


def _outer_block(group: CutGroup, scales: Tensor, factors: Tensor) -> Tensor:
    block = scales[group.cuts][:, None].expand(-1, -1, factors.shape[-1])
    # Last axis first, so that the largest product has the longest contiguous runs.
    for axis in reversed(range(len(group.shape))):
        block = (_axis_factors(group, factors, axis)[:, :, None] * block[:, None]).flatten(1, 2)
    return block.flatten(0, 1)


def _places_among_groups(layout: Layout) -> np.ndarray:
    return np.concatenate([layout.point_index(group).ravel() for group in layout.groups]).argsort()


def outer_product(layout: Layout, scales: Tensor, factors: Tensor, weights: Tensor) -> Tensor:
    """m x k: the transpose of `outer_columns` times N x k `weights`, without forming them in full."""
    if weights.shape[1] != 1:
        total = weights.new_zeros(weights.shape[1], factors.shape[-1])
        for whole in layout.groups:
            for group in whole.chunks(_CACHED_ENTRIES // max(*total.shape, 1)):
                total = total.addmm(_rows_of(layout, group, weights).T, _outer_block(group, scales, factors))
        return total.T
    total = scales[0] * weights[0, 0]
    for group in layout.groups[1:]:
        block = _rows_of(layout, group, weights).reshape(len(group.cuts), -1, group.shape[-1])
        block = block @ _axis_factors(group, factors, -1)
        for axis in reversed(range(len(group.shape) - 1)):
            block = (block.unflatten(1, (-1, group.shape[axis])) * _axis_factors(group, factors, axis)[:, None]).sum(2)
        total = total + (block[:, 0] * scales[group.cuts]).sum(0)
    return total[:, None]


def _rows_of(layout: Layout, group: CutGroup, vectors: Tensor) -> Tensor:
    first, last = group.cuts[0], group.cuts[-1]
    if last - first == len(group.cuts) - 1:
        return vectors[layout.offsets[first] : layout.offsets[last + 1]]
    return vectors[layout.point_index(group).ravel()]


def _axis_factors(group: CutGroup, factors: Tensor, axis: int) -> Tensor:
    return factors[group.modes[:, axis], 1 : group.shape[axis] + 1]

"""Recognising rows as some of a tensor grid's points, however few and in whatever pattern."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._grid.ordering import middle_node
from .._grid.tensor_grid import Axis, TensorGrid
from .full import are_apart
from .limits import MAX_EXTRA_POINTS

#: The share of its points that a tensor grid must have rows for. Each product costs as much as if it had all.
LEAST_FILL = 0.02
#: Coordinates are one node if they differ by this share of the largest, as sums in float64 do.
_SAME_NODE = 1e-11
#: Every pair of inputs is tried as an axis, again and again, so with more than this none is.
_MOST_JOINED = 12


class _Group(NamedTuple):
    """Some columns, and the number of each row's combination of values in them."""

    columns: tuple[int, ...]
    codes: np.ndarray

    @classmethod
    def of(cls, columns: tuple[int, ...], keys: np.ndarray) -> "_Group":
        return cls(columns, np.unique(keys, return_inverse=True)[1])

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    def joined(self, other: "_Group") -> "_Group":
        return _Group.of(self.columns + other.columns, self.codes * other.size + other.codes)


def tensor_grid(x: np.ndarray) -> tuple[TensorGrid, np.ndarray] | None:
    """The grid through the rows of `x`, and each row's position in it (-1 for an extra row)."""
    columns = [_Group((mode,), _node_numbers(column)) for mode, column in enumerate(x.T)]
    is_lone = np.array([np.bincount(group.codes)[group.codes] == 1 for group in columns])
    # One lone coordinate is a node with a single row. Two are a point off the grid.
    is_kept = is_lone.sum(0) < 2
    if np.count_nonzero(~is_kept) > min(MAX_EXTRA_POINTS, len(x) // 2):
        return None
    count = np.count_nonzero(is_kept)
    groups = [_Group.of(group.columns, group.codes[is_kept]) for group in columns]
    while math.prod(group.size for group in groups) * LEAST_FILL > count or _has_a_double(groups):
        if len(groups) > _MOST_JOINED:
            return None
        groups = _with_best_pair_joined(groups)
    kept = x[is_kept]
    firsts = (np.unique(group.codes, return_index=True)[1] for group in groups)
    axes = [Axis(g.columns, torch.from_numpy(kept[rows][:, g.columns])) for g, rows in zip(groups, firsts, strict=True)]
    varying = [axis for axis in axes if len(axis) > 1]
    if not varying or any(2 * len(axis) > count and axis.even is None for axis in varying):
        return None
    grid, positions = TensorGrid(axes), np.full(len(x), -1)
    positions[is_kept] = np.ravel_multi_index([group.codes for group in groups], grid.shape)
    return grid, positions


def thin_grid(x: np.ndarray) -> IncompleteGrid | None:
    """The same as an `IncompleteGrid`, if each input is an axis of its own."""
    found = tensor_grid(x) if len(x) > 1 and x.shape[1] else None
    if found is None or len(found[0].axes) < x.shape[1]:
        return None
    nodes = [axis.nodes[:, 0] for axis in found[0].axes]
    return full_grid_of(nodes) if are_apart([own.numpy() for own in nodes]) else None


def full_grid_of(nodes: list[Tensor]) -> IncompleteGrid:
    reference = [middle_node(own.sort().values.numpy()) for own in nodes]
    return IncompleteGrid(nodes, reference, cut_level=sum(len(own) > 1 for own in nodes))


def _node_numbers(coordinates: np.ndarray) -> np.ndarray:
    values, places = np.unique(coordinates, return_inverse=True)
    return np.cumsum(np.diff(values, prepend=values[0]) > _SAME_NODE * np.abs(values).max())[places]


def _has_a_double(groups: list[_Group]) -> bool:
    """Whether two axes only number the same things, as the two coordinates of a few stations do."""
    pairs = itertools.combinations((group for group in groups if group.size > 1), 2)
    return any(one.size == other.size == one.joined(other).size for one, other in pairs)


def _with_best_pair_joined(groups: list[_Group]) -> list[_Group]:
    """The best pair has the smallest share of its combinations in the rows."""
    pairs = itertools.combinations(groups, 2)
    one, other = min(pairs, key=lambda pair: pair[0].joined(pair[1]).size / (pair[0].size * pair[1].size))
    return [one.joined(other) if group is one else group for group in groups if group is not other]

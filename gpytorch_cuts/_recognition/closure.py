"""The downward-closed set that holds most rows at the price of fewest missing points.

This is a maximum-weight closure problem: a point may be kept only with its predecessors, a row brings a gain and a
missing point a loss. One minimum cut solves it exactly.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from .clustering import find_sorted, scramble
from .limits import MIN_FILL

#: A row is worth this many missing points: enough that rows lost at random hardly ever cut off those above them.
_ROW_GAIN = 8
#: Missing points are looked for only under rows where this many of so many random points under them are rows too.
_LEAST_HITS = 3
_DRAWS = 16


class _PointSet:
    """Points as rows of *nodes*, which are numbered through all modes so that node - 1 is the slot before it."""

    def __init__(self, points: np.ndarray, slot_of: np.ndarray) -> None:
        self.points = points
        self.slot_of = slot_of
        self.keys = np.where(slot_of > 0, scramble(0, np.arange(len(slot_of))), np.uint64(0))
        self.hashes = self.hash(points)
        self._order = np.argsort(self.hashes)
        self._sorted = self.hashes[self._order]

    def hash(self, points: np.ndarray) -> np.ndarray:
        return sum((self.keys[axis] for axis in points.T), np.zeros(len(points), np.uint64))

    def find(self, hashes: np.ndarray) -> np.ndarray:
        """The number of the point with each hash, or -1."""
        places = find_sorted(self._sorted, hashes)
        return np.where(places >= 0, self._order[places], -1)

    def predecessors(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each way to lower one slot of one of `points`: its row, its axis, and the hash of the result."""
        rows, axes = np.nonzero(self.slot_of[points])
        nodes = points[rows, axes]
        return rows, axes, self.hash(points)[rows] - self.keys[nodes] + self.keys[nodes - 1]


def cheapest_closure(points: np.ndarray, slot_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of these distinct points to keep, and the missing points that make those downward closed.

    Args:
        points: one per row, as nodes in ascending order of mode. Nodes at a reference may pad a row.
        slot_of: each node's slot. A mode's nodes have consecutive numbers, in order of use.
    """
    present = _PointSet(points, slot_of)
    rows, _, hashes = present.predecessors(points)
    above_a_gap = np.unique(rows[present.find(hashes) < 0])
    if not len(above_a_gap):
        return np.ones(len(points), bool), points[:0]
    missing = _missing_under(present, points[above_a_gap[_is_supported(present, points[above_a_gap])]])
    is_kept = _best_closure(_PointSet(np.concatenate([points, missing]), slot_of), len(points))
    return is_kept[: len(points)], missing[is_kept[len(points) :]]


def _is_supported(present: _PointSet, points: np.ndarray) -> np.ndarray:
    """Whether a fair share of the box under each point is present. A stray row's box can be vast, and empty."""
    rng = np.random.default_rng(0)
    hits = np.zeros(len(points), np.int64)
    for _ in range(_DRAWS):
        undecided = np.flatnonzero(hits < _LEAST_HITS)
        corners = points[undecided]
        hits[undecided] += present.find(present.hash(corners - rng.integers(present.slot_of[corners] + 1))) >= 0
    return hits >= _LEAST_HITS


def _missing_under(present: _PointSet, frontier: np.ndarray) -> np.ndarray:
    """The missing points under the frontier, nearest first, until there are more than any grid may have."""
    found = [frontier[:0]]
    known = np.zeros(0, np.uint64)
    while len(frontier) and len(known) < 2 * len(present.points) / MIN_FILL:
        rows, axes, hashes = present.predecessors(frontier)
        hashes, firsts = np.unique(hashes, return_index=True)
        is_new = (present.find(hashes) < 0) & (find_sorted(known, hashes) < 0)
        frontier = frontier[rows[firsts[is_new]]]
        frontier[np.arange(len(frontier)), axes[firsts[is_new]]] -= 1
        found.append(frontier)
        known = np.insert(known, np.searchsorted(known, hashes[is_new]), hashes[is_new])
    return np.concatenate(found)


def _best_closure(candidates: _PointSet, num_present: int) -> np.ndarray:
    """Whether to keep each candidate. The present ones come first."""
    count = len(candidates.points)
    source = count
    sink = count + 1
    rows, _, hashes = candidates.predecessors(candidates.points)
    targets = candidates.find(hashes)
    # A point that needs one which is no candidate cannot be kept at any price.
    blocked = np.unique(rows[targets < 0])
    unlimited = np.iinfo(np.int32).max // 4
    edges: list[tuple[ArrayLike, ArrayLike, int]] = [
        (rows[targets >= 0], targets[targets >= 0], unlimited),
        (blocked, sink, unlimited),
        (source, np.arange(num_present), _ROW_GAIN),
        (np.arange(num_present, count), sink, 1),
    ]
    tails, heads, capacities = np.hstack([np.array(np.broadcast_arrays(*edge), np.int32) for edge in edges])
    graph = csr_array((capacities, (tails, heads)), shape=(count + 2, count + 2))
    has_room = (graph - maximum_flow(graph, source, sink).flow) > 0
    is_kept = np.ones(count + 2, bool)
    is_kept[breadth_first_order(has_room.T, sink, return_predecessors=False)] = False
    return is_kept[:count]

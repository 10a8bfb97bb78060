"""Where each point of a general downward-closed grid sits in a flat vector."""

import hashlib
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from .family import CutFamily
from .layout import BaseLayout, Layout, count_points

#: Points of one order: their displaced modes (ascending) and their slots, count x order each.
Points = tuple[np.ndarray, np.ndarray]
#: An error shows a point as a full row of node numbers up to this many modes, and as {mode: number} beyond.
_MOST_MODES_SHOWN = 30


class _PointTree:
    """Finds a point from its *parent*: the point with its last displaced mode put back at the reference.

    Keying on the parent's position, not on the slots of all modes, keeps keys within 64 bits at any order.
    """

    def __init__(self, num_modes: int, width: int) -> None:
        self._num_modes = num_modes
        self._width = width
        self._keys: list[np.ndarray] = []
        self._positions: list[np.ndarray] = []

    def key(self, parents: np.ndarray, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Negative where the parent is absent."""
        return (parents * self._num_modes + modes) * self._width + slots

    def add_order(self, sorted_keys: np.ndarray, positions: np.ndarray) -> None:
        self._keys.append(sorted_keys)
        self._positions.append(positions)

    def child(self, order: int, parents: np.ndarray, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The positions of the points of this order that displace one more mode than `parents`, or -1."""
        if not 0 < order <= len(self._keys):
            return np.full(len(parents), -1)
        keys = self._keys[order - 1]
        wanted = self.key(parents, modes, slots)
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((keys[place] == wanted) & (slots < self._width), self._positions[order - 1][place], -1)

    def find(self, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        positions = np.zeros(len(modes), np.int64)
        for axis in range(modes.shape[1]):
            positions = self.child(axis + 1, positions, modes[:, axis], slots[:, axis])
        return positions


class SparseLayout(BaseLayout):
    """The layout of a downward-closed set of points that is no cut grid. Make one with `layout_of_points`.

    Slots are in order of use: lowering any slot of a point gives another point. The family holds the cuts that have
    a point.
    """

    is_cut_grid: ClassVar[Literal[False]] = False
    _live: "weakref.WeakValueDictionary[bytes, SparseLayout]" = weakref.WeakValueDictionary()

    def __init__(
        self, family: CutFamily, sizes: tuple[int, ...], counts: np.ndarray, slots: list[np.ndarray], tree: _PointTree
    ) -> None:
        super().__init__(family, sizes, int(counts.sum()))
        self._counts = counts
        self._slots = slots
        self._tree = tree

    def shared(self) -> "SparseLayout":
        """The one live layout with these points, so that its tables are built once."""
        return self._live.setdefault(self.fingerprint, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return layout_of_points, (self.num_modes, [self.points(order) for order in range(self.family.level + 1)])

    @cached_property
    def fingerprint(self) -> bytes:
        """A SHA-256 of the set of points, the same on every machine."""
        family = self.family
        digest = hashlib.sha256(np.array([self.num_modes, family.level, *family.counts], "<i8").tobytes())
        for table in (self._counts, *map(family.modes, range(family.level + 1)), *self._slots):
            digest.update(table.astype("<i4").tobytes())
        return digest.digest()

    @cached_property
    def offsets(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self._counts)])

    @cached_property
    def boxes(self) -> list[np.ndarray]:
        """Per order, cuts x order: the last slot that each cut uses along each of its modes."""
        firsts = (self.offsets[self.family.span(order)] for order in range(self.family.level + 1))
        return [
            np.maximum.reduceat(slots, starts - starts[0]).astype(np.int64)
            for slots, starts in zip(self._slots, firsts, strict=True)
        ]

    def points(self, order: int) -> Points:
        """The points of one order, in the grid's order. The first is at offsets[family.starts[order]]."""
        modes = np.repeat(self.family.modes(order), self._counts[self.family.span(order)], axis=0)
        return modes, self._slots[order]

    def position(self, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return self._tree.find(modes, slots)

    def displacements(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        family = self.family
        cuts = self.cut_of(positions)
        orders = family.orders[cuts]
        modes = np.zeros((len(positions), family.level), np.int64)
        slots = np.zeros_like(modes)
        for order in range(1, family.level + 1):
            rows = np.flatnonzero(orders == order)
            first_cut = family.starts[order]
            modes[rows, :order] = family.modes(order)[cuts[rows] - first_cut]
            slots[rows, :order] = self._slots[order][positions[rows] - self.offsets[first_cut]]
        return modes, slots

    def _displaced_counts(self) -> np.ndarray:
        counts = np.zeros(self.num_modes * self.width, np.int64)
        for order in range(1, self.family.level + 1):
            modes, slots = self.points(order)
            counts += np.bincount((modes.astype(np.int64) * self.width + slots).ravel(), minlength=len(counts))
        return counts.reshape(self.num_modes, self.width)[:, 1:]


AnyLayout = Layout | SparseLayout


def points_of_indices(indices: np.ndarray) -> list[Points]:
    """Rows of D node numbers as points, order by order."""
    rows, modes = np.nonzero(indices)
    return points_of_entries(len(indices), rows, modes, indices[rows, modes])


def points_of_entries(count: int, rows: np.ndarray, modes: np.ndarray, slots: np.ndarray) -> list[Points]:
    """`count` points, order by order, from the row, mode and slot of each displacement, sorted by row and mode."""
    orders = np.bincount(rows, minlength=count)
    firsts = np.cumsum(orders) - orders
    entries = (firsts[orders == order, None] + np.arange(order) for order in np.flatnonzero(np.bincount(orders)))
    return [(modes[index].astype(np.int32), slots[index].astype(np.int32)) for index in entries]


def points_of_boxes(modes: np.ndarray, shapes: np.ndarray) -> Points:
    """The points of cuts of one order, each of which holds every combination of its modes' first `shapes` slots."""
    counts = shapes.prod(1)
    cuts = np.repeat(np.arange(len(modes)), counts)
    within = np.arange(len(cuts)) - (np.cumsum(counts) - counts)[cuts]
    slots = np.empty((len(cuts), modes.shape[1]), np.int32)
    for axis in reversed(range(modes.shape[1])):
        within, slots[:, axis] = np.divmod(within, shapes[cuts, axis])
    return modes[cuts], slots + 1


def layout_of_points(num_modes: int, points: Iterable[Points]) -> AnyLayout:
    """The layout of a set of points, given as one table for each order that has any. Rows may be repeated.

    It is a `Layout` if the set is a cut grid, and a ValueError names a missing point if it is not downward closed.
    """
    by_order = {modes.shape[1]: (modes, slots) for modes, slots in points if len(modes)}
    if 0 not in by_order:
        raise _not_closed(num_modes, {}, None)
    tree = _PointTree(num_modes, 1 + max(int(slots.max(initial=0)) for _, slots in by_order.values()))
    cut_tables = [np.zeros((1, 0), np.int32)]
    slot_tables = [np.zeros((1, 0), np.int32)]
    counts = [np.ones(1, np.int64)]
    # Of the latest order: its first position, each point's cut, and its predecessor along each displaced mode.
    first = 0
    cuts = np.zeros(1, np.int64)
    predecessors = np.zeros((1, 0), np.int64)
    for order in sorted(by_order)[1:]:
        modes, slots = by_order[order]
        parents = tree.find(modes[:, :-1], slots[:, :-1])
        if (parents < 0).any():
            row = int(parents.argmin())
            point = _as_mapping(modes[row], slots[row])
            raise _not_closed(num_modes, _as_mapping(modes[row, :-1], slots[row, :-1]), point)
        keys, rows = np.unique(tree.key(parents, modes[:, -1], slots[:, -1]), return_index=True)
        # The keys order the points of any one cut lexicographically, so a stable sort by cut finishes the job.
        cut_keys = cuts[parents[rows] - first] * num_modes + modes[rows, -1]
        by_cut = np.argsort(cut_keys, kind="stable")
        positions = np.empty(len(keys), np.int64)
        positions[by_cut] = first + len(cuts) + np.arange(len(keys))
        tree.add_order(keys, positions)

        rows = rows[by_cut]
        modes, slots, parents = modes[rows], slots[rows], parents[rows]
        predecessors = _predecessors(tree, modes, slots, parents, predecessors[parents - first])
        if (predecessors < 0).any():
            row, axis = np.argwhere(predecessors < 0)[0]
            lowered = _as_mapping(modes[row], slots[row] - (np.arange(order) == axis))
            raise _not_closed(num_modes, lowered, _as_mapping(modes[row], slots[row]))

        starts_cut = np.diff(cut_keys[by_cut], prepend=-1) > 0
        first += len(cuts)
        cuts = np.cumsum(starts_cut) - 1
        cut_tables.append(modes[starts_cut].astype(np.int32))
        slot_tables.append(slots.astype(np.int32))
        counts.append(np.bincount(cuts))

    level = len(cut_tables) - 1
    family = CutFamily(num_modes, cut_tables[1][:, 0] if level else np.zeros(0, np.int32), level, cut_tables)
    sizes = np.zeros(num_modes, np.int64)
    sizes[family.active] = counts[1] if level else 0
    if count_points(family, sizes) == first + len(cuts):
        return Layout.of(family, tuple(sizes.tolist()))
    return SparseLayout(family, tuple(sizes.tolist()), np.concatenate(counts), slot_tables, tree).shared()


def _predecessors(
    tree: _PointTree, modes: np.ndarray, slots: np.ndarray, parents: np.ndarray, of_parents: np.ndarray
) -> np.ndarray:
    """count x order: the position of each point with one slot lowered by 1, or -1; `of_parents` is its parent's."""
    order = modes.shape[1]
    found = np.empty(modes.shape, np.int64)
    for axis in range(order - 1):
        for lowered_order, rows in ((order, slots[:, axis] > 1), (order - 1, slots[:, axis] == 1)):
            found[rows, axis] = tree.child(lowered_order, of_parents[rows, axis], modes[rows, -1], slots[rows, -1])
    found[:, -1] = np.where(slots[:, -1] > 1, tree.child(order, parents, modes[:, -1], slots[:, -1] - 1), parents)
    return found


def _as_mapping(modes: Sequence[int] | np.ndarray, slots: Sequence[int] | np.ndarray) -> dict[int, int]:
    return {int(mode): int(slot) for mode, slot in zip(modes, slots, strict=True) if slot}


def _not_closed(num_modes: int, missing: Mapping[int, int], above: Mapping[int, int] | None) -> ValueError:
    def show(point: Mapping[int, int]) -> str:
        if num_modes > _MOST_MODES_SHOWN:
            return f"with the node numbers {point} (by mode; all others 0)"
        return str(tuple(point.get(mode, 0) for mode in range(num_modes)))

    reason = "which is the reference" if above is None else f"which lies under the point {show(above)}"
    return ValueError(
        f"The indices are not downward closed: they lack the point {show(missing)}, {reason}. Lowering any node "
        "number of a point must give another point. Add the missing ones; their values may be NaN."
    )

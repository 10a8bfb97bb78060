"""Subset-closed families of cuts, held as one integer array per order."""

import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from .._memory import require_memory

#: No memory holds the subsets of a cut of this order, and counting further would overflow a float.
_HOPELESS_ORDER = 200


class CutFamily:
    """Cuts numbered by order, then lexicographically. Cut 0 is the empty cut: the reference point.

    A complete family (every cut of `active` modes up to `level`) builds its tables only when they are read.
    """

    def __init__(
        self, num_modes: int, active: np.ndarray, level: int, tables: Sequence[np.ndarray] | None = None
    ) -> None:
        self.num_modes = num_modes
        self.active = active
        self.level = level
        complete_counts = [math.comb(len(active), order) for order in range(level + 1)]
        self.counts = complete_counts if tables is None else [len(table) for table in tables]
        self.is_complete = self.counts == complete_counts
        #: The cuts of order k are numbered starts[k] to starts[k + 1] - 1.
        self.starts = [0, *itertools.accumulate(self.counts)]
        self._tables = dict(enumerate([np.zeros((1, 0), np.int32)] if tables is None else tables))
        self._faces: dict[int, np.ndarray] = {}
        self._keys: dict[int, np.ndarray] = {}

    @classmethod
    def up_to(cls, num_modes: int, level: int, active: np.ndarray | None = None) -> "CutFamily":
        """Every cut of at most `level` of the `active` modes (default: all modes)."""
        active = np.arange(num_modes) if active is None else active
        return cls(num_modes, np.asarray(active, np.int32), min(level, len(active)))

    @classmethod
    def closure(cls, num_modes: int, tables: Iterable[np.ndarray]) -> "CutFamily":
        """The given cuts and all their subsets. Each table holds cuts of one order, one per row, modes ascending."""
        tables = [np.asarray(table, np.int32) for table in tables if len(table)]
        level = max((table.shape[1] for table in tables), default=0)
        require_memory(
            2.0 ** min(level, _HOPELESS_ORDER) * (4 * level + 64), f"A cut of {level} modes", "Use cuts of lower order."
        )
        closed: list[np.ndarray] = []
        for order in range(level, 0, -1):
            parts = [table for table in tables if table.shape[1] == order]
            parts += [np.delete(closed[-1], position, axis=1) for position in range(order + 1) if closed]
            closed.append(unique_rows(np.concatenate(parts))[0])
        active = closed[-1][:, 0] if closed else np.zeros(0, np.int32)
        return cls(num_modes, active, level, [np.zeros((1, 0), np.int32), *reversed(closed)])

    @classmethod
    def parse(cls, num_modes: int, cuts: Iterable[Iterable[int]], name: str = "cuts") -> "CutFamily":
        """The closure of cuts as a user writes them: tuples of modes, or a table with one cut per row."""
        by_order: dict[int, list[list[int]]] = {}
        for cut in cuts.tolist() if hasattr(cuts, "tolist") else cuts:
            modes = parse_cut(cut, num_modes, name)
            by_order.setdefault(len(modes), []).append(modes)
        return cls.closure(num_modes, [np.array(table) for order, table in by_order.items() if order])

    def __len__(self) -> int:
        return self.starts[-1]

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        for order in range(self.level + 1):
            yield from map(tuple, self.modes(order).tolist())

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, CutFamily)
            and (self.num_modes, self.counts) == (other.num_modes, other.counts)
            and np.array_equal(self.active, other.active)
            and (self.is_complete or all(np.array_equal(self.modes(k), other.modes(k)) for k in range(self.level + 1)))
        )

    def __hash__(self) -> int:
        return hash((self.num_modes, *self.counts))

    def span(self, order: int) -> slice:
        """The numbers of the cuts of one order."""
        return slice(self.starts[order], self.starts[order + 1])

    def modes(self, order: int) -> np.ndarray:
        """The cuts of one order: count x order, int32, modes ascending."""
        if order not in self._tables:
            count = self.counts[order]
            require_memory(count * (4.0 * order + 32), f"A table of {count:,} cuts", "Lower the cut level.")
            shorter = self.modes(order - 1)
            first = np.searchsorted(self.active, shorter[:, -1], "right") if order > 1 else np.zeros(1, np.int64)
            repeats = len(self.active) - first
            last = np.arange(count) - np.repeat(np.cumsum(repeats) - repeats - first, repeats)
            self._tables[order] = np.column_stack([np.repeat(shorter, repeats, axis=0), self.active[last]])
        return self._tables[order]

    def find(self, modes: np.ndarray) -> np.ndarray:
        """The numbers of cuts of one order (one per row, modes ascending), or -1 for those not in the family."""
        if modes.shape[1] > self.level:
            return np.full(len(modes), -1)
        number = np.zeros(len(modes), np.int64)
        for order in range(1, modes.shape[1] + 1):
            keys = self._sorted_keys(order)
            wanted = number * self.num_modes + modes[:, order - 1]
            place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            number = np.where(keys[place] == wanted, place + self.starts[order], -1)
        return number

    def _sorted_keys(self, order: int) -> np.ndarray:
        # Keying on the prefix's number, not on its modes, keeps keys within 64 bits at any order.
        if order not in self._keys:
            modes = self.modes(order)
            self._keys[order] = self.find(modes[:, :-1]) * self.num_modes + modes[:, -1]
        return self._keys[order]

    def faces(self, order: int) -> np.ndarray:
        """count x order, int32: the number of the cut that is left when the mode at each position is dropped."""
        if order not in self._faces:
            modes = self.modes(order)
            faces = np.empty(modes.shape, np.int32)
            for position in range(order):
                faces[:, position] = self.find(np.delete(modes, position, axis=1))
            self._faces[order] = faces
        return self._faces[order]

    @cached_property
    def orders(self) -> np.ndarray:
        """The order of every cut."""
        return np.repeat(np.arange(self.level + 1), self.counts)

    @cached_property
    def is_top(self) -> np.ndarray:
        """Whether each cut is maximal."""
        top = np.ones(len(self), bool)
        for order in range(1, self.level + 1):
            top[self.faces(order).ravel()] = False
        return top

    def numbers_in(self, other: "CutFamily") -> np.ndarray:
        """The number that each cut has in `other`, or -1."""
        return np.concatenate([other.find(self.modes(order)) for order in range(self.level + 1)])

    def raised(self) -> "CutFamily":
        """These cuts, and each of them with any one more mode."""
        if self.is_complete and len(self.active) == self.num_modes:
            return CutFamily.up_to(self.num_modes, self.level + 1)
        tables, added = [], np.arange(self.num_modes)
        for order in range(self.level + 1):
            modes = self.modes(order)[self.is_top[self.span(order)]]
            table = np.sort(np.column_stack([modes.repeat(len(added), 0), np.tile(added, len(modes))]))
            tables += [modes, table[np.diff(table).all(1)]]
        return CutFamily.closure(self.num_modes, [table for table in tables if table.size])

    def restricted(self, level: int | None = None, allowed: np.ndarray | None = None) -> "CutFamily":
        """The cuts of order at most `level` whose modes are all `allowed` (a mask over modes)."""
        level = self.level if level is None else min(level, self.level)
        allowed = np.ones(self.num_modes, bool) if allowed is None else allowed
        if self.is_complete:
            return CutFamily.up_to(self.num_modes, level, self.active[allowed[self.active]])
        tables = (self.modes(order) for order in range(1, level + 1))
        return CutFamily.closure(self.num_modes, [table[allowed[table].all(1)] for table in tables])


def parse_cut(cut: Iterable[int], num_modes: int, name: str) -> list[int]:
    """One cut as a user writes it, as ascending modes."""
    try:
        modes = sorted(operator.index(mode) for mode in cut)
    except TypeError:
        raise ValueError(f"{name}: a cut is a tuple of mode numbers, such as (0,) or (2, 3); got {cut!r}.") from None
    if len(set(modes)) < len(modes) or any(not 0 <= mode < num_modes for mode in modes):
        raise ValueError(f"{name}: a cut holds distinct modes from 0 to {num_modes - 1}; got {tuple(modes)}.")
    return modes


def describe_cuts(cuts: Sequence[tuple[int, ...]], most: int = 5) -> str:
    """Cuts for a message."""
    return ", ".join(map(str, cuts[:most])) + (", ..." if len(cuts) > most else "")


def unique_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in lexicographic order, and each row's place among them. Faster than np.unique(axis=0)."""
    if not table.shape[1]:
        return table[:1], np.zeros(len(table), np.int64)
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    is_new = np.ones(len(table), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(1)
    inverse = np.empty(len(table), np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse

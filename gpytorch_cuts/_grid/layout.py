"""Where each point of an incomplete grid sits in a flat vector."""

import itertools
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from .._memory import require_memory
from .family import CutFamily, unique_rows

T = TypeVar("T")


@dataclass(frozen=True)
class CutGroup:
    """Cuts of one shape, which are processed as one batch."""

    shape: tuple[int, ...]  # non-reference nodes along each axis
    cuts: np.ndarray  # their numbers in the family
    modes: np.ndarray  # len(cuts) x order

    def chunks(self, entries: int) -> Iterator["CutGroup"]:
        """The group in pieces whose little grids hold about `entries` points together."""
        step = max(1, entries // math.prod(size + 1 for size in self.shape))
        for start in range(0, len(self.cuts), step):
            yield CutGroup(self.shape, self.cuts[start : start + step], self.modes[start : start + step])


class BaseLayout(ABC):
    """The index structure of a grid, without coordinates.

    Points are stored cut by cut in the family's order, and lexicographically within a cut. Along mode d, *slot* 0
    is the reference and slots 1 to sizes[d] are the other nodes.
    """

    #: Whether every cut holds the full product of its modes' nodes.
    is_cut_grid: ClassVar[bool]

    def __init__(self, family: CutFamily, sizes: tuple[int, ...], num_points: int) -> None:
        self.family = family
        self.sizes = np.array(sizes, np.int64)
        self.num_modes = len(sizes)
        #: Per-mode matrices are stacked, padded with zeros to this many slots.
        self.width = max(sizes) + 1
        self.num_points = num_points
        self._plans: dict[Hashable, Any] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "BaseLayout":
        return self

    @cached_property
    @abstractmethod
    def offsets(self) -> np.ndarray:
        """Cut c holds the points offsets[c] to offsets[c + 1] - 1."""

    @abstractmethod
    def position(self, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """Positions of points of one order, given by their displaced modes (ascending) and slots; -1 if absent."""

    @abstractmethod
    def displacements(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Displaced modes and their slots, len(positions) x level each, padded on the right with mode 0, slot 0."""

    @abstractmethod
    def _displaced_counts(self) -> np.ndarray:
        """`slot_counts`, but for its first column."""

    def require_memory(self) -> None:
        """Refuse a grid whose values and index tables cannot fit, before any of them is built."""
        require_memory(
            16.0 * min(self.num_points, 10**300)
            + (4.0 * self.family.level + 32) * min(self.family.starts[-1], 10**300),
            f"A grid of {self.num_points:,} points ({self.num_modes:,} modes, cut level {self.family.level})",
            "Lower the cut level, use fewer nodes, or select cuts with cuts=.",
        )

    @cached_property
    def is_full(self) -> bool:
        """Whether the grid holds every combination of the modes' nodes, and more than one point."""
        return 0 < self.family.level == len(self.family.active) and self.is_cut_grid

    def plan(self, build: Callable[[Any], T]) -> T:
        """`build(self)`, computed once per layout."""
        if build not in self._plans:
            self._plans[build] = build(self)
        return self._plans[build]

    def cut_of(self, positions: np.ndarray) -> np.ndarray:
        """The number of the cut that holds each position."""
        return np.searchsorted(self.offsets, positions, "right") - 1

    @cached_property
    def slot_counts(self) -> np.ndarray:
        """D x width: the number of the grid's points that have each slot."""
        self.require_memory()
        displaced = self._displaced_counts()
        return np.column_stack([self.num_points - displaced.sum(1), displaced])

    @cached_property
    def frequencies(self) -> np.ndarray:
        """D x width: the share of the grid's points that have each slot."""
        return self.slot_counts / self.num_points


class Layout(BaseLayout):
    """The layout of a cut grid. A cut with all its subsets is its *little grid*."""

    is_cut_grid: ClassVar[Literal[True]] = True
    _live: "weakref.WeakValueDictionary[Hashable, Layout]" = weakref.WeakValueDictionary()

    def __init__(self, family: CutFamily, sizes: tuple[int, ...]) -> None:
        super().__init__(family, sizes, count_points(family, np.array(sizes, np.int64)))

    @classmethod
    def of(cls, family: CutFamily, sizes: tuple[int, ...]) -> "Layout":
        """The layout, shared with every live grid of the same pattern so that its tables are built once."""
        return cls._live.setdefault((family, sizes), cls(family, sizes))

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout.of, (self.family, tuple(self.sizes.tolist()))

    @cached_property
    def offsets(self) -> np.ndarray:
        self.require_memory()
        counts = [self.sizes[self.family.modes(order)].prod(1) for order in range(self.family.level + 1)]
        return np.cumsum(np.concatenate([[0], *counts]))

    @cached_property
    def groups(self) -> list[CutGroup]:
        """The cuts by shape, lowest order first."""
        self.require_memory()
        groups = []
        for order in range(self.family.level + 1):
            modes = self.family.modes(order)
            shapes, kinds = unique_rows(self.sizes[modes])
            members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
            for shape, rows in zip(shapes.tolist(), members, strict=True):
                groups.append(CutGroup(tuple(shape), rows + self.family.starts[order], modes[rows]))
        return groups

    @cached_property
    def tensor_positions(self) -> np.ndarray:
        """For a full grid, the positions by slot, with one axis for each mode that varies."""
        family = self.family
        sizes = self.sizes[family.active]
        # Each point's cut as one bit per mode, and its place within that cut.
        bits = within = np.zeros((), np.int64)
        for size in sizes:
            slots = np.arange(size + 1)
            bits = 2 * bits[..., None] + (slots > 0)
            within = within[..., None] * np.where(slots > 0, size, 1) + (slots - 1).clip(0)
        bit_of = np.zeros(self.num_modes, np.int64)
        bit_of[family.active] = 1 << np.arange(len(sizes))[::-1]
        cuts = np.concatenate([bit_of[family.modes(order)].sum(1) for order in range(family.level + 1)])
        return self.offsets[cuts.argsort()][bits] + within

    def point_index(self, group: CutGroup) -> np.ndarray:
        """len(cuts) x shape: the positions of the cuts' own points."""
        within = np.arange(math.prod(group.shape))
        return (self.offsets[group.cuts, None] + within).reshape(-1, *group.shape)

    def subgroup(self, group: CutGroup, kept: tuple[int, ...]) -> CutGroup:
        """For each cut of the group, the subset made of its modes at the `kept` positions."""
        modes = group.modes[:, list(kept)]
        return CutGroup(tuple(group.shape[position] for position in kept), self.family.find(modes), modes)

    def little_index(self, group: CutGroup) -> np.ndarray:
        """len(cuts) x (shape + 1): the positions of the points of the cuts' little grids, by slot."""
        order = len(group.shape)
        index = np.empty((len(group.cuts), *(size + 1 for size in group.shape)), np.int64)
        for kept in subsets(order):
            region = (slice(None), *(slice(1, None) if axis in kept else 0 for axis in range(order)))
            index[region] = self.point_index(self.subgroup(group, kept))
        return index

    def position(self, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        cuts = self.family.find(modes)
        within = np.zeros(len(modes), np.int64)
        for axis in range(modes.shape[1]):
            within = within * self.sizes[modes[:, axis]] + slots[:, axis] - 1
        return np.where(cuts >= 0, self.offsets[cuts] + within, -1)

    def displacements(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = self.cut_of(positions)
        modes = np.zeros((len(positions), self.family.level), np.int64)
        slots = np.zeros_like(modes)
        orders = np.searchsorted(self.family.starts, cuts, "right") - 1
        for order in range(1, self.family.level + 1):
            rows = np.flatnonzero(orders == order)
            modes[rows, :order] = self.family.modes(order)[cuts[rows] - self.family.starts[order]]
            within = positions[rows] - self.offsets[cuts[rows]]
            for axis in reversed(range(order)):
                within, slot = np.divmod(within, self.sizes[modes[rows, axis]])
                slots[rows, axis] = slot + 1
        return modes, slots

    def _displaced_counts(self) -> np.ndarray:
        displaced = np.zeros(self.num_modes)
        for order in range(1, self.family.level + 1):
            modes = self.family.modes(order)
            displaced += np.bincount(modes.ravel(), np.repeat(self.sizes[modes].prod(1), order), self.num_modes)
        per_slot = displaced.astype(np.int64) // self.sizes.clip(1)
        return np.where(np.arange(1, self.width) <= self.sizes[:, None], per_slot[:, None], 0)


def count_points(family: CutFamily, sizes: np.ndarray) -> int:
    """The points of the cut grid with these cuts and these numbers of non-reference nodes."""
    if not family.is_complete:
        tables = (sizes.astype(object)[family.modes(order)] for order in range(1, family.level + 1))
        return 1 + sum(int(table.prod(1).sum()) for table in tables)
    return sum(points_by_order(sizes[family.active].tolist(), family.level))


def points_by_order(sizes: list[int], level: int) -> list[int]:
    """The points in all cuts of each order up to `level`, for modes with these numbers of non-reference nodes."""
    by_order = [1] + [0] * level
    for size in sizes:
        for order in range(level, 0, -1):
            by_order[order] += size * by_order[order - 1]
    return by_order


def subsets(order: int) -> list[tuple[int, ...]]:
    """Every subset of the positions in a cut, smallest first."""
    return [kept for size in range(order + 1) for kept in itertools.combinations(range(order), size)]

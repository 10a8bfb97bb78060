"""The tables that the compiled loops walk: which cuts share a batch, and where their subsets are stored."""

import math
from typing import NamedTuple

import numpy as np

from ..._grid.family import unique_rows
from ..._grid.layout import Layout


class Tables(NamedTuple):
    """The *interface* is the points of the cuts that are not maximal, stored compactly in the grid's order."""

    members: np.ndarray  # the cuts, group after group; those of the interface come first
    group_starts: np.ndarray  # group g is members[group_starts[g]:group_starts[g + 1]]
    shapes: np.ndarray  # groups x level: slots along each axis of the little grids
    orders: np.ndarray  # of each group
    interface_groups: int
    facets: np.ndarray  # cuts x level: the cut that is left when the mode at each position is dropped
    offsets: np.ndarray  # where each cut starts in a vector
    interface_offsets: np.ndarray  # where each cut below the highest order starts in the interface
    matrix_offsets: np.ndarray  # for each cut of one mode, where its matrix starts among the unpadded matrices


class Schedule:
    """A layout's cuts in groups of one shape, each either all maximal or all in the interface."""

    def __init__(self, layout: Layout) -> None:
        family = layout.family
        facets = np.zeros((len(family), family.level), np.uint32)
        for order in range(1, family.level + 1):
            facets[family.span(order), :order] = family.faces(order)
        groups = sorted(_groups(layout), key=lambda group: group[0])
        shapes = np.ones((len(groups), family.level), np.int64)
        for row, (_, shape, _) in zip(shapes, groups, strict=True):
            row[: len(shape)] += np.array(shape, np.int64)
        counts = np.array([len(cuts) for _, _, cuts in groups])
        below = family.starts[-2]
        interface_sizes = np.diff(layout.offsets[: below + 1]) * ~family.is_top[:below]
        matrix_starts = np.cumsum(np.concatenate([[0], (layout.sizes + 1) ** 2]))
        self.tables = Tables(
            members=np.concatenate([cuts for _, _, cuts in groups]),
            group_starts=np.cumsum(np.concatenate([[0], counts])),
            shapes=shapes,
            orders=np.array([len(shape) for _, shape, _ in groups], np.int64),
            interface_groups=sum(not top for top, _, _ in groups),
            facets=facets,
            offsets=layout.offsets,
            interface_offsets=np.cumsum(np.concatenate([[0], interface_sizes])),
            matrix_offsets=np.concatenate([[0], matrix_starts[family.active]]),
        )
        little_sizes = shapes.prod(1)
        self.largest_little_grid = int(little_sizes.max())
        self.most_fibres = int((little_sizes[:, None] // shapes * (shapes > 1)).max(initial=0))
        #: The most points that one cut adds to the interface.
        self.largest_boundary = max(
            int(size) - top * math.prod(shape) for size, (top, shape, _) in zip(little_sizes, groups, strict=True)
        )
        self.interface_size = int(interface_sizes.sum())
        self._work = np.cumsum(np.concatenate([[0], counts * little_sizes]))
        self._splits: dict[tuple[int, bool], list[int]] = {}
        #: D x width x width: the entries that are not padding, or None if all are.
        used = np.arange(layout.width) <= layout.sizes[:, None]
        self.used_entries = None if used.all() else used[:, None] & used[..., None]

    def split(self, parts: int, interface_only: bool) -> list[int]:
        """Bounds in `members` of `parts` ranges of equal work."""
        if (parts, interface_only) not in self._splits:
            total = self._work[self.tables.interface_groups if interface_only else -1]
            bounds = np.interp(np.arange(parts + 1) / parts * total, self._work, self.tables.group_starts)
            self._splits[parts, interface_only] = [round(bound) for bound in bounds.tolist()]
        return self._splits[parts, interface_only]


def _groups(layout: Layout) -> list[tuple[bool, tuple[int, ...], np.ndarray]]:
    family, groups = layout.family, []
    distinct_sizes = set(layout.sizes[family.active].tolist())
    for order in range(family.level + 1):
        span = family.span(order)
        cuts, top = np.arange(span.start, span.stop, dtype=np.uint32), family.is_top[span]
        if len(distinct_sizes) == 1 and top.all() == top.any():  # no need to sort what may be millions of cuts
            groups.append((bool(top[0]), (*distinct_sizes,) * order, cuts))
            continue
        keys, kinds = unique_rows(np.column_stack([top, layout.sizes[family.modes(order)]]))
        members = np.split(cuts[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds))[:-1])
        groups += [(bool(key[0]), tuple(key[1:]), part) for key, part in zip(keys.tolist(), members, strict=True)]
    return groups

"""A growing downward-closed set of points, each written as its node numbers."""

import numpy as np

from .nodes import WIDTH

# Children are tried this many at a time, to bound the memory.
_CHUNK = 1 << 20


class Lattice:
    """Points by row. A row never moves, and comes after its predecessors: the points one node lower in one mode.

    A point is stored by the modes that it displaces, rising, so the tables are (highest order) x rows. Unused places
    hold mode D, slot 0 and row -1. Row 0 is the reference.

    A mode has `widths` nodes. Where a point to be added lies beyond the last, it is taken to be on it.

    A point is found by its key, the sum of slot times a random 64-bit step over its modes. Neighbours' keys then
    differ by one step. Among ten million points, two keys agree in three designs of a million.
    """

    def __init__(self, num_modes: int, widths: np.ndarray | int = WIDTH) -> None:
        self.num_modes = num_modes
        #: Each mode's last node number, and 0 for the unused places.
        self.last_slots = np.append(np.broadcast_to(widths - 1, num_modes), 0).astype(np.int8)
        self.modes = np.full((1, 1), num_modes, np.int32)
        self.slots = np.zeros((1, 1), np.int8)
        #: The row of the predecessor along each displaced mode.
        self.below = np.full((1, 1), -1, np.int32)
        self._steps = np.append(np.random.default_rng(0).integers(2**64, size=num_modes, dtype=np.uint64), np.uint64(0))
        self._keys = np.zeros(1, np.uint64)
        self._sorted_keys = np.zeros(1, np.uint64)
        self._sorted_rows = np.zeros(1, np.int32)

    def __len__(self) -> int:
        return len(self._keys)

    def indices(self, rows: np.ndarray) -> np.ndarray:
        """The node numbers of these rows, one column per mode."""
        indices = np.zeros((len(rows), self.num_modes + 1), np.int8)
        indices[np.arange(len(rows)), self.modes[:, rows]] = self.slots[:, rows]
        return indices[:, :-1]

    def find(self, indices: np.ndarray) -> np.ndarray:
        """The row of each point, or -1."""
        return self._rows_of(indices.astype(np.uint64) @ self._steps[:-1])

    def count_predecessors(self, indices: np.ndarray) -> np.ndarray:
        """How many of each point's predecessors are here."""
        points, modes = np.nonzero(indices)
        keys = indices.astype(np.uint64) @ self._steps[:-1]
        return np.bincount(points[self._rows_of(keys[points] - self._steps[modes]) >= 0], minlength=len(indices))

    def add(self, indices: np.ndarray) -> np.ndarray:
        """The row of each point, after adding it and all below it where they are absent."""
        order = max(int(np.count_nonzero(indices, axis=1).max(initial=0)), 1)
        modes = np.argsort(indices == 0, axis=1, kind="stable")[:, :order]
        return self._add(modes.T, np.take_along_axis(indices, modes, 1).T)

    def add_raised(self, parents: np.ndarray, raised: np.ndarray) -> np.ndarray:
        """As `add`, for the points one node above the rows `parents` in the modes `raised`. The last node stays."""
        rows = self._rows_of(self._keys[parents] + self._steps[raised])
        absent = np.flatnonzero(rows < 0)
        parents, raised = parents[absent], raised[absent]
        is_raised = self.modes[:, parents] == raised
        slots = np.vstack([self.slots[:, parents] + is_raised, ~is_raised.any(0)])
        rows[absent] = self._add(np.vstack([self.modes[:, parents], raised]), slots)
        return rows

    def add_children(self, rows: np.ndarray, supports: np.ndarray) -> None:
        """Add the points one node above `rows` whose other predecessors are all in the mask `supports`."""
        supports = np.append(supports, False)
        for part in np.array_split(rows, len(rows) * self.num_modes // _CHUNK + 1):
            parents = np.repeat(part, self.num_modes)
            raised = np.tile(np.arange(self.num_modes), len(part))
            for modes in self.modes:
                found = self._rows_of(self._keys[parents] + self._steps[raised] - self._steps[modes[parents]])
                stands = supports[np.where(found < len(supports), found, -1)] | (modes[parents] == self.num_modes)
                parents, raised = parents[stands], raised[stands]
            self.add_raised(parents, raised)

    def add_refinements(self, rows: np.ndarray) -> None:
        """Add the points one node above `rows` in the modes that those displace, and all below them."""
        places, columns = np.nonzero(self.slots[:, rows])
        self.add_raised(rows[columns], self.modes[places, rows[columns]])

    def closure(self, rows: np.ndarray) -> np.ndarray:
        """`rows` and all below them, rising."""
        inside = np.zeros(len(self) + 1, bool)
        inside[-1] = True
        while len(rows):
            inside[rows] = True
            lower = self.below[:, rows]
            rows = np.unique(lower[~inside[lower]])
        return np.flatnonzero(inside[:-1])

    def by_degree(self, rows: np.ndarray) -> list[np.ndarray]:
        """`rows` in groups of rising total degree, so that no point shares a group with a predecessor."""
        degrees = self.slots[:, rows].sum(0)
        return [rows[degrees == degree] for degree in np.unique(degrees)]

    def _rows_of(self, keys: np.ndarray) -> np.ndarray:
        # Searching in order is several times faster, as it stays in the cache.
        order = np.argsort(keys)
        places = np.empty(len(keys), np.int64)
        places[order] = np.searchsorted(self._sorted_keys, keys[order]).clip(max=len(self) - 1)
        return np.where(self._sorted_keys[places] == keys, self._sorted_rows[places], -1)

    def _add(self, modes: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """As `add`, for points by their modes in any order; a place whose slot is 0 is unused."""
        slots = np.minimum(slots, self.last_slots[modes])
        keys = (self._steps[modes] * slots.astype(np.uint64)).sum(0)
        absent = np.flatnonzero(self._rows_of(keys) < 0)
        if len(absent):
            absent = absent[np.unique(keys[absent], return_index=True)[1]]
            self._add_absent(keys[absent], modes[:, absent], slots[:, absent])
        return self._rows_of(keys)

    def _add_absent(self, keys: np.ndarray, modes: np.ndarray, slots: np.ndarray) -> None:
        layers = [(keys, modes, slots)]
        while len(keys):
            places, columns = np.nonzero(slots)
            keys, first = np.unique(keys[columns] - self._steps[modes[places, columns]], return_index=True)
            absent = self._rows_of(keys) < 0
            keys, first = keys[absent], first[absent]
            modes, slots = modes[:, columns[first]], slots[:, columns[first]]
            slots[places[first], np.arange(len(first))] -= 1
            layers.append((keys, modes, slots))
        keys, modes, slots = (np.concatenate(parts, axis=-1) for parts in zip(*layers, strict=True))
        distinct = np.unique(keys, return_index=True)[1]
        new = distinct[np.argsort(slots[:, distinct].sum(0), kind="stable")]
        self._append(keys[new], modes[:, new], slots[:, new])

    def _append(self, keys: np.ndarray, modes: np.ndarray, slots: np.ndarray) -> None:
        modes = np.where(slots > 0, modes, self.num_modes)
        rising = np.argsort(modes, axis=0)[: np.count_nonzero(slots, axis=0).max()]
        modes, slots = np.take_along_axis(modes, rising, 0), np.take_along_axis(slots, rising, 0)
        order = np.argsort(keys)
        places = np.searchsorted(self._sorted_keys, keys[order])
        self._sorted_keys = np.insert(self._sorted_keys, places, keys[order])
        self._sorted_rows = np.insert(self._sorted_rows, places, len(self) + order)
        self._keys = np.append(self._keys, keys)
        below = np.full(modes.shape, -1)
        below[slots > 0] = self._rows_of((keys - self._steps[modes])[slots > 0])
        self.modes = _joined(self.modes, modes, self.num_modes)
        self.slots = _joined(self.slots, slots, 0)
        self.below = _joined(self.below, below, -1)


def _joined(table: np.ndarray, columns: np.ndarray, unused: int) -> np.ndarray:
    joined = np.full((max(len(table), len(columns)), table.shape[1] + columns.shape[1]), unused, table.dtype)
    joined[: len(table), : table.shape[1]] = table
    joined[: len(columns), table.shape[1] :] = columns
    return joined

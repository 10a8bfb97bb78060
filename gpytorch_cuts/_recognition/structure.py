"""Which nodes and cuts the rows fill, once a reference has been proposed."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._grid.family import CutFamily
from .._grid.layout import count_points, points_by_order
from .clustering import Column, scramble

#: An extra row costs the solver about as much as two missing points, so a cut pays its way when a third full.
EXTRA_COST = 2
_CUT_FILL = 1 / (1 + EXTRA_COST)
#: No cut that is emptier than this is kept for its own rows.
_THIN_FILL = 0.25
#: A node has this share of the rows of its mode's best filled one, or so many rows that chance is ruled out.
_NODE_SHARE = 0.25
_SURE_NODE_ROWS = 40
#: A cut with no rows is taken to have lost them all if that is at least this likely.
_PLAUSIBLE = 1e-3


@dataclass(frozen=True)
class Proposal(ABC):
    """A grid proposed for distinct rows."""

    on_grid: np.ndarray  # per row

    @cached_property
    @abstractmethod
    def num_points(self) -> int:
        """The size of the grid."""

    @cached_property
    def num_filled(self) -> int:
        return int(np.count_nonzero(self.on_grid))

    @property
    def cost(self) -> int:
        """0 for a full grid with no extra rows."""
        return self.num_points - self.num_filled + EXTRA_COST * (len(self.on_grid) - self.num_filled)


@dataclass(frozen=True)
class Structure(Proposal):
    """A proposed cut grid, with its nodes as codes of the columns."""

    reference: np.ndarray
    nodes: list[np.ndarray]  # per mode, without the reference
    family: CutFamily

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([len(codes) for codes in self.nodes])

    @cached_property
    def num_points(self) -> int:
        return count_points(self.family, self.sizes)

    def completed(self, max_order: int | None) -> CutFamily:
        """The family plus the cuts that are absent by chance, and those up to `max_order` if it stays half full."""
        family = self.family
        sizes = self.sizes.tolist()
        complete = CutFamily.up_to(family.num_modes, family.level, family.active)
        if not family.is_complete and self.num_filled < self.num_points:
            missing = self.num_points - self.num_filled
            added = sum(points_by_order(sizes, family.level)) - self.num_points
            if 2 * added <= missing:
                cut_size = added / (complete.starts[-1] - len(family))
                family = complete if (missing / self.num_points) ** cut_size >= _PLAUSIBLE else family
        if max_order is None:
            return family
        wanted = CutFamily.up_to(family.num_modes, max_order, family.active)
        higher = [family.modes(order) for order in range(wanted.level + 1, family.level + 1)]
        size = sum(points_by_order(sizes, wanted.level)) + sum(int(self.sizes[cuts].prod(1).sum()) for cuts in higher)
        if size > 2 * self.num_filled or (higher and family.is_complete):
            return family
        return CutFamily.closure(family.num_modes, [wanted.modes(wanted.level), *higher]) if higher else wanted


@dataclass(frozen=True)
class _Layer:
    """The rows that displace the same number of modes."""

    rows: np.ndarray
    values: np.ndarray  # len(rows) x order: the displaced values, numbered through all columns
    cut: np.ndarray  # per row, its place in `modes`
    modes: np.ndarray  # the cuts seen, one per row
    keys: np.ndarray  # their hashes, ascending
    counts: np.ndarray  # per value, the rows that hold it


class Displacements:
    """Distinct rows as displacements from a reference, up to the highest order that so many rows could fill."""

    def __init__(self, columns: list[Column], reference: np.ndarray) -> None:
        self.reference = reference
        self.num_modes = len(columns)
        self.num_rows = len(columns[0].codes)
        self.starts = np.cumsum([0] + [len(column.values) for column in columns])
        self.mode_of = np.repeat(np.arange(self.num_modes), np.diff(self.starts))
        self.mode_keys = scramble(np.arange(self.num_modes), np.zeros(self.num_modes))
        displaced = [np.flatnonzero(column.codes != code) for column, code in zip(columns, reference, strict=True)]
        self.orders = np.bincount(np.concatenate(displaced), minlength=self.num_rows)
        firsts = np.cumsum(self.orders) - self.orders
        entries = np.empty(self.orders.sum(), np.int32)
        cursor = firsts.copy()
        for mode, rows in enumerate(displaced):
            entries[cursor[rows]] = self.starts[mode] + columns[mode].codes[rows]
            cursor[rows] += 1

        # A value that one row alone holds can be a node only if that row lies on a 1-D cut.
        self.is_candidate = np.bincount(entries, minlength=self.starts[-1]) > 1
        self.is_candidate[entries[firsts[self.orders == 1]]] = True
        #: The entries processed so far, by which a search can bound its effort reproducibly.
        self.work = len(entries)
        self.layers: dict[int, _Layer] = {}
        for order in range(1, min(self.orders.max(), int(math.log2(self.num_rows / _CUT_FILL))) + 1):
            rows = np.flatnonzero(self.orders == order)
            values = entries[firsts[rows, None] + np.arange(order)]
            usable = _all(self.is_candidate, values)
            if usable.any():
                rows, values = rows[usable], values[usable]
                value_keys = self.mode_keys[self.mode_of]
                keys, cut = np.unique(sum(value_keys[axis] for axis in values.T), return_inverse=True)
                example = np.empty(len(keys), np.int64)
                example[cut] = np.arange(len(cut))
                counts = np.bincount(values.ravel(), minlength=self.starts[-1])
                self.layers[order] = _Layer(rows, values, cut, self.mode_of[values[example]], keys, counts)

    def structure(self, level: int, node_share: float, keep_sparse_cuts: bool) -> Structure | None:
        """The proposal at this cut level, if some cut of that order is well filled.

        A node must be in `node_share` as many rows as its mode's best filled node.
        """
        layers = {order: layer for order, layer in self.layers.items() if order <= level}
        is_node = self._nodes(np.sum([layer.counts for layer in layers.values()], axis=0), node_share)
        if (np.bincount(layers[level].cut) < _THIN_FILL * self._sizes(is_node)[layers[level].modes].prod(1)).all():
            return None
        return self._settle(layers, is_node, node_share, keep_sparse_cuts)

    def rows_beyond(self, level: int) -> int:
        """The rows that no proposal at this cut level can hold."""
        within = sum(len(layer.rows) for order, layer in self.layers.items() if order <= level)
        return self.num_rows - within - int(np.count_nonzero(self.orders == 0))

    def _settle(
        self, layers: dict[int, _Layer], is_node: np.ndarray, node_share: float, keep_sparse_cuts: bool
    ) -> Structure | None:
        """Choose cuts given the nodes and nodes given the cuts, in turn."""
        for rounds_left in (2, 1, 0):
            on_nodes = {order: _all(is_node, layer.values) for order, layer in layers.items()}
            tables = self._cuts(layers, on_nodes, self._sizes(is_node), keep_sparse_cuts)
            if not len(tables[-1]):
                return None
            family = _family(self.num_modes, tables)
            self.work += sum(layer.values.size for layer in layers.values()) + 4 * len(family) * family.level
            in_cuts = {order: (family.find(layer.modes) >= 0)[layer.cut] for order, layer in layers.items()}
            if not rounds_left or all(mask.all() for mask in (*on_nodes.values(), *in_cuts.values())):
                break
            counts = sum(self._support(layer.values[in_cuts[order]], is_node) for order, layer in layers.items())
            revised = self._nodes(np.asarray(counts), node_share)
            if np.array_equal(revised, is_node):
                break
            is_node = revised
        on_grid = self.orders == 0
        for order, layer in layers.items():
            on_grid[layer.rows] = on_nodes[order] & in_cuts[order]
        is_node = is_node & np.isin(self.mode_of, family.active)
        nodes = [np.flatnonzero(mask) for mask in np.split(is_node, self.starts[1:-1])]
        return Structure(on_grid, self.reference, nodes, family)

    def _support(self, values: np.ndarray, is_node: np.ndarray) -> np.ndarray:
        """Per value, the rows that would be on the grid if it were a node."""
        is_stray = ~is_node[values]
        return np.bincount(values[is_stray.sum(1, keepdims=True) == is_stray], minlength=len(is_node))

    def _sizes(self, is_node: np.ndarray) -> np.ndarray:
        return np.bincount(self.mode_of, is_node, self.num_modes)

    def _nodes(self, counts: np.ndarray, share: float) -> np.ndarray:
        # On a full grid every node of a mode is in equally many rows. A few rows could agree by chance.
        best = np.maximum.reduceat(counts, self.starts[:-1])[self.mode_of]
        return counts >= np.maximum(
            np.where(best > 2, np.clip(_NODE_SHARE * best, 2, _SURE_NODE_ROWS), 1), share * best
        )

    def _cuts(
        self, layers: dict[int, _Layer], on_nodes: dict[int, np.ndarray], sizes: np.ndarray, keep_sparse: bool
    ) -> list[np.ndarray]:
        """Per layer, the cuts that are worth their missing points."""
        complete = points_by_order(sizes.astype(np.int64).tolist(), max(layers))
        kept_keys = np.zeros(1, np.uint64)
        tables = []
        for order, layer in layers.items():
            filled = np.bincount(layer.cut[on_nodes[order]], minlength=len(layer.keys))
            shapes = np.maximum(sizes[layer.modes], 1)
            points = shapes.prod(1)
            # A cut brings its faces with it, so those not yet kept count against it.
            is_new = ~np.isin(layer.keys[:, None] - self.mode_keys[layer.modes], kept_keys)
            keep = filled >= _CUT_FILL * (points + (is_new * points[:, None] / shapes).sum(1))
            if keep_sparse:
                keep |= (filled > 0) & (points * (1 + 1 / shapes).prod(1) <= self.num_rows / _CUT_FILL)
            if 3 * int(filled.sum()) >= complete[order]:
                # Where a whole order is well filled, a thin cut has lost points rather than gained strays.
                all_seen = np.count_nonzero(filled) == math.comb(np.count_nonzero(sizes), order)
                keep |= filled > 0 if all_seen else filled >= _THIN_FILL * points
            kept_keys = layer.keys[keep]
            tables.append(layer.modes[keep])
        return tables


def _all(mask: np.ndarray, values: np.ndarray) -> np.ndarray:
    """mask[values].all(1), which NumPy is slow at for short rows."""
    return np.logical_and.reduce([mask[axis] for axis in values.T])


def _family(num_modes: int, tables: list[np.ndarray]) -> CutFamily:
    active = np.unique(np.concatenate([table.ravel() for table in tables]))
    count, level = tables[-1].shape
    if count == math.comb(len(active), level):
        return CutFamily.up_to(num_modes, level, active)
    return CutFamily.closure(num_modes, tables)

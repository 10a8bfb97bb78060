"""Finding rows of coordinates in a known grid."""

import weakref

import numpy as np
import torch
from torch import Tensor

from .grid import NODE_TOLERANCE, IncompleteGrid
from .rounding import largest_rounding, node_tolerance, rounding_error

_CHUNK_ENTRIES = 1 << 18
# A match never reaches further than these shares of the way to the next node.
_TOLERANCE_CAP = 0.01
_ROUNDING_CAP = 0.1


class _NodeTable:
    """Each mode's nodes in ascending order, with the distance at which a coordinate still matches each."""

    def __init__(self, grid: IncompleteGrid) -> None:
        sizes = grid.layout.sizes
        slots = grid.slots.numpy()
        # A power of two, so that one bisection serves every mode.
        self.width = 1 << int(sizes.max()).bit_length()
        real = np.arange(self.width) <= sizes[:, None]
        padded = np.where(real, np.pad(slots, ((0, 0), (0, self.width - slots.shape[1]))), np.inf)
        self.slots = np.argsort(padded, axis=1)
        self.nodes = np.where(real, np.take_along_axis(padded, self.slots, axis=1), 0.0)
        steps = np.where(real[:, 1:], np.diff(self.nodes), np.inf)
        below = np.pad(steps, ((0, 0), (1, 0)), constant_values=np.inf)
        spacing = np.minimum(below, np.roll(below, -1, axis=1))
        self.lower_edges = np.where(real, self.nodes - below / 2, np.inf)
        self.cap = _ROUNDING_CAP * spacing

        tolerance = node_tolerance(slots.min(1), slots.max(1), NODE_TOLERANCE)[:, None]
        is_rounded = rounding_error(self.nodes, evident=True).any(1, keepdims=True)
        own_error = np.minimum(rounding_error(self.nodes) * is_rounded, self.cap)
        self.tolerance = np.maximum(np.minimum(tolerance, _TOLERANCE_CAP * spacing), own_error)

        at_reference = self.slots == 0
        self.reference = slots[:, 0]
        self.reference_tolerance = self.tolerance[at_reference]
        self.reference_cap = self.cap[at_reference]

    def match(self, modes: np.ndarray, values: np.ndarray, eps: float) -> np.ndarray:
        """The slot of the node that each coordinate matches, or -1. `eps` is the precision of their dtype."""
        place = modes * self.width
        step = self.width // 2
        while step:
            place += step * (values >= self.lower_edges.take(place + step))
            step //= 2
        nodes = self.nodes.take(place)
        distance = np.abs(values - nodes)
        matches = distance <= self.tolerance.take(place)
        if not matches.all():
            own = eps * np.abs(nodes)
            reach = np.minimum(np.maximum(largest_rounding(nodes), own), self.cap.take(place))
            near = np.flatnonzero(~matches & (distance <= reach))
            if len(near):
                matches[near] = distance[near] <= np.maximum(rounding_error(values[near]), own[near])
        return np.where(matches & np.isfinite(values), self.slots.take(place), -1)

    def reference_reach(self, eps: float) -> np.ndarray:
        """Per mode, a distance beyond which no coordinate matches the reference."""
        rounding = np.maximum(largest_rounding(self.reference), eps * np.abs(self.reference))
        return np.maximum(np.minimum(rounding, self.reference_cap), self.reference_tolerance)


_tables: "weakref.WeakKeyDictionary[IncompleteGrid, _NodeTable]" = weakref.WeakKeyDictionary()


def locate(grid: IncompleteGrid, x: Tensor) -> np.ndarray:
    """Each row's position in the grid's order, or -1 if it is off the grid.

    A coordinate matches a node within NODE_TOLERANCE of its mode's range, or within the rounding of float32 or of
    6-digit text if it or the node has that form; but never beyond a small share of the way to the next node.
    """
    if x.dim() != 2 or x.shape[1] != grid.num_modes:
        raise ValueError(f"x must have one point per row, shape (N, {grid.num_modes}); got shape {tuple(x.shape)}.")
    table = _table_of(grid)
    positions = np.empty(len(x), np.int64)
    step = max(1, _CHUNK_ENTRIES // grid.num_modes)
    for start in range(0, len(x), step):
        chunk = x[start : start + step].detach().to("cpu", torch.float64).numpy()
        positions[start : start + step] = _locate_chunk(grid, table, chunk, _precision(x))
    return positions


def displaced_modes(grid: IncompleteGrid, x: Tensor) -> np.ndarray:
    """Whether each coordinate of `x` is away from the reference, by the rule of `locate`."""
    values = x.detach().to("cpu", torch.float64).numpy()
    modes = np.tile(np.arange(grid.num_modes), len(values))
    return _table_of(grid).match(modes, values.ravel(), _precision(x)).reshape(values.shape) != 0


def _table_of(grid: IncompleteGrid) -> _NodeTable:
    if grid not in _tables:
        grid.layout.require_memory()
        _tables[grid] = _NodeTable(grid)
    return _tables[grid]


def _precision(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps if x.is_floating_point() else 0.0


def _locate_chunk(grid: IncompleteGrid, table: _NodeTable, x: np.ndarray, eps: float) -> np.ndarray:
    level = grid.cut_level
    distance = x - table.reference
    displaced = ~(np.abs(distance, out=distance) <= table.reference_tolerance)
    is_off = np.zeros(len(x), bool)
    if np.count_nonzero(displaced) > level * len(x):
        is_off = np.count_nonzero(distance > table.reference_reach(eps), axis=1) > level
        displaced[is_off] = False

    entries = np.flatnonzero(displaced)
    rows = entries // grid.num_modes
    modes = entries - rows * grid.num_modes
    slots = table.match(modes, x.take(entries), eps)
    if not (slots > 0).all():
        is_off[rows[slots < 0]] = True
        rows, modes, slots = rows[slots > 0], modes[slots > 0], slots[slots > 0]

    orders = np.bincount(rows, minlength=len(x))
    firsts = np.cumsum(orders) - orders
    orders[is_off] = -1
    positions = np.full(len(x), -1, np.int64)
    for order in range(level + 1):
        chosen = np.flatnonzero(orders == order)
        if len(chosen):
            index = firsts[chosen, None] + np.arange(order)
            positions[chosen] = grid.layout.position(modes[index], slots[index])
    return positions

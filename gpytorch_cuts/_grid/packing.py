"""A grid as three plain tensors, for state dictionaries and saved models."""

import math

import numpy as np
import torch
from torch import Tensor

from .family import CutFamily
from .grid import IncompleteGrid
from .layout import Layout
from .sparse_layout import AnyLayout, layout_of_points, points_of_entries


def pack_grid(grid: IncompleteGrid) -> tuple[Tensor, Tensor, Tensor]:
    """Coordinates by slot, non-reference nodes per mode, and the pattern.

    A cut grid's pattern is a table of its maximal cuts, padded with -1; a complete family has no rows, and its level
    is the number of columns. Any other grid's is 2 x N x level: its points' displaced modes and slots, padded with 0.
    """
    layout = grid.layout
    if layout.is_cut_grid:
        pattern = _top_cuts(layout)
    else:
        pattern = np.stack(layout.displacements(np.arange(layout.num_points)), dtype=np.int32)
    return grid.slots.clone(), torch.tensor(layout.sizes), torch.from_numpy(pattern)


def unpack_grid(
    slots: Tensor, sizes: Tensor, pattern: Tensor, nodes: Tensor | None = None, max_points: float = math.inf
) -> IncompleteGrid:
    """The grid that `pack_grid` gave these tensors for. Damaged ones raise ValueError.

    Args:
        slots, sizes, pattern: as `pack_grid` returns them.
        nodes: `torch.cat(grid.nodes)`, to restore the order in which the nodes were given.
        max_points: refuse a grid that is larger, before building its tables.
    """
    _check_slots(slots, sizes)
    table = _integers(pattern, "pattern")
    counts = sizes.numpy().astype(np.int64)
    try:
        layout = _sparse_layout(table, counts) if table.ndim == 3 else _cut_layout(table, counts, max_points)
        layout.require_memory()
    except MemoryError as error:
        raise ValueError(f"The stored grid is too large: {error}") from error
    _require(layout.num_points <= max_points, "pattern", f"describe at most {max_points:,} points")
    slots = slots.double()
    return IncompleteGrid.from_slots(slots, layout, None if nodes is None else _split_nodes(nodes, slots, counts))


def _top_cuts(layout: Layout) -> np.ndarray:
    family = layout.family
    tables = [np.zeros((0, family.level), np.int64)]
    for order in range(1, 0 if family.is_complete else family.level + 1):
        tops = family.modes(order)[family.is_top[family.span(order)]]
        tables.append(np.pad(tops, ((0, 0), (0, family.level - order)), constant_values=-1))
    if family.is_complete and len(family.active) < np.count_nonzero(layout.sizes):
        tables.append(family.modes(family.level))
    return np.concatenate(tables)


def _require(holds: bool | np.bool_, name: str, expected: str) -> None:
    if not holds:
        raise ValueError(f"The stored grid is damaged: its {name} should {expected}.")


def _integers(values: Tensor, name: str) -> np.ndarray:
    _require(values.numpy().dtype.kind == "i", name, f"be integers, not {values.dtype}")
    return values.numpy()


def _check_slots(slots: Tensor, sizes: Tensor) -> None:
    counts = _integers(sizes, "sizes")
    _require(counts.ndim == 1 and len(counts) > 0 and counts.min() >= 0, "sizes", "be one count per mode")
    shape = (len(counts), int(counts.max()) + 1)
    _require(slots.shape == shape, "coordinates", f"have shape {shape}, not {tuple(slots.shape)}")
    _require(slots.is_floating_point() and bool(slots.isfinite().all()), "coordinates", "be finite real numbers")
    used = np.where(np.arange(shape[1]) <= counts[:, None], slots.double().numpy(), np.nan)
    _require(not (np.diff(np.sort(used)) == 0).any(), "nodes", "be distinct")


def _split_nodes(nodes: Tensor, slots: Tensor, sizes: np.ndarray) -> tuple[Tensor, ...]:
    count = int(sizes.sum()) + len(sizes)
    _require(nodes.shape == (count,) and nodes.is_floating_point(), "nodes", f"be {count:,} real numbers")
    split = nodes.double().split((sizes + 1).tolist())
    for given, by_slot in zip(split, slots, strict=True):
        _require(torch.equal(given.sort().values, by_slot[: len(given)].sort().values), "nodes", "be its coordinates")
    return split


def _cut_layout(table: np.ndarray, sizes: np.ndarray, max_points: float) -> Layout:
    active = np.flatnonzero(sizes)
    _require(table.ndim == 2 and table.shape[1] <= len(active), "pattern", "be a table of cuts of its modes")
    # Each subset of a cut has a point, so this also bounds the work of counting them.
    _require(table.shape[1] < min(63, math.log2(max_points) + 1), "cuts", "have fewer modes")
    if not len(table):
        return Layout.of(CutFamily.up_to(len(sizes), table.shape[1], active), tuple(sizes.tolist()))
    is_mode = table >= 0
    _require(np.isin(table, [-1, *active]).all(), "cuts", "hold modes that have nodes")
    _check_ascending(table, is_mode)
    orders = is_mode.sum(1)
    family = CutFamily.closure(len(sizes), [table[orders == order, :order] for order in np.unique(orders)])
    return Layout.of(family, tuple(sizes.tolist()))


def _sparse_layout(table: np.ndarray, sizes: np.ndarray) -> AnyLayout:
    _require(len(table) == 2 and table.size > 0, "pattern", "hold modes and slots")
    modes, slots = table
    _require(table.min() >= 0 and modes.max() < len(sizes), "points", "displace its modes")
    _require((slots <= sizes[modes]).all(), "points", "lie on its nodes")
    _check_ascending(modes, slots > 0)
    rows, axes = np.nonzero(slots)
    layout = layout_of_points(len(sizes), points_of_entries(len(slots), rows, modes[rows, axes], slots[rows, axes]))
    _require(layout.num_points == len(slots), "points", "be distinct")
    _require(np.array_equal(layout.sizes, sizes), "points", "use every node")
    return layout


def _check_ascending(modes: np.ndarray, is_mode: np.ndarray) -> None:
    follows = is_mode[:, :-1] & (np.diff(modes) > 0)
    _require((follows | ~is_mode[:, 1:]).all(), "cuts", "list their modes in ascending order")

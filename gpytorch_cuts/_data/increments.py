"""Between values on a grid and the terms of their n-mode (cut-HDMR) expansion."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._grid.layout import Layout
from .._grid.sparse_layout import AnyLayout, SparseLayout
from .._memory import require_memory
from .resolutions import on_common_grid
from .tables import Cut, Table, check_cuts, parse_tables, zero_tolerance

_CHUNK_ENTRIES = 1 << 20
#: A key, a tensor and their place in a dict.
_BYTES_PER_CUT = 600.0


def values_from_increments(
    grid: IncompleteGrid | Iterable[Any], increments: Mapping[Any, Any], reference: Any, num_modes: int | None
) -> tuple[IncompleteGrid, Tensor]:
    """The grid, and the sum of the increments under each of its points: N x outputs."""
    if not isinstance(increments, Mapping):
        raise TypeError(
            f"increments must be a dict such as {{(0,): ..., (0, 1): ...}}; got a {type(increments).__name__}."
        )
    centres = 0.0 if reference is None else reference
    if isinstance(grid, Mapping):
        grid, arrays = on_common_grid(grid, increments, centres, num_modes)
    elif isinstance(grid, IncompleteGrid):
        if reference is not None:
            raise ValueError("Got both a grid and reference; pass one of them, since a grid has its reference.")
        arrays = _own_entries(grid, parse_tables(increments, grid.num_modes))
    else:
        nodes = list(grid)
        tables = parse_tables(increments, len(nodes))
        grid = IncompleteGrid(nodes, centres, cuts=tables, add_reference=True)
        arrays = _own_entries(grid, tables)
    if num_modes not in (None, grid.num_modes):
        raise ValueError(f"Got num_modes={num_modes} for nodes of {grid.num_modes} modes. Leave it out.")
    layout = grid.layout
    entries = np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])
    flat = entries if layout.is_cut_grid else entries[_places_in_boxes(layout)]
    return grid, torch.from_numpy(_sum_over_subsets(layout, flat, 1.0))


def increments_from_values(grid: IncompleteGrid, y: Tensor) -> dict[Cut, Tensor]:
    """{cut: increments over the non-reference nodes that it uses}, with a last axis of k if `y` is N x k.

    An entry is NaN if a value under its point is missing, or if it is no point of the grid.
    """
    layout = grid.layout
    count = layout.family.starts[-1]
    require_memory(_BYTES_PER_CUT * count, f"A dict of {count:,} increments", "Use data.y, which is one vector.")
    shapes = [shape for boxes in _boxes(layout) for shape in boxes.tolist()]
    sizes = np.concatenate([boxes.prod(1, dtype=float) for boxes in _boxes(layout)])
    require_memory(8 * sizes.sum() * y[0].numel(), "The increments as full arrays", "Use data.y, which is one vector.")
    entries = _sum_over_subsets(layout, y.numpy().reshape(len(y), -1), -1.0)
    if not layout.is_cut_grid:
        flat = entries
        entries = np.full((int(sizes.sum()), entries.shape[1]), np.nan)
        entries[_places_in_boxes(layout)] = flat
    pieces = np.split(entries, np.cumsum(sizes[:-1]).astype(np.int64))
    return {
        cut: torch.from_numpy(piece.reshape([*shape, *y.shape[1:]]))
        for cut, piece, shape in zip(layout.family, pieces, shapes, strict=True)
    }


def _own_entries(grid: IncompleteGrid, tables: Mapping[Cut, Table]) -> list[np.ndarray]:
    """Each cut's table over the non-reference nodes that it uses, with its modes ascending."""
    grid.layout.require_memory()
    cuts = grid.cuts
    check_cuts(cuts, tables)
    zero = zero_tolerance(tables)
    places = [int((nodes == centre).nonzero()) for nodes, centre in zip(grid.nodes, grid.reference, strict=True)]
    shapes = (shape for boxes in _boxes(grid.layout) for shape in boxes.tolist())
    arrays = []
    for cut, shape in zip(cuts, shapes, strict=True):
        table = tables[cut]
        key_shape = [shape[cut.index(mode)] for mode in table.modes]
        arrays.append(table.ascending(table.without_reference(key_shape, [places[mode] for mode in table.modes], zero)))
    return arrays


def _boxes(layout: AnyLayout) -> list[np.ndarray]:
    """Per order, cuts x order: how many non-reference nodes each cut uses along each axis."""
    if layout.is_cut_grid:
        return [layout.sizes[layout.family.modes(order)] for order in range(layout.family.level + 1)]
    return layout.boxes


def _places_in_boxes(layout: SparseLayout) -> np.ndarray:
    """Each point's place, if the cuts' boxes are flattened one after another."""
    sizes = np.concatenate([boxes.prod(1) for boxes in layout.boxes])
    counts = np.diff(layout.offsets)
    within = []
    for order, boxes in enumerate(layout.boxes):
        _, slots = layout.points(order)
        shapes = np.repeat(boxes, counts[layout.family.span(order)], axis=0)
        within.append(np.zeros(len(slots), np.int64))
        for axis in range(order):
            within[-1] = within[-1] * shapes[:, axis] + slots[:, axis] - 1
    return np.repeat(np.cumsum(sizes) - sizes, counts) + np.concatenate(within)


def _sum_over_subsets(layout: AnyLayout, values: np.ndarray, sign: float) -> np.ndarray:
    """L values for sign 1, and L⁻¹ values for sign -1. NaN spreads only to the points that depend on it."""
    if layout.is_cut_grid:
        return _sum_by_cuts(layout, values, sign)
    return _sum_by_modes(layout, values, sign)


def _sum_by_cuts(layout: Layout, values: np.ndarray, sign: float) -> np.ndarray:
    result = np.empty_like(values)
    for group in layout.groups:
        for chunk in group.chunks(_CHUNK_ENTRIES // values.shape[1]):
            little = values[layout.little_index(chunk)]
            for _ in chunk.shape:
                little = np.moveaxis(little[:, 1:] + sign * little[:, :1], 1, -2)
            result[layout.point_index(chunk)] = little
    return result


def _sum_by_modes(layout: SparseLayout, values: np.ndarray, sign: float) -> np.ndarray:
    """Mode by mode, each point that displaces it takes up the point that has it at the reference."""
    links = []
    for order in range(1, layout.family.level + 1):
        modes, slots = layout.points(order)
        own = layout.offsets[layout.family.starts[order]] + np.arange(len(modes))
        for axis in range(order):
            faces = layout.position(np.delete(modes, axis, 1), np.delete(slots, axis, 1))
            links.append(np.stack([modes[:, axis], own, faces]))
    modes, points, faces = np.concatenate(links, axis=1)
    by_mode = np.argsort(modes, kind="stable")
    result = values.copy()
    for start, stop in itertools.pairwise([0, *np.cumsum(np.bincount(modes))]):
        result[points[by_mode[start:stop]]] += sign * result[faces[by_mode[start:stop]]]
    return result

"""Recognising an incomplete grid in rows of coordinates."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_float64, as_points, describe_rows
from .._grid.grid import IncompleteGrid
from .._grid.location import locate
from .._grid.ordering import middle_node
from .._grid.rounding import largest_rounding
from .absent_cuts import warn_of_absent_cuts, with_sampled_cuts
from .clustering import LARGEST_ROUNDING_SHARE, Column, column_tolerances
from .full import full_grid
from .limits import MAX_EXTRA_POINTS, NotAGridError, max_extra
from .screening import screen_sample, screened_columns
from .search import ReferenceSearch
from .sparse import sparse_structure
from .structure import Structure

__all__ = ["MAX_EXTRA_POINTS", "NotAGridError", "locate", "recognise", "warn_of_absent_cuts"]


def recognise(x: Any, max_order: int | None = None, reference: Any = None) -> tuple[IncompleteGrid, np.ndarray]:
    """The grid that the rows of `x` fill, and each row's position in it (-1 for an extra row).

    It is a cut grid, unless a general downward-closed grid explains the rows clearly better. Extra rows that lie on
    a cut which the grid lacks are named in a warning.

    Args:
        x: N x D coordinates, in any order. Rows may be absent, repeated or off the grid.
        max_order: complete a cut grid's family up to this order, if that leaves it at least half full.
        reference: the reference coordinate, for all modes or one per mode. Inferred by default.
    """
    if max_order is not None and (not isinstance(max_order, numbers.Integral) or max_order < 0):
        raise ValueError(f"max_order must be a whole number, 0 or more, or None; got {max_order!r}.")
    points = as_points(x).detach()
    if len(points) < 2 or not points.shape[1]:
        raise NotAGridError(f"A grid needs at least two points; got x of shape {tuple(points.shape)}. Add rows.")
    if reference is None and (found := full_grid(points.numpy())):
        return found
    screen_sample(points.numpy())
    columns = screened_columns(points.numpy())
    search = ReferenceSearch(columns)
    if len(search.hashes) < 2:
        raise NotAGridError(f"A grid needs at least two points; all {len(points):,} rows hold the same one. Add rows.")
    codes = search.most_frequent() if reference is None else _reference_codes(columns, reference)
    if not search.has_neighbours(codes):
        raise search.refusal(codes, "too few of them differ from another row in one coordinate only")
    is_fixed = reference is not None
    structure = search.best(codes, is_fixed)
    if sparse := sparse_structure(search, codes, is_fixed, rival=structure):
        grid = sparse.build(columns, keep_reference=is_fixed)
    elif structure:
        grid = _build(columns, structure, max_order, keep_reference=is_fixed)
    else:
        raise search.refusal(codes, search.cause())

    # The dtype that the rows came in tells how far they may have been rounded.
    rows = x.detach().cpu() if isinstance(x, Tensor) and x.shape == points.shape else points
    positions = locate(grid, rows)
    if (wider := with_sampled_cuts(grid, rows, positions)) is not grid:
        grid = wider
        positions = locate(grid, rows)
    extra = np.flatnonzero(positions < 0)
    if len(extra) > max_extra(len(points)):
        cause = f"coordinates run into each other, so that their nodes are ambiguous, in {describe_rows(extra)}"
        raise search.refusal(codes, cause)
    warn_of_absent_cuts(grid, rows, extra, stacklevel=3)
    return _on_own_coordinates(grid, columns, points.numpy(), positions), positions


def _reference_codes(columns: list[Column], reference: Any) -> np.ndarray:
    wanted = as_float64(reference, "reference").detach().numpy()
    if wanted.shape not in ((), (len(columns),)) or not np.isfinite(wanted).all():
        raise ValueError(f"reference must be a finite number or one per mode ({len(columns)}); got {wanted.tolist()}.")
    wanted = np.broadcast_to(wanted, len(columns))
    codes = np.array([np.abs(column.values - value).argmin() for column, value in zip(columns, wanted, strict=True)])
    tolerance = column_tolerances(np.array([column.values[[0, -1]] for column in columns]).T)
    for mode, (column, value) in enumerate(zip(columns, wanted, strict=True)):
        nearest = column.values[codes[mode]]
        rounding = min(float(largest_rounding(value)), LARGEST_ROUNDING_SHARE * np.ptp(column.values))
        if abs(nearest - value) > max(tolerance[mode], rounding):
            raise ValueError(
                f"The reference of mode {mode}, {value:g}, is in no row of x (the nearest coordinate is {nearest:g}). "
                "Pass the right reference, or leave it out to have it inferred."
            )
    return codes


def _on_own_coordinates(
    grid: IncompleteGrid, columns: list[Column], x: np.ndarray, positions: np.ndarray
) -> IncompleteGrid:
    """Give a node its rows' coordinate again where that of an extra row, close to it by chance, has outvoted them."""
    slots = grid.slots.clone()
    nodes = grid.nodes
    is_on_grid = positions >= 0
    extra = x[~is_on_grid]
    for mode, column in enumerate(columns):
        for value in np.intersect1d(nodes[mode], extra[:, mode]) if column.is_merged else ():
            has_node = column.codes == int(np.searchsorted(column.values, value))
            is_own = has_node & is_on_grid
            first = x[is_own.argmax(), mode]
            if first != value and is_own.any() and value not in x[is_own, mode]:
                slots[mode, slots[mode] == value] = first
                nodes[mode][nodes[mode] == value] = first
    return grid if torch.equal(slots, grid.slots) else IncompleteGrid.from_slots(slots, grid.layout, nodes)


def _build(columns: list[Column], structure: Structure, max_order: int | None, keep_reference: bool) -> IncompleteGrid:
    family = structure.completed(max_order)
    reference = np.array([column.values[code] for column, code in zip(columns, structure.reference, strict=True)])
    nodes = [
        np.sort(np.append(column.values[codes], centre))
        for column, codes, centre in zip(columns, structure.nodes, reference, strict=True)
    ]
    if not keep_reference:
        # A mode that extends every cut gives the same points whichever node is its reference, and the middle one
        # lets the solver use mirror symmetry.
        modes = np.concatenate([family.modes(order).ravel() for order in range(family.level + 1)])
        for mode in np.flatnonzero(2 * np.bincount(modes) == len(family)):
            reference[mode] = middle_node(nodes[mode])
    return IncompleteGrid(nodes, torch.from_numpy(reference), cuts=family)

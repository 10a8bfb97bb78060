"""Tables of increments that each have their own nodes, put on one downward-closed grid.

Each mode's nodes are ordered with the narrowest and coarsest table's first. A cut then holds every combination of
its modes' nodes up to its own, so each entry of a table is a point. The points that this adds lie inside the table's
range, and take their increments from it by Lagrange's formula.
"""

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._grid.family import CutFamily, describe_cuts
from .._grid.grid import NODE_TOLERANCE, IncompleteGrid, checked_nodes, checked_reference, with_reference
from .._grid.ordering import in_order_of_use
from .._grid.sparse_layout import AnyLayout, layout_of_points, points_of_boxes
from .._memory import require_memory
from .tables import Cut, Table, by_cut, check_cuts, parse_tables, zero_tolerance

#: Warn where interpolating along an axis may magnify a table's errors by more than this.
_LARGEST_MAGNIFICATION = 1e3


@dataclass(frozen=True)
class _Term:
    """A table without its reference entries, and with its modes ascending."""

    nodes: list[np.ndarray]  # per axis
    values: np.ndarray


def on_common_grid(
    nodes: Mapping[Any, Any], increments: Mapping[Any, Any], reference: Any, num_modes: int | None
) -> tuple[IncompleteGrid, list[np.ndarray]]:
    """The grid, and each of its cuts' increments over the non-reference nodes that it uses."""
    num_modes = _count_modes(increments, reference, num_modes)
    centres = checked_reference(reference, num_modes)
    tables = parse_tables(increments, num_modes)
    family = CutFamily.parse(num_modes, tables)
    check_cuts(family, tables)
    terms = _terms(by_cut(nodes, num_modes, "nodes"), tables, centres)

    rules: list[list[np.ndarray]] = [[] for _ in range(num_modes)]
    for cut, term in terms.items():
        for mode, rule in zip(cut, term.nodes, strict=True):
            rules[mode].append(rule)
    ordered = [_merged(centre, own) for centre, own in zip(centres, rules, strict=True)]
    shapes = _shapes(family, terms, ordered)
    layout = _layout(family, shapes)
    if layout.is_cut_grid:
        grid = IncompleteGrid([np.sort(values) for values in ordered], centres, cuts=family)
    else:
        grid = IncompleteGrid.from_used_nodes(map(torch.from_numpy, ordered), layout)

    resampled = {cut: _resampled(terms[cut], grid.slots.numpy()[list(cut)], shapes[cut]) for cut in family}
    doubtful = [cut for cut, (_, is_doubtful) in resampled.items() if is_doubtful]
    if doubtful:
        warnings.warn(
            f"The tables of the cuts {describe_cuts(doubtful)} are needed at nodes of other tables that are beyond "
            "their range, or where their interpolating polynomial is unstable. Their own entries are kept, but values "
            "elsewhere may be poor. Give each cut nodes at least as wide and as many as the cuts that contain it.",
            RuntimeWarning,
            stacklevel=4,
        )
    return grid, [values for values, _ in resampled.values()]


def _count_modes(increments: Mapping[Any, Any], reference: Any, num_modes: int | None) -> int:
    if num_modes is not None:
        if not isinstance(num_modes, numbers.Integral) or num_modes < 1:
            raise ValueError(f"num_modes must be a whole number, 1 or more; got {num_modes!r}.")
        return num_modes
    if np.ndim(reference):
        return len(reference)
    modes = (mode for key in increments for mode in (key if isinstance(key, tuple | frozenset) else (key,)))
    return 1 + max((int(mode) for mode in modes if isinstance(mode, numbers.Integral)), default=0)


def _terms(nodes: Mapping[Cut, tuple[Cut, Any]], tables: Mapping[Cut, Table], centres: list[float]) -> dict[Cut, _Term]:
    unmatched = sorted((nodes.keys() ^ tables.keys()) - {()})
    if unmatched:
        raise ValueError(
            f"The nodes and the increments must have the same cuts; only one has {describe_cuts(unmatched)}."
        )
    zero = zero_tolerance(tables)
    terms = {}
    for cut, table in tables.items():
        rules = _rules(*nodes[cut]) if cut else {}
        places = []
        for mode in table.modes:
            rule = with_reference(torch.from_numpy(rules[mode]), centres[mode]).numpy()
            if len(rule) < 2:
                raise ValueError(f"nodes[{table.modes}] must have a node besides the reference for mode {mode}.")
            places.append(int(np.abs(rule - centres[mode]).argmin()))
            rules[mode] = np.delete(rule, places[-1])
        values = table.without_reference([len(rules[mode]) for mode in table.modes], places, zero)
        terms[cut] = _Term([rules[mode] for mode in cut], table.ascending(values))
    return terms


def _rules(modes: Cut, given: Any) -> dict[int, np.ndarray]:
    """One table's nodes, by mode. A line's may be given without a list around them."""
    axes = list(given) if np.iterable(given) else []
    if len(modes) == 1 and axes and not np.ndim(axes[0]):
        axes = [given]
    if len(axes) != len(modes):
        raise ValueError(f"nodes[{modes}] must hold {len(modes)} sequences of nodes, one per axis; got {len(axes)}.")
    return {mode: checked_nodes(axes[axis], f"nodes[{modes}][{axis}]").numpy() for axis, mode in enumerate(modes)}


def _merged(centre: float, rules: list[np.ndarray]) -> np.ndarray:
    """The reference and the nodes of all of a mode's tables, in order of use."""
    distinct = list({rule.tobytes(): rule for rule in rules}.values())
    spans = np.array([np.ptp([centre, *rule]) for rule in distinct])
    tolerance = NODE_TOLERANCE * spans.max(initial=0.0)
    # Spans that differ only by rounding count as equal, so that the number of nodes decides.
    ranks = np.searchsorted(np.sort(spans), spans - 2 * tolerance)
    levels = [np.array([centre])]
    for index in np.lexsort([[len(rule) for rule in distinct], ranks]):
        rule = distinct[index]
        levels.append(rule[_matches(rule, np.concatenate(levels)) < 0])
    return in_order_of_use(centre, levels[1:])


def _matches(nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each node, the place of the one of `others` that it is but for rounding, or -1."""
    distances = np.abs(nodes[:, None] - others)
    nearest = distances.argmin(1)
    is_mutual = distances.argmin(0)[nearest] == np.arange(len(nodes))
    is_close = distances.min(1) <= NODE_TOLERANCE * np.ptp(np.concatenate([nodes, others]))
    return np.where(is_mutual & is_close, nearest, -1)


def _shapes(family: CutFamily, terms: Mapping[Cut, _Term], ordered: list[np.ndarray]) -> dict[Cut, np.ndarray]:
    """Per cut and axis, how many non-reference nodes it needs: for its own table, and for the cuts that contain it."""
    shapes = {}
    for cut in family:
        rules = zip(cut, terms[cut].nodes, strict=True)
        shapes[cut] = np.array([_matches(rule, ordered[mode]).max() for mode, rule in rules], np.int64)
    for cut in reversed(shapes):
        for axis in range(len(cut)):
            face = shapes[cut[:axis] + cut[axis + 1 :]]
            np.maximum(face, np.delete(shapes[cut], axis), out=face)
    return shapes


def _layout(family: CutFamily, shapes: Mapping[Cut, np.ndarray]) -> AnyLayout:
    count = sum(float(shape.prod(dtype=float)) for shape in shapes.values())
    require_memory(200.0 * count, f"A grid of {count:,.0f} points through all tables", "Use fewer different nodes.")
    by_number = list(shapes.values())
    orders = range(family.level + 1)
    boxes = (points_of_boxes(family.modes(order), np.array(by_number[family.span(order)])) for order in orders)
    return layout_of_points(family.num_modes, boxes)


def _resampled(term: _Term, slots: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, bool]:
    """The term at the first `shape` non-reference slots of its modes, and whether any new entry is doubtful."""
    values = term.values
    is_doubtful = False
    for axis, (rule, coordinates, size) in enumerate(zip(term.nodes, slots, shape, strict=True)):
        known = np.append(rule, coordinates[0])
        wanted = coordinates[1 : size + 1]
        own = _matches(wanted, known)
        new = wanted[own < 0]
        # The reference's own weight is left out, since the term is zero there.
        weights = lagrange_weights(known, new)[:, :-1]
        along = np.moveaxis(values, axis, 0)
        # Entries are copied, not multiplied by weights of 1 and 0, so that they stay exact and NaN does not spread.
        result = along[own]
        result[own < 0] = np.tensordot(weights, along, 1)
        values = np.moveaxis(result, 0, axis)
        is_outside = np.abs(new - new.clip(known.min(), known.max())) > NODE_TOLERANCE * np.ptp(known)
        is_doubtful |= bool((is_outside | (np.abs(weights).sum(1) > _LARGEST_MAGNIFICATION)).any())
    return values, is_doubtful and bool(term.values.any())


def lagrange_weights(nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """len(targets) x len(nodes): each node's Lagrange polynomial at each target."""
    is_self = np.eye(len(nodes), dtype=bool)
    ratios = (targets[:, None, None] - nodes) / np.where(is_self, 1.0, nodes[:, None] - nodes)
    return np.where(is_self, 1.0, ratios).prod(2)

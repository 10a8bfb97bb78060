"""Reading rows as a general downward-closed grid, and deciding between that and a cut grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from .._grid.grid import IncompleteGrid
from .._grid.layout import count_points
from .._grid.ordering import in_order_of_use, middle_node
from .._grid.sparse_layout import AnyLayout, layout_of_points, points_of_entries
from .closure import cheapest_closure
from .clustering import Column, find_sorted, scramble
from .search import ReferenceSearch
from .structure import EXTRA_COST, Displacements, Proposal, Structure

#: Extra rows distort the nodes' frequencies, so those are counted again on the rows that were kept.
_ROUNDS = 3
#: A cut grid that is fuller than this is one with missing rows, whatever their pattern.
_CUT_GRID_FILL = 2 / 3
#: Rows that are missing at random leave a mode's rarest node more than this share of the rows of its commonest.
_EVEN_SHARE = 0.75
#: Fewer missing points, or fewer extra rows, than these form a downward-closed pattern by chance.
_LEAST_SAVING = 8
_LEAST_ADOPTED = 4
#: Unless the pattern is perfect, the rows that only the general grid holds must also be this share of all rows.
_LEAST_ADOPTED_SHARE = 0.005


@dataclass(frozen=True)
class SparseStructure(Proposal):
    """A downward-closed grid proposed for distinct rows."""

    rows: Displacements
    #: The columns' values, numbered through all columns, with each mode's in order of use. Its places are *nodes*.
    values: np.ndarray
    points: np.ndarray  # one per row, as nodes; padded with nodes at the reference

    @cached_property
    def num_points(self) -> int:
        return len(self.points)

    @cached_property
    def layout(self) -> AnyLayout:
        modes = self.rows.mode_of[self.points]
        slots = self.points - self.rows.starts[modes]
        rows, axes = np.nonzero(slots)
        points = points_of_entries(len(slots), rows, modes[rows, axes], slots[rows, axes])
        return layout_of_points(self.rows.num_modes, points)

    @cached_property
    def enclosing_size(self) -> int:
        """The size of the cut grid with the same nodes and cuts."""
        return count_points(self.layout.family, self.layout.sizes)

    def build(self, columns: list[Column], keep_reference: bool) -> IncompleteGrid:
        """The grid. Nodes that are in equally many points can change places, and are put into Leja's order."""
        starts = self.rows.starts
        layout = self.layout
        nodes = []
        for mode, (column, size) in enumerate(zip(columns, layout.sizes, strict=True)):
            used = column.values[self.values[starts[mode] :][: size + 1] - starts[mode]]
            first, *levels = np.split(used, 1 + np.flatnonzero(np.diff(layout.slot_counts[mode, : size + 1])))
            reference = first[0] if keep_reference else middle_node(first)
            nodes.append(in_order_of_use(reference, [first[first != reference], *levels]))
        if layout.is_cut_grid:
            return IncompleteGrid(map(np.sort, nodes), [values[0] for values in nodes], cuts=layout.family)
        return IncompleteGrid.from_used_nodes(map(torch.from_numpy, nodes), layout)


def sparse_structure(
    search: ReferenceSearch, reference: np.ndarray, is_fixed: bool, rival: Structure | None
) -> SparseStructure | None:
    """The general grid that the rows fill, if it explains them clearly better than the best cut grid, `rival`."""
    if rival is not None and not (_is_thin_and_uneven(search, rival) or _has_rooted_extras(search, rival)):
        return None
    references = [reference]
    if not is_fixed:
        references += search.robust_references() + ([] if rival is None else [rival.reference])
    best = None
    for codes in {tuple(codes): codes for codes in references}.values():
        found = _fit(Displacements(search.columns, codes))
        if found is not None and not search.fault(found) and (best is None or found.cost < best.cost):
            best = found
        if best is not None and not best.cost:
            break
    # Rows lost at random can be trimmed to a general grid too, but most of their gaps remain.
    if best is None or best.enclosing_size - best.num_filled < 2 * (best.num_points - best.num_filled):
        return None
    return best if rival is None or _is_clearly_better(best, rival) else None


def _fit(rows: Displacements) -> SparseStructure | None:
    if not rows.layers:
        return None
    references = rows.starts[:-1] + rows.reference
    at_reference = np.flatnonzero(rows.orders == 0)
    numbers = np.concatenate([at_reference, *(layer.rows for layer in rows.layers.values())])
    tables = [np.zeros((len(at_reference), 0), np.int32), *(layer.values for layer in rows.layers.values())]
    level = max(rows.layers)
    padded = [np.pad(table, ((0, 0), (0, level - table.shape[1])), constant_values=references[0]) for table in tables]
    row_values = np.concatenate(padded)

    slot_of = np.arange(rows.starts[-1]) - rows.starts[rows.mode_of]
    values = np.arange(rows.starts[-1])
    is_kept = np.ones(len(numbers), bool)
    best = None
    for _ in range(_ROUNDS):
        # In a downward-closed set no node is in more points than the one before it.
        counts = np.bincount(row_values[is_kept].ravel(), minlength=len(values))
        counts[references] = counts.max() + 1
        reordered = values[np.lexsort([-counts[values], rows.mode_of])]
        if best is not None and np.array_equal(reordered, values):
            break
        values = reordered
        points = np.argsort(values).astype(np.int32)[row_values]
        is_kept, missing = cheapest_closure(points, slot_of)
        on_grid = np.zeros(rows.num_rows, bool)
        on_grid[numbers[is_kept]] = True
        found = SparseStructure(on_grid, rows, values, np.concatenate([points[is_kept], missing]))
        if best is None or found.cost < best.cost:
            best = found
    return best


def _is_thin(structure: Structure) -> bool:
    return structure.num_filled < _CUT_GRID_FILL * structure.num_points


def _is_thin_and_uneven(search: ReferenceSearch, structure: Structure) -> bool:
    counts = (counts[nodes] for counts, nodes in zip(search.counts, structure.nodes, strict=True) if len(nodes))
    return _is_thin(structure) and any(own.min() < _EVEN_SHARE * own.max() for own in counts)


def _has_rooted_extras(search: ReferenceSearch, structure: Structure) -> bool:
    """Whether some extra rows stay rows when any one of their modes goes back to the reference, as a grid's do."""
    rooted = np.flatnonzero(~structure.on_grid)
    for mode, (column, code) in enumerate(zip(search.columns, structure.reference, strict=True)):
        if len(rooted) < _LEAST_ADOPTED:
            break
        faces = search.hashes[rooted] - scramble(mode, column.codes[rooted]) + scramble(mode, np.array([code]))
        rooted = rooted[find_sorted(search.hashes, faces) >= 0]
    return len(rooted) >= _LEAST_ADOPTED


def _is_clearly_better(sparse: SparseStructure, rival: Structure) -> bool:
    """Any cut grid with missing or extra rows is cheaper as a general grid, so a pattern must explain most of them."""
    if np.array_equal(sparse.layout.sizes, rival.sizes) and sparse.num_filled >= _CUT_GRID_FILL * sparse.enclosing_size:
        return False
    orders = sparse.rows.orders
    num_active = int(np.count_nonzero(rival.sizes))
    beyond_both = max(rival.family.level, orders[sparse.on_grid].max()) + 1
    is_scattered = ~rival.on_grid & (orders >= min(beyond_both, num_active))
    num_strays = int(np.count_nonzero(~sparse.on_grid & ~is_scattered))
    unexplained = sparse.num_points - sparse.num_filled + EXTRA_COST * num_strays
    saving = rival.cost - sparse.cost
    if _is_thin(rival) and saving >= max(_LEAST_SAVING, unexplained):
        return True

    is_adopted = sparse.on_grid & ~rival.on_grid
    num_adopted = int(np.count_nonzero(is_adopted))
    if num_adopted < max(_LEAST_ADOPTED, 2 * num_strays) or saving < num_adopted:
        return False
    if unexplained and num_adopted < max(_LEAST_SAVING, _LEAST_ADOPTED_SHARE * sparse.num_filled):
        return False
    # Longer lines in most modes are a design; a scan along one or two is a few extra rows.
    lines = sparse.rows.layers.get(1)
    longer = lines.cut[is_adopted[lines.rows]] if lines else np.zeros(0)
    return len(longer) < num_adopted or 2 * len(np.unique(longer)) > num_active

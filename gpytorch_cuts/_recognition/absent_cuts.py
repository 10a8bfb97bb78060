"""Extra rows that sample a cut which the grid lacks, so that a model would have no term for them."""

import warnings

import numpy as np
from torch import Tensor

from .._arrays import describe_rows
from .._grid.family import CutFamily, describe_cuts, unique_rows
from .._grid.grid import IncompleteGrid
from .._grid.layout import Layout, count_points
from .._grid.location import displaced_modes
from .._grid.sparse_layout import AnyLayout, layout_of_points
from .clustering import cluster_columns, column_hashes, column_tolerances, is_repeated, row_hashes
from .limits import MIN_FILL

#: The smallest plane. Fewer rows than this are strays, which do not earn their cut a term.
_LEAST_ROWS = 4


def with_sampled_cuts(grid: IncompleteGrid, x: Tensor, positions: np.ndarray) -> IncompleteGrid:
    """The grid plus the cuts that extra rows sample on other nodes, as far as it stays full enough; else itself."""
    layout = grid.layout
    sampled = [
        cut
        for cut, rows in _absent_cuts(grid, x, np.flatnonzero(positions < 0)).items()
        if len(rows) >= _LEAST_ROWS
        and layout.sizes[list(cut)].all()
        and (len(cut) <= grid.cut_level or _is_lattice(x, rows, cut))
    ]
    if not sampled:
        return grid
    most_points = np.count_nonzero(np.bincount(positions[positions >= 0])) / MIN_FILL
    family = layout.family
    for order in sorted({len(cut) for cut in sampled if 2 ** len(cut) <= most_points}):
        tables = [*map(family.modes, range(1, family.level + 1)), np.array([c for c in sampled if len(c) == order])]
        wider = CutFamily.closure(grid.num_modes, tables)
        if _count_points(layout, wider) <= most_points:
            family = wider
    if family is layout.family:
        return grid
    return IncompleteGrid.from_slots(grid.slots, _widened(layout, family), grid.nodes)


def warn_of_absent_cuts(grid: IncompleteGrid, x: Tensor, extra: np.ndarray, stacklevel: int) -> None:
    """Name the `extra` rows of `x` that lie on no cut of the grid, unless they are scattered through the box."""
    num_active = int(np.count_nonzero(grid.layout.sizes))
    # A scattered row displaces all modes, or at least most where an optimiser has run into bounds.
    highest_order = max(grid.cut_level, min(grid.cut_level + 1, num_active - 1), num_active // 2)
    named = {
        cut: rows
        for cut, rows in _absent_cuts(grid, x, extra).items()
        if len(cut) <= highest_order or _is_lattice(x, rows, cut)
    }
    if named:
        rows = np.sort(np.concatenate(list(named.values())))
        warnings.warn(
            f"{grid} lacks the cuts {describe_cuts(list(named))}, on which x has {describe_rows(rows)}. They are kept "
            "as extra rows, but a model on this grid has no term for those cuts. To fit them, pass a grid that has "
            "them, from IncompleteGrid(nodes, cuts=...) or IncompleteGrid.from_indices, as grid=.",
            RuntimeWarning,
            stacklevel=stacklevel + 1,
        )


def _absent_cuts(grid: IncompleteGrid, x: Tensor, extra: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    """The `extra` rows by the modes that they displace, where those are no cut of the grid. Lowest order first."""
    if not len(extra):
        return {}
    is_displaced = displaced_modes(grid, x[extra])
    _, kinds = unique_rows(np.packbits(is_displaced, axis=1))
    absent = {}
    for members in np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
        modes = np.flatnonzero(is_displaced[members[0]])
        if grid.layout.family.find(modes[None])[0] < 0:
            absent[tuple(modes.tolist())] = extra[members]
    return dict(sorted(absent.items(), key=lambda item: (len(item[0]), item[0])))


def _is_lattice(x: Tensor, rows: np.ndarray, cut: tuple[int, ...]) -> bool:
    """Whether some rows have a neighbour along every mode of the cut, and are more than the corners of a box."""
    if len(rows) <= 2 ** len(cut):
        return False
    points = x[rows].detach().double().numpy()[:, cut]
    columns = list(cluster_columns(points, column_tolerances(points)))
    hashes, firsts = np.unique(row_hashes(columns), return_index=True)
    lines = (hashes - column_hashes(axis, column)[firsts] for axis, column in enumerate(columns))
    woven = firsts[np.logical_and.reduce([is_repeated(keys) for keys in lines])]
    return len(woven) > 2 ** len(cut) and any(len(np.unique(column.codes[woven])) > 2 for column in columns)


def _count_points(layout: AnyLayout, family: CutFamily) -> int:
    """The size of `_widened(layout, family)`."""
    if layout.is_cut_grid:
        return count_points(family, layout.sizes)
    return layout.num_points + len(family) - len(layout.family)


def _widened(layout: AnyLayout, family: CutFamily) -> AnyLayout:
    """The layout with further cuts: whole ones on a cut grid, and their first points on any other."""
    if layout.is_cut_grid:
        return Layout.of(family, tuple(layout.sizes.tolist()))
    points = []
    for order in range(family.level + 1):
        cuts = family.modes(order)
        modes, slots = layout.points(order) if order <= layout.family.level else (cuts[:0], cuts[:0])
        points.append((np.concatenate([modes, cuts]), np.concatenate([slots, np.ones_like(cuts)])))
    return layout_of_points(layout.num_modes, points)

"""A small part of a data set in which any noise would show: the points of the highest degrees, and all below them."""

import itertools

import numpy as np

from .._data.data import IncompleteGridData
from .._grid.grid import IncompleteGrid
from .._grid.location import locate

#: About this many points are taken, few enough for dense algebra.
_POINTS = 300
_CANDIDATES = 20_000


def excerpt(data: IncompleteGridData) -> IncompleteGridData:
    """On a downward-closed part of the grid, without the extra rows. A small grid is taken whole."""
    grid, layout = data.grid, data.grid.layout
    if len(grid) <= _POINTS:
        return IncompleteGridData(grid, data.y)
    generator = np.random.default_rng(0)
    modes, slots = layout.displacements(generator.choice(len(grid), min(len(grid), _CANDIDATES), replace=False))
    # Several smaller boxes say more than one that takes all the room.
    candidates = np.flatnonzero((slots + 1.0).prod(1) <= _POINTS / 3)
    points: set[tuple[int, ...]] = {(0,) * grid.num_modes}
    for top in candidates[np.argsort(-slots[candidates].sum(1), kind="stable")]:
        corner = np.zeros(grid.num_modes, np.int64)
        np.add.at(corner, modes[top], slots[top])
        points.update(itertools.product(*(range(slot + 1) for slot in corner)))
        if len(points) >= _POINTS:
            break
    nodes = [row[: size + 1] for row, size in zip(grid.slots, layout.sizes, strict=True)]
    part = IncompleteGrid.from_indices(nodes, sorted(points))
    return IncompleteGridData(part, data.y[locate(grid, part.points())])

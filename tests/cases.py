"""The grids that every fast path is tested on, and a hypothesis strategy for more."""

import itertools

import numpy as np
import pytest
from hypothesis import strategies as st

from gpytorch_cuts._grid.grid import IncompleteGrid

FIVE = [-1.0, -0.4, 0.0, 0.4, 1.0]
SKEWED = [0.9, -1.0, 0.0, 0.3]
RAGGED = [FIVE, SKEWED, [0.0, 0.7], [-0.5, 0.0, 0.5], [1.0, 0.0, -0.6, 0.5, -1.2, 0.2]]

GRIDS = {
    "one mode": IncompleteGrid([FIVE], cut_level=1),
    "level 1": IncompleteGrid([FIVE] * 4, cut_level=1),
    "level 2": IncompleteGrid([FIVE] * 5, cut_level=2),
    "level 3": IncompleteGrid([FIVE] * 4, cut_level=3),
    "level 4": IncompleteGrid([[-1.0, 0.0, 1.0]] * 6, cut_level=4),
    "asymmetric": IncompleteGrid([SKEWED] * 5, cut_level=3),
    "ragged": IncompleteGrid(RAGGED, cut_level=3),
    "own cuts": IncompleteGrid(RAGGED + [FIVE], cuts=[(0, 1, 4), (2, 3), (1, 3), (5,)]),
    "complete": IncompleteGrid([FIVE, SKEWED, FIVE], cut_level=3),
    "constant mode": IncompleteGrid([FIVE, [0.0], SKEWED, FIVE], cut_level=2),
    "corner reference": IncompleteGrid([FIVE] * 3, reference=[-1.0, 0.4, 1.0], cut_level=2),
}
every_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)


@st.composite
def grids(draw, max_modes=5, max_level=3, min_modes=1):
    """Small grids: symmetric or not mode by mode, ragged, with the reference anywhere and any family of cuts."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    num_modes = draw(st.integers(min_modes, max_modes))
    nodes, reference = [], []
    for _ in range(num_modes):
        steps = np.cumsum(rng.uniform(0.3, 0.7, draw(st.integers(2, 4))))
        if draw(st.booleans()):
            values, centre = np.concatenate([-steps[:2], [0.0], steps[:2]]), 0.0
        else:
            values, centre = steps, rng.choice(steps)
        shift = rng.normal()
        nodes.append(rng.permutation(values) + shift)
        reference.append(centre + shift)
    if draw(st.booleans()):
        return IncompleteGrid(nodes, reference, cut_level=draw(st.integers(1, max_level)))
    cut = st.sets(st.integers(0, num_modes - 1), min_size=1, max_size=max_level)
    cuts = draw(st.lists(cut, min_size=1, max_size=4)) + [(mode,) for mode in range(num_modes)]
    return IncompleteGrid(nodes, reference, cuts=cuts)


#: In order of use.
LEJA = [0.0, 1.0, -1.0, 0.55, -0.6, 0.25, -0.3, 0.8, -0.85]


def indices_where(counts, keep):
    """The rows of node numbers, below `counts` mode by mode, that `keep` accepts."""
    return np.array([row for row in itertools.product(*map(range, counts)) if keep(np.array(row))])


def indices_under(corners):
    """The smallest downward-closed set that holds these rows of node numbers."""
    return np.array(sorted({row for corner in corners for row in itertools.product(*(range(n + 1) for n in corner))}))


def tiered(num_modes, counts, nodes=LEJA):
    """The grid with counts[0] nodes on lines, counts[1] on pairs, and so on."""
    tables = []
    for order, count in enumerate([1, *counts]):
        slots = np.array(list(itertools.product(range(1, count), repeat=order)), int)
        for cut in itertools.combinations(range(num_modes), order):
            tables.append(np.zeros((len(slots), num_modes), int))
            tables[-1][:, list(cut)] = slots
    return IncompleteGrid.from_indices([nodes] * num_modes, np.vstack(tables))


#: Downward closed, but not cut grids.
SPARSE_GRIDS = {
    "smolyak": IncompleteGrid.sparse([[-1.0, 0.0, -2.0], [1.0, 1.5, 1.0]], 3),
    "total degree": IncompleteGrid.from_indices([LEJA] * 4, indices_where([5] * 4, lambda row: row.sum() <= 4)),
    "fewer nodes on higher cuts": tiered(4, [7, 5, 3]),
    "ragged with a constant mode": IncompleteGrid.from_indices(
        [LEJA, [0.3, -0.5], [2.0], LEJA[::-1], [-0.2, 0.9, -1.1]],
        indices_under([(5, 0, 0, 0, 0), (2, 1, 0, 1, 0), (1, 0, 0, 3, 1), (0, 1, 0, 0, 2), (3, 0, 0, 2, 0)]),
    ),
    "order 8": IncompleteGrid.from_indices(
        [LEJA] * 9, indices_under([(1,) * 8 + (0,), (3,) + (0,) * 8, (0, 2) + (0,) * 6 + (2,)])
    ),
}
every_sparse_grid = pytest.mark.parametrize("grid", SPARSE_GRIDS.values(), ids=SPARSE_GRIDS)


@st.composite
def sparse_grids(draw, max_modes=5, max_order=4, max_nodes=6):
    """Small downward-closed grids that are never cut grids: ragged, with uneven nodes in any order of use."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    num_modes = draw(st.integers(2, max_modes))
    nodes = [rng.permutation(np.cumsum(rng.uniform(0.3, 0.7, max_nodes))) - rng.uniform(0, 2) for _ in range(num_modes)]
    corners = np.zeros((draw(st.integers(1, 4)), num_modes), int)
    for corner in corners:
        modes = rng.permutation(num_modes)[: draw(st.integers(2, max_order))]
        corner[modes] = rng.integers(1, max(2, max_nodes + 1 - len(modes)), len(modes))
    # One line reaches further than the cuts above it, so they are not full products.
    lines = np.eye(num_modes, dtype=int)
    lines[corners[0].argmax()] *= max_nodes - 1
    return IncompleteGrid.from_indices(nodes, indices_under([*corners, *lines]))

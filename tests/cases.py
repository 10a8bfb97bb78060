"""The grids that every fast path is tested on, and a hypothesis strategy for more."""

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

"""Ordering a lattice's free points by what they are expected to gain."""

import numpy as np

from ..recording.entries import FREE, Entries
from ..recording.lattice import Lattice

# The share of a plan that goes to the lowest degrees, whatever the forecast says, so that the forecast can be wrong.
_EXPLORATION = 0.25
# Failures cluster, so each failed predecessor leaves a point this share of its gain.
_AFTER_A_FAILURE = 0.25


def ranked(lattice: Lattice, entries: Entries, sizes: np.ndarray, count: int) -> np.ndarray:
    """The `count` free rows to ask for next. Each comes after any free rows below it."""
    free = np.flatnonzero(entries.status == FREE)
    failures = np.append(entries.failed, False)[lattice.below[:, free]].sum(0)
    # One more entry, for the row -1 of unused places.
    gains = np.zeros(len(lattice) + 1)
    gains[free] = (sizes[free] / sizes.max()) ** 2 * _AFTER_A_FAILURE**failures
    # Among equals a stable sort keeps the lattice's order, in which predecessors come first.
    order = free[np.argsort(-_priorities(lattice, free, gains)[free], kind="stable")]
    best, rest = np.split(order, [count - int(_EXPLORATION * count)])
    return np.append(best, rest[np.argsort(lattice.slots[:, rest].sum(0), kind="stable")])[:count]


def _priorities(lattice: Lattice, free: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Each free point's gain per evaluation, counting the free points below it; or that of a point it leads to."""
    totals, costs = gains.copy(), np.zeros(len(gains))
    levels = lattice.by_degree(free)
    for level in levels:
        totals[level] += totals[lattice.below[:, level]].sum(0)
        costs[level] = 1 + costs[lattice.below[:, level]].sum(0)
    priorities = np.minimum(gains, totals / costs.clip(1))
    for level in reversed(levels):
        for below in lattice.below:
            np.maximum.at(priorities, below[level], priorities[level])
    return priorities

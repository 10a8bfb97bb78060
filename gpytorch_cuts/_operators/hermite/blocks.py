"""Sorting pairs of equations that share a coefficient into independent blocks."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..._memory import require_memory
from .stages import Entries, Pattern

#: For an entry of a block, in its factor, the inverse and their tables.
BYTES_PER_ENTRY = 80.0
ADVICE = "Use fewer nodes in the largest cuts, or a cut grid, whose blocks are small; or leave out the gradients."


class Blocks:
    """The sets of equations that crossings join. Their square matrices lie end to end, by rising size.

    Attributes:
        shapes: for each size, the count of its blocks and the size.
        places: 2 x count: where each pair's two entries lie.
        diagonal: where the diagonal entries lie.
        entries: the lower triangles.
    """

    def __init__(self, pairs: np.ndarray) -> None:
        members, ends = np.unique(pairs, return_inverse=True)
        graph = scipy.sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (len(members),) * 2)
        labels = connected_components(graph, directed=False)[1]
        sizes = np.bincount(labels)
        if len(sizes):
            what = f"The slopes' blocks, of which the largest has {sizes.max():,} equations,"
            require_memory(BYTES_PER_ENTRY * np.square(sizes, dtype=float).sum(), what, ADVICE)
        order = np.lexsort((labels, sizes[labels]))
        sizes = np.sort(sizes)
        self.shapes = [(int(count), int(one)) for one, count in zip(*np.unique(sizes, return_counts=True), strict=True)]
        owners, within = counting(sizes)
        # For each member in that order: where its row starts.
        starts = (np.cumsum(sizes**2) - sizes**2)[owners] + within * sizes[owners]
        ranks = np.argsort(order)[ends]
        self.places = starts[ranks] + within[ranks[::-1]]
        self.diagonal = starts + within
        rows, columns = counting(within + 1)
        members = members[order]
        self.entries = Entries(Pattern(members[rows], members[rows - within[rows] + columns]), starts[rows] + columns)


def counting(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each place in `counts` as often as it says, and 0, 1, ... along those repeats."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]

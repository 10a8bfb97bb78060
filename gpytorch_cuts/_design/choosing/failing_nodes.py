"""Giving up a node at which the function always fails, so that the nodes after it need not wait for it."""

import numpy as np

from ..recording.log import EvaluationLog
from ..recording.nodes import WIDTH

# By chance, this many failures and no success befall one node in a million when a tenth of all points fail.
_HOPELESS = 6


def postpone_failing_nodes(log: EvaluationLog) -> bool:
    """Move such nodes to the end of their modes' order. Returns whether there were any."""
    postponed = len(log.postponed)
    while True:
        is_hopeless = _uses(log, log.gridded.failed) >= _HOPELESS
        if is_hopeless.any():
            is_hopeless &= _uses(log, log.gridded.observed) == 0
        nodes = [node for node in np.argwhere(is_hopeless) if (node[0], log.nodes[*node]) not in log.postponed]
        if not nodes:
            return len(log.postponed) > postponed
        log.postpone(*nodes[0])


def _uses(log: EvaluationLog, mask: np.ndarray) -> np.ndarray:
    """D x WIDTH: how many of the lattice's points in the mask are displaced to each node."""
    lattice = log.lattice
    nodes = lattice.modes[:, mask] * WIDTH + lattice.slots[:, mask]
    return np.bincount(nodes.ravel(), minlength=(lattice.num_modes + 1) * WIDTH).reshape(-1, WIDTH)[:-1]

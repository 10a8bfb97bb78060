"""Giving up a node at which the function always fails, so that the nodes after it need not wait for it."""

import numpy as np

from .ledger import Ledger
from .nodes import WIDTH

# By chance, this many failures and no success befall one node in a million when a tenth of all points fail.
_HOPELESS = 6


def retire_hopeless_nodes(ledger: Ledger) -> bool:
    """Move such nodes to the end of their modes' order. Returns whether there were any."""
    retired = len(ledger.retired)
    while True:
        is_hopeless = _uses(ledger, ledger.gridded.failed) >= _HOPELESS
        if is_hopeless.any():
            is_hopeless &= _uses(ledger, ledger.gridded.observed) == 0
        nodes = [node for node in np.argwhere(is_hopeless) if (node[0], ledger.nodes[*node]) not in ledger.retired]
        if not nodes:
            return len(ledger.retired) > retired
        ledger.retire(*nodes[0])


def _uses(ledger: Ledger, mask: np.ndarray) -> np.ndarray:
    """D x WIDTH: how many of the lattice's points in the mask are displaced to each node."""
    lattice = ledger.lattice
    nodes = lattice.modes[:, mask] * WIDTH + lattice.slots[:, mask]
    return np.bincount(nodes.ravel(), minlength=(lattice.num_modes + 1) * WIDTH).reshape(-1, WIDTH)[:-1]

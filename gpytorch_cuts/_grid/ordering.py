"""Putting a mode's nodes into an order of use that keeps interpolation well conditioned."""

from collections.abc import Iterable

import numpy as np

#: Scores that agree this closely are a tie, which is then broken the same way on every machine.
_TIE = 1e-6
#: Two nodes are mirror images if their midpoint misses the reference by less than this share of their distance.
_MIDPOINT_TOLERANCE = 1e-5


def middle_node(nodes: np.ndarray) -> float:
    """The middle one of some nodes; of two, the one nearer to zero."""
    middle = np.sort(nodes)[(len(nodes) - 1) // 2 : len(nodes) // 2 + 1]
    return float(middle[np.abs(middle).argmin()])


def in_order_of_use(reference: float, levels: Iterable[np.ndarray]) -> np.ndarray:
    """The reference, then each level's nodes in Leja's order, with mirror images about the reference together.

    In Leja's order the next node is the one with the largest product of distances to those before it.
    """
    ordered = [reference]
    for level in levels:
        candidates = np.sort(level)
        first = len(ordered)
        scores = np.zeros(len(candidates))
        scored = 0
        while len(ordered) < first + len(candidates):
            with np.errstate(divide="ignore"):  # a node that was taken scores minus infinity
                for node in ordered[scored:]:
                    scores += np.log(np.abs(candidates - node))
            scored = len(ordered)
            best = candidates[(scores >= scores.max() - _TIE).argmax()]
            misses = np.where(scores > -np.inf, np.abs(candidates + best - 2 * reference), np.inf)
            has_mirror = misses.min() < 4 * _MIDPOINT_TOLERANCE * abs(best - reference)
            ordered += [best, candidates[misses.argmin()]] if has_mirror else [best]
    return np.array(ordered)


def leja_order(nodes: np.ndarray) -> np.ndarray:
    """The places of some nodes in their order of use, the first one being the reference."""
    return (in_order_of_use(nodes[0], [nodes[1:]])[:, None] == nodes).argmax(1)

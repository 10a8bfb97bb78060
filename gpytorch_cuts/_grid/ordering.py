"""Putting a mode's nodes into an order of use that keeps interpolation well conditioned."""

from collections.abc import Iterable, Sequence

import numpy as np

#: Scores that agree this closely are a tie, which is then broken the same way on every machine.
_TIE = 1e-6
#: Two nodes are mirror images if their midpoint misses the reference by less than this share of their distance.
_MIDPOINT_TOLERANCE = 1e-5


def middle_node(nodes: np.ndarray) -> float:
    """The middle one of some nodes; of two, the one nearer to zero."""
    middle = np.sort(nodes)[(len(nodes) - 1) // 2 : len(nodes) // 2 + 1]
    return float(middle[np.abs(middle).argmin()])


class LejaScores:
    """For each candidate, the log of the product of its distances to a growing list of nodes."""

    def __init__(self, candidates: np.ndarray) -> None:
        self._candidates = candidates
        self._scores = np.zeros(len(candidates))
        self._scored = 0

    def after(self, nodes: Sequence[float] | np.ndarray) -> np.ndarray:
        """The list must begin with that of the last call. A candidate that is in it scores minus infinity."""
        with np.errstate(divide="ignore"):
            for node in nodes[self._scored :]:
                self._scores += np.log(np.abs(self._candidates - node))
        self._scored = len(nodes)
        return self._scores


def in_order_of_use(reference: float, levels: Iterable[np.ndarray]) -> np.ndarray:
    """The reference, then each level's nodes in Leja's order, with mirror images about the reference together.

    In Leja's order the next node is the one with the largest product of distances to those before it.
    """
    ordered = [reference]
    for level in levels:
        candidates = np.sort(level)
        first = len(ordered)
        leja = LejaScores(candidates)
        while len(ordered) < first + len(candidates):
            scores = leja.after(ordered)
            best = candidates[(scores >= scores.max() - _TIE).argmax()]
            misses = np.where(scores > -np.inf, np.abs(candidates + best - 2 * reference), np.inf)
            has_mirror = misses.min() < 4 * _MIDPOINT_TOLERANCE * abs(best - reference)
            ordered += [best, candidates[misses.argmin()]] if has_mirror else [best]
    return np.array(ordered)


def leja_order(nodes: np.ndarray) -> np.ndarray:
    """The places of some nodes in their order of use, the first one being the reference."""
    return (in_order_of_use(nodes[0], [nodes[1:]])[:, None] == nodes).argmax(1)

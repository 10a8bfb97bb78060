"""The sequences of nodes that a measure gives.

Each node is where the polynomial that vanishes at those before it is largest, relative to what polynomials of the next
degree can reach there under the measure (a Leja sequence, weighted by the Christoffel function). That needs no density,
and keeps off the ends of a bounded measure. A symmetric measure gets mirror pairs.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.coordinates import Coordinate
from ..._data.measure import SYMMETRY, Marginal
from ..._grid.ordering import LejaScores

#: The most nodes of one mode. Past this, polynomials gain too little on a function that has not converged yet.
WIDTH = 65
# It takes this many values on a line to tell which coordinate suits it.
_SHARED_NODES = 5
# Levels often tie, and every machine must then take the same one.
_TIE = 1e-9


class Route(NamedTuple):
    """Nodes in order of use, `WIDTH` of them or all the levels, and the coordinate whose polynomials they suit."""

    coordinate: Coordinate
    nodes: np.ndarray


def routes_of(marginal: Marginal, reference: float, given: Sequence[np.ndarray]) -> list[Route]:
    """The ways that a mode may go on from the reference, and from the `given` groups of nodes, one after the other.

    The last ignores skew. It is the only one of a symmetric measure, and the one that earlier releases always took.
    A skewed measure has another for each of its coordinates. Those share their first nodes, which serve the logarithm
    and the plain coordinate in turn.
    """
    sequences = {coordinate: _Leja(replace(marginal, coordinate=coordinate)) for coordinate in marginal.candidates}
    unskewed = Route(marginal.light_tailed, sequences[marginal.light_tailed].extended([reference], WIDTH, given))
    if marginal.logarithm is None:
        return [unskewed]
    shared = unskewed.nodes[: 1 + sum(map(len, given))]
    for count in range(len(shared) + 1, _SHARED_NODES + 1):
        shared = sequences[Coordinate() if count % 2 else marginal.logarithm].extended(shared.tolist(), count)
    routes = [Route(coordinate, leja.extended(shared.tolist(), WIDTH)) for coordinate, leja in sequences.items()]
    return [*routes, unskewed]


class _Leja:
    """Picks nodes for polynomials in a marginal's coordinate."""

    def __init__(self, marginal: Marginal) -> None:
        self._marginal = marginal
        self._reach = _log_reach(marginal.standardised(marginal.points), marginal.masses)

    def extended(self, start: list[float], count: int, given: Sequence[np.ndarray] = ()) -> np.ndarray:
        """`start`, the groups in `given`, and then the measure's own points: `count` in all, if there are so many."""
        marginal, nodes, table = self._marginal, list(start), self._marginal.points
        shifts = table - nodes[0]
        is_symmetric = not marginal.is_discrete and np.abs(shifts + shifts[::-1]).max() <= SYMMETRY * np.ptp(shifts)
        for group in given:
            self._take(nodes, group, count, mirrors=False)
        # Only the upper half of a symmetric measure, so that rounding never decides between mirror images.
        self._take(nodes, table[len(table) // 2 :] if is_symmetric else table, count, is_symmetric)
        return np.array(nodes)

    def _take(self, nodes: list[float], choices: np.ndarray, count: int, mirrors: bool) -> None:
        marginal, table = self._marginal, self._marginal.points
        leja = LejaScores(marginal.standardised(choices))
        # A map need not round a number alike wherever it stands in an array, so the scores may miss a node.
        is_node = np.isin(choices, nodes)
        while len(nodes) < count:
            is_node |= choices == nodes[-1]
            mirror = float(np.clip(2 * nodes[0] - nodes[-1], *table[[0, -1]]))
            if mirrors and np.abs(np.array(nodes) - mirror).min() > SYMMETRY * np.ptp(nodes):
                nodes.append(mirror)
                continue
            reach = np.interp(choices, table, self._reach[min(len(nodes) + 1, len(self._reach) - 1)])
            sizes = leja.after(marginal.standardised(np.array(nodes))) - reach
            sizes[is_node] = -np.inf
            if sizes.max(initial=-np.inf) == -np.inf:
                return
            nodes.append(choices[np.argmax(sizes >= sizes.max() - _TIE * marginal.is_discrete)])


def _log_reach(variable: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Row n: the log of the largest value at each entry that a polynomial of degree n and mean square 1 can take."""
    roots = np.sqrt(masses)
    orthonormal = np.empty((min(WIDTH + 1, len(variable)), len(variable)))
    orthonormal[0] = roots
    for degree in range(1, len(orthonormal)):
        column = variable * orthonormal[degree - 1]
        for _ in range(2):  # once leaves rounding errors that grow with the degree
            column -= (orthonormal[:degree] @ column) @ orthonormal[:degree]
        orthonormal[degree] = column / np.linalg.norm(column)
    return 0.5 * np.log(np.cumsum((orthonormal / roots) ** 2, axis=0))

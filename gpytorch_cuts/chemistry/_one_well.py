"""Finding the torsions and inversions whose barriers a molecule's low states reach."""

import numpy as np
from ase import Atoms
from scipy.sparse.csgraph import connected_components

from ._coordinates import Coordinates
from ._differences import with_jacobian

#: In quanta of its own motion: a barrier counts if it is below the second excited state.
_LOW = 2.5
#: A barrier's height over the harmonic energy there: for a torsion's cosine, and for an inversion's quartic.
_COSINE, _QUARTIC = 4 / np.pi**2, 1 / 4


def describe_other_wells(atoms: Atoms, coordinates: Coordinates) -> list[str]:
    """A message if there are any. A barrier is taken to lie where a group is eclipsed or flat."""
    well, internals = coordinates.well, coordinates.internals
    names = [f"{symbol}{index}" for index, symbol in enumerate(atoms.symbols)]

    def deviations(kind: int) -> np.ndarray:
        slopes = with_jacobian(lambda scores: internals.changes(well.geometries(scores))[kind], 0 * well.quanta)[1]
        return np.linalg.norm(slopes, axis=1)

    torsions, heights = internals.at_minimum[-2:]
    found = []
    for first, second in internals.torsions[_reach_a_barrier(torsions, deviations(-2), _COSINE), 1:3].tolist():
        if not _is_in_a_ring(internals.bonds, first, second):
            found.append(f"the torsion about {names[min(first, second)]}-{names[max(first, second)]}")
    for centre in internals.pyramids[_reach_a_barrier(heights, deviations(-1), _QUARTIC), 0]:
        found.append(f"the inversion at {names[centre]}")
    if not found:
        return []
    return [
        f"Low vibrational states reach the barrier of {' and '.join(dict.fromkeys(found))}. The surface describes one "
        "well, so it has no tunnelling, and levels that excite this motion will be wrong. Near the minimum it holds."
    ]


def _reach_a_barrier(angles: np.ndarray, deviations: np.ndarray, share: float) -> np.ndarray:
    """A group that is flat within its own vibration has its barrier at a right angle instead."""
    distances = np.abs(np.arcsin(np.sin(angles)))
    distances = np.where(distances < deviations / 2, np.pi / 2, distances)
    return share * distances**2 / 4 < _LOW * deviations**2


def _is_in_a_ring(bonds: np.ndarray, first: int, second: int) -> bool:
    """Whether two atoms stay joined without the bond between them. The ends of a longer axis never do."""
    graph = np.zeros((bonds.max() + 1,) * 2, bool)
    graph[tuple(bonds.T)] = True
    ends = min(first, second), max(first, second)
    is_bond, graph[ends] = graph[ends], False
    labels = connected_components(graph, directed=False)[1]
    return is_bond and labels[first] == labels[second]

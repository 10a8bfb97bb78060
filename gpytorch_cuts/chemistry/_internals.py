"""Redundant internal coordinates: bonds, angles, torsions and the heights of atoms above their three neighbours."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import units
from ase.data import covalent_radii
from scipy.sparse.csgraph import minimum_spanning_tree

#: Atoms are bonded within this multiple of the sum of their covalent radii.
_BONDED = 1.3
#: In Å, the longest hydrogen bond. It joins a hydrogen on one of these elements to another of them.
_HYDROGEN_BOND = 2.3
_ELECTRONEGATIVE = (7, 8, 9)
#: An angle has a cusp where it is straight. One wider than this could vibrate through that, and is taken as linear.
_LINEAR = np.radians(150)


@dataclass(frozen=True)
class Internals:
    """Each table has one row of atoms per coordinate. The tables depend on the minimum alone, so they can be saved.

    Attributes:
        linear: the angles that are nearly straight. Each has two coordinates: its kinks along two axes.
        kink_axes: those, count x 2 x 3.
        pyramids: an atom and its three neighbours.
    """

    minimum: np.ndarray
    bonds: np.ndarray
    angles: np.ndarray
    linear: np.ndarray
    kink_axes: np.ndarray
    torsions: np.ndarray
    pyramids: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, minimum: np.ndarray) -> "Internals":
        is_bonded = _bonding(numbers, minimum)
        neighbours = [np.flatnonzero(row).tolist() for row in is_bonded]
        triples = [(a, centre, b) for centre, own in enumerate(neighbours) for a, b in itertools.combinations(own, 2)]
        angles = _table(triples, 3)
        is_linear = _angles(minimum, angles) > _LINEAR
        bonds = np.argwhere(np.triu(is_bonded))
        torsions = _table(sorted(set(_twists(bonds, neighbours, angles[is_linear]))), 4)
        pyramids = _table([(centre, *own) for centre, own in enumerate(neighbours) if len(own) == 3], 4)
        linear = angles[is_linear]
        return cls(minimum, bonds, angles[~is_linear], linear, _kink_axes(minimum, linear), torsions, pyramids)

    @cached_property
    def at_minimum(self) -> list[np.ndarray]:
        """The bonds' lengths, the angles, the kinks, the torsions and the pyramids' heights."""
        return self._values(self.minimum)

    def changes(self, geometries: np.ndarray) -> list[np.ndarray]:
        """Each kind's change from the minimum, for ... x atoms x 3 geometries in the minimum's own frame."""
        stretches, angles, kinks, torsions, heights = map(np.subtract, self._values(geometries), self.at_minimum)
        # In Morse's variable a bond's energy is nearly a parabola.
        return [-np.expm1(-stretches / units.Bohr), angles, kinks, (torsions + np.pi) % (2 * np.pi) - np.pi, heights]

    def _values(self, x: np.ndarray) -> list[np.ndarray]:
        lengths = np.linalg.norm(x[..., self.bonds[:, 0], :] - x[..., self.bonds[:, 1], :], axis=-1)
        kinks = np.vecdot(_kinks(x, self.linear)[..., None, :], self.kink_axes)
        kinks = kinks.reshape(*x.shape[:-2], 2 * len(self.linear))
        return [lengths, _angles(x, self.angles), kinks, _torsions(x, self.torsions), _heights(x, self.pyramids)]


def _bonding(numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Atoms x atoms booleans: covalent bonds, hydrogen bonds, and the nearest contacts that join what is left."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    stretches = distances / np.add.outer(covalent_radii[numbers], covalent_radii[numbers])
    is_bonded = (stretches > 0) & (stretches < _BONDED)
    is_acceptor = np.isin(numbers, _ELECTRONEGATIVE)
    is_donated = (numbers == 1) & (is_bonded & is_acceptor).any(1)
    # Two atoms with a common neighbour are near each other without any bond.
    is_bonded |= np.outer(is_donated, is_acceptor) & (distances < _HYDROGEN_BOND) & ~(is_bonded @ is_bonded)
    is_bonded |= minimum_spanning_tree(np.where(is_bonded | is_bonded.T, 1e-3, stretches)).toarray() > 0
    return is_bonded | is_bonded.T


def _twists(bonds: np.ndarray, neighbours: list[list[int]], linear: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
    """The torsions about each bond, which is extended through any linear angles at its ends."""
    onward = {(a, centre): b for row in linear.tolist() for a, centre, b in (row, row[::-1])}

    def arms(behind: int, end: int) -> Iterator[tuple[int, int]]:
        """(outer atom, atom on the axis) for each bond that leaves the axis from `end` on."""
        for _ in neighbours:
            ahead = onward.get((behind, end))
            yield from ((atom, end) for atom in neighbours[end] if atom not in (behind, ahead))
            if ahead is None:
                return
            behind, end = end, ahead

    for first, second in bonds.tolist():
        for (a, b), (d, c) in itertools.product(arms(second, first), arms(first, second)):
            if len({a, b, c, d}) == 4:
                yield min((a, b, c, d), (d, c, b, a))


def _table(rows: list, width: int) -> np.ndarray:
    return np.array(rows, int).reshape(-1, width)


def _towards(x: np.ndarray, table: np.ndarray, start: int, end: int) -> np.ndarray:
    """Unit vectors between two columns' atoms."""
    vectors = x[..., table[:, end], :] - x[..., table[:, start], :]
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _angles(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.arccos(np.vecdot(_towards(x, table, 1, 0), _towards(x, table, 1, 2)).clip(-1, 1))


def _kinks(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    return _towards(x, table, 1, 0) + _towards(x, table, 1, 2)


def _kink_axes(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Across each angle: out of its plane, and in it. For one that is straight, any fixed plane will do."""
    along = _towards(x, table, 0, 2)
    normals = np.cross(along, _kinks(x, table) + 1e-4 * np.eye(3)[np.abs(along).argmin(1)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.stack([normals, np.cross(along, normals)], 1)


def _torsions(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    """ASE's own take an arccosine, which loses half the digits in a planar molecule."""
    first, axis, last = (_towards(x, table, column, column + 1) for column in range(3))
    near, far = np.cross(first, axis), np.cross(axis, last)
    return np.arctan2(np.vecdot(first, far), np.vecdot(near, far))


def _heights(x: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The mean angle between an atom's three bonds and the plane of their directions' tips."""
    a, b, c = (_towards(x, table, 0, column) for column in (1, 2, 3))
    normals = np.cross(b - a, c - a)
    return np.arcsin((np.vecdot(a, normals) / np.linalg.norm(normals, axis=-1)).clip(-1, 1))

"""A molecule's point group, and the part of it that only reorders the localised coordinates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from ase import Atoms

#: In Å. Distances that agree this well are equal by symmetry.
_SAME_DISTANCE = 0.01
#: An operation reorders the coordinates if it takes each to within this much of another, or of its negative.
_NEARLY = 0.02


class Operation(NamedTuple):
    """A reordering of like atoms, and a rotation or a reflection, that together leave the minimum as it is."""

    order: np.ndarray
    matrix: np.ndarray

    def of(self, displacements: np.ndarray) -> np.ndarray:
        return displacements[..., self.order, :] @ self.matrix


def point_group(atoms: Atoms, positions: np.ndarray) -> list[Operation]:
    """The identity comes first. Of a linear molecule's, it has the quarter turns about the axis."""
    centred = positions - np.average(positions, 0, atoms.get_masses())
    _, extents, axes = np.linalg.svd(centred)
    flat = axes[np.count_nonzero(extents > _SAME_DISTANCE) :]
    # Points off the plane or the line fix what the atoms leave open.
    fixed = [flat, -flat] if len(flat) else [flat]
    if len(flat) == 2:
        fixed += [one[::-1] * [[1], [-1]] for one in fixed]
    return [
        Operation(order, scipy.linalg.polar(centred[order].T @ centred + off.T @ flat)[0])
        for order in _orders(atoms, centred)
        for off in fixed
    ]


def symmetrised_geometry(atoms: Atoms, positions: np.ndarray) -> np.ndarray:
    centre = np.average(positions, 0, atoms.get_masses())
    # The operations are only as exact as the geometry, so each round doubles the digits.
    for _ in range(4):
        positions = centre + np.mean([one.of(positions - centre) for one in point_group(atoms, positions)], 0)
    return positions


def symmetrised_hessian(
    hessian: np.ndarray, directions: np.ndarray, group: list[Operation], leeway: float
) -> np.ndarray:
    """For one along orthonormal directions. It stays as it is unless it has the symmetry within that share."""
    matrices = [np.tensordot(one.of(directions), directions, ([1, 2], [1, 2])) for one in group]
    average = np.mean([matrix @ hessian @ matrix.T for matrix in matrices], 0)
    return average if np.linalg.norm(average - hessian) < leeway * np.linalg.norm(hessian) else hessian


def reordering(rotation: np.ndarray, matrices: list[np.ndarray]) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
    """The rotation of the scores, with its columns signed and polished so that many operations only reorder them.

    Args:
        matrices: each operation on the scores, from the right. The identity comes first.

    Returns:
        That rotation, and for each such operation its number and the order that it gives the coordinates.
    """
    exact = [rotation.T @ matrix @ rotation for matrix in matrices]
    signed = {number: one.round() for number, one in enumerate(exact) if np.abs(one - one.round()).max() < _NEARLY}
    group = _without_reversals(signed)
    rotation = scipy.linalg.polar(np.mean([matrices[number] @ rotation @ signed[number].T for number in group], 0))[0]
    # Each coordinate takes its sign from the first one that an operation turns into it.
    images = np.sum([signed[number] for number in group], 0)
    rotation = rotation * np.sign(images[(images != 0).argmax(0), np.arange(len(images))])
    return rotation, [(number, np.abs(signed[number]).argmax(0)) for number in group]


def _without_reversals(signed: dict[int, np.ndarray]) -> list[int]:
    """A large subgroup in which no operation turns a coordinate into its own negative."""
    # Of operations that do the same to the coordinates, the first is kept.
    numbers = {(one + 0.0).tobytes(): number for number, one in reversed(signed.items()) if one.diagonal().min() >= 0}

    def generated(generators: list[int]) -> list[int]:
        """Empty if it holds any other operation."""
        group = [0]
        for member in group:
            products = [numbers.get((signed[member] @ signed[one] + 0.0).tobytes(), -1) for one in generators]
            if -1 in products:
                return []
            group += sorted(set(products) - set(group))
        return group

    best = [0]
    for start in numbers.values():
        group = generated([start])
        for number in numbers.values():
            group = group and (generated([*group, number]) or group)
        best = max(best, group, key=len)
    return best


def _orders(atoms: Atoms, positions: np.ndarray) -> Iterator[np.ndarray]:
    """The reorderings of like atoms that keep all distances, by backtracking."""
    traits = atoms.numbers, atoms.get_masses(), atoms.get_initial_charges(), atoms.get_initial_magnetic_moments()
    kinds = np.column_stack(traits)
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)

    def completions(order: list[int]) -> Iterator[np.ndarray]:
        if (place := len(order)) == len(atoms):
            yield np.array(order)
            return
        fits = (np.abs(distances[:, order] - distances[place, :place]) < _SAME_DISTANCE).all(1)
        for atom in np.flatnonzero(fits & (kinds == kinds[place]).all(1)).tolist():
            yield from completions([*order, atom])

    return completions([])

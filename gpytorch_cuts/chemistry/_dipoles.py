"""A design's dipoles: finding the origin and the axes that the calculator gives them in, and making their model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from .. import CutsGP, IncompleteGridData
from ._coordinates import Coordinates

#: In e Å. Unlike the energy, a dipole is off to first order in what an SCF leaves unconverged.
_NOISE = 1e-4
#: In radians and Å: far enough to show in a dipole, and near enough to keep a molecule in its box.
_TURN, _SHIFT = 0.3, 0.2
#: A dipole has followed the turn if it misses by less than this share of its change, or by no more than noise.
_MISS = 0.3
#: In e Å, about the largest dipole that a small molecule has about its centre of mass.
_LARGEST = 2.5


class DipoleFrame(NamedTuple):
    """How a calculator's dipole changes as the molecule is moved.

    Attributes:
        charge: its change per unit of a shift. That is an ion's charge, or 0 if the program centres the molecule.
        has_own_axes: whether it fails to turn with the molecule, as when a program uses a standard orientation.
    """

    charge: int
    has_own_axes: bool = False


def known_dipoles(data: IncompleteGridData) -> tuple[np.ndarray, np.ndarray]:
    """The points of a design that a dipole's model takes, and their dipoles as the calculator gave them."""
    x, dipoles = data.train_x.numpy(), data.train_y.numpy().reshape(len(data), -1)[:, 1:]
    is_on_grid = np.arange(len(x)) < len(x) - data.num_extra
    # Off the grid, only the random points are kept. The others each lie on a cut that the grid lacks.
    is_known = np.isfinite(dipoles).all(1) & (is_on_grid | x.all(1)) & bool(dipoles.size)
    return x[is_known], dipoles[is_known]


def measured_frame(
    data: IncompleteGridData, coordinates: Coordinates, dipole_at: Callable[[np.ndarray], np.ndarray]
) -> DipoleFrame:
    """From one more calculation: that of a geometry of the design, turned across its dipole and shifted along it."""
    points, dipoles = known_dipoles(data)
    typical = np.argsort(np.linalg.norm(dipoles, axis=1))[len(dipoles) // 2]
    geometry = coordinates.geometry_at(points[typical])
    before, centre = dipoles[typical], coordinates.well.centre
    along, across, _ = np.linalg.svd(before[None]).Vh
    turn, shift = Rotation.from_rotvec(_TURN * across), _SHIFT * along
    after = dipole_at(turn.apply(geometry - centre) + centre + shift)

    # With a charge q, after = turn(before - q centre) + q (centre + shift).
    change, lever = after - turn.apply(before), centre + shift - turn.apply(centre)
    charge = round(change @ lever / (lever @ lever))
    miss = np.linalg.norm(change - charge * lever)
    own_change = _TURN * np.linalg.norm(before - charge * centre)
    # In a large box, a turn about the origin can pass for a shift, so a dipole that stays as it is decides first.
    has_stayed = np.linalg.norm(after - before) < miss
    if miss > 10 * _NOISE and (has_stayed or miss > _MISS * own_change):
        return DipoleFrame(0, has_own_axes=True)
    return DipoleFrame(charge)


def inferred_frame(data: IncompleteGridData, coordinates: Coordinates) -> DipoleFrame:
    """Without a calculation. Far from the origin, a charge's share of the dipole dwarfs the molecule's own."""
    centre, dipole = coordinates.well.centre, np.median(known_dipoles(data)[1], 0)
    is_far = np.linalg.norm(centre) > 2 * _LARGEST
    return DipoleFrame(round(dipole @ centre / (centre @ centre)) if is_far else 0)


def dipole_model(data: IncompleteGridData, coordinates: Coordinates, frame: DipoleFrame) -> CutsGP:
    """About the centre of mass, and not fitted yet. The design has no dipoles at its images, so they are added here."""
    points, dipoles = known_dipoles(data)
    dipoles = dipoles - frame.charge * coordinates.well.centre
    images = np.concatenate([points[:, order] for order in coordinates.orders])
    images, firsts = np.unique(images, axis=0, return_index=True)
    dipoles = np.concatenate(dipoles @ coordinates.matrices)[firsts]
    return CutsGP(IncompleteGridData.from_points(images, dipoles, _NOISE**2, grid=data.grid))

"""Localised curvilinear coordinates, in which a molecule's energy has few strong couplings.

To first order they are a rotation of the well's scores. Beyond it they follow bonds and angles, so that bending a bond
does not stretch it. The rotation makes each internal coordinate depend on as few of them as it can.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.stats

from ._differences import with_jacobian
from ._internals import Internals
from ._symmetry import Operation, reordering
from ._well import Well

#: An internal coordinate weighs one over its deviation in the ground state, but no more than a stiff bond does.
_LEAST_DEVIATION = 0.05
#: The scores themselves are added with this weight. They take over any motion that no internal coordinate sees.
_SCORE_WEIGHT = 0.02
#: Bonds are the most anharmonic, so their rows count this many times in the rotation.
_BOND_EMPHASIS = 2.0
_STARTS, _ROTATION_STEPS = 8, 500
#: In radians. A freer torsion would wrap around within its harmonic ground state, so it is sampled only this widely.
_WIDEST = 0.5
#: Each coordinate's distribution is kept as its quantiles at these scores of a standard normal, from this many draws.
_LEVELS = np.linspace(-4.2, 4.2, 29)
_DRAWS = 100_000
_TYPICAL = 500
#: In the coordinates, how exact a symmetry must be for one calculation to stand for another.
_EXACT = 1e-7
#: Newton's iteration: its most steps, the longest of them in any score, and where it ends.
_NEWTON_STEPS, _LONGEST_STEP, _SOLVED = 60, 2.0, 1e-10


@dataclass(frozen=True)
class Coordinates:
    """They are in units of their deviations in the harmonic ground state, to first order, and 0 at the minimum.

    Attributes:
        projection: takes the internal coordinates' changes and the scores to D scores that follow curved paths.
        rotation: takes those to the coordinates.
        quantiles: D x levels, of the coordinates in the harmonic ground state.
        orders: count x D: the reorderings of the coordinates that leave the energy as it is. The first is the identity.
        matrices: count x 3 x 3: what each of those does to a dipole.
        typical_scores: a few draws from the ground state.
    """

    well: Well
    internals: Internals
    projection: np.ndarray
    rotation: np.ndarray
    quantiles: np.ndarray
    orders: np.ndarray
    matrices: np.ndarray
    typical_scores: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, well: Well, group: list[Operation]) -> "Coordinates":
        internals, count = Internals.of(numbers, well.positions), len(well.quanta)
        changes = partial(_changes, well, internals)
        slopes = with_jacobian(changes, np.zeros(count))[1]
        weights = 1 / np.linalg.norm(slopes, axis=1).clip(_LEAST_DEVIATION)
        weights[-count:] = _SCORE_WEIGHT
        weighted = weights[:, None] * slopes
        projection = (np.linalg.pinv(weighted) * weights).T
        weighted[: len(internals.bonds)] *= _BOND_EMPHASIS
        on_scores = [well.scores(well.positions + operation.of(well.modes)) for operation in group]
        rotation, candidates = reordering(_localising(weighted[:-count]), on_scores)

        def at(scores: np.ndarray) -> np.ndarray:
            return changes(scores) @ projection @ rotation

        widest = np.abs(slopes[len(internals.bonds) : -count]).max(0, initial=_WIDEST)
        scores = np.random.default_rng(0).normal(size=(_DRAWS, count)) * _WIDEST / widest
        draws = np.concatenate(list(map(at, np.array_split(scores, 100))))
        # The internal coordinates may lack a symmetry that the molecule has, as where one of two contacts was chosen.
        misses = [at(scores[:8] @ on_scores[number]) - draws[:8, order] for number, order in candidates]
        kept, orders = zip(*candidates[: None if np.abs(misses).max() < _EXACT else 1], strict=True)
        quantiles = np.quantile(draws, scipy.stats.norm.cdf(_LEVELS), 0).T[np.min(orders, 0)]
        matrices = np.array([group[number].matrix for number in kept])
        return cls(
            well, internals, projection, rotation, quantiles, np.array(orders), matrices, scores[:_TYPICAL].copy()
        )

    def measure(self) -> list[Any]:
        """For a design. Moving atoms along straight lines stretches bonds, so the tails are far from normal."""
        masses = np.diff(scipy.stats.norm.cdf(_LEVELS))
        return [scipy.stats.rv_histogram((masses, edges), density=False)() for edges in self.quantiles]

    def at(self, scores: np.ndarray) -> np.ndarray:
        return _changes(self.well, self.internals, scores) @ self.projection @ self.rotation

    def harmonic_energies(self, points: np.ndarray) -> np.ndarray:
        """Of the parabola in these coordinates that has the well's curvature."""
        return (points @ self.rotation.T) ** 2 @ self.well.quanta / 4

    def harmonic_slopes(self, points: np.ndarray) -> np.ndarray:
        return points @ self.rotation.T * self.well.quanta / 2 @ self.rotation

    def is_in_range(self, point: np.ndarray) -> bool:
        return bool(((self.quantiles[:, 0] <= point) & (point <= self.quantiles[:, -1])).all())

    def geometry_at(self, point: np.ndarray) -> np.ndarray:
        return self.well.geometries(self.solved(point)[0])

    def solved(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores of the geometry at each of ... x D points, and the coordinates' derivatives by them there."""
        scores = np.zeros_like(point)
        for _ in range(_NEWTON_STEPS):
            reached, slopes = with_jacobian(self.at, scores)
            if np.abs(point - reached).max() < _SOLVED:
                return scores, slopes
            step = np.linalg.solve(slopes, (point - reached)[..., None])[..., 0]
            scores += step / np.maximum(1.0, np.abs(step).max(-1, keepdims=True) / _LONGEST_STEP)
        raise ValueError("No geometry has these coordinates, as when a ring could not close")


def _changes(well: Well, internals: Internals, scores: np.ndarray) -> np.ndarray:
    return np.concatenate([*internals.changes(well.geometries(scores)), scores], -1)


def _localising(rows: np.ndarray) -> np.ndarray:
    """The rotation that maximises the sum of the fourth powers of the rows' entries, from a few seeded starts."""
    count = rows.shape[1]
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(_STARTS, count, count))).Q
    for _ in range(_ROTATION_STEPS):
        turned = rows @ rotations
        left, _, right = np.linalg.svd(rows.T @ (turned * turned * turned))
        rotations = left @ right
    return rotations[((rows @ rotations) ** 4).sum((1, 2)).argmax()]

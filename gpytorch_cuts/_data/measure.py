"""One mode's measure as a table of points and masses, whatever library described it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtr

from .coordinates import Coordinate, Coordinates, Shape

#: A continuous measure is held as its quantiles at these scores of a standard normal. That leaves out 3 in a million
#: at each end, so that heavy tails have moments and no node goes where the function is never needed.
SCORES = np.linspace(-4.5, 4.5, 2001)
#: The probability that each of those quantiles stands for.
MASSES = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()
#: A measure is symmetric if its quantiles mirror to this share of their range.
SYMMETRY = 1e-4
# An exponential tail ends 14 scales from the median. Under a longer one, polynomials would attend to nothing else.
_HEAVY_TAIL = 15.0


@dataclass(frozen=True, eq=False)
class Marginal:
    """The measure of one mode.

    Attributes:
        points: rising: the quantiles of a continuous measure, or the levels of a discrete one.
        masses: the probability of each point.
        coordinate: the map under which a function of this mode is modelled.
    """

    points: np.ndarray
    masses: np.ndarray
    is_discrete: bool
    coordinate: Coordinate = Coordinate()

    @classmethod
    def of_quantiles(cls, quantiles: np.ndarray) -> "Marginal":
        return cls(quantiles, MASSES, False)

    @classmethod
    def of_levels(cls, values: np.ndarray, weights: np.ndarray) -> "Marginal":
        """From values in any order, which may repeat. More than a table's length are thinned to their quantiles."""
        levels, places = np.unique(values[weights > 0], return_inverse=True)
        marginal = cls(levels, np.bincount(places, weights[weights > 0]) / weights.sum(), True)
        return cls.of_levels(marginal.at_scores(SCORES), MASSES) if len(levels) > len(SCORES) else marginal

    def mapped(self) -> "Marginal":
        """The measure of the images under `coordinate`."""
        return Marginal(self.coordinate.of_array(self.points), self.masses, self.is_discrete)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at these scores of a standard normal."""
        if not self.is_discrete:
            return np.interp(scores, SCORES, self.points)
        return self.points[np.searchsorted(self.masses.cumsum()[:-1], ndtr(scores))]

    @cached_property
    def scale(self) -> float:
        """The standard deviation of a normal measure with the same central 68%."""
        return _scale(self._landmarks)

    @cached_property
    def logarithm(self) -> Coordinate | None:
        """If the measure is skewed, the shifted logarithm that puts its median midway between its ends.

        For a log-normal or a log-uniform measure the shift is zero. The less the skew, the straighter the map.
        """
        low, _, median, _, high = self._landmarks.tolist()
        short, long = sorted([median - low, high - median])
        if not short or long - short <= SYMMETRY * (high - low):
            return None
        end, sign = (low, 1) if median - low == short else (high, -1)
        unit = sign * short**2 / (long - short)
        return Coordinate(Shape.LOGARITHM, end - unit, unit)

    @cached_property
    def light_tailed(self) -> Coordinate:
        """The plain coordinate, or an asinh about the median if a tail is heavy."""
        median = float(self._landmarks[2])
        is_heavy = np.abs(self.points - median).max() > _HEAVY_TAIL * self.scale
        return Coordinate(Shape.ASINH, median, self.scale) if is_heavy else Coordinate()

    @property
    def candidates(self) -> list[Coordinate]:
        """The coordinates in which a function of this mode may be simplest, from the one that suits the measure."""
        skewed = [] if self.logarithm is None else [self.logarithm, self.logarithm._replace(shape=Shape.ROOT)]
        return list(dict.fromkeys([*skewed, self.light_tailed, Coordinate()]))

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """`coordinate`, with its median at 0 and a scale of 1."""
        return (self.coordinate.of_array(x) - self._mapped_landmarks[2]) / _scale(self._mapped_landmarks)

    def slope_at(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `standardised`."""
        return Coordinates([self.coordinate]).slopes_at(torch.tensor(x)).numpy() / _scale(self._mapped_landmarks)

    def scale_near(self, x: np.ndarray) -> np.ndarray:
        """`scale`, or less where the measure is crowded or its levels are closer: the unit of tolerances."""
        if self.is_discrete:
            gaps = np.diff(self.points, prepend=-np.inf, append=np.inf)
            return np.interp(x, self.points, np.minimum(gaps[:-1], gaps[1:])).clip(max=self.scale)
        if self.logarithm is None:
            return np.full(len(x), self.scale)
        _, origin, unit = self.logarithm
        distances = abs(unit) * np.maximum((x - origin) / unit, 1.0)
        return (distances * _scale(self.logarithm.of_array(self._landmarks))).clip(max=self.scale)

    @cached_property
    def _landmarks(self) -> np.ndarray:
        """The lowest point, the quantiles at the scores -1, 0 and 1, and the highest point."""
        scores = np.array([-np.inf, -1.0, 0.0, 1.0, np.inf])
        if not self.is_discrete:
            return self.at_scores(scores)
        # Between the levels, so that evenly spaced ones are symmetric and none is the whole of the middle.
        return np.interp(ndtr(scores), self.masses.cumsum() - self.masses / 2, self.points)

    @cached_property
    def _mapped_landmarks(self) -> np.ndarray:
        return self.coordinate.of_array(self._landmarks)


def _scale(landmarks: np.ndarray) -> float:
    return float(landmarks[3] - landmarks[1]) / 2 or float(np.ptp(landmarks))

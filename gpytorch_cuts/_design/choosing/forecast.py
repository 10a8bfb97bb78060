"""Predicting the size of each unknown coefficient from the known ones.

The model is a ridge Gamma regression of the squared coefficients, with a log link. It sees the sizes one and two
steps below a point, and has an effect for each mode, node number, pair of modes and sign pattern.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ..recording.lattice import Lattice
from .parity import Parities

# More rows or effects than these would cost time and add no accuracy.
_MOST_ROWS = 30_000
_MOST_EFFECTS = 1_200
_CHUNK = 1 << 16
# Before any data, each step up from the predecessors lowers the log of the size by this.
_PRIOR_DECAY = 1.0
# A feature's weight is held towards zero as firmly as by one point, and an effect as by three.
_FEATURE_RIDGE = 1.0
_EFFECT_RIDGE = 3.0
# Fisher scoring: its steps, their damping, and the largest ratio of a square to its prediction that one step heeds.
_STEPS = 8
_DAMPING = 0.8
_LARGEST_RATIO = 8.0
# Node numbers past these share an effect: overall, and within one mode.
_SLOTS = 8
_SLOTS_OF_A_MODE = 4
# The leading features, which summarise the sizes below a point.
_SUMMARIES = 6


def forecast(lattice: Lattice, sizes: np.ndarray, parities: Parities) -> np.ndarray:
    """`sizes`, one per row and positive, with a root mean square in place of each NaN. `parities` learns as well."""
    known = 1 + np.flatnonzero(~np.isnan(sizes[1:]))
    unit = np.median(sizes[known]) if len(known) else 1.0
    logs = np.log(sizes / unit)
    # The reference's value says nothing, since a constant can be added to the function.
    logs[0] = logs[known].max(initial=0.0)
    ancestry = _Ancestry(lattice, logs)
    unknown = np.flatnonzero(np.isnan(logs))
    predicted = ancestry.fill_by_prior(unknown if not len(known) else lattice.closure(known))
    if len(known):
        rows = known[:: len(known) // _MOST_ROWS + 1]
        regression = _Regression(lattice, ancestry, rows, parities)
        for level in lattice.by_degree(unknown):
            for chunk in np.array_split(level, len(level) // _CHUNK + 1):
                # Rounding aside, nothing grows beyond the largest that is known.
                predicted[chunk] = regression.predict(chunk).clip(logs[known].min() - _PRIOR_DECAY, logs[0])
                logs[chunk] = predicted[chunk] + regression.typical_shortfall
    return unit * np.exp(predicted)


class _Ancestry:
    """Features from the log sizes below a point. Points must be visited after their predecessors."""

    def __init__(self, lattice: Lattice, logs: np.ndarray) -> None:
        self._lattice = lattice
        self.logs = logs
        #: The mean, largest and smallest log size of each visited point's predecessors.
        self._summaries = np.full((3, len(logs)), logs[0])

    def fill_by_prior(self, rows: np.ndarray) -> np.ndarray:
        """Visit `rows`, guessing the sizes that they lack, and return a copy of all the log sizes."""
        for level in self._lattice.by_degree(rows[rows > 0]):
            below = self._lattice.below[:, level]
            self._summaries[:, level] = _summary(self.logs[below], below >= 0)
            lacking = level[np.isnan(self.logs[level])]
            self.logs[lacking] = self._summaries[0, lacking] - _PRIOR_DECAY
        return self.logs.copy()

    def features(self, rows: np.ndarray) -> np.ndarray:
        """One row per point. The first column is the predecessors' mean log size, and other sizes are less that."""
        slots = self._lattice.slots[:, rows]
        places = np.count_nonzero(slots.any(1))
        slots, below = slots[:places], self._lattice.below[:places, rows]
        used, logs = slots > 0, self.logs[below]
        self._summaries[:, rows] = mean, largest, smallest = _summary(logs, used)
        means, largests, smallests = (_summary(summary[below], used) for summary in self._summaries)
        sizes = [largest, smallest, means[0], largests[1], smallests[2], largests[0], largests[2]]
        sizes.append(largest + np.log(np.exp(np.where(used, logs - largest, -np.inf)).sum(0)))
        # Two steps down one mode keep the parity; a step from node 1 leaves the cut; one from an even node undoes a
        # mirror image.
        is_high, is_even = slots > 1, used & (slots % 2 == 0)
        twice_below = self.logs[np.take_along_axis(self._lattice.below[:places], below, 1)]
        for values, mask in (twice_below, is_high), (logs, is_high), (logs, slots == 1), (logs, is_even):
            sizes += list(np.where(mask.any(0), _summary(values, mask)[:2], mean))
        order, degree = used.sum(0), slots.sum(0)
        shapes = [is_high.any(0), is_even.any(0), order, degree]
        shapes += [order == count for count in range(1, 5)] + [degree == count for count in range(1, 6)]
        return np.array([mean, *(size - mean for size in sizes), *shapes], float).T


class _Regression:
    """The fit to the points `rows`."""

    def __init__(self, lattice: Lattice, ancestry: _Ancestry, rows: np.ndarray, parities: Parities) -> None:
        self._lattice = lattice
        self._ancestry = ancestry
        self._parities = parities
        effects = _effects(lattice, rows)
        counts = effects.sum(0)
        columns = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_EFFECTS)]
        self._effect_weights = np.zeros(len(counts))
        effects = effects[:, columns]
        overlaps = (effects.T @ effects).toarray() + _EFFECT_RIDGE * np.eye(len(columns))
        features, logs = ancestry.features(rows), ancestry.logs[rows]
        *_, fitted = _fit(features, effects, overlaps, logs)
        parities.learn(lattice, rows, logs - fitted)
        features = self._with_parities(rows, features)
        self._weights, self._effect_weights[columns], fitted = _fit(features, effects, overlaps, logs)
        #: A typical log size less the log of the root mean square, so that a guess can stand in for an observation.
        self.typical_shortfall = float(np.mean(logs - fitted))

    def predict(self, rows: np.ndarray) -> np.ndarray:
        features = self._with_parities(rows, self._ancestry.features(rows))
        effects = _effects(self._lattice, rows) @ self._effect_weights
        return features[:, 0] - _PRIOR_DECAY + features @ self._weights + effects

    def _with_parities(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        is_odd = self._parities.are_odd(self._lattice, rows)
        # A coefficient that a symmetry forbids depends on those below it in a way of its own.
        is_forbidden = is_odd.any(1, keepdims=True)
        return np.hstack([features, is_odd, is_forbidden, is_forbidden * features[:, :_SUMMARIES]])


def _fit(
    features: np.ndarray, effects: sparse.csr_array, overlaps: np.ndarray, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights of the features and of the effects, and the fitted logs of the root mean squares."""
    count = features.shape[1]
    cross = effects.T @ features
    gram = np.block([[features.T @ features + _FEATURE_RIDGE * np.eye(count), cross.T], [cross, overlaps]])
    # With a log link all of the Gamma's working weights are 1, so one factorisation serves every step.
    factor = cho_factor(gram, check_finite=False)
    prior, working = features[:, 0] - _PRIOR_DECAY, logs
    for _ in range(_STEPS):
        target = working - prior
        weights = cho_solve(factor, np.append(target @ features, effects.T @ target), check_finite=False)
        fitted = prior + features @ weights[:count] + effects @ weights[count:]
        ratios = np.exp(np.minimum(2 * (logs - fitted), np.log(_LARGEST_RATIO)))
        working = fitted + _DAMPING * (ratios - 1) / 2
    return weights[:count], weights[count:], fitted


def _effects(lattice: Lattice, rows: np.ndarray) -> sparse.csr_array:
    """For each point, how often it has each node number, mode, mode's node number and pair of modes."""
    modes, slots = lattice.modes[:, rows].astype(np.int64), lattice.slots[:, rows].astype(np.int64)
    per_mode = 1 + _SLOTS_OF_A_MODE + lattice.num_modes
    points: list[np.ndarray] = []
    columns: list[np.ndarray] = []
    for place in range(len(modes)):
        has = np.flatnonzero(slots[place])
        first = _SLOTS + per_mode * modes[place, has]
        columns += [slots[place, has].clip(max=_SLOTS) - 1, first, first + slots[place, has].clip(max=_SLOTS_OF_A_MODE)]
        columns += list(first + 1 + _SLOTS_OF_A_MODE + modes[:place, has])
        points += [has] * (len(columns) - len(points))
    entries = np.concatenate(points), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(entries[0])), entries), (len(rows), _SLOTS + per_mode * lattice.num_modes))


def _summary(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mean, largest and smallest of each column's values under the mask."""
    mean = np.where(mask, values, 0.0).sum(0) / mask.sum(0).clip(1)
    return np.array([mean, np.where(mask, values, -np.inf).max(0), np.where(mask, values, np.inf).min(0)])

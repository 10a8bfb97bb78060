"""Finding the cut behind an error that nothing on the grid hints at, such as that of x0 x1 x2.

The search starts from a probe with a large error and returns modes to the reference, a group at a time, keeping those
without which the error goes. It holds no state: each call replays it from the recorded values as far as they reach.
"""

import math

import numpy as np

from ..estimating.interpolant import Interpolant
from ..recording.entries import FREE, TOLD
from ..recording.log import EvaluationLog

# The points of one round. Two rounds narrow a hundred modes down to a few.
_GROUPS = 24
# Shares of the error: a group does not matter if it changes less than the first, and the error persists without a
# group if more than the second is left.
_HARMLESS = 0.2
_PERSISTS = 0.35
# The nodes among which the grid point nearest to the error is sought, in turn.
_WIDTHS = (2, 3, 5, 9)
# A cut is sampled if that takes at most this many points, or as many as the design has.
_AFFORDABLE = 256


def search(
    log: EvaluationLog, interpolant: Interpolant, point: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that the search needs next, and the node numbers that it has found. Either may have no rows."""
    nothing = np.zeros((0, len(log.axes)))
    reference = log.nodes[:, 0]
    while (modes := np.flatnonzero(point != reference)).size > 1:
        groups = np.array_split(modes, min(len(modes), _GROUPS))
        trials = np.array([_without(point, group, reference) for group in groups])
        errors, lacking = _errors(log, interpolant, trials)
        if errors is None:
            return lacking, nothing.astype(int)
        harmless = [group for group, left in zip(groups, errors, strict=True) if abs(left / error - 1) < _HARMLESS]
        if 1 < len(harmless) < len(groups):
            trials = np.vstack([_without(point, np.concatenate(harmless), reference), trials])
            joint, lacking = _errors(log, interpolant, trials[:1])
            if joint is None:
                return lacking, nothing.astype(int)
            errors = np.append(joint, errors)
        left = np.nan_to_num(np.abs(errors / error))
        if left.max() <= _PERSISTS:
            break
        best = 0 if left[0] > _PERSISTS and len(trials) > len(groups) else left.argmax()
        point, error = trials[best], errors[best]
    return nothing, _nearest_unasked(log, point)


def _without(point: np.ndarray, modes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    trial = point.copy()
    trial[modes] = reference[modes]
    return trial


def _errors(log: EvaluationLog, interpolant: Interpolant, x: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The errors at `x`, or None unless all have been told; and the points that are still to be asked for."""
    status, results = log.look_up(x)
    values = log.lead_values(results)
    errors = np.where(np.isfinite(values), values, np.nan) - interpolant.at(x) if (status == TOLD).all() else None
    return errors, x[status == FREE]


def _nearest_unasked(log: EvaluationLog, point: np.ndarray) -> np.ndarray:
    """The lowest point of the grid that resembles `point` and has not been asked for, if it is affordable."""
    is_displaced = point != log.nodes[:, 0]
    for width in _WIDTHS:
        index = is_displaced * (1 + np.abs(log.nodes[:, 1:width] - point[:, None]).argmin(1))
        if math.prod((index + 1).tolist()) > max(_AFFORDABLE, log.count(TOLD)):
            break
        (row,) = log.lattice.find(index[None])
        if row < 0 or log.gridded.status[row] == FREE:
            return index[None]
    return np.zeros((0, len(point)), int)

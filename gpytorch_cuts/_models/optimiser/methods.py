"""L-BFGS and Adam over a `Search`.

SciPy's L-BFGS-B is not used. It calls a BLAS whose idle threads spin, and take the cores from torch's.
"""

import math
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch

from .result import FitOptions, Outcome
from .search import Point, Search, conclude

#: A matrix, dense or sparse, whose columns are L-BFGS's unit steps.
Basis = Any
#: L-BFGS has also converged once this many steps together gain less than a tenth of the tolerance.
_PATIENCE = 3
_MEMORY = 50
_MOST_TRIALS = 10
#: Raw parameters are about logarithms, and a longer step could leave one where its constraint is flat.
_LONGEST_STEP = 2.0


class _Pair(NamedTuple):
    """An earlier step and the slope's fall along it, as columns by group, and one over each column's product."""

    step: np.ndarray
    fall: np.ndarray
    inverse: np.ndarray


class _Converged(Exception):
    pass


def optimise(search: Search, options: FitOptions, basis: Basis = None, groups: int = 1) -> Outcome:
    """The parameters are left at the best values seen, also when interrupted.

    Args:
        groups: if each parameter has this many entries, and the objective is a sum over those, L-BFGS learns the
            curvature of each part separately. It then takes no more steps than for one.
    """
    began = time.perf_counter()
    try:
        if options.optimizer == "adam":
            converged, message = _adam(search, options)
        else:
            converged, message = _lbfgs(search, options, basis, groups)
    except _Converged as reason:
        converged, message = True, str(reason)
    finally:
        search.settle()
    return conclude(search, converged, message, began)


def _lbfgs(search: Search, options: FitOptions, basis: Basis, groups: int) -> tuple[bool, str]:
    point = search.best or search.evaluate(search.start)
    assert point is not None
    pairs: deque[_Pair] = deque(maxlen=_MEMORY)
    reached = deque([point.value], maxlen=_PATIENCE + 1)

    def slope_at(point: Point) -> np.ndarray:
        return (point.gradient if basis is None else basis.T @ point.gradient).reshape(-1, groups)

    while np.linalg.norm(point.gradient) > options.tolerance:
        if len(reached) > _PATIENCE and reached[-1] - reached[0] <= options.tolerance / 10:
            return True, "the objective has stopped improving"
        if search.steps >= options.max_steps:
            return False, f"it reached max_steps={options.max_steps}"
        direction = _quasi_newton_step(slope_at(point), pairs)
        found, length = _line_search(search, point, direction.ravel() if basis is None else basis @ direction.ravel())
        if found is point:
            if not pairs:
                return _judge_stall(search, options.tolerance)
            pairs.clear()
            continue
        step, fall = length * direction, slope_at(point) - slope_at(found)
        products = np.vecdot(step.T, fall.T)
        pairs.append(_Pair(step, fall, 1 / np.where(products > 0, products, np.inf)))
        point = found
        reached.append(point.value)
        search.steps += 1
    search.best = point
    return True, "the gradient is within the tolerance"


def _quasi_newton_step(slope: np.ndarray, pairs: deque[_Pair]) -> np.ndarray:
    """The two-loop recursion, for each column."""
    direction, shares = slope.copy(), []
    for step, fall, inverse in reversed(pairs):
        shares.append(np.vecdot(step.T, direction.T) * inverse)
        direction -= shares[-1] * fall
    scales = np.zeros(slope.shape[1])
    for _, fall, inverse in reversed(pairs):
        scales = np.where(scales > 0, scales, np.vecdot(fall.T, fall.T) * inverse)
        if scales.all():
            break
    direction /= np.where(scales > 0, scales, np.maximum(np.linalg.norm(slope, axis=0), 1 / len(scales)))
    for step, fall, inverse in pairs:
        direction += (shares.pop() - np.vecdot(fall.T, direction.T) * inverse) * step
    return direction / np.maximum(np.abs(direction).max(0) / _LONGEST_STEP, 1.0)


def _line_search(search: Search, start: Point, direction: np.ndarray) -> tuple[Point, float]:
    """A better point, if possible by Wolfe's conditions, and the multiple of `direction` that leads to it."""
    slope, length = start.gradient.dot(direction), 1.0
    found = start, 0.0
    for _ in range(_MOST_TRIALS):
        point, promised = search.evaluate(start.position + length * direction), length * slope
        gain = -math.inf if point is None else point.value - start.value
        if point is not None and gain > 1e-4 * promised and point.value > found[0].value:
            found = point, length
            if length < 1 or point.gradient.dot(direction) < 0.9 * slope:
                break
            length *= 4
        elif length > 1:
            break
        elif point is not None and max(-gain, promised) < point.error:
            # An estimated gradient is not exactly that of the estimated objective, so no search can resolve more.
            raise _Converged("the objective changes by less than its standard error")
        else:
            # To the top of the parabola through what is known.
            length *= min(max(promised / (2 * (promised - gain) or 1.0), 0.1), 0.5)
    return found


def _judge_stall(search: Search, tolerance: float) -> tuple[bool, str]:
    """Noise-free data makes the covariance so ill-conditioned that rounding can hide the last gains."""
    best = search.best
    assert best is not None
    nudges = 1e-10 * np.random.default_rng(0).normal(size=(4, len(best.position)))
    points = [best, *(search.evaluate(best.position + nudge) for nudge in nudges)]
    rounding = float(np.ptp([point.value for point in points if point is not None]))
    if rounding <= tolerance / 100 and best.info.name == "iterative":
        # An estimated gradient points uphill until the true one is as small as its error, however exact the value.
        return True, "no step along the estimated gradient improves the objective"
    if rounding <= tolerance / 100:
        return False, f"the line search made no progress at a gradient of {np.linalg.norm(best.gradient):.1e}"
    if rounding <= 10 * tolerance:
        return True, f"the objective has stopped improving, within its rounding error of {rounding:.0e}"
    return False, f"the objective's rounding error is {rounding:.0e}; raise the tolerance or the noise"


def _adam(search: Search, options: FitOptions) -> tuple[bool, str]:
    position = torch.from_numpy((search.best.position if search.best else search.start).copy())
    optimizer = torch.optim.Adam([position], lr=options.learning_rate, maximize=True)
    while (point := search.evaluate(position.numpy())) is not None:
        if np.linalg.norm(point.gradient) <= options.tolerance:
            search.best = point
            return True, "the gradient is within the tolerance"
        if search.steps >= options.max_steps:
            return False, f"it reached max_steps={options.max_steps}"
        position.grad = torch.from_numpy(point.gradient)
        optimizer.step()
        search.steps += 1
    return False, "Adam stepped to a numerically singular covariance"

"""Derivatives by central differences, with all the points in one batch."""

from collections.abc import Callable

import numpy as np

#: For maps that are exact to rounding and vary on a scale of 1, it leaves about ten digits.
_STEP = 1e-5

#: Takes ... x n points to one result each.
Map = Callable[[np.ndarray], np.ndarray]


def with_jacobian(function: Map, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ... x k values and ... x k x n derivatives at ... x n points."""
    steps = np.concatenate([np.zeros((1, x.shape[-1])), _both_ways(np.eye(x.shape[-1]))])
    values = function(x[..., None, :] + _STEP * steps)
    ahead, behind = np.split(values[..., 1:, :], 2, -2)
    return values[..., 0, :], (ahead - behind).swapaxes(-1, -2) / (2 * _STEP)


def slopes_at_origin(function: Map, count: int, step: float) -> np.ndarray:
    """One row for each of `count` coordinates, from twice as many points."""
    ahead, behind = np.split(function(step * _both_ways(np.eye(count))), 2)
    return (ahead - behind) / (2 * step)


def hessian_at_origin(function: Map, count: int, step: float) -> np.ndarray:
    """Of a function with one value a point, from count (count + 1) + 1 points."""
    first, second = np.triu_indices(count, 1)
    directions = np.concatenate([np.eye(count), np.eye(count)[first] + np.eye(count)[second]])
    values = function(step * np.concatenate([np.zeros((1, count)), _both_ways(directions)]))
    curvatures = (values[1:] - values[0]).reshape(2, -1).sum(0) / step**2
    hessian = np.diag(curvatures[:count])
    hessian[first, second] = hessian[second, first] = (curvatures[count:] - curvatures[first] - curvatures[second]) / 2
    return hessian


def _both_ways(directions: np.ndarray) -> np.ndarray:
    return np.concatenate([directions, -directions])

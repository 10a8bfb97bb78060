"""How predictions are judged, in every benchmark."""

import numpy as np
from numpy.typing import ArrayLike


def rmse(mean: ArrayLike, truth: ArrayLike) -> float:
    return float(np.sqrt(np.mean((np.asarray(mean) - np.asarray(truth)) ** 2)))


def relative_rmse(mean: ArrayLike, truth: ArrayLike) -> float:
    """Over the standard deviation of the true values."""
    return rmse(mean, truth) / float(np.asarray(truth).std(ddof=1))


def coverage(mean: ArrayLike, variance: ArrayLike, truth: ArrayLike) -> float:
    """The share of the true values that lie in their 95% intervals."""
    return float(np.mean(np.abs(np.asarray(mean) - np.asarray(truth)) <= 1.96 * np.sqrt(np.asarray(variance))))

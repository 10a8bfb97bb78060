"""Coefficients for a grid with missing values.

A wrong value shows in every coefficient above it. Most of those should be small, so the missing values that leave the
coefficients smallest are close to the true ones, and the points above a failure stay useful.
"""

from contextlib import suppress

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..._contractions.lines import point_slots
from ..._factors.gaps import Gaps, GapSystem
from ..._grid.sparse_layout import AnyLayout

# Reweighted least squares, on the way from the sum of the sizes to the sum of their logarithms. Starting with the
# latter would settle on the first coefficients that happen to be small.
_POWERS = (0, 1, 1, 1, 2, 2, 2)
# Each degree raises a coefficient's weight by this much, so that a low one explains what a high one also could.
_STEEPNESS = 2.0
_STEEP_DEGREES = 24
# Relative to the diagonal, where the weights span more than float64 can resolve.
_RIDGE = 1e-12


def least_coefficients(
    layout: AnyLayout, is_gap: np.ndarray, matrices: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """N x k `coefficients`, which `matrices` made from the grid's values, after changing those at the gaps."""
    coefficients = coefficients.copy()
    prior = _STEEPNESS ** layout.plan(point_slots).sum(1).clip(max=_STEEP_DEGREES)
    # Gaps too many to fill leave a poorer guide to the next points, which is no reason to stop.
    with suppress(NotPSDError):
        gaps = Gaps(layout, np.flatnonzero(is_gap))
        columns = gaps.columns(matrices)
        coefficients[gaps.dropped] = 0.0
        for power in _POWERS if len(gaps.positions) else ():
            sizes = np.linalg.norm(coefficients, axis=1)
            least = max(np.median(sizes[~is_gap]), np.finfo(float).eps * sizes.max()) or 1.0
            variances = ((sizes + least) / least) ** power / prior
            system = GapSystem(columns.copy(), variances[gaps.affected], _RIDGE)
            coefficients[gaps.affected] = system.fill(coefficients[gaps.affected])[0]
    return coefficients

"""Coefficients for a grid with missing values.

A wrong value shows in every coefficient above it. Most of those should be small, so the missing values that leave the
coefficients smallest are close to the true ones, and the points above a failure stay useful.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .lattice import Lattice

# Reweighted least squares, on the way from the sum of the sizes to the sum of their logarithms. Starting with the
# latter would settle on the first coefficients that happen to be small.
_POWERS = (0, 1, 1, 1, 2, 2, 2)
# Each degree raises a coefficient's weight by this much, so that a low one explains what a high one also could.
_STEEPNESS = 2.0
_STEEP_DEGREES = 24
# Relative to the diagonal, where the weights span more than float64 can resolve.
_RIDGE = 1e-13


def least_coefficients(
    lattice: Lattice, rows: np.ndarray, is_gap: np.ndarray, matrices: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """`coefficients`, which `matrices` made from the values at `rows`, after changing the values at the gaps."""
    effects = _effects(lattice, rows, np.flatnonzero(is_gap), matrices)
    prior = _STEEPNESS ** lattice.slots[:, rows].sum(0).clip(max=_STEEP_DEGREES)
    for power in _POWERS:
        sizes = np.abs(coefficients)
        least = max(np.median(sizes[~is_gap]), np.finfo(float).eps * sizes.max()) or 1.0
        weighted = effects.T @ sparse.diags_array(prior * (least / (sizes + least)) ** power)
        normal = weighted @ effects
        normal = (normal + sparse.diags_array(_RIDGE * normal.diagonal())).tocsc()
        factor = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        coefficients = coefficients - effects @ factor.solve(weighted @ coefficients)
    return coefficients


def _effects(lattice: Lattice, rows: np.ndarray, gaps: np.ndarray, matrices: np.ndarray) -> sparse.csr_array:
    """What a unit value at each gap adds to each coefficient."""
    positions = np.zeros(len(lattice), int)
    positions[rows] = np.arange(len(rows))
    places, points = np.nonzero(lattice.slots[:, rows])
    steps = points, positions[lattice.below[places, rows[points]]]
    step_up = sparse.csr_array((np.ones(len(points), bool), steps), (len(rows), len(rows)))
    layers = [sparse.coo_array((np.ones(len(gaps), bool), (gaps, np.arange(len(gaps)))), (len(rows), len(gaps)))]
    while layers[-1].nnz:
        layers.append((step_up @ layers[-1]).tocoo())
    above, columns = np.concatenate([layer.coords for layer in layers], axis=1)
    gap_slots = lattice.indices(rows[gaps])
    entries = np.ones(len(above))
    for modes, slots in zip(lattice.modes[:, rows], lattice.slots[:, rows], strict=True):
        has = np.flatnonzero(slots[above])
        mode = modes[above[has]]
        entries[has] *= matrices[mode, slots[above[has]], gap_slots[columns[has], mode]]
    return sparse.csr_array((entries, (above, columns)), (len(rows), len(gaps)))

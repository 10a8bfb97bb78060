"""Telling noise in the values from small coefficients."""

import numpy as np
from scipy.special import ndtri

from ..recording.lattice import Lattice
from .interpolant import Interpolant

#: A line is judged by its last few coefficients, once it has enough nodes for a smooth function to have converged.
_TAIL = 4
QUIET_LINE = 10
# The points with the smallest predecessors: their share, and their least number.
_QUIET_SHARE = 0.1
_LEAST_QUIET = 12
# Chance seldom makes a line's tail this much smaller than the noise.
_CHANCE = 8.0


def estimate_noise(lattice: Lattice, interpolant: Interpolant) -> float:
    """The standard deviation of the noise: 0 if a line has shown that there is none to speak of, or none is long.

    Noise is a floor under all coefficients. The quietest points bound it from above, but a design avoids quiet
    points, so the bound counts only if a line, which converges fast, meets the same floor.
    """
    levels = np.full(len(lattice), np.nan)
    observed = interpolant.is_observed & (interpolant.rows > 0)
    rows = interpolant.rows[observed]
    levels[rows] = np.abs(interpolant.coefficients / interpolant.amplification)[observed]
    lengths, tails = line_tails(lattice, interpolant)
    if not (lengths >= QUIET_LINE).any():
        return 0.0
    below = lattice.below[:, rows]
    loudest = np.where(below >= 0, levels[below], 0.0).max(0)
    quiet = rows[np.argsort(loudest)[: max(int(_QUIET_SHARE * len(rows)), _LEAST_QUIET)]]
    floor = float(np.median(levels[quiet]) / ndtri(0.75))
    return floor if _CHANCE * tails[lengths >= QUIET_LINE].min() > floor else 0.0


def line_tails(lattice: Lattice, interpolant: Interpolant) -> tuple[np.ndarray, np.ndarray]:
    """For each mode, the observed points on its line, and the noise that would explain the last of them."""
    on_line = interpolant.is_observed & (np.count_nonzero(lattice.slots[:, interpolant.rows], axis=0) == 1)
    # The grid lists its lines in order, each by rising node number.
    modes = lattice.modes[0, interpolant.rows[on_line]]
    levels = (interpolant.coefficients / interpolant.amplification)[on_line]
    lengths = np.bincount(modes, minlength=lattice.num_modes)
    in_tail = np.cumsum(lengths)[modes] - np.arange(len(modes)) <= _TAIL
    squares = np.bincount(modes[in_tail], levels[in_tail] ** 2, lattice.num_modes)
    return lengths, np.sqrt(squares / lengths.clip(1, _TAIL))

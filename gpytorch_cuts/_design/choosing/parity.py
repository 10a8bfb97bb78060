"""Finding sets of modes whose signs can be flipped together with little change to the function.

Under such a symmetry, terms of odd total degree in those modes vanish. That decides the size of a coefficient by the
parity of a sum, which no sum of effects can express. Nothing is assumed from it: it is one more thing to regress on.
"""

import numpy as np
from scipy import sparse

from ..recording.lattice import Lattice

_MOST_PATTERNS = 3
_STARTS = 48
_MOST_FLIPS = 32
_MOST_ROWS = 8_000
# In standard deviations of a pattern that means nothing.
_SIGNIFICANCE = 4.5
# Residuals are logs with a long tail of near zeros, which would otherwise decide alone.
_LARGEST_RESIDUAL = 2.0


class Parities:
    """The patterns that best explain what a regression leaves over, as columns of 0 and 1 with a row per mode."""

    def __init__(self, num_modes: int) -> None:
        self.patterns = np.zeros((num_modes, 0), np.int8)

    def are_odd(self, lattice: Lattice, rows: np.ndarray) -> np.ndarray:
        """For each point and pattern, whether the point's total degree in the pattern's modes is odd."""
        return (_odd_modes(lattice, rows) @ self.patterns) & 1

    def learn(self, lattice: Lattice, rows: np.ndarray, residuals: np.ndarray) -> None:
        """Climb from the last patterns and from random ones, by flipping one mode at a time."""
        stride = len(rows) // _MOST_ROWS + 1
        odd = _odd_modes(lattice, rows[::stride])
        residuals = residuals[::stride].clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL).astype(np.float32)
        residuals -= residuals.mean()
        # The product of two symmetries is a symmetry.
        products = self.patterns ^ np.roll(self.patterns, 1, axis=1)
        random = np.random.default_rng(len(rows)).random((lattice.num_modes, _STARTS)) < 0.4
        patterns = np.hstack([self.patterns, products, random])

        def agreement(columns: np.ndarray) -> np.ndarray:
            return (1 - 2 * ((odd @ columns) & 1)) * residuals[:, None]

        climbing = np.arange(patterns.shape[1])
        for _ in range(_MOST_FLIPS):
            gains = -(odd.T @ agreement(patterns[:, climbing]))
            improves = gains.max(0) > 0
            climbing = climbing[improves]
            if not len(climbing):
                break
            patterns[gains.argmax(0)[improves], climbing] ^= 1
        scores, first = np.unique(agreement(patterns).sum(0), return_index=True)
        best = first[scores > _SIGNIFICANCE * np.linalg.norm(residuals)][::-1]
        self.patterns = patterns[:, best[:_MOST_PATTERNS]]


def _odd_modes(lattice: Lattice, rows: np.ndarray) -> sparse.csr_array:
    places, points = np.nonzero(lattice.slots[:, rows] & 1)
    entries = points, lattice.modes[places, rows[points]]
    return sparse.csr_array((np.ones(len(points), np.int8), entries), (len(rows), lattice.num_modes))

"""Space-filling points, for a function on which the grid does not pay.

Where the grid's polynomial predicts the probes no better than a constant, the function has strong interactions of many
modes, and a model learns more from scattered points.
"""

import numpy as np
from torch.quasirandom import SobolEngine

from .entries import FREE
from .ledger import POOL, Ledger

# Scattered points per point of the grid: the polynomial's relative error to this power, and at most this many.
_POWER = 4
_MOST_RATIO = 3.0
# The model treats them by dense algebra, with their gradients.
_MOST_POINTS = 1500
_MOST_NUMBERS = 3000


def filling_points(ledger: Ledger, planned: int, relative_error: float) -> np.ndarray:
    """The next points of a Sobol sequence, to go with `planned` points of the grid."""
    known = len(ledger.loose_x) - POOL
    count = min(
        int(planned * min(relative_error**_POWER, _MOST_RATIO)),
        min(_MOST_POINTS, _MOST_NUMBERS // ledger.numbers_per_point) - known,
    )
    if count <= 0:
        return ledger.loose_x[:0]
    shares = SobolEngine(len(ledger.axes), scramble=True, seed=ledger.seed).draw(known + count).double().numpy()
    points = ledger.at_shares(shares.T)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return points[ledger.look_up(points)[0] == FREE][:count]

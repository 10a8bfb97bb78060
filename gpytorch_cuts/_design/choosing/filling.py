"""Space-filling points, for a function on which the grid does not pay.

Where the grid's polynomial predicts the probes no better than a constant, the function has strong interactions of many
modes, and a model learns more from scattered points.
"""

import numpy as np
from torch.quasirandom import SobolEngine

from ..recording.entries import FREE
from ..recording.log import PROBE_CANDIDATES, EvaluationLog

# Scattered points per point of the grid: the polynomial's relative error to this power, and at most this many.
_POWER = 4
_MOST_RATIO = 3.0
# The model treats them by dense algebra, with their gradients.
_MOST_POINTS = 1500
_MOST_NUMBERS = 3000


def filling_points(log: EvaluationLog, planned: int, relative_error: float) -> np.ndarray:
    """The next points of a Sobol sequence, to go with `planned` points of the grid."""
    known = len(log.loose_x) - PROBE_CANDIDATES
    count = min(
        int(planned * min(relative_error**_POWER, _MOST_RATIO)),
        min(_MOST_POINTS, _MOST_NUMBERS // log.outputs.numbers_per_point) - known,
    )
    if count <= 0:
        return log.loose_x[:0]
    shares = SobolEngine(len(log.axes), scramble=True, seed=log.seed).draw(known + count).double().numpy()
    points = log.at_shares(shares.T)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return points[log.look_up(points)[0] == FREE][:count]

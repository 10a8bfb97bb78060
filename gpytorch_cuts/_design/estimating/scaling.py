"""Letting the values decide on what scale a skewed mode is treated.

The measure cannot say: under one log-normal input, log(x) needs the logarithm, and sin(x) is ruined by it.
"""

import numpy as np

from ..recording.log import EvaluationLog
from .interpolant import Interpolant


def choose_coordinates(log: EvaluationLog) -> None:
    """Give each mode the coordinate in which the last two coefficients of its lines are smallest."""
    modes = [mode for mode, marginal in enumerate(log.measure) if len(marginal.candidates) > 1]
    if not modes:
        return
    # From the coordinates that suit the nodes, so that the choice does not depend on earlier ones.
    for mode in modes:
        log.axes[mode] = log.axes[mode].under(log.open_routes(mode)[0].coordinate)
    interpolant = Interpolant(log)
    for mode in modes:
        ends, axis = _line_ends(log, interpolant, mode), log.axes[mode]
        if len(ends):
            axes = [axis.under(coordinate) for coordinate in axis.marginal.candidates]
            sizes = [np.linalg.norm(interpolant.coefficients_on(mode, one)[ends]) for one in axes]
            log.axes[mode] = axes[np.argmin(np.nan_to_num(sizes, nan=np.inf))]


def choose_routes(log: EvaluationLog) -> None:
    """Let the nodes that have not been asked for yet suit their mode's coordinate."""
    for mode, axis in enumerate(log.axes):
        if len(axis.routes) > 1:
            suited = [route for route in log.open_routes(mode) if route.coordinate == axis.marginal.coordinate]
            if suited:
                log.take_route(mode, suited[0])


def _line_ends(log: EvaluationLog, interpolant: Interpolant, mode: int) -> np.ndarray:
    """The interpolant's points that are last or next to last along the mode, and tell of its curvature."""
    lattice, rows = log.lattice, interpolant.rows
    places, points = np.nonzero((lattice.modes[:, rows] == mode) & (lattice.slots[:, rows] > 1))
    two_below = lattice.below[places, lattice.below[places, rows[points]]]
    return points[~np.isin(rows[points], two_below) & interpolant.is_observed[points]]

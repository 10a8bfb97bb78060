"""What a design's values say about the function: the noise, the error, and the size of each candidate's term."""

from dataclasses import dataclass

import numpy as np

from ..estimating.interpolant import Interpolant
from ..estimating.noise import estimate_noise
from ..estimating.probes import Probes
from ..estimating.slopes import SlopeInterpolant
from ..recording.entries import FREE
from ..recording.lattice import Lattice
from ..recording.log import EvaluationLog
from .forecast import forecast
from .parity import Parities

# The share of the points, by size, whose children are considered even where other predecessors are unknown.
_LARGE = 0.15
# A predecessor vanishes if it is this much smaller. Then the next two nodes are expected to have these shares.
_VANISHING = 1e-3
_INHERITED = (0.1, 0.03)
# A coefficient below this part of an even share of the error is as good as zero, and each degree lowers that floor.
_NEGLIGIBLE = 1e-3
_FLOOR_DECAY = 0.8
# A coefficient counts from this many standard deviations of its noise.
_SIGNIFICANT = 3.0


@dataclass
class Assessment:
    """One taking of stock.

    Attributes:
        guide: the interpolant whose coefficients rank the points: that of the gradients, if most points have them.
        noise: the standard deviation of the guide's noise, or of its rounding.
        sizes: for each row of the lattice, what it tells net of noise, or the forecast of that.
        frontier_error: the RMSE that the forecast accounts for.
        probe_error: the polynomial's RMSE, as the probes measure it.
        relative_error: the guide's, over the size of what it stands for; 0 while that is unknown.
    """

    interpolant: Interpolant
    guide: Interpolant
    noise: float
    sizes: np.ndarray
    frontier_error: float
    probe_error: float
    relative_error: float


class Assessor:
    """Keeps one lattice supplied with candidates, and forecasts them."""

    def __init__(self, log: EvaluationLog, probes: Probes) -> None:
        self._log = log
        self._probes = probes
        self._parities = Parities(len(log.axes))
        #: The rows whose children have been added.
        self._expanded = np.zeros(0, int)

    def assess(self) -> Assessment:
        log, lattice = self._log, self._log.lattice
        interpolant = Interpolant(log)
        probe_error = self._probes.error(interpolant, self._probes.residuals(interpolant))
        guide = _guide(log, interpolant)
        noise = max(estimate_noise(lattice, guide), guide.rounding)
        rows = guide.rows[guide.is_observed]
        net = own_net = _net_sizes(guide, noise)
        if isinstance(guide, SlopeInterpolant):
            net = guide.sizes_above(own_net)
        error = probe_error if np.isfinite(probe_error) else net.max(initial=0.0)
        floor = max(_NEGLIGIBLE * error / np.sqrt(len(interpolant.rows)), noise) or 1.0
        known = np.full(len(lattice), np.nan)
        known[rows] = net + floor * _FLOOR_DECAY ** lattice.slots[:, rows].sum(0)

        significant = rows[np.argsort(-net)[: np.count_nonzero(net > floor)]]
        self._add_candidates(significant[: int(_LARGE * len(rows))])
        heirs, hopes = _heirs_of_isolated(lattice, known, significant)
        log.settle()
        sizes = forecast(lattice, np.append(known, np.full(len(lattice) - len(known), np.nan)), self._parities)
        np.maximum.at(sizes, heirs, hopes * ~log.gridded.observed[heirs])

        is_ahead = ~log.gridded.failed
        is_ahead[interpolant.rows] = False
        relative_error = self._probes.relative(probe_error)
        if isinstance(guide, SlopeInterpolant):
            sizes[is_ahead] = _with_glimpses(sizes[is_ahead], guide.glimpses(own_net)[is_ahead], floor)
            relative_error = relative_error and guide.relative_error(log, self._probes.observed)
        frontier_error = float(np.linalg.norm(sizes[is_ahead]))
        return Assessment(interpolant, guide, noise, sizes, frontier_error, probe_error, relative_error)

    def _add_candidates(self, large: np.ndarray) -> None:
        lattice = self._log.lattice
        # Pending and failed points count, so that neither holds up the points above it.
        is_asked = self._log.gridded.status != FREE
        asked = np.flatnonzero(is_asked)
        lattice.add_children(np.setdiff1d(asked, self._expanded, assume_unique=True), is_asked)
        self._expanded = asked
        # Symmetry can make a point vanish while the one above it is large.
        lattice.add_children(large, np.ones(len(lattice), bool))
        lattice.add_refinements(large)


def _guide(log: EvaluationLog, interpolant: Interpolant) -> Interpolant:
    has_gradient = np.isfinite(log.lead_gradients(log.gridded.results[interpolant.rows])).any(1)
    return SlopeInterpolant(log) if 2 * has_gradient.sum() > interpolant.is_observed.sum() else interpolant


def _with_glimpses(forecasts: np.ndarray, glimpses: np.ndarray, floor: float) -> np.ndarray:
    """Large coefficients have large neighbours, but symmetry can make one vanish. So either source has half the say."""
    is_seen = np.isfinite(glimpses)
    if not is_seen.any():
        return forecasts
    forecasts = forecasts * max(np.linalg.norm(glimpses[is_seen]), floor) / np.linalg.norm(forecasts[is_seen])
    return np.where(is_seen, np.hypot(forecasts, glimpses) / 2**0.5, forecasts)


def _net_sizes(interpolant: Interpolant, noise: float) -> np.ndarray:
    """The observed points' coefficients, in size, less what noise explains."""
    squares = interpolant.coefficients**2 - (_SIGNIFICANT * noise * interpolant.amplification) ** 2
    return np.sqrt(squares[interpolant.is_observed].clip(0))


def _heirs_of_isolated(lattice: Lattice, sizes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points one and two nodes above those of `rows` that are isolated, and the least size to expect of each.

    A point is isolated if it is on a line, or if a face of its cut vanishes under it. The forecast has too few
    such points to learn from, and would believe the faces; and an odd function makes every other node vanish.
    """
    slots, below = lattice.slots[:, rows], lattice.below[:, rows]
    is_on_line = np.count_nonzero(slots, axis=0) == 1
    rows = rows[is_on_line | ((slots > 0) & (sizes[below] < _VANISHING * sizes[rows])).any(0)]
    places, columns = np.nonzero(lattice.slots[:, rows])
    modes, hopes = lattice.modes[places, rows[columns]], sizes[rows[columns]]
    heirs = [lattice.add_raised(rows[columns], modes)]
    heirs.append(lattice.add_raised(heirs[0], modes))
    return np.concatenate(heirs), np.concatenate([share * hopes for share in _INHERITED])

"""Naming the rows that seem wrong: spikes, numbers that stand far out of the noise, and gradients' mismatches."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import torch

from ..._contractions.autograd import plain_tensors
from ..._data.data import IncompleteGridData
from ..._factors.system import System
from ..fitting.default_fit import DefaultFit
from ..fitting.summary import is_quick_to_summarise
from ..gradient_regression import GradientRegression
from ..regression import Regression
from ..roughness.spikes import find_spikes
from .check import Finding
from .mismatches import find_mismatches

#: The chance that Gaussian noise gets any row named, however many rows there are.
_FALSE_ALARMS = 1e-5
#: The median and the mean of the size of a standard normal number.
_NORMAL_MEDIAN = 0.6745
_NORMAL_MEAN = 0.7979
#: A smaller cut's scale is diluted to this many rows, as an outlier's neighbours would make up most of it.
_LEAST_CUT = 30
#: Only noise can be taken for Gaussian, so it must make up this share of the variance of a row's residual.
_LEAST_NOISE_SHARE = 0.25
#: The rest, which the kernel answers for, has its deviation widened by this factor.
_DISTRUST = 2.0
#: Each row that is left out costs a solve, and keeps a column of N numbers.
_MOST_SOLVES = 50
_MOST_LISTED = 20


@plain_tensors()
def wrong_values(model: DefaultFit) -> list[Finding]:
    regression = model.regression
    is_quick = not regression.kernel.matern.is_in_use or is_quick_to_summarise(regression.data)
    errors = _spiky_rows(regression) if is_quick and not regression.data.labels.categories else {}
    # A model that lacks the highest terms takes them for noise, which is then far from Gaussian.
    is_noisy = regression.kernel.has_all_terms and not regression.is_noise_free
    if is_noisy and len(errors) < _MOST_SOLVES and not model.solved[0].is_estimated:
        system = regression.covariance().system()
        # An iterative solver only estimates the residuals' variances, and an exact one could cost more than the fit.
        if system.info().name == "direct":
            errors = _beyond_the_noise(regression, system, list(errors)) | errors
    return _findings(regression.data, errors, set())


@plain_tensors()
def wrong_values_or_gradients(model: DefaultFit) -> list[Finding]:
    regression = model.regression
    assert isinstance(regression, GradientRegression)
    posterior = model.solved[0] if regression.is_noise_free else regression.posterior(is_rough=True)
    mismatches = find_mismatches(regression, posterior)
    return _findings(regression.data, _spiky_rows(regression) | mismatches.values, mismatches.gradients)


def _findings(data: IncompleteGridData, errors: dict[int, float], gradients: set[int]) -> list[Finding]:
    """From the training rows whose values seem too high by these errors, and those whose gradients seem wrong."""
    given_rows = data.given_rows
    rows = tuple(sorted(given_rows[list({*errors, *gradients})].tolist()))
    if not rows:
        return []
    worst_first = sorted(errors.items(), key=lambda item: -abs(item[1]))
    listed = [
        f"{_named(data, row)} is {abs(error):.3g} too {'high' if error > 0 else 'low'}" for row, error in worst_first
    ]
    listed += [f"row {row} has a wrong gradient" for row in sorted(given_rows[list(gradients)])]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and {len(listed) - _MOST_LISTED:,} more"]
    subject = "1 row seems" if len(rows) == 1 else f"{len(rows):,} rows seem"
    wrong = " or ".join(name for name, own in (("y", errors), ("the gradient", gradients)) if own)
    message = (
        f"{subject} wrong: judged by the others, {', '.join(listed)}. A wrong value spoils the model around it. Unless "
        f"the function has so narrow a feature, set {wrong} to NaN there and fit again. The rows are counted from 0 as "
        "they were passed in, and are in the fit's result as `outliers`. For a design's data, call "
        "design.forget(model.data.train_x[list(result.outliers)]) and make a new model."
    )
    return [Finding(message, rows)]


def _named(data: IncompleteGridData, row: int) -> str:
    where = f" ({data.labels.of_point(data.train_x[row].tolist())})" if data.names else ""
    return f"row {data.given_rows[row]}{where}"


def _spiky_rows(regression: Regression) -> dict[int, float]:
    """By their places in the training rows. Of repeats at one point, the one farthest off is blamed."""
    data, errors = regression.data, {}
    positions, expected = find_spikes(data.grid, data.y)
    if not len(positions):
        return {}
    on_grid = data.positions[: len(data) - data.num_extra]
    for first, stop, value in zip(*np.searchsorted(on_grid, [positions, positions + 1]), expected, strict=True):
        own = data.train_y.numpy()[first:stop] - value
        worst = np.abs(own).argmax()
        errors[int(first + worst)] = float(own[worst])
    return errors


def _beyond_the_noise(regression: Regression, system: System, known: list[int]) -> dict[int, float]:
    """Leave out the known rows, then the farthest off, one at a time so that its neighbours are not blamed with it."""
    residuals = _Residuals(system, regression.residuals())
    layout, positions, noise = regression.data.grid.layout, regression.data.positions, system.noise.numpy()
    # The extra rows count as one more cut.
    cuts = np.where(positions < 0, len(layout.family), layout.cut_of(positions.clip(0)))
    counts = np.bincount(cuts).clip(_LEAST_CUT)
    # Student's quantile, since the scale is estimated too. A median is worth a third of its sample.
    limit = -scipy.special.stdtrit(len(cuts) / 3, _FALSE_ALARMS / (2 * len(cuts)))

    def in_their_cuts(scores: np.ndarray) -> np.ndarray:
        """Where the model fits a whole cut poorly, no row of it stands out."""
        scales = np.bincount(cuts, np.minimum(scores, limit)) / counts / _NORMAL_MEAN
        return scores / np.maximum(scales, max(np.median(scores) / _NORMAL_MEDIAN, 1.0))[cuts]

    if not known and not _could_stand_out(system, in_their_cuts(np.abs(residuals.weights) * np.sqrt(noise)) / limit):
        return {}
    for row in known:
        residuals.leave_out(row)
    while len(residuals.left_out) < _MOST_SOLVES:
        shares = (residuals.precisions * noise).clip(0, 1)
        scores = in_their_cuts(residuals.scores()) * (shares > _LEAST_NOISE_SHARE) / np.sqrt(_widening(shares))
        if scores.max() < limit:
            break
        residuals.leave_out(int(scores.argmax()))
    return residuals.errors()


def _could_stand_out(system: System, sizes: np.ndarray) -> bool:
    """From scores over their limit that take the residuals for pure noise, which errs on the side of yes.

    The noise's true shares in all the residuals cost more than the whole fit, so they are found only where they decide.
    """
    worst = min(share * _widening(share) for share in (_LEAST_NOISE_SHARE, 1.0))
    rows = np.flatnonzero(sizes**2 >= worst)
    if len(rows) > _MOST_SOLVES:
        return True
    shares = (float(_column(system, row)[row] * system.noise[row]) for row in rows.tolist())
    return any(size**2 >= share * _widening(share) for size, share in zip(sizes[rows], shares, strict=True))


def _column(system: System, row: int) -> np.ndarray:
    """Of the inverse covariance."""
    unit = torch.zeros(len(system.noise), 1, dtype=torch.float64).index_fill_(0, torch.tensor(row), 1.0)
    return system.solve(unit).values[:, 0].numpy()


def _widening(shares: Any) -> Any:
    """The factor on the variance of a residual, of which noise makes up this share."""
    return shares + _DISTRUST**2 * (1 - shares)


class _Residuals:
    """The left-out residuals as rows are dropped. With P the inverse covariance, they are P y over P's diagonal."""

    def __init__(self, system: System, values: torch.Tensor) -> None:
        self._system = system
        self.weights = system.solve(values[:, None]).values[:, 0].numpy()
        self.left_out: list[int] = []
        #: The columns of P's Cholesky factor for those rows, and the weights that each took away.
        self._columns: list[np.ndarray] = []
        self._steps: list[float] = []

    @cached_property
    def precisions(self) -> np.ndarray:
        return self._system.inverse_diagonal().numpy()

    def scores(self) -> np.ndarray:
        """The residuals' sizes in standard deviations; 0 for the dropped rows."""
        return np.abs(self.weights) / np.sqrt(np.where(self.precisions > 0, self.precisions, np.inf))

    def leave_out(self, row: int) -> None:
        column = _column(self._system, row) - sum(other * other[row] for other in self._columns)
        if not column[row] > 0:
            self.precisions[row] = 0.0
            return
        pivot = math.sqrt(column[row])
        self._columns.append(column / pivot)
        self._steps.append(self.weights[row] / pivot)
        self.weights = self.weights - self._steps[-1] * self._columns[-1]
        self.precisions -= np.square(self._columns[-1])
        self.precisions[row] = 0.0
        self.left_out.append(row)

    def errors(self) -> dict[int, float]:
        """Each dropped row's residual from all that are kept."""
        if not self.left_out:
            return {}
        factor = np.array([column[self.left_out] for column in self._columns])
        return dict(zip(self.left_out, np.linalg.solve(factor, self._steps).tolist(), strict=True))

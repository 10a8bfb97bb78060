"""The adaptive design: ask for points, tell their values, and read off the data and its error."""

import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_points, describe_rows
from .._data.data import IncompleteGridData
from .._data.distributions import entries_of
from .._errors import ConvergenceWarning
from .._progress import progress_bar
from .._sampling.checkpoint import Checkpoint
from .._sampling.engine import Evaluation
from .estimating.error_estimator import ErrorEstimator
from .estimating.scaling import choose_coordinates
from .recording.adoption import axes_of_data
from .recording.axis import Axis, axes_of_measure
from .recording.entries import PENDING, TOLD, WITHDRAWN
from .recording.log import EvaluationLog
from .recording.outputs import Outputs
from .recording.symmetries import checked_group
from .running.journal import Journal
from .running.run import Run
from .running.schedule import Schedule


class AdaptiveDesign:
    """Chooses where to evaluate a function, so that `CutsGP(design.data)` is accurate under a measure.

    The points form a downward-closed grid that grows where the function's terms are predicted to be largest. A few
    in a hundred are random points of the measure instead, which measure the error. Use `run`, or `ask` and `tell`.
    A design can be pickled, or rebuilt by telling a new one its points.

    Args:
        measure: where the function is needed: one entry per mode. An entry is a scalar torch distribution, a frozen
            scipy.stats one, or a sequence of equally likely values, such as `range(5)`.
        reference: the point that the grid's cuts pass through, for all modes or one per mode. By default the means,
            or the levels nearest to them.
        seed: fixes the random points. Global random states are neither read nor changed.
        gradients: whether every run gives the gradient too. Points are then chosen for what their gradients will tell.
        steer: for a function of several outputs, the number of the one that the design follows, or a list of them. The
            others are only kept. Each plan serves the steering output with the largest error; where their units
            differ, pass {number: scale}, and each error is divided by its scale.
        symmetries: orders of the inputs for which `f(x[:, order])` equals `f(x)`, in the steering outputs. A point of
            the grid then also gives the values at its images, which are not asked for.
    """

    def __init__(
        self,
        measure: Iterable[Any],
        reference: Any = None,
        *,
        seed: int = 0,
        gradients: bool = False,
        steer: Any = None,
        symmetries: Iterable[Sequence[int]] = (),
    ) -> None:
        self._measure = entries_of(measure)
        if not isinstance(seed, numbers.Integral) or seed < 0:
            raise ValueError(f"seed must be a whole number, 0 or more; got {seed!r}.")
        self._seed: int = int(seed)
        self._keeps_reference: bool = reference is not None
        self._outputs: Outputs = Outputs(steer, gradients, len(self._measure))
        self._calls: int = 0
        self._journal: Journal = Journal(len(self._measure))
        axes = axes_of_measure(self._measure, reference)
        self._group: np.ndarray = checked_group(symmetries, axes)
        self._begin(axes)

    def ask(self, count: int = 1) -> Tensor:
        """The next `count` points, one per row, which are then pending.

        Points are chosen from the values told so far, so ask for no more than you can run at once. There are fewer
        only when every combination of nodes is used up, which happens in one or two dimensions, or with few levels.
        """
        if not isinstance(count, numbers.Integral) or count < 0:
            raise ValueError(f"count must be a whole number, 0 or more; got {count!r}.")
        batches = [np.zeros((0, len(self._measure)))]
        while count:
            self._schedule.refill()
            batches.append(self._schedule.take(count))
            if not len(batches[-1]):
                break
            count -= len(batches[-1])
        return torch.from_numpy(np.concatenate(batches))

    def tell(self, x: Any, y: Any, gradients: Any = None) -> None:
        """Record values, in any order and any part. If this raises, nothing was recorded.

        Args:
            x: N x D coordinates, which may have been rounded. They need not come from `ask`: a new design takes over
                the nodes of a grid that it is told first, and other points are kept as extra points.
            y: N values. NaN or infinity marks a failure, which is not asked for again. A later value for a point
                replaces an earlier one, in the latest run's checkpoint too. A failure replaces nothing: use `forget`.
                With `steer`, y may be N x k, and a point has failed if a steering output has.
            gradients: for a design that takes them, N x D with NaN for any that is missing. With several outputs they
                are the first one's, or N x j x D for the first j.
        """
        points = self._checked_points(x)
        values = self._log.fitted(self._outputs.told(y, gradients, len(points)))
        if not (self._log.tellings or self._log.count(PENDING)):
            self._start_from(points, values)
            return
        status, earlier = self._log.look_up(points)
        has_failed = np.isnan(values).all(1)
        ignored = np.flatnonzero(has_failed & np.isfinite(earlier).any(1))
        if len(ignored):
            warnings.warn(
                f"y is not finite in {describe_rows(ignored)}, where the design already has a value. A failure "
                "replaces nothing, so that value stays. To withdraw it, call design.forget(x) with those points.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._log.tell(points, values)
        is_same = ((values == earlier) | (np.isnan(values) & np.isnan(earlier))).all(1)
        self._journal.correct(self._log, points[(status == TOLD) & ~has_failed & ~is_same])
        self._estimator.check_gradients()

    def forget(self, x: Any) -> None:
        """Withdraw wrong values, from the latest run's checkpoint too. If this raises, nothing was withdrawn.

        The points count as failed: they are not asked for again, and `tell` can give them new values.

        Args:
            x: N x D points that have been told, such as `design.data.train_x[list(result.outliers)]` after a fit.
        """
        points = self._checked_points(x)
        strangers = np.flatnonzero(self._log.look_up(points)[0] != TOLD)
        if len(strangers):
            raise ValueError(
                f"The design has not been told {describe_rows(strangers)} of x, so nothing was withdrawn. Pass rows "
                "of design.data.train_x. A new design knows a checkpoint's points only after it has been run on it."
            )
        self._log.tell(points, np.full((len(points), 1), WITHDRAWN))
        self._schedule.drop_plan()
        self._journal.correct(self._log, points)

    def release(self, x: Any = None) -> None:
        """Let pending points, by default all, be asked for again: their jobs were lost, and did not fail."""
        self._log.release(self._checked_points(self.pending if x is None else x))
        self._schedule.drop_plan()

    def run(
        self,
        f: Callable[[Tensor], Any],
        budget: int = 10_000,
        tolerance: float | None = None,
        executor: Executor | None = None,
        checkpoint: str | PathLike[str] | None = None,
        *,
        chunk_size: int | None = None,
        progress: bool = True,
    ) -> Self:
        """Ask, evaluate and tell until the error is within `tolerance` or the budget is spent. Returns the design.

        Args:
            f: takes a batch x D float64 tensor and returns one value per row, as in `from_function`. Points where it
                raises or is not finite go missing, with one warning. With `gradients`, it returns a pair.
            budget: the most points that f is given, counting retries, earlier runs of this design and the runs in
                the checkpoint. To go on, run again with a larger one.
            tolerance: the `error` to stop at. If the budget ends first, there is a `ConvergenceWarning`.
            executor: a `concurrent.futures` executor or a dask client, to evaluate in parallel. It is left running.
            checkpoint: a file that results are appended to, with any values that the design has and it lacks. A
                design with the same measure and reference resumes from it.
            chunk_size: the most rows in a call. By default one for a slow f, and more for a fast one.
            progress: whether to show a progress bar with the estimated error.
        """
        if not isinstance(budget, numbers.Real) or not float(budget).is_integer():
            raise ValueError(f"budget must be a whole number of evaluations; got {budget!r}.")
        budget = int(budget)
        if tolerance is not None and not float(tolerance) >= 0:
            raise ValueError(f"tolerance must be an RMSE, 0 or more, in the units of y; got {tolerance!r}.")
        with ExitStack() as stack:
            saved = None
            if checkpoint is not None:
                saved = stack.enter_context(Checkpoint(checkpoint, self._log.fingerprint, len(self._measure), "design"))
                self._calls = saved.calls = max(self._calls, saved.calls)
                self._journal.merge(self._log, saved)
            self._require_start(budget)
            limit, outputs = max(budget, self._calls), self._outputs
            evaluation = Evaluation(
                f, executor, chunk_size, limit, saved, has_gradients=outputs.has_gradients, needed=outputs.needed
            )
            evaluation.calls = self._calls
            bar = stack.enter_context(progress_bar(progress, "Evaluating", "point", budget, self._calls))
            try:
                Run(self._log, self._schedule, self._estimator, evaluation, tolerance, bar).finish()
            finally:
                self._calls = evaluation.calls
        if evaluation.num_failed:
            warnings.warn(
                f"f failed at {evaluation.num_failed:,} of {evaluation.num_failed + evaluation.num_succeeded:,} "
                f"points, which are now missing. {evaluation.describe_failures()}",
                RuntimeWarning,
                stacklevel=2,
            )
        if evaluation.num_refunded:
            warnings.warn(
                f"f failed at the last {evaluation.num_refunded:,} points in a row, as in an outage. They do not count "
                f"against the budget, so the same call goes on from here. {evaluation.describe_failures()}",
                RuntimeWarning,
                stacklevel=2,
            )
        evaluation.warn_of_incomplete(stacklevel=2)
        if tolerance is not None and not self.error <= tolerance:
            is_spent = self._calls >= budget or evaluation.num_refunded
            remedy = "Run again with a larger budget." if is_spent else "No points are left to ask for."
            warnings.warn(
                f"After {self._calls:,} evaluations the estimated error is {self.error:.3g}, above the tolerance of "
                f"{tolerance:g}. {remedy}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    @property
    def data(self) -> IncompleteGridData:
        """All the values so far, for `CutsGP`. Failed points of the grid are missing, and random points are extra."""
        if not len(self):
            raise ValueError("The design has no values yet. Call run(f), or ask and then tell.")
        self._log.settle()
        choose_coordinates(self._log)
        return self._log.data()

    @property
    def error(self) -> float:
        """The estimated RMSE of `CutsGP(design.data)` under the measure, in the units of y.

        It is measured at the design's random points, so reading it after new values takes a fit of that model. It is
        infinite until a few of those points have been told. Of several steering outputs, it is the worst one's.
        """
        return 0.0 if self._log.is_complete else self._estimator.error()

    @property
    def history(self) -> dict[str, dict[int, float]]:
        """Estimated errors by the number of points told.

        Under "polynomial" are those of the interpolant that guides the design, one for each plan. Under "model" are
        the values that `error` has had.
        """
        return {"polynomial": dict(self._schedule.history), "model": dict(self._estimator.history)}

    @property
    def calls(self) -> int:
        """The points that `run` has given to the function, which the budget counts."""
        return self._calls

    @property
    def pending(self) -> Tensor:
        """The points that have been asked for and not told, and any images of them, one per row."""
        return torch.from_numpy(self._log.pending())

    def __len__(self) -> int:
        """The number of points that have a value."""
        return int(np.count_nonzero(self._log.gridded.observed) + np.count_nonzero(self._log.loose.observed))

    def __repr__(self) -> str:
        failed, pending = self._log.count(TOLD) - len(self), self._log.count(PENDING)
        return (
            f"AdaptiveDesign({len(self._measure)} modes, {len(self):,} values, {failed:,} failed, {pending:,} pending)"
        )

    def _begin(self, axes: Sequence[Axis]) -> None:
        self._log = EvaluationLog(axes, self._seed, self._outputs, self._group)
        self._schedule = Schedule(self._log)
        self._estimator = ErrorEstimator(self._log, self._schedule.planner.probes)

    def _start_from(self, points: np.ndarray, values: np.ndarray) -> None:
        own = list(self._log.axes)
        self._log.follow(points)
        self._begin(axes_of_data(self._log, self._measure, points, self._keeps_reference) or own)
        try:
            self._log.tell(points, values)
        except ValueError:
            self._begin(own)
            raise

    def _require_start(self, budget: int) -> None:
        needed = self._schedule.planner.unasked_start()
        if budget < needed:
            raise ValueError(
                f"A budget of {budget:,} is too small to start: the reference, the first points of each mode's line "
                f"and a few random points need {needed:,}. Pass at least that; a useful model takes several times more."
            )

    def _checked_points(self, x: Any) -> np.ndarray:
        return as_points(x, len(self._measure)).detach().numpy()

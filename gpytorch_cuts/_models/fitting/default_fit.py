"""The default recipe's fit: select a candidate, finish it, and scale its error bars."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from ..._errors import held_complaints
from ..._posterior.posterior import Posterior
from ..optimiser.result import FitOptions, Outcome
from ..regression import Regression
from .calibration import calibrate, calibrate_on_table
from .candidates import Candidates
from .held_out import HeldOut, Residuals, Score
from .matern_candidates import matern_candidates, wanted_forms
from .remainder_fit import fit_remainder
from .selection import Candidate, Standings, select
from .summary import DataSummary, is_quick_to_summarise
from .table_tests import LeftOut, TableTests


class _OneOutput:
    """A regression as `select` takes it."""

    has_separate_outputs = True

    def __init__(self, regression: Regression, score: Callable[[], Score]) -> None:
        self._regression = regression
        self._score = score
        self.state = regression.state

    def restore(self, states: list[list[Tensor]]) -> None:
        self._regression.restore(states[0])

    @torch.no_grad()
    def scores(self) -> list[Score]:
        """A candidate whose solver fails is taken to miss its rows altogether."""
        with held_complaints() as complaints:
            score = self._score()
        return [score._replace(missed=score.missed + float(self._regression.kernel.output_scale) * bool(complaints))]


class DefaultFit:
    """One fit of one output. What it finds out about the data is computed when it is first needed."""

    _candidates: type[Candidates] = Candidates

    def __init__(self, regression: Regression, options: FitOptions, bar: tqdm) -> None:
        self.regression = regression
        self._options = options
        self._bar = bar

    @cached_property
    def summary(self) -> DataSummary:
        return DataSummary.of(self.regression)

    @cached_property
    def tests(self) -> HeldOut:
        return HeldOut(self.regression.table, self.regression.mean.constant.item(), self.summary.values)

    @cached_property
    def table_tests(self) -> TableTests:
        return TableTests(self.regression.table, self.regression.residuals().detach())

    @cached_property
    def solved(self) -> tuple[Posterior, list[str]]:
        """The posterior once the fit is over, and what its solver has to warn of."""
        with held_complaints() as complaints, torch.no_grad():
            return self.regression.posterior(), complaints

    def keep_best_candidate(self) -> Outcome:
        """If interrupted, the regression keeps the best so far."""
        if self._tries_matern_forms():
            [best] = select(_OneOutput(self.regression, self._score_on_table), self._on_a_table)
        else:
            best = self._best_smooth_candidate()
        assert best.outcome is not None
        return best.finish(best.outcome) if best.finish else best.outcome

    def set_error_bars(self) -> None:
        regression = self.regression
        if regression.kernel.matern.is_in_use:
            if self._options.calibrate:
                calibrate_on_table(regression, self._left_out())
        elif self._options.calibrate:
            calibrate(regression, self.tests)
        else:
            fit_remainder(regression, self.tests, is_rough=False)

    def relative_loss(self) -> float:
        """Of the kernel as it is, for values whose spread is 1. It is infinite if nothing tests the kernel."""
        tested = self._score_on_table if self.regression.kernel.matern.is_in_use else self._score_on_grid
        [score] = _OneOutput(self.regression, tested).scores()
        return score.loss(score) - math.log(self.regression.kernel.output_scale) if any(score.weights) else math.inf

    def _tries_matern_forms(self) -> bool:
        return bool(wanted_forms(self.regression, self._options.family))

    def _best_smooth_candidate(self) -> Candidate:
        self.regression.kernel.matern.form.zero_()
        candidates = self._candidates(self.regression, self.summary, self._options, self._bar)
        return select(_OneOutput(self.regression, self._score_on_grid), candidates.in_turn)[0]

    def _score_on_grid(self) -> Score:
        """Also sets the remainder, on which the extra rows' errors depend."""
        regression = self.regression
        is_untidy = regression.data.num_extra or (regression.data.num_missing and regression.is_noise_free)
        extra = fit_remainder(regression, self.tests, is_rough=True) if is_untidy else None
        return self.tests.score(regression.kernel.function(), regression.likelihood.noise, extra)

    def _on_a_table(self, standings: Standings) -> Iterator[Candidate]:
        """The best of the smooth candidates, if they are quick on this table, and then the Matérn forms."""
        regression, start = self.regression, self.regression.state()
        is_wanted = self._options.family != "radial" and not regression.data.labels.categories
        if is_wanted and is_quick_to_summarise(regression.data) and not regression.table.is_off_its_grid:
            with suppress(NotPSDError):
                best = self._best_smooth_candidate()
                # On a table its polish would take longer than all the rest, and gain a few percent.
                yield Candidate(best.outcome, 0, can_flatter_lines=False)
            regression.restore(start)
        yield from matern_candidates(regression, self._options, self._bar)

    def _score_on_table(self) -> Score:
        score = self.table_tests.score(self._left_out())
        if self.regression.kernel.matern.is_in_use:
            return score
        # The tests' dense factor would not show that a smooth kernel's own solver fails.
        posterior = self.regression.posterior()
        missed = self.regression.misses(posterior).square().mean().sqrt() * self.regression.is_noise_free
        return score._replace(missed=float(missed))

    def _left_out(self) -> LeftOut:
        regression, kernel = self.regression, self.regression.kernel
        if not regression.is_interpolating:
            return self.table_tests.left_out(
                kernel.function_of(regression.data.grid.num_modes), regression.solved_noise
            )
        # A dense factor would need a jitter, and test another model than this one.
        weights, diagonal = regression.precision_without_noise(regression.posterior())
        misses = self.tests.line_misses(kernel.function(), regression.likelihood.noise)
        by_mode = {int(mode): misses.errors[misses.modes == mode] for mode in misses.modes.unique()}
        nodes = {mode: Residuals(errors, errors[:0], errors[:0], len(errors)) for mode, errors in by_mode.items()}
        return self.table_tests.of_rows((weights / diagonal).nan_to_num(), nodes)

"""The default recipe's fit: select a candidate, and finish it."""

import torch
from torch import Tensor

from ..._errors import held_complaints
from ..optimiser.result import Outcome
from ..regression import Regression
from .candidates import Candidates
from .held_out import HeldOut, Score
from .remainder_fit import fit_remainder
from .selection import select


class _OneOutput:
    """A regression as `select` takes it."""

    has_separate_outputs = True

    def __init__(self, regression: Regression, tests: HeldOut) -> None:
        self._regression = regression
        self._tests = tests
        self.state = regression.state

    def restore(self, states: list[list[Tensor]]) -> None:
        self._regression.restore(states[0])

    @torch.no_grad()
    def scores(self) -> list[Score]:
        """Also sets the remainder, on which the extra rows' errors depend."""
        regression = self._regression
        with held_complaints():
            is_untidy = regression.data.num_extra or (regression.data.num_missing and regression.is_noise_free)
            extra = fit_remainder(regression, self._tests, is_rough=True) if is_untidy else None
            return [self._tests.score(regression.kernel.function(), regression.likelihood.noise, extra)]


def fit_best_candidate(regression: Regression, candidates: Candidates, tests: HeldOut) -> Outcome:
    """If interrupted, the regression keeps the best so far."""
    [best] = select(_OneOutput(regression, tests), candidates.in_turn)
    assert best.outcome is not None
    return best.finish(best.outcome) if best.finish else best.outcome

"""Keeping the candidate that predicts best. One loop serves values, gradients and the BoTorch model."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from linear_operator.utils.errors import NotPSDError

from ..optimiser.result import Outcome
from .held_out import Score

#: A product kernel counts as this many more assumptions for each nat of likelihood that it loses per observation.
_PER_SHORTFALL = 2.0


def for_shortfall(nats: float | np.ndarray) -> np.ndarray:
    """The assumptions that stand for a likelihood which is this far below the additive kernel's."""
    return _PER_SHORTFALL * np.maximum(nats, 0.0)


class Candidate(NamedTuple):
    """A kernel that has just been fitted, in whichever way suits it, and that the model now holds.

    Candidates come from a generator, which fits each one before it yields it. So it can leave out those that the
    earlier ones have made pointless. Each is judged by the rows that it predicts without having been given them:

        loss = mean log RMSE over the held-out tests + assumptions * margin.

    Attributes:
        outcome: that of its fit. None if the fit is unfinished: the candidate is then scored, but not kept.
        assumptions: how many of these it makes: a product, a polynomial in every mode, a noise. The margin falls as
            there are more rows off the grid to test them on. It is one number, or one for each output.
        can_flatter_lines: whether its shapes are free enough to follow the grid's lines more closely than they
            predict. It then gets no credit for beating the first candidate along them.
        finish: the dear part of its fit, which is left until it has been kept. It takes the outcome so far.
    """

    outcome: Outcome | None
    assumptions: Any
    can_flatter_lines: bool = True
    finish: Callable[[Outcome], Outcome] | None = None


class Model(Protocol):
    """What holds each candidate in turn. It has one output or several."""

    @property
    def has_separate_outputs(self) -> bool:
        """Whether each output may keep a candidate of its own."""

    def scores(self) -> list[Score]:
        """One for each output. A `NotPSDError` makes the candidate lose."""

    def state(self) -> Any:
        """A copy of all that a candidate sets."""

    def restore(self, states: list[Any]) -> None:
        """Give each output its state. A single state is that of all."""


class _Trial(NamedTuple):
    candidate: Candidate
    losses: np.ndarray
    state: Any


class Standings:
    """The candidates so far.

    Attributes:
        scores: those of each one that could be scored.
        lag: the latest one's loss less the least, for the output where that is smallest.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._start = model.state()
        self._trials: list[_Trial] = []
        self.scores: list[list[Score]] = []
        self.lag = math.inf

    def enter(self, candidate: Candidate) -> None:
        self.lag = math.inf
        try:
            self.scores.append(self._model.scores())
        except NotPSDError:
            return
        scores, firsts = self.scores[-1], self.scores[0 if candidate.can_flatter_lines else -1]
        assumptions = np.broadcast_to(candidate.assumptions, len(scores))
        losses = np.array(list(map(Score.loss, scores, firsts, assumptions)))
        if not self._model.has_separate_outputs:
            losses[:] = losses.sum()
        if candidate.outcome is not None and (losses < math.inf).all():
            self._trials.append(_Trial(candidate, losses, self._model.state()))
        self.lag = float((losses - self._losses().min(0)).min()) if self._trials else -math.inf

    def _losses(self) -> np.ndarray:
        return np.stack([trial.losses for trial in self._trials])

    def restore_best(self) -> list[Candidate]:
        """Put each output's best so far into the model, and return them. Without any, it goes back to its start."""
        if not self._trials:
            self._model.restore([self._start])
            return []
        best = [self._trials[number] for number in self._losses().argmin(0)]
        self._model.restore([trial.state for trial in best])
        return [trial.candidate for trial in best]


def select(model: Model, candidates: Callable[[Standings], Iterable[Candidate]]) -> list[Candidate]:
    """Leave the best candidate for each output in the model, also when interrupted, and return them."""
    standings = Standings(model)
    try:
        for candidate in candidates(standings):
            standings.enter(candidate)
    finally:
        best = standings.restore_best()
    if not best:
        raise NotPSDError("No kernel could be solved on this data in float64. Pass a noise, or a larger one.")
    return best

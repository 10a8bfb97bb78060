"""Evaluating an objective over hyperparameters, keeping the best seen."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from tqdm import tqdm

from ..._errors import held_complaints
from ..._factors.factor import SolverInfo
from ..._threads import threads_for
from .result import FitResult, Outcome

#: The objective to maximise, the standard error of that value, and the solver behind it.
Objective = Callable[[], tuple[Tensor, float, SolverInfo]]


@dataclass(frozen=True)
class Point:
    position: np.ndarray
    value: float
    gradient: np.ndarray
    error: float
    info: SolverInfo
    complaints: list[str]


class Search:
    """Evaluates an objective at flat parameter vectors and remembers the best.

    Args:
        work: about how many simple operations the objective's largest steps take, which sets their threads.
    """

    def __init__(
        self, objective: Objective, parameters: list[Tensor], bar: tqdm | None = None, work: float | None = None
    ) -> None:
        self._threads = nullcontext if work is None else partial(threads_for, work)
        self._objective = objective
        self._parameters = parameters
        self._bar = bar
        self.start = parameters_to_vector(parameters).detach().double().numpy().copy()
        self.best: Point | None = None
        self.history: list[float] = []
        self.steps = 0

    def move_to(self, position: np.ndarray) -> None:
        values = torch.from_numpy(position).split([parameter.numel() for parameter in self._parameters])
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.data.copy_(value.view_as(parameter))

    def settle(self) -> None:
        self.move_to(self.best.position if self.best else self.start)

    def evaluate(self, position: np.ndarray) -> Point | None:
        """None where the covariance is numerically singular, unless that is the start."""
        if self.best is not None and np.array_equal(position, self.best.position):
            return self.best
        self.move_to(position)
        try:
            # A trial point that is then rejected need not trouble the user; the best one's warnings are repeated.
            with held_complaints() as complaints, torch.enable_grad(), self._threads():
                value, error, info = self._objective()
                gradient = parameters_to_vector(torch.autograd.grad(value, self._parameters, materialize_grads=True))
            if not (value.isfinite() and gradient.isfinite().all()):
                raise NanError(f"The objective ({value.item()}) or its gradient is not finite at the starting values.")
        except (NotPSDError, NanError):
            if self.best is None:
                raise
            return None
        point = Point(position.copy(), value.item(), gradient.double().numpy(), error, info, complaints)
        self.history.append(point.value)
        if self.best is None or point.value > self.best.value:
            self.best = point
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {self.best.value:.5f}, {info.name} solver", refresh=False)
            self._bar.update()
        return point


def conclude(search: Search, converged: bool, message: str, began: float) -> Outcome:
    """The result of a search that began at this `time.perf_counter()`, and what to warn of."""
    best = search.best
    assert best is not None
    result = FitResult(
        converged=converged,
        message=message,
        steps=search.steps,
        evaluations=len(search.history),
        objective=best.value,
        gradient_norm=float(np.linalg.norm(best.gradient)),
        solver=best.info.name,
        logdet_error=best.info.logdet_error,
        residual=best.info.residual,
        seconds=time.perf_counter() - began,
        history=tuple(search.history),
    )
    unconverged = f"The fit did not converge: {message}. Calling fit again goes on from its best point."
    return Outcome(result, best.complaints if converged else [*best.complaints, unconverged])

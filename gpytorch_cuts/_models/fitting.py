"""Maximising an objective over hyperparameters, keeping the best seen."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.nn.utils import parameters_to_vector
from tqdm import tqdm

from .._errors import ConvergenceWarning, held_complaints
from .._progress import progress_bar
from .._solvers.solver import SolverInfo

#: The objective to maximise, the standard error of that value, and the solver behind it.
Objective = Callable[[], tuple[Tensor, float, SolverInfo]]
#: A matrix, dense or sparse, whose columns are L-BFGS's unit steps.
Basis = Any
OPTIMIZERS = ("lbfgs", "adam")
#: L-BFGS has also converged once this many steps together gain less than a tenth of the tolerance.
_PATIENCE = 3


@dataclass(frozen=True)
class FitResult:
    """What `CutsGP.fit` did.

    Attributes:
        converged: whether a convergence test was met; `message` says which, or why not.
        steps: the optimiser steps that led to the returned model.
        evaluations: evaluations of an objective and its gradient during those steps.
        objective: the returned model's log marginal likelihood per standardised observation, plus the log priors.
        gradient_norm: the norm of the last gradient that the optimiser followed, with respect to the raw parameters.
        solver: "direct" or "iterative", as in `SolverInfo`.
        logdet_error: the standard error of the log-determinant; 0 if it is exact.
        residual: the relative residual of the solve.
        history: the value of what the optimiser maximised, at each evaluation.
        seconds: wall time.
        model: "noise-free" if the data was found or said to have no noise, and is interpolated by the triangular
            solver; else "noisy".
        outputs: with several outputs, the result for each. The other fields are then their totals or their worst.
        outliers: the rows that seem wrong, in any output, by their ascending numbers among those that were passed in.
        family: "additive" or "product", the form of the kernel; "mixed" if several outputs differ in it.
    """

    converged: bool
    message: str
    steps: int
    evaluations: int
    objective: float
    gradient_norm: float
    solver: str
    logdet_error: float
    residual: float
    seconds: float
    history: tuple[float, ...] = field(repr=False)
    model: str = "noisy"
    outputs: tuple["FitResult", ...] = field(default=(), repr=False)
    outliers: tuple[int, ...] = ()
    family: str = "additive"


class Outcome(NamedTuple):
    result: FitResult
    #: What to warn of.
    complaints: list[str]


@dataclass(frozen=True)
class FitOptions:
    """As in `CutsGP.fit`."""

    optimizer: str
    max_steps: int
    tolerance: float
    learning_rate: float
    calibrate: bool
    progress: bool
    family: str


@dataclass(frozen=True)
class _Point:
    position: np.ndarray
    value: float
    gradient: np.ndarray
    error: float
    info: SolverInfo
    complaints: list[str]


class Search:
    """Evaluates an objective at flat parameter vectors and remembers the best."""

    def __init__(self, objective: Objective, parameters: list[Tensor], bar: tqdm | None = None) -> None:
        self._objective = objective
        self._parameters = parameters
        self._bar = bar
        self.start = parameters_to_vector(parameters).detach().double().numpy().copy()
        self.best: _Point | None = None
        self.history: list[float] = []
        self.steps = 0

    def move_to(self, position: np.ndarray) -> None:
        values = torch.from_numpy(position).split([parameter.numel() for parameter in self._parameters])
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.data.copy_(value.view_as(parameter))

    def settle(self) -> None:
        self.move_to(self.best.position if self.best else self.start)

    def evaluate(self, position: np.ndarray) -> _Point | None:
        """None where the covariance is numerically singular, unless that is the start."""
        if self.best is not None and np.array_equal(position, self.best.position):
            return self.best
        self.move_to(position)
        try:
            # A trial point that is then rejected need not trouble the user; the best one's warnings are repeated.
            with held_complaints() as complaints, torch.enable_grad():
                value, error, info = self._objective()
                gradient = parameters_to_vector(torch.autograd.grad(value, self._parameters, materialize_grads=True))
            if not (value.isfinite() and gradient.isfinite().all()):
                raise NanError(f"The objective ({value.item()}) or its gradient is not finite at the starting values.")
        except (NotPSDError, NanError):
            if self.best is None:
                raise
            return None
        point = _Point(position.copy(), value.item(), gradient.double().numpy(), error, info, complaints)
        self.history.append(point.value)
        if self.best is None or point.value > self.best.value:
            self.best = point
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {self.best.value:.5f}, {info.name} solver", refresh=False)
            self._bar.update()
        return point


def fit(
    objective: Objective,
    parameters: list[Tensor],
    prepare: Callable[[], list[Basis]],
    optimizer: str = "lbfgs",
    max_steps: int = 300,
    tolerance: float = 1e-3,
    learning_rate: float = 0.1,
    progress: bool = True,
) -> FitResult:
    """`optimise` with a progress line and its warnings. `prepare` may move the start, and gives the stages."""
    check_options(optimizer, max_steps, tolerance, parameters)
    with progress_line(progress) as bar:
        began = time.perf_counter()
        stages = prepare() if optimizer == "lbfgs" and max_steps else None
        result, complaints = optimise(Search(objective, parameters, bar), stages, max_steps, tolerance, learning_rate)
    report(complaints)
    return replace(result, seconds=time.perf_counter() - began)


def check_options(optimizer: str, max_steps: int, tolerance: float, parameters: list[Tensor]) -> None:
    if optimizer not in OPTIMIZERS:
        raise ValueError(f"optimizer must be one of {OPTIMIZERS}; got {optimizer!r}.")
    if max_steps < 0 or not tolerance >= 0:
        raise ValueError(f"max_steps and tolerance must not be negative; got {max_steps} and {tolerance}.")
    if not parameters:
        raise ValueError("Every hyperparameter has requires_grad=False, so there is nothing to fit.")


def progress_line(shown: bool) -> tqdm:
    return progress_bar(shown, "Fitting", " evaluations")


def report(complaints: list[str]) -> None:
    for complaint in complaints:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)


def optimise(
    search: Search, stages: list[Basis] | None, max_steps: int, tolerance: float, learning_rate: float
) -> Outcome:
    """L-BFGS along each basis in `stages`, or Adam without them. Also returns what to warn of.

    The parameters are left at the best values seen, also when interrupted.
    """
    began = time.perf_counter()
    try:
        if stages is None:
            converged, message = _adam(search, max_steps, tolerance, learning_rate)
        else:
            converged, message = lbfgs(search, stages, max_steps, tolerance)
    finally:
        search.settle()
    return conclude(search, converged, message, began)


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


def not_started(converged: bool = False) -> Outcome:
    """Of a search that was allowed no step or, if `converged`, had nothing to fit."""
    message = "no parameter needed a search" if converged else "it reached max_steps=0"
    result = FitResult(converged, message, 0, 0, math.nan, 0.0, "direct", 0.0, 0.0, 0.0, ())
    return Outcome(result, [] if converged else [f"The fit did not converge: {message}."])


class _Converged(Exception):
    pass


def lbfgs(search: Search, stages: list[Basis], max_steps: int, tolerance: float) -> tuple[bool, str]:
    """L-BFGS along each basis in turn. The last one has at least half of the steps, and decides convergence."""
    for basis in stages[:-1]:
        _lbfgs_stage(search, basis, max_steps // 2, tolerance)
    return _lbfgs_stage(search, stages[-1], max_steps, tolerance)


def _lbfgs_stage(search: Search, basis: Basis, max_steps: int, tolerance: float) -> tuple[bool, str]:
    first = search.best or search.evaluate(search.start)
    assert first is not None
    # SciPy's first step has unit length. Near an optimum that would overshoot, so make it the Newton step.
    basis = basis * min(1.0, float(np.linalg.norm(basis.T @ first.gradient)))
    origin, reached = first.position, []

    def loss(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        point, best = search.evaluate(origin + basis @ coordinates), search.best
        assert best is not None
        if point is None:
            return 1.0 - best.value, np.zeros_like(coordinates)
        if np.linalg.norm(best.gradient) <= tolerance:
            raise _Converged("the gradient is within the tolerance")
        # An estimated gradient is not exactly that of the estimated objective, so no line search can resolve more.
        change = max(best.value - point.value, abs(best.gradient @ (point.position - best.position)))
        if point is not best and change < point.error:
            raise _Converged("the objective changes by less than its standard error")
        return -point.value, -(basis.T @ point.gradient)

    def after_step(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        search.steps += 1
        reached.append(-intermediate_result.fun)
        if len(reached) > _PATIENCE and reached[-1] - reached[-1 - _PATIENCE] <= tolerance / 10:
            raise _Converged("the objective has stopped improving")

    try:
        while search.steps < max_steps:
            before = search.best
            options = {"maxiter": max_steps - search.steps, "maxcor": 50, "maxls": 10, "ftol": 0.0, "gtol": 0.0}
            start = np.zeros(basis.shape[1])
            scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", callback=after_step, options=options)
            assert search.best is not None
            # A failed line search is retried with fresh curvature for as long as that helps.
            if before is not None and search.best.value - before.value <= tolerance / 10 and search.steps < max_steps:
                return _judge_stall(search, tolerance)
            origin = search.best.position
    except _Converged as reason:
        return True, str(reason)
    return False, f"it reached max_steps={max_steps}"


def _judge_stall(search: Search, tolerance: float) -> tuple[bool, str]:
    """Noise-free data makes the covariance so ill-conditioned that rounding can hide the last gains."""
    best = search.best
    assert best is not None
    nudges = 1e-10 * np.random.default_rng(0).normal(size=(4, len(best.position)))
    points = [best, *(search.evaluate(best.position + nudge) for nudge in nudges)]
    rounding = float(np.ptp([point.value for point in points if point is not None]))
    if rounding <= tolerance / 100 and best.info.name == "iterative":
        # An estimated gradient points uphill until the true one is as small as its error, however exact the value.
        return True, "no step along the estimated gradient improves the objective"
    if rounding <= tolerance / 100:
        return False, f"the line search made no progress at a gradient of {np.linalg.norm(best.gradient):.1e}"
    if rounding <= 10 * tolerance:
        return True, f"the objective has stopped improving, within its rounding error of {rounding:.0e}"
    return False, f"the objective's rounding error is {rounding:.0e}; raise the tolerance or the noise"


def _adam(search: Search, max_steps: int, tolerance: float, learning_rate: float) -> tuple[bool, str]:
    position = torch.from_numpy(search.start.copy())
    optimizer = torch.optim.Adam([position], lr=learning_rate, maximize=True)
    while (point := search.evaluate(position.numpy())) is not None:
        if np.linalg.norm(point.gradient) <= tolerance:
            search.best = point
            return True, "the gradient is within the tolerance"
        if search.steps >= max_steps:
            return False, f"it reached max_steps={max_steps}"
        position.grad = torch.from_numpy(point.gradient)
        optimizer.step()
        search.steps += 1
    return False, "Adam stepped to a numerically singular covariance"

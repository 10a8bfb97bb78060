"""What a fit is asked for, and what it reports."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._errors import ConvergenceWarning

OPTIMIZERS = ("lbfgs", "adam")


@dataclass(frozen=True)
class FitResult:
    """What `CutsGP.fit` did.

    Attributes:
        converged: whether a convergence test was met; `message` says which, or why not.
        steps: the optimiser steps that led to the returned model.
        evaluations: evaluations of an objective and its gradient during those steps.
        objective: the returned model's log marginal likelihood per standardised observation, plus the log priors.
            For a Matérn kernel that needs the iterative solver, it is that of the rows that were fitted.
        gradient_norm: the norm of the last gradient that the optimiser followed, with respect to the raw parameters.
        solver: "direct" or "iterative", as in `SolverInfo`.
        logdet_error: the standard error of the log-determinant; 0 if it is exact.
        residual: the relative residual of the solve.
        history: the value of what the optimiser maximised, at each evaluation.
        seconds: wall time.
        model: "noise-free" if the data was found or said to have no noise, and is interpolated; else "noisy".
        outputs: with several outputs, the result for each. The other fields are then their totals or their worst.
        outliers: the rows that seem wrong, in any output, by their ascending numbers among those that were passed in.
        family: "additive", "product" or "radial", the form of the kernel; "mixed" if several outputs differ in it.
        tolerance: that of the fit. A further fit of the default recipe uses no looser one.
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
    tolerance: float = field(default=1.0, repr=False)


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

    def __post_init__(self) -> None:
        if self.optimizer not in OPTIMIZERS:
            raise ValueError(f"optimizer must be one of {OPTIMIZERS}; got {self.optimizer!r}.")
        if self.max_steps < 0 or not self.tolerance >= 0:
            raise ValueError(
                f"max_steps and tolerance must not be negative; got {self.max_steps} and {self.tolerance}."
            )


def not_started(converged: bool = False) -> Outcome:
    """Of a search that was allowed no step or, if `converged`, had nothing to fit."""
    message = "no parameter needed a search" if converged else "it reached max_steps=0"
    result = FitResult(converged, message, 0, 0, math.nan, 0.0, "direct", 0.0, 0.0, 0.0, ())
    return Outcome(result, [] if converged else [f"The fit did not converge: {message}."])


def report(complaints: list[str]) -> None:
    for complaint in complaints:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=3)

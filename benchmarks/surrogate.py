"""CutsSingleTaskGP beside BoTorch's SingleTaskGP, on the same data"""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpytorch_cuts.botorch import CutsSingleTaskGP

from .objectives import ACKLEY, CONFIRMATION, DEVELOPMENT, HARTMANN, STYBLINSKI_TANG, Objective, uniform
from .report import section, timed

MODELS = CutsSingleTaskGP, SingleTaskGP
NUM_TEST = 1000
NUM_EXTRA = 30


class Accuracy(NamedTuple):
    error: float  # RMSE in the box, over the function's standard deviation there
    coverage: float  # of 95% intervals
    family: str | None
    seconds: float


class Loop(NamedTuple):
    best: float
    fit_seconds: float
    search_seconds: float


def fitted(model_class: type, x: Tensor, y: Tensor, start: dict[str, Tensor] | None = None) -> SingleTaskGP:
    model = model_class(x, y)
    model.load_state_dict(start or {}, strict=False)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def accuracy(model_class: type, objective: Objective, num_extra: int) -> Accuracy:
    torch.manual_seed(0)
    x = torch.cat([objective.grid().points(), uniform(num_extra, objective.num_modes, 1)])
    model, seconds = timed(lambda: fitted(model_class, x, objective(x)))
    test = uniform(NUM_TEST, objective.num_modes, 2)
    with torch.no_grad():
        posterior = model.posterior(test[:, None])
        errors = posterior.mean[:, 0] - objective(test)
        covered = errors.abs() < 1.96 * posterior.variance[:, 0].sqrt()
    error = errors.square().mean().sqrt() / objective(test).std()
    return Accuracy(float(error), float(covered.double().mean()), getattr(model, "family", None), seconds)


def loop(model_class: type, objective: Objective, seed: int, steps: int) -> Loop:
    """LogEI, one point a step. Each fit starts from the last."""
    torch.manual_seed(seed)
    x = objective.grid(seed).points()
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, objective.num_modes)
    learned: dict[str, Tensor] = {}
    fit_seconds = search_seconds = 0.0
    for _ in range(steps):
        began = time.process_time()
        y = objective(x)
        model = fitted(model_class, x, y, learned)
        learned = dict(model.named_parameters())
        between = time.process_time()
        acquisition = LogExpectedImprovement(model, y.max())
        new_x, _ = optimize_acqf(acquisition, bounds, 1, 4, 256, {"maxiter": 50}, retry_on_optimization_warning=False)
        x = torch.cat([x, new_x])
        fit_seconds += between - began
        search_seconds += time.process_time() - between
    return Loop(float(objective(x).max()), fit_seconds / steps, search_seconds / steps)


def accuracy_row(objective: Objective, results: list[tuple[Accuracy, Accuracy]]) -> list[str]:
    """From our and the stock model's results, without and with extra points."""
    row = [objective.name + " (additive)" * objective.is_additive, f"{objective.num_modes}", f"{len(objective.grid())}"]
    for ours, stock in results:
        row += [f"{ours.family}", f"{ours.error:.2g}", f"{stock.error:.2g}", f"{ours.error / stock.error:.2f}"]
    return [*row, " / ".join(f"{result.coverage:.0%}" for result in results[0])]


def loop_row(objective: Objective, name: str, loops: list[Loop]) -> list[str]:
    best, fit_seconds, search_seconds = (statistics.mean(column) for column in zip(*loops, strict=True))
    by_seed = ", ".join(f"{one.best:.4g}" for one in loops)
    return [objective.name, name, f"{best:.4g}", by_seed, f"{fit_seconds:.2f}", f"{search_seconds:.2f}"]


def sections(out: Path, quick: bool) -> Iterator[str]:
    comparison = ["family", "ours", "stock", "ratio"]
    heads = ["function", "D", "N", *comparison, *(f"+{NUM_EXTRA}: {head}" for head in comparison), "coverage"]
    text = (
        f"RMSE at {NUM_TEST:,} uniform points over the function's standard deviation, from the grid alone and with "
        f"{NUM_EXTRA} uniform points more. Coverage is that of our and the stock model's 95% intervals, from the grid."
    )
    for title, objectives in ("Development", DEVELOPMENT), ("Confirmation", CONFIRMATION):
        rows = []
        for objective in objectives[:1] if quick else objectives:
            results = [tuple(accuracy(model, objective, extra) for model in MODELS) for extra in (0, NUM_EXTRA)]
            rows.append(accuracy_row(objective, results))
        yield section(title, text, heads, rows)

    steps, seeds = (1, 1) if quick else (50, 5)
    rows = [
        loop_row(objective, model.__name__, [loop(model, objective, seed, steps) for seed in range(seeds)])
        for objective in ([STYBLINSKI_TANG] if quick else [ACKLEY, HARTMANN, STYBLINSKI_TANG])
        for model in MODELS
    ]
    heads = ["function", "model", "mean best value", "by seed", "fit, CPU-seconds a step", "search"]
    yield section("Loops", f"The best value after {steps} steps of LogEI from the grid; higher is better.", heads, rows)

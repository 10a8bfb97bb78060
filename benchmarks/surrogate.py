"""CutsSingleTaskGP beside BoTorch's SingleTaskGP, on the same data"""

import time
from itertools import product

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpytorch_cuts.botorch import CutsSingleTaskGP

from .objectives import ACKLEY, CONFIRMATION, DEVELOPMENT, HARTMANN, STYBLINSKI_TANG, UNSEEN, Objective, uniform
from .records import Row, Rows
from .scores import coverage, relative_rmse
from .timing import timed

MODELS = CutsSingleTaskGP, SingleTaskGP
NUM_TEST = 1000
NUM_EXTRA = 30


def fitted(model_class: type, x: Tensor, y: Tensor, start: dict[str, Tensor] | None = None) -> SingleTaskGP:
    model = model_class(x, y)
    model.load_state_dict(start or {}, strict=False)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def accuracy(model_class: type, objective: Objective, num_extra: int) -> Row:
    torch.manual_seed(0)
    x = torch.cat([objective.grid().points(), uniform(num_extra, objective.num_modes, 1)])
    model, seconds = timed(lambda: fitted(model_class, x, objective(x)))
    test = uniform(NUM_TEST, objective.num_modes, 2)
    with torch.no_grad():
        posterior = model.posterior(test[:, None])
        mean, variance, truth = posterior.mean[:, 0], posterior.variance[:, 0], objective(test)
    scores = {"error": relative_rmse(mean, truth), "coverage": coverage(mean, variance, truth)}
    return {"points": len(x), "family": getattr(model, "family", "product"), **scores, "seconds": seconds}


def loop(model_class: type, objective: Objective, seed: int, steps: int) -> Row:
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
    return {"best": float(objective(x).max()), "fit": fit_seconds / steps, "search": search_seconds / steps}


def rows(quick: bool) -> Rows:
    for group, objectives in ("development", DEVELOPMENT), ("confirmation", CONFIRMATION), ("unseen", UNSEEN):
        for objective, extra, model in product(objectives[: 1 if quick else None], (0, NUM_EXTRA), MODELS):
            case = {"group": group, "function": objective.name, "modes": objective.num_modes, "extra": extra}
            case |= {"additive": objective.is_additive, "model": model.__name__}
            yield "accuracy", case | accuracy(model, objective, extra)

    steps, seeds = (1, 1) if quick else (30, 3)
    objectives = [STYBLINSKI_TANG] if quick else [ACKLEY, HARTMANN, STYBLINSKI_TANG]
    for objective, model, seed in product(objectives, MODELS, range(seeds)):
        case = {"function": objective.name, "model": model.__name__, "seed": seed, "steps": steps}
        yield "loops", case | loop(model, objective, seed, steps)

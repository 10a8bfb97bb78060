"""The time that an adaptive design spends on choosing its points"""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from gpytorch_cuts import AdaptiveDesign

from .records import Row, Rows
from .timing import isolated, peak_gigabytes, timed

MODES = 24


def cost(budget: int) -> Row:
    """On Morse wells along random directions, which couple all the modes at every order."""
    directions = torch.from_numpy(np.random.default_rng(0).normal(size=(MODES, 32))) / 10
    seconds_in_f = []

    def f(x: Tensor) -> Tensor:
        values, seconds = timed(lambda: (1 - torch.exp(-x @ directions)).square().mean(1))
        seconds_in_f.append(seconds)
        return values

    measure = [Normal(0.0, 1.0)] * MODES
    AdaptiveDesign(measure).run(f, 100, progress=False)  # loads the compiled loops
    seconds_in_f.clear()
    seconds = timed(lambda: AdaptiveDesign(measure).run(f, budget, progress=False))[1] - sum(seconds_in_f)
    return {"modes": MODES, "evaluations": budget, "seconds": seconds, "gigabytes": peak_gigabytes()}


def rows(quick: bool) -> Rows:
    yield "cost", cost(500) if quick else isolated(cost, 45_000)

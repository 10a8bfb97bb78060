"""Test functions for the adaptive design, each with its measure."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Exponential, Gamma, LogNormal, Normal, Uniform

Function = Callable[[Tensor], Tensor]
#: The slopes of Genz's families, which sum to 1, and their centres.
SLOPES, CENTRES = torch.from_numpy(np.random.default_rng(0).random((2, 8)))
SLOPES /= SLOPES.sum()
CUBE = [Uniform(0.0, 1.0)] * len(SLOPES)
NORMAL = Normal(0.0, 1.0)
BOREHOLE_RANGES = [
    (0.05, 0.15),
    (100.0, 50_000.0),
    (63_070.0, 115_600.0),
    (990.0, 1_110.0),
    (63.1, 116.0),
    (700.0, 820.0),
    (1_120.0, 1_680.0),
    (9_855.0, 12_045.0),
]


def draw(measure: list[Distribution], count: int, seed: int) -> Tensor:
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return torch.stack([distribution.sample((count,)).double() for distribution in measure], 1)


def with_noise(f: Function, deviation: float) -> Function:
    generator = np.random.default_rng(0)
    return lambda x: f(x) + torch.from_numpy(generator.normal(0, deviation, len(x)))


def with_gradients(f: Function) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    def both(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            y = f(x)
            return y.detach(), torch.autograd.grad(y.sum(), x)[0]

    return both


def borehole(x: Tensor) -> Tensor:
    well, radius, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x.T
    log_ratio = (radius / well).log()
    resistance = 1 + 2 * length * upper_flow / (log_ratio * well**2 * conductivity) + upper_flow / lower_flow
    return 2 * torch.pi * upper_flow * (upper_head - lower_head) / (log_ratio * resistance)


def few_of_many(x: Tensor) -> Tensor:
    return (x[:, 3] + x[:, 41] / 2).sin() + x[:, 17] * (0.4 * x[:, 77]).exp() + x[:, 90] ** 2 / 2 + 1e-3 * x.sum(1)


def skewed(x: Tensor) -> Tensor:
    return (x[:, 0] / 1e3).log1p() * x[:, 1].exp() + x[:, 2].sqrt() / (1 + 3e3 * x[:, 3])


def wave(x: Tensor) -> Tensor:
    return (0.3 * x / torch.arange(1, x.shape[1] + 1)).sum(1).exp() + (x[:, 0] + x[:, 1] / 2).sin()


#: The measure, the function and the standard deviation of its noise.
FUNCTIONS: dict[str, tuple[list[Distribution], Function, float]] = {
    "Genz oscillatory": (CUBE, lambda x: (2 * torch.pi * CENTRES[0] + 9 * x @ SLOPES).cos(), 0),
    "Genz product peak": (CUBE, lambda x: (1 + (12 * SLOPES * (x - CENTRES)) ** 2).prod(1) ** -1, 0),
    "Genz corner peak": (CUBE, lambda x: (1 + 1.85 * x @ SLOPES) ** -9, 0),
    "Genz Gaussian": (CUBE, lambda x: (-(7 * SLOPES * (x - CENTRES)).square().sum(1)).exp(), 0),
    "Genz continuous": (CUBE, lambda x: (-6 * (x - CENTRES).abs() @ SLOPES).exp(), 0),
    "Genz discontinuous": (CUBE, lambda x: (4.3 * x @ SLOPES).exp() * (x[:, 0] < 0.7) * (x[:, 1] < 0.6), 0),
    "borehole": ([Uniform(*ends) for ends in BOREHOLE_RANGES], borehole, 0),
    "five inputs that matter": ([NORMAL] * 100, few_of_many, 0),
    "kink": ([NORMAL] * 4, lambda x: (x[:, 0] - 0.3).abs() + x[:, 1].sin() * x[:, 2], 0),
    "x0 x1 x2": ([NORMAL] * 20, lambda x: x[:, :3].prod(1), 0),
    "skewed measures": ([Gamma(2.0, 1e-3), Beta(2.0, 5.0), LogNormal(0.0, 0.5), Exponential(1e4)], skewed, 0),
    "noise of 0.01": ([NORMAL] * 6, wave, 0.01),
    "noise of 0.2": ([NORMAL] * 6, wave, 0.2),
}

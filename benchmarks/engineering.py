"""Standard test functions of engineering, each with the usual distribution of its inputs."""

import torch
from scipy.stats import qmc
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal, Uniform

from .adaptive_functions import BOREHOLE_RANGES, Function, borehole


def uniform(lows: list[float], highs: list[float]) -> list[Distribution]:
    return [Uniform(*torch.tensor(ends, dtype=torch.float64)) for ends in zip(lows, highs, strict=True)]


def circuit(x: Tensor) -> Tensor:
    """The midpoint voltage of an output-transformerless push-pull circuit."""
    first_base, second_base, feedback, first_collector, second_collector, gain = x.T
    base_voltage = 12 * second_base / (first_base + second_base)
    amplified = gain * (second_collector + 9)
    weighted = (base_voltage + 0.74 + 0.74 * feedback / first_collector) * amplified + 11.35 * feedback
    return weighted / (amplified + feedback)


def piston(x: Tensor) -> Tensor:
    """The time of a piston's cycle."""
    mass, area, start, spring, pressure, outside, inside = x.T
    push = pressure * area + 19.62 * mass - spring * start / area
    work = pressure * start * outside / inside
    volume = area * ((push**2 + 4 * spring * work).sqrt() - push) / (2 * spring)
    return 2 * torch.pi * (mass / (spring + work * (area / volume) ** 2)).sqrt()


def wing(x: Tensor) -> Tensor:
    """The weight of a light aircraft's wing."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    slant = sweep.deg2rad().cos()
    bases = area, fuel, aspect / slant**2, pressure, taper, 100 * thickness / slant, load * gross
    powers = x.new_tensor([0.758, 0.0035, 0.6, 0.006, 0.04, -0.3, 0.49])
    return 0.036 * (torch.stack(bases, 1) ** powers).prod(1) + area * paint


def robot_arm(x: Tensor) -> Tensor:
    """How far the end of an arm of four segments is from its shoulder."""
    angles, lengths = x[:, :4].cumsum(1), x[:, 4:]
    return torch.hypot((lengths * angles.cos()).sum(1), (lengths * angles.sin()).sum(1))


def ishigami(x: Tensor) -> Tensor:
    a, b, c = x.T
    return a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin()


def sobol_g(x: Tensor) -> Tensor:
    weights = x.new_tensor([0, 1, 4.5, 9, 99, 99, 99, 99])
    return (((4 * x - 2).abs() + weights) / (1 + weights)).prod(1)


def diffusion(x: Tensor) -> Tensor:
    """The temperature halfway along an evenly heated rod with cold ends, whose log conductivity is a sine series."""
    places, waves = (torch.arange(200).to(x) + 0.5) / 200, torch.arange(1, x.shape[1] + 1).to(x)
    resistivity = (-(x / waves) @ (torch.pi * waves.outer(places)).sin()).exp()
    hottest = resistivity @ places / resistivity.sum(1)
    return ((hottest[:, None] - places) * resistivity)[:, :100].sum(1) / 200


def ridge(x: Tensor) -> Tensor:
    along = x @ torch.linspace(1.0, 0.3, 6).to(x)
    return (1.5 * along).sin() + 0.2 * along**2


def friedman(x: Tensor) -> Tensor:
    a, b, c, d, e = x.T
    return 10 * (torch.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


PROBLEMS: dict[str, tuple[Function, list[Distribution]]] = {
    "borehole": (
        borehole,
        [Normal(0.1, 0.0161812), LogNormal(7.71, 1.0056), *uniform(*zip(*BOREHOLE_RANGES[2:], strict=True))],
    ),
    "circuit": (circuit, uniform([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300])),
    "piston": (piston, uniform([30, 0.005, 0.002, 1e3, 9e4, 290, 340], [60, 0.02, 0.01, 5e3, 11e4, 296, 360])),
    "wing": (
        wing,
        uniform([150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025], [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08]),
    ),
    "robot arm": (robot_arm, uniform([0] * 8, [2 * torch.pi] * 4 + [1] * 4)),
    "Ishigami": (ishigami, uniform([-torch.pi] * 3, [torch.pi] * 3)),
    "Sobol g": (sobol_g, uniform([0] * 8, [1] * 8)),
    "diffusion": (diffusion, [Normal(0.0, 0.7)] * 10),
    "ridge": (ridge, uniform([-1] * 6, [1] * 6)),
    "Friedman": (friedman, uniform([0] * 5, [1] * 5)),
}


def sobol_points(measure: list[Distribution], count: int) -> Tensor:
    """The first points of a scrambled Sobol sequence, spread as the measure is."""
    shares = torch.from_numpy(qmc.Sobol(len(measure), seed=0).random_base2((count - 1).bit_length())[:count])
    return torch.stack([one.icdf(column) for one, column in zip(measure, shares.T, strict=True)], 1)

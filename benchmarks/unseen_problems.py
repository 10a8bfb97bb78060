"""Problems that had no part in development. No change to the product may be judged on them."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from .adaptive_functions import Function
from .engineering import uniform


def flood(x: Tensor) -> Tensor:
    """How far a river rises over its dyke."""
    flow, friction, downstream, upstream, dyke, bank, length, width = x.T
    depth = (flow / (width * friction * ((upstream - downstream) / length).sqrt())) ** 0.6
    return downstream + depth - dyke - bank


def park(x: Tensor) -> Tensor:
    a, b, c, d = x.T
    return ((a**2 + (b + c**2) * d).sqrt() - a) / 2 + (a + 3 * d) * (1 + c.sin()).exp()


def dette_pepelyshev(x: Tensor) -> Tensor:
    a, b, c = x.T[:3]
    curved = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2 + 16 * (c + 1).sqrt() * (2 * c - 1) ** 2
    return curved + x[:, 2:].cumsum(1)[:, 1:].log1p() @ torch.arange(4, 9).to(x)


PROBLEMS: dict[str, tuple[Function, list[Distribution]]] = {
    "flood": (flood, uniform([500, 15, 49, 54, 7, 55, 4990, 295], [3000, 50, 51, 56, 9, 56, 5010, 305])),
    "Park": (park, uniform([0.1] * 4, [1] * 4)),
    "Dette-Pepelyshev": (dette_pepelyshev, uniform([0] * 8, [1] * 8)),
}
#: With their names in ASE.
MOLECULES = {"ketene": "H2CCO", "vinyl fluoride": "H2CCHF"}
#: A map of land and sea floor that matplotlib ships.
COAST = "a coast"


def on_the_box(name: str) -> tuple[Function, int]:
    """A problem as a function on [-1, 1]^D, and D."""
    f, measure = PROBLEMS[name]
    low, high = torch.tensor([[one.low, one.high] for one in measure], dtype=torch.float64).T
    return lambda x: f(low + (high - low) * (x + 1) / 2), len(measure)


def is_unseen(case: str) -> bool:
    return case.startswith((*PROBLEMS, *MOLECULES, COAST))

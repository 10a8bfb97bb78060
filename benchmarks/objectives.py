"""Test functions for the BoTorch model, on the unit box and signed for maximisation, with the grids to start from."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch import test_functions as library
from torch import Tensor

from gpytorch_cuts import IncompleteGrid

from .unseen_problems import PROBLEMS, on_the_box

#: How far a seed moves an inner node, as a share of the node spacing.
_JITTER = 0.3


@dataclass(frozen=True)
class Objective:
    """`formula` is minimised on [low, high] in each mode. It is additive if the grid's cuts hold all its terms."""

    name: str
    formula: Callable[[Tensor], Tensor]
    num_modes: int
    low: float = 0.0
    high: float = 1.0
    num_nodes: int = 5
    cut_level: int = 2
    is_additive: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        return -self.formula(self.low + (self.high - self.low) * x)[..., None]

    def grid(self, seed: int = 0) -> IncompleteGrid:
        """Even nodes about the box's centre. Any seed but 0 moves the inner ones, the reference among them."""
        nodes = torch.linspace(0, 1, self.num_nodes, dtype=torch.float64).repeat(self.num_modes, 1)
        if seed:
            shifts = 2 * uniform(self.num_modes, self.num_nodes - 2, seed) - 1
            nodes[:, 1:-1] += _JITTER * shifts / (self.num_nodes - 1)
        return IncompleteGrid(nodes, nodes[:, self.num_nodes // 2], self.cut_level)


def uniform(rows: int, columns: int, seed: int) -> Tensor:
    return torch.rand(rows, columns, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def from_botorch(name: str, num_modes: int, box: tuple[float, float] | None = None, **options) -> Objective:
    """On the function's own box, unless that has the optimum at its centre or is too wide for any grid to resolve."""
    kind = getattr(library.synthetic, name)
    function = kind() if hasattr(kind, "dim") else kind(dim=num_modes)
    low, high = box or function.bounds[:, 0].tolist()
    sign = 1 if function.is_minimization_problem else -1
    return Objective(name, lambda x: sign * function._evaluate_true(x), num_modes, low, high, **options)


def morse_wells(x: Tensor) -> Tensor:
    directions = 2 * uniform(x.shape[-1], 12, 1) - 1
    return (1 - torch.exp((0.4 - x) @ directions)).square().sum(-1)


def rotated_bowl(x: Tensor) -> Tensor:
    return ((x - 0.35) @ (2 * uniform(x.shape[-1], x.shape[-1], 2) - 1)).square().sum(-1)


def gaussian_peak(x: Tensor) -> Tensor:
    return -torch.exp(-3 * (x - 0.4).square().sum(-1))


def plane_wave(x: Tensor) -> Tensor:
    return torch.cos(1 + x @ (0.5 + 1.5 * uniform(1, x.shape[-1], 3)[0]))


def coupled_sines(x: Tensor) -> Tensor:
    return torch.sin(4 * x).sum(-1) + (x[..., 1:] * x[..., :-1]).sum(-1)


def friedman(x: Tensor) -> Tensor:
    a, b, c, d, e = x[..., :5].unbind(-1)
    return 10 * torch.sin(torch.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def corner_peak(x: Tensor) -> Tensor:
    return -((1 + x @ (0.1 + 0.3 * uniform(1, x.shape[-1], 4)[0])) ** -(x.shape[-1] + 1))


def soft_maximum(x: Tensor) -> Tensor:
    return torch.logsumexp(3 * x, -1)


def circuit(x: Tensor) -> Tensor:
    """The midpoint voltage of a push-pull amplifier without an output transformer."""
    low, high = x.new_tensor([[50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]])
    base_1, base_2, feedback, collector_1, collector_2, gain = (low + (high - low) * x).unbind(-1)
    load = gain * (collector_2 + 9)
    bias = 12 * base_2 / (base_1 + base_2) + 0.74
    return (bias * load + 11.35 * feedback + 0.74 * feedback * load / collector_1) / (load + feedback)


def borehole(x: Tensor) -> Tensor:
    """The flow of water through a hole between two aquifers."""
    low = x.new_tensor([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = x.new_tensor([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = (low + (high - low) * x).unbind(-1)
    resistance = torch.log(reach / radius) * (1 + upper / lower) + 2 * length * upper / (radius**2 * conductivity)
    return 2 * torch.pi * upper * (upper_head - lower_head) / resistance


def zakharov(x: Tensor) -> Tensor:
    weighted = x @ torch.arange(1, x.shape[-1] + 1).to(x) / 2
    return x.square().sum(-1) + weighted**2 + weighted**4


def trid(x: Tensor) -> Tensor:
    return (x - 1).square().sum(-1) - (x[..., 1:] * x[..., :-1]).sum(-1)


def ishigami(x: Tensor) -> Tensor:
    a, b, c = x.unbind(-1)
    return a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2


def robot_arm(x: Tensor) -> Tensor:
    """The reach of an arm in the plane, from the lengths of its segments and the angles of its joints."""
    lengths, angles = x.chunk(2, -1)
    return torch.polar(0.2 + lengths, (2 * angles).cumsum(-1)).sum(-1).abs()


ACKLEY = from_botorch("Ackley", 6, (-4, 7))
HARTMANN = from_botorch("Hartmann", 6)
STYBLINSKI_TANG = from_botorch("StyblinskiTang", 5, is_additive=True)

#: The rule that picks a family was fixed on these.
DEVELOPMENT = [
    ACKLEY,
    HARTMANN,
    STYBLINSKI_TANG,
    from_botorch("Rosenbrock", 6, is_additive=True),
    from_botorch("Levy", 6),
    from_botorch("Griewank", 5, (-3, 5)),
    from_botorch("Michalewicz", 4, num_nodes=7),
    from_botorch("Powell", 8, is_additive=True),
    Objective("Friedman", friedman, 6, is_additive=True),
    Objective("Morse wells", morse_wells, 6),
    Objective("rotated bowl", rotated_bowl, 6, is_additive=True),
    Objective("Gaussian peak", gaussian_peak, 5),
    Objective("plane wave", plane_wave, 5),
    Objective("coupled sines", coupled_sines, 6, is_additive=True),
]
#: These had no say in it.
CONFIRMATION = [
    from_botorch("DixonPrice", 6, is_additive=True),
    from_botorch("Rastrigin", 4, (-0.6, 0.9), num_nodes=7, is_additive=True),
    from_botorch("Cosine8", 8),
    from_botorch("Shekel", 4, num_nodes=7),
    from_botorch("Hartmann", 3, num_nodes=7),
    from_botorch("Hartmann", 4, cut_level=3, num_nodes=4),
    from_botorch("Ackley", 4, (-20, 32), num_nodes=7),
    from_botorch("Griewank", 6, (-400, 600)),
    from_botorch("Levy", 4, (-2, 4), num_nodes=7, is_additive=True),
    Objective("corner peak", corner_peak, 5),
    Objective("soft maximum", soft_maximum, 6),
    Objective("circuit", circuit, 6),
    Objective("borehole", borehole, 8, num_nodes=4),
    Objective("Zakharov", zakharov, 5, -1, 2),
    Objective("Trid", trid, 7, -10, 20, is_additive=True),
    Objective("Ishigami", ishigami, 3, -2, 3, num_nodes=9, is_additive=True),
    Objective("robot arm", robot_arm, 6),
]
UNSEEN = [Objective(name, *on_the_box(name), low=-1.0) for name in PROBLEMS]

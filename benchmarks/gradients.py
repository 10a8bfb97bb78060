"""Gradients as observations"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid, IncompleteGridData

from . import engineering, unseen_problems
from . import gradient_rivals as rivals
from .adaptive_functions import NORMAL, Function, draw, wave, with_gradients
from .records import Row, Rows
from .scores import coverage, relative_rmse, rmse
from .timing import timed

SIDE = Uniform(-1.0, 1.0)
TEST_POINTS = 1_000
#: A design without gradients gets this many times the runs.
ALLOWANCE = 5
#: Modes, nodes and cut level.
GRIDS = [(6, 5, 2), (10, 5, 2), (24, 7, 2), (24, 5, 3)]


def weights(count: int, decay: float, length: float) -> Tensor:
    falling = torch.arange(1, count + 1).double() ** -decay
    return length * falling / falling.norm()


def wells(x: Tensor) -> Tensor:
    neighbours = (x[:, 1:] * x[:, :-1]).sin().sum(1)
    return (1 - (-x).exp()).square().sum(1) + 0.3 * neighbours + (x @ weights(x.shape[1], 0.3, 0.5)).exp()


def chain(x: Tensor) -> Tensor:
    return ((0.5 * x[:, 1:] - 0.4 * x[:, :-1] + 0.3).sin() * (0.2 * x[:, 1:]).exp()).sum(1)


FUNCTIONS: dict[str, tuple[Function, list[Distribution]]] = {
    "wing": engineering.PROBLEMS["wing"],
    "diffusion": engineering.PROBLEMS["diffusion"],
    "wave": (wave, [NORMAL] * 12),
    "bump": (lambda x: (-((x - 0.3) * weights(15, 0.5, 1.0)).square().sum(1)).exp(), [SIDE] * 15),
    "cosine": (lambda x: (1 + x @ weights(20, 0.5, 1.5)).cos(), [SIDE] * 20),
    "chain": (chain, [NORMAL] * 30),
    "fine diffusion": (engineering.diffusion, [Normal(0.0, 0.7)] * 30),
    "reciprocal": (lambda x: 1 / (1 + x @ weights(50, 1.0, 0.2)), [SIDE] * 50),
    **unseen_problems.PROBLEMS,
}


def cut_grid(modes: int, nodes: int, level: int) -> IncompleteGrid:
    return IncompleteGrid([torch.linspace(-1, 1, nodes)] * modes, cut_level=level)


def fitted(data: IncompleteGridData) -> CutsGP:
    model = CutsGP(data)
    model.fit(progress=False)
    return model


def on_a_grid(modes: int, nodes: int, level: int) -> Iterator[Row]:
    """A row for each method that can take the grid."""
    grid, test_x = cut_grid(modes, nodes, level), draw([Uniform(-0.5, 0.5)] * modes, TEST_POINTS // 5, seed=1)
    x, truth = grid.points(), wells(test_x)
    y, gradients = with_gradients(wells)(x)
    size = {"modes": modes, "points": len(x), "numbers": y.numel() + gradients.numel()}
    methods = {"CutsGP": lambda: fitted(IncompleteGridData(grid, y, gradients=gradients)).predict(test_x)}
    if size["numbers"] <= rivals.MOST_NUMBERS:
        methods["RBFKernelGrad"] = partial(rivals.stock, x, y, gradients, test_x)
    if len(x) <= rivals.MOST_KRIGING_POINTS:
        methods["GEKPLS"] = partial(rivals.kriging, x, y, gradients, test_x)
    for method, predict in methods.items():
        mean, seconds = timed(predict)
        yield {**size, "method": method, "seconds": seconds, "error": relative_rmse(mean, truth)}


def designed(name: str, budget: int) -> Row:
    f, measure = FUNCTIONS[name]
    test_x, x = draw(measure, TEST_POINTS, seed=1), engineering.sobol_points(measure, budget)
    truth, design = f(test_x), AdaptiveDesign(measure, gradients=True).run(with_gradients(f), budget, progress=False)
    mean, variance = fitted(design.data).predict(test_x, True)
    plain = AdaptiveDesign(measure).run(f, ALLOWANCE * budget, progress=False)
    means = {
        "error": mean,
        "without_gradients": fitted(plain.data).predict(test_x),
        "RBFKernelGrad": rivals.stock(x, *with_gradients(f)(x), test_x),
        "GEKPLS": rivals.kriging(x, *with_gradients(f)(x), test_x),
    }
    errors = {method: relative_rmse(values, truth) for method, values in means.items()}
    honesty = {"estimate_over_error": design.error / rmse(mean, truth), "coverage": coverage(mean, variance, truth)}
    return {"function": name, "modes": len(measure), "runs": budget, **errors, **honesty}


def rows(quick: bool) -> Rows:
    # A small fit first, so that compiling is not timed.
    fitted(IncompleteGridData.from_function(cut_grid(4, 5, 2), with_gradients(wells), gradients=True, progress=False))
    for case in [(3, 5, 2)] if quick else GRIDS:
        yield from (("grids", row) for row in on_a_grid(*case))
    for name in ["wing"] if quick else FUNCTIONS:
        yield "designs", designed(name, 40 if quick else 200)

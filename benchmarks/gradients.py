"""Gradients as observations"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from gpytorch.kernels import RBFKernelGrad
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from gpytorch_cuts import (
    AdaptiveDesign,
    CutsGP,
    CutsProductKernel,
    CutsProductKernelGrad,
    IncompleteGrid,
    IncompleteGridData,
)

from . import engineering
from . import gradient_rivals as rivals
from .adaptive_functions import NORMAL, Function, draw, wave, with_gradients
from .report import fastest, isolated, peak_gigabytes, section, timed

SIDE = Uniform(-1.0, 1.0)
TEST_POINTS = 1_000
#: A design without gradients gets this many times the runs.
ALLOWANCE = 5
#: Modes, nodes and cut level. The last two have ten times the points of the one before.
GRIDS = [(4, 5, 2), (6, 5, 2), (10, 5, 2), (24, 7, 2), (24, 21, 2), (24, 5, 3)]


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
}


def cut_grid(modes: int, nodes: int, level: int) -> IncompleteGrid:
    return IncompleteGrid([torch.linspace(-1, 1, nodes)] * modes, cut_level=level)


def fitted(data: IncompleteGridData) -> CutsGP:
    model = CutsGP(data)
    model.fit(progress=False)
    return model


def relative_error(mean: Tensor | None, truth: Tensor) -> str:
    return "–" if mean is None else f"{(mean - truth).square().mean().sqrt() / truth.std():.1e}"


def cost_and_error(predict: Callable[[], Tensor | None], truth: Tensor) -> list[str]:
    mean, seconds = timed(predict)
    return ["–" if mean is None else f"{seconds:.1f}", relative_error(mean, truth)]


def on_a_grid(modes: int, nodes: int, level: int) -> list[str]:
    # A small fit first, so that compiling is not timed.
    fitted(IncompleteGridData.from_function(cut_grid(3, 3, 2), with_gradients(wells), gradients=True))
    grid, test_x = cut_grid(modes, nodes, level), draw([Uniform(-0.5, 0.5)] * modes, TEST_POINTS // 5, seed=1)
    x, truth = grid.points(), wells(test_x)
    y, gradients = with_gradients(wells)(x)
    model, seconds = timed(lambda: fitted(IncompleteGridData(grid, y, gradients=gradients)))
    cells = [f"{modes}, {nodes}, {level}", f"{len(x):,}", f"{y.numel() + gradients.numel():,}", f"{seconds:.1f}"]
    cells += [f"{peak_gigabytes():.2f}", relative_error(model.predict(test_x), truth)]
    for rival in rivals.stock, rivals.kriging:
        cells += cost_and_error(partial(rival, x, y, gradients, test_x), truth)
    return cells


@torch.no_grad()
def product(modes: int, nodes: int, level: int) -> list[str]:
    grid = cut_grid(modes, nodes, level)
    x, count = grid.points(), len(grid) * (modes + 1)
    kernels = [CutsProductKernel(grid), CutsProductKernelGrad(grid), RBFKernelGrad()]
    seconds = []
    for kernel in kernels[: 2 + (count <= rivals.MOST_NUMBERS)]:
        operator = kernel.double()(x).evaluate_kernel()
        seconds.append(fastest(partial(operator.matmul, x.new_ones(operator.shape[1], 1)), runs=3))
    plain, ours, *stock = (f"{1e3 * one:.2f}" for one in seconds)
    ratio = f"{seconds[1] / seconds[0] / modes:.1f}"
    return [f"{modes}, {nodes}, {level}", f"{count:,}", plain, ours, ratio, *(stock or ["–"])]


def design_rows(name: str, budgets: tuple[int, ...]) -> Iterator[list[str]]:
    f, measure = FUNCTIONS[name]
    test_x = draw(measure, TEST_POINTS, seed=1)
    truth, design, plain = f(test_x), AdaptiveDesign(measure, gradients=True), AdaptiveDesign(measure)
    for budget in budgets:
        mean, variance = fitted(design.run(with_gradients(f), budget, progress=False).data).predict(test_x, True)
        coverage = ((mean - truth).abs() <= 1.96 * variance.sqrt()).double().mean()
        honesty = [f"{design.error / (mean - truth).square().mean().sqrt():.2f}", f"{coverage:.1%}"]
        x = engineering.sobol_points(measure, budget)
        others = [fitted(plain.run(f, ALLOWANCE * budget, progress=False).data).predict(test_x)]
        others += [rival(x, *with_gradients(f)(x), test_x) for rival in (rivals.stock, rivals.kriging)]
        errors = [relative_error(one, truth) for one in (mean, *others)]
        yield [f"{name}, D = {len(measure)}", str(budget), errors[0], *honesty, *errors[1:]]


def sections(out: Path, quick: bool) -> Iterator[str]:
    grids = GRIDS[:1] if quick else GRIDS
    yield section(
        "Fits on cut grids",
        "Coupled Morse wells without noise, on one thread. Times are CPU-seconds, and errors are RMSEs at points off "
        f"the cuts, over the function's standard deviation there. {rivals.DESCRIPTION}",
        ["D, nodes, α", "points", "numbers", "time", "peak GB", "error"]
        + [f"{rival}: {what}" for rival in ("`RBFKernelGrad`", "SMT") for what in ("time", "error")],
        [on_a_grid(*case) if quick else isolated(on_a_grid, *case) for case in grids],
    )
    yield section(
        "One product with the kernel's matrix",
        "CPU-milliseconds, with the matrix of `RBFKernelGrad` already formed.",
        ["D, nodes, α", "numbers", "values alone", "with gradients", "in D plain products", "`RBFKernelGrad`"],
        [product(*case) for case in grids],
    )
    names, budgets = (["wing"], (40,)) if quick else (list(FUNCTIONS), (100, 200))
    yield section(
        "Designs",
        f"Errors are RMSEs at {TEST_POINTS:,} points of the measure, over the function's standard deviation. The two "
        "rivals get as many runs with gradients, at the points of a Sobol sequence.",
        ["function", "runs", "error", "`design.error` over it", "coverage"]
        + [f"{ALLOWANCE} times the runs, without gradients", "`RBFKernelGrad`", "SMT"],
        (row for name in names for row in design_rows(name, budgets)),
    )

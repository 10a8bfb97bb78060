"""CutsKernel: the time of one likelihood with its gradient, and how tight the quick variances are"""

from collections.abc import Callable

import gpytorch
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from gpytorch_cuts import CutsKernel, IncompleteGrid, solver_info

from .plugin import Model
from .records import Row, Rows
from .timing import fastest, isolated, peak_gigabytes, timed

NOISE = 1e-2
Problem = tuple[Tensor, Kernel]


def lattice(*shape: int) -> Tensor:
    return torch.cartesian_prod(*(torch.linspace(0, 1, count, dtype=torch.float64) for count in shape))


def outside_blocks(x: Tensor, share: float, width: float = 0.16) -> Tensor:
    """Which of these points of the unit cube are left when random cubes have taken that share of them."""
    is_kept = torch.ones(len(x), dtype=torch.bool)
    while is_kept.double().mean() > 1 - share:
        is_kept &= ((x - torch.rand(x.shape[1])).abs() > width / 2).any(1)
    return is_kept


def _scaled(kernel: Kernel, length: float | Tensor) -> Kernel:
    kernel.lengthscale = length
    return ScaleKernel(kernel)


def two_scales(*shape: int) -> Problem:
    return lattice(*shape), _scaled(RBFKernel(), 0.5) + _scaled(RBFKernel(), 0.08)


def matern_with_blocks(*shape: int) -> Problem:
    x = lattice(*shape)
    return x[outside_blocks(x, 0.3)], _scaled(MaternKernel(ard_num_dims=len(shape)), 0.1)


def matern_on_cuts(modes: int) -> Problem:
    x = IncompleteGrid([torch.linspace(-1, 1, 7, dtype=torch.float64)] * modes, cut_level=3).points()
    return x, _scaled(MaternKernel(ard_num_dims=modes), 2.0)


def long_axis(*shape: int) -> Problem:
    return lattice(*shape), _scaled(RBFKernel(ard_num_dims=2), torch.tensor([0.01, 0.3]))


def product_with_gaps(share: float, *shape: int) -> Problem:
    x = lattice(*shape)
    return x[torch.rand(len(x)) >= share], _scaled(RBFKernel(ard_num_dims=len(shape)), 0.35)


#: Each with its arguments, and those that give about ten times the rows or a tenth of them.
CASES: dict[str, tuple[Callable[..., Problem], list[tuple]]] = {
    "two RBF kernels, complete full grid": (two_scales, [(40, 25, 20), (86, 54, 43)]),
    "Matérn 5/2, lattice with 30% missing in blocks": (matern_with_blocks, [(95, 158), (300, 500)]),
    "Matérn 5/2, cut grid of level 3": (matern_on_cuts, [(6,), (12,)]),
    "one RBF kernel, a long axis times 10": (long_axis, [(5000, 10), (50_000, 10)]),
}


def new_model(make: Callable[..., Problem], arguments: tuple, is_wrapped: bool = True) -> Model:
    torch.manual_seed(0)
    x, kernel = make(*arguments)
    y = (3 * x).sin().prod(1) + x.sum(1).cos() + NOISE**0.5 * torch.randn(len(x))
    model = Model(x, y, CutsKernel(kernel) if is_wrapped else kernel)
    model.likelihood.noise = NOISE
    return model


def step(make: Callable[..., Problem], arguments: tuple) -> Row:
    """A model's first step finds the grid, and may load compiled loops. The second is the one that training repeats."""
    model = new_model(make, arguments)
    first, later = timed(model.step)[1], timed(model.step)[1]
    info, count = solver_info(model), len(model.train_targets)
    return {
        "rows": count,
        "solver": info.name,
        "first": first,
        "seconds": later,
        "error": info.logdet_error / 2 / count,
    }


def _step_with_memory(name: str, arguments: tuple) -> Row:
    return {"case": name, **step(CASES[name][0], arguments), "gigabytes": peak_gigabytes()}


def beside_cholesky(make: Callable[..., Problem], arguments: tuple) -> Row:
    ours, stock = new_model(make, arguments), new_model(make, arguments, is_wrapped=False)
    with gpytorch.settings.max_cholesky_size(10_000):
        times = {"seconds": fastest(ours.step, runs=3), "stock": fastest(stock.step, runs=3)}
    return {"rows": len(ours.train_targets), **times}


@torch.no_grad()
def quick_variances(make: Callable[..., Problem], arguments: tuple, count: int) -> Row:
    """At points near random rows, and for deviations."""
    model = new_model(make, arguments).eval()
    x = model.train_inputs[0]
    points = x[torch.randperm(len(x))[:count]] + 0.02 * torch.randn(count, x.shape[1])
    model(points[:1])
    exact, seconds = timed(lambda: model(points).stddev)
    with gpytorch.settings.fast_pred_var():
        ratios = model(points).stddev / exact
        quick = fastest(lambda: model(points).stddev)
    times = {"exact_seconds": seconds / count, "quick_seconds": quick / count}
    return {"rows": len(x), "median": float(ratios.median()), "largest": float(ratios.max()), **times}


def rows(quick: bool) -> Rows:
    step(product_with_gaps, (0.01, 15, 15, 10))  # loads what the libraries import on first use
    if quick:
        yield "small", {"case": "two RBF kernels", **beside_cholesky(two_scales, (10, 10))}
        yield "variances", {"case": "Matérn 5/2", **quick_variances(matern_with_blocks, (60, 60), 4)}
        return
    for name, (_, sizes) in CASES.items():
        for arguments in sizes:
            yield "step", isolated(_step_with_memory, name, arguments)
    for share in 0.0, 0.005, 0.012, 0.02, 0.1, 0.15, 0.5, 0.65, 0.85, 0.95:
        yield "gaps", {"share": share, **step(product_with_gaps, (share, 30, 30, 20))}
    for name, make, sizes in (
        ("two RBF kernels", two_scales, [(10, 10), (25, 20), (50, 40)]),
        ("Matérn 5/2, blocks missing", matern_with_blocks, [(12, 12), (28, 26), (55, 50)]),
        ("one RBF kernel, 30% missing", product_with_gaps, [(0.3, 12, 12), (0.3, 28, 26), (0.3, 55, 50)]),
    ):
        for arguments in sizes:
            yield "small", {"case": name, **beside_cholesky(make, arguments)}
    for name, make, arguments in (
        ("Matérn 5/2, blocks missing", matern_with_blocks, (95, 158)),
        ("Matérn 5/2, cut grid", matern_on_cuts, (6,)),
        ("two RBF kernels", two_scales, (40, 25, 20)),
        ("one smooth RBF kernel, 30% missing", product_with_gaps, (0.3, 30, 30, 20)),
    ):
        yield "variances", {"case": name, **quick_variances(make, arguments, 64)}

"""Full factorial grids, beside GPyTorch's GridKernel"""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import gpytorch
import torch
from gpytorch.kernels import GridKernel, RBFKernel, ScaleKernel
from gpytorch.utils.grid import create_data_from_grid

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, IncompleteGrid, solver_info

from .report import fastest, isolated, peak_gigabytes, section, timed

#: The numbers of nodes, and whether they are evenly spaced.
SMALL = [((12,) * 3, True), ((4,) * 6, True), ((30, 30, 20), True), ((12,) * 3, False), ((30, 30, 20), False)]
LARGE = [((100,) * 3, True), ((10,) * 6, True), ((100,) * 3, False)]
NUM_TEST = 1000


class Model(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.double()
        self.likelihood.noise = 0.01
        for module in kernel.modules():
            if getattr(module, "has_lengthscale", False):
                module.lengthscale = 0.3
            if isinstance(module, ScaleKernel):
                module.outputscale = 1.0

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def step(self) -> float:
        """The log likelihood per row with its gradient. The parameters move first, so no factorisation is reused."""
        with torch.no_grad():
            for parameter in self.parameters():
                parameter += 1e-12
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        value = mll(self(*self.train_inputs), self.train_targets)
        value.backward()
        return value.item()


def problem(shape: tuple[int, ...], is_even: bool = True) -> tuple[list[torch.Tensor], torch.Tensor, torch.Tensor]:
    """Nodes, rows in the order that GridKernel requires, and noisy targets."""
    torch.manual_seed(0)
    nodes = [torch.linspace(0, 1, count, dtype=torch.float64) ** (1 if is_even else 2) for count in shape]
    x = create_data_from_grid(nodes)
    return nodes, x, (3 * x.sum(1)).sin() + 0.1 * torch.randn(len(x), dtype=torch.float64)


def measure(shape: tuple[int, ...], is_even: bool, is_stock: bool) -> tuple[float, float, float, float]:
    """The likelihood, the seconds for a new model's first step and for a later one, and the peak memory."""

    def first_step(nodes: list[torch.Tensor], x: torch.Tensor, y: torch.Tensor) -> tuple[Model, float]:
        count = len(nodes)
        if is_stock:
            kernel = GridKernel(ScaleKernel(RBFKernel(ard_num_dims=count)), nodes)
        else:
            kernel = ScaleKernel(CutsProductKernel(ard_num_dims=count))
        model = Model(x, y, kernel)
        return model, model.step()

    with gpytorch.settings.use_toeplitz(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        first_step(*problem((11, 10, 9), is_even))  # loads what the libraries import on first use
        data = problem(shape, is_even)
        (model, value), first = timed(lambda: first_step(*data))
        return value, first, fastest(model.step, runs=3), peak_gigabytes()


def predictions(shape: tuple[int, ...]) -> list[float]:
    _, x, y = problem(shape)
    model = Model(x, y, ScaleKernel(CutsProductKernel(ard_num_dims=len(shape))))
    model.step()
    test = torch.rand(NUM_TEST, len(shape), dtype=torch.float64)
    model.eval()
    with torch.no_grad():
        model(test[:1])
        calls = [lambda: model(test).variance, lambda: model(x).variance, lambda: model(x).sample()]
        return [fastest(call, runs=1) for call in calls]


def imperfect(shape: tuple[int, ...], missing: int, extra: int) -> tuple[float, float, str]:
    _, x, y = problem(shape)
    kept = torch.randperm(len(x))[missing:]
    others = torch.rand(extra, len(shape), dtype=torch.float64)
    x, y = torch.cat([x[kept], others]), torch.cat([y[kept], (3 * others.sum(1)).sin()])
    model = Model(x, y, ScaleKernel(CutsProductKernel(ard_num_dims=len(shape))))
    return timed(model.step)[1], fastest(model.step, runs=1), solver_info(model).name


def additive(shape: tuple[int, ...], is_centred: bool) -> float:
    nodes, x, y = problem(shape)
    grid = IncompleteGrid(nodes, [values[len(values) // 2] for values in nodes], cut_level=len(shape))
    kernel = CutsAdditiveKernel(grid, max_order=3) if is_centred else CutsAdditiveKernel(ard_num_dims=len(shape))
    return fastest(Model(x, y, kernel).step)


def name(shape: tuple[int, ...], is_even: bool = True) -> str:
    return " x ".join(map(str, shape)) + ("" if is_even else ", uneven")


def sections(out: Path, quick: bool) -> Iterator[str]:
    rows = []
    cases = SMALL[:2] if quick else SMALL + LARGE
    for case in cases:
        ours, stock = (isolated(measure, *case, is_stock) for is_stock in (False, True))
        times = [f"{1e3 * side[column]:,.1f}" for column in (1, 2) for side in (ours, stock)]
        sizes = [f"{side[3]:.2f}" for side in (ours, stock)]
        rows.append([name(*case), f"{math.prod(case[0]):,}", *times, *sizes, f"{abs(ours[0] - stock[0]):.0e}"])
    text = (
        "CPU-milliseconds on one thread for a stock ExactGP's likelihood with its gradient. The first step includes "
        "building the model and, for CutsProductKernel, recognising the grid in the rows. GridKernel is in its "
        "quickest form, which is exact too: with ScaleKernel inside it, since outside it the library falls back to CG, "
        "and without Toeplitz factors, which are slower and need even nodes. The last column is the difference between "
        "the two log likelihoods per row."
    )
    heads = [
        "grid",
        "N",
        "first step",
        "GridKernel's",
        "later step",
        "GridKernel's",
        "GB",
        "GridKernel's",
        "difference",
    ]
    yield section("Likelihood", text, heads, rows)

    shapes = [shape for shape, is_even in cases if is_even]
    rows = [[name(shape), *(f"{1e3 * spent:,.1f}" for spent in predictions(shape))] for shape in shapes]
    heads = ["grid", f"{NUM_TEST:,} scattered means and variances", "those of the whole grid", "a sample of the grid"]
    yield section("Predictions", "CPU-milliseconds on one thread. All are exact.", heads, rows)

    rows = []
    departures = [((12,) * 3, 20, 20), ((30, 30, 20), 100, 100), ((30, 30, 20), 5000, 0), ((100,) * 3, 10_000, 0)]
    for shape, missing, extra in departures[:1] if quick else departures:
        first, later, solver = imperfect(shape, missing, extra)
        rows.append([name(shape), f"{missing:,}", f"{extra:,}", f"{first:.2f}", f"{later:.2f}", solver])
    heads = ["grid", "missing", "extra", "first step", "later step", "solver"]
    yield section("Missing and extra rows", "CPU-seconds on one thread, with the rows shuffled.", heads, rows)

    shapes = [(4,) * 4, (5,) * 4] if quick else [(10,) * 4, (11,) * 4, (30,) * 3, (31,) * 3, (4,) * 6, (5,) * 6]
    rows = [[name(shape), *(f"{additive(shape, centred):.3f}" for centred in (True, False))] for shape in shapes]
    text = "CPU-seconds on one thread for a likelihood with its gradient, at even and odd numbers of nodes."
    yield section("The additive kernel of order 3", text, ["grid", "given the grid, centred", "uncentred"], rows)

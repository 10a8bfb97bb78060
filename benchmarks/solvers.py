"""One objective and gradient: accuracy, growth, the product kernel, variances, and GPyTorch's own solvers"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import gpytorch
import numpy as np
import torch
from torch import Tensor

from gpytorch_cuts import (
    CutsAdditiveKernel,
    CutsLinearOperator,
    CutsProductKernel,
    IncompleteGrid,
    paper_settings,
    solver_info,
)

from . import surfaces
from .report import fastest, isolated, peak_gigabytes, section, timed

NOISE = 1e-3
#: Above this many points CG is timed over these few steps and scaled up.
FULL_CG_POINTS, FEW_STEPS = 100_000, (15, 45)


class Model(gpytorch.models.ExactGP):
    """A textbook model of standardised data at the paper's starting hyperparameters: butadiene if D = 24."""

    def __init__(self, modes: int, solver: str, skew: float = 0.0, family: str = "additive", extra: int = 0) -> None:
        is_real = modes == 24 and not skew
        data = (
            surfaces.molecule("butadiene")
            if is_real
            else surfaces.sampled(surfaces.oscillators(modes), modes, skew=skew)
        ).data
        x, y = data.train_x, (data.y - data.y.mean()) / data.y.std()
        if extra:  # their values do not bear on the cost
            x, y = torch.cat([x, anywhere(data.grid, extra)]), torch.cat([y, y[:extra]])
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.grid = data.grid
        if family == "product":
            self.kernel = CutsProductKernel(data.grid, solver=solver)
            self.kernel.lengthscale = data.grid.slots.amax(1).float()
        else:
            self.kernel = CutsAdditiveKernel(data.grid, solver=solver, remainder=extra > 0).double()
            self.kernel.order_variances = [1e-4, 0.125, 0.25, 0.5]
        self.double()
        self.likelihood.noise = NOISE

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def step(self) -> None:
        self.kernel.raw_lengthscale.data *= 1 + 1e-9  # or the last factorisation would be reused
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        mll(self(*self.train_inputs), self.train_targets).backward()


def anywhere(grid: IncompleteGrid, count: int, seed: int = 0) -> Tensor:
    """Uniform points in the grid's box."""
    low, high = grid.slots.amin(1), grid.slots.amax(1)
    generator = torch.Generator().manual_seed(seed)
    return low + (high - low) * torch.rand(count, grid.num_modes, dtype=torch.float64, generator=generator)


def on_cuts(grid: IncompleteGrid, count: int) -> Tensor:
    """Points between the nodes, on cuts drawn in proportion to their size."""
    is_displaced = grid.points_at(np.random.default_rng(0).integers(len(grid), size=count)) != grid.reference
    return torch.where(is_displaced, anywhere(grid, count, 1), grid.reference)


def agreement(skew: float) -> list[str]:
    grid = IncompleteGrid([(surfaces.FINE + skew * surfaces.FINE**2)[surfaces.COARSE]] * 4)
    x, kernel = grid.points(), CutsAdditiveKernel(grid, center=False).double()
    y, scaled = surfaces.oscillators(4)(x), x / kernel.lengthscale
    factors = torch.exp(-((scaled[:, None] - scaled) ** 2) / 2)
    dense = sum(kernel.order_variances[len(cut)] * factors[..., list(cut)].prod(-1) for cut in grid.cuts)
    dense, operator = dense + NOISE * torch.eye(len(x), dtype=x.dtype), kernel(x).evaluate_kernel().add_jitter(NOISE)

    def results(solution: Tensor, logdet: Tensor) -> tuple[Tensor, ...]:
        gradients = torch.autograd.grad(y @ solution + logdet, list(kernel.parameters()))
        return solution, logdet, torch.cat([part.flatten() for part in gradients])

    pairs = zip(
        results(operator.solve(y), operator.logdet()),
        results(torch.linalg.solve(dense, y), dense.logdet()),
        strict=True,
    )
    errors = [f"{(ours - theirs).abs().max() / theirs.abs().max():.0e}" for ours, theirs in pairs]
    return ["no" if skew else "yes", f"{len(x):,}", *errors]


def product_agreement(skew: float, extra: int) -> list[str]:
    """The same model with CutsProductKernel and with RBFKernel under dense Cholesky."""
    ours, theirs = (Model(4, "auto", skew, "product", extra) for _ in range(2))
    theirs.kernel = gpytorch.kernels.RBFKernel(ard_num_dims=4).double()
    theirs.kernel.load_state_dict({"raw_lengthscale": ours.kernel.raw_lengthscale}, strict=False)
    test = torch.cat([anywhere(ours.grid, 100, 2), on_cuts(ours.grid, 100)])

    def results(model: Model) -> tuple[Tensor, ...]:
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        value = mll(model(*model.train_inputs), model.train_targets)
        gradients = torch.autograd.grad(value, list(model.parameters()))
        with torch.no_grad():
            posterior = model.eval()(test)
            return value.detach(), torch.cat([part.flatten() for part in gradients]), posterior.mean, posterior.variance

    actual = results(ours)
    with gpytorch.settings.fast_computations(False, False, False):
        expected = results(theirs)
    errors = [f"{(a - b).abs().max() / b.abs().max():.0e}" for a, b in zip(actual, expected, strict=True)]
    return ["no" if skew else "yes", f"{len(ours.grid):,}", str(extra), *errors]


def prediction(modes: int, family: str, extra: int) -> list[str]:
    model = Model(modes, "auto", 0.0, family, extra)
    model.step()
    row = [family, f"{len(model.grid):,}", str(extra), f"{timed(model.step)[1]:.2f}"]
    model.eval()
    with torch.no_grad():
        for x in on_cuts(model.grid, 10_000), anywhere(model.grid, 256, 2):
            row.append(f"{1e6 * fastest(lambda x=x: model(x).variance) / len(x):,.0f}")
    return [*row, f"{peak_gigabytes():.1f}"]


def exact(modes: int, solver: str = "auto", skew: float = 0.0) -> tuple[int, float, float, str]:
    model = Model(modes, solver, skew)
    model.step()  # builds the grid's tables and loads the compiled loops
    return len(model.train_targets), timed(model.step)[1], peak_gigabytes(), solver_info(model).name


def cholesky(modes: int) -> str:
    with gpytorch.settings.fast_computations(False, False, False), warnings.catch_warnings(action="ignore"):
        return f"{timed(Model(modes, 'gpytorch').step)[1]:.1f}"


def conjugate_gradients(modes: int) -> tuple[float, int, float]:
    """CPU-seconds, CG steps and peak memory."""
    model, products = Model(modes, "gpytorch"), [0]
    multiply = CutsLinearOperator._matmul

    def counted(operator: CutsLinearOperator, rhs: Tensor) -> Tensor:
        products[0] += 1
        return multiply(operator, rhs)

    def seconds(most_steps: int) -> float:
        with paper_settings(most_steps), warnings.catch_warnings(action="ignore"):
            return timed(model.step)[1]

    seconds(1)
    if len(model.train_targets) <= FULL_CG_POINTS:
        with mock.patch.object(CutsLinearOperator, "_matmul", counted):
            return seconds(5000), products[0], peak_gigabytes()
    with mock.patch.object(CutsLinearOperator, "_matmul", counted), paper_settings(), torch.no_grad():
        covariance = model.likelihood(model(*model.train_inputs)).lazy_covariance_matrix.evaluate_kernel()
        covariance.solve(model.train_targets)
    short, long = map(seconds, FEW_STEPS)
    per_step = (long - short) / (FEW_STEPS[1] - FEW_STEPS[0])
    return short + per_step * (products[0] - FEW_STEPS[0]), products[0], peak_gigabytes()


def growth(modes: int, solver: str, skew: float) -> list[str]:
    points, seconds, memory, name = isolated(exact, modes, solver, skew)
    return [
        str(modes),
        f"{points:,}",
        "no" if skew else "yes",
        name,
        f"{seconds:.2f}",
        f"{1e6 * seconds / points:.1f}",
        f"{memory:.1f}",
    ]


def comparison(modes: int) -> list[str]:
    (points, ours, _, _), (theirs, steps, memory) = isolated(exact, modes), isolated(conjugate_gradients, modes)
    library = f"{theirs:,.1f}" + " (scaled up)" * (points > FULL_CG_POINTS)
    dense = isolated(cholesky, modes) if points < 10_000 else f"needs {8e-9 * points**2:,.0f} GB per matrix"
    return [f"{points:,}", f"{ours:.2f}", library, f"{steps:,}", f"{memory:.1f}", f"{theirs / ours:,.0f}", dense]


def sections(out: Path, quick: bool) -> Iterator[str]:
    yield section(
        "Agreement with dense float64",
        f"The largest relative difference at a noise of {NOISE}.",
        ["symmetric", "N", "solve", "log-determinant", "gradient"],
        map(agreement, (0.0, 0.1)),
    )
    yield section(
        "The product kernel against RBFKernel",
        f"The largest relative difference from dense Cholesky at a noise of {NOISE}.",
        ["symmetric", "N", "off-grid points", "likelihood", "gradient", "means", "variances"],
        [product_agreement(0.0, 0), product_agreement(0.1, 20)],
    )
    yield section(
        "Both kernels, with off-grid points",
        "A stock ExactGP on one thread: CPU-seconds for an objective and gradient, and µs per mean with its variance.",
        ["kernel", "N", "off-grid points", "objective", "µs on the cuts", "µs anywhere", "peak GB"],
        [
            isolated(prediction, 4 if quick else 24, family, extra)
            for family in ("additive", "product")
            for extra in ((20,) if quick else (0, 20, 100))
        ],
    )
    cases = [(modes, "auto", 0.0) for modes in ([6] if quick else [12, 24, 36])]
    cases += [(modes, "iterative", 0.1) for modes in ([6] if quick else [12, 24, 36, 48])]
    yield section(
        "Growth",
        "A stock ExactGP, cut level 3, 7 nodes per mode, one thread.",
        ["D", "N", "symmetric", "solver", "CPU-seconds", "µs per point", "peak GB"],
        [growth(*case) for case in cases],
    )
    yield section(
        "Against GPyTorch's solvers",
        f"CPU-seconds. CG runs at the paper's settings on the fast product. Where it is scaled up, {FEW_STEPS[0]} and "
        f"{FEW_STEPS[1]} steps are timed, and the step count is that of a full solve for the targets alone.",
        ["N", "exact", "CG", "CG steps", "CG, peak GB", "CG over exact", "dense Cholesky"],
        map(comparison, [4] if quick else [6, 12, 24]),
    )

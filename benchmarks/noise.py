"""Noisy data on general grids: steps at each noise, the cost of each solver, and whole fits"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpytorch_cuts import AdaptiveDesign, CutsAdditiveKernel, CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._posterior.choice import posterior_of
from gpytorch_cuts._solvers.solver import SolverInfo

from . import surfaces
from .normal_coordinates import energy_function, normal_modes, optimised
from .report import section, timed

WAVENUMBERS_PER_EV = 8065.544
#: Standard deviations in 1/cm. The hyperparameters are fitted at FITTED_NOISE.
NOISES = (0.01, 0.1, 1.0, 10.0, 100.0)
FITTED_NOISE = 1.0
#: The dense solver is timed up to this many points.
MOST_DENSE = 4000


class Problem(NamedTuple):
    """Values on a grid and at test points, all without noise."""

    grid: IncompleteGrid
    y: Tensor
    test_x: Tensor
    test_y: Tensor

    def noisy(self, deviation: float) -> Tensor:
        return self.y + deviation * torch.from_numpy(np.random.default_rng(0).normal(size=len(self.y)))

    def error(self, mean: Tensor) -> float:
        return float((mean - self.test_y).square().mean().sqrt())


def designed(formula: str, budget: int, tests: int) -> Problem:
    """The grid of an adaptive design for a molecule's harmonic ground state, in 1/cm."""
    atoms = optimised(formula)
    quanta, displacements = normal_modes(atoms)
    energy = energy_function(atoms, displacements)

    def wavenumbers(x: Tensor) -> Tensor:
        return x.new_tensor(energy(x)) * WAVENUMBERS_PER_EV

    measure = [torch.distributions.Normal(0.0, 0.5**0.5)] * len(quanta)
    data = AdaptiveDesign(measure).run(wavenumbers, budget, progress=False).data
    test_x = torch.from_numpy(np.random.default_rng(1).normal(0, 0.5**0.5, (tests, len(quanta))))
    return Problem(data.grid, data.y, test_x, wavenumbers(test_x))


def smolyak(modes: int, level: int) -> Problem:
    grid, function = IncompleteGrid.sparse([[-1.0] * modes, [1.0] * modes], level), surfaces.oscillators(modes)
    test_x = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, (500, modes)))
    return Problem(grid, function(grid.points()), test_x, function(test_x))


def steps_of(info: SolverInfo) -> str:
    found = re.search(r"took (\S+) steps", info.detail)
    return found[1] if found else ""


@torch.no_grad()
def at_noise(model: CutsGP, problem: Problem, deviation: float) -> list[str]:
    """The model's kernel on values with another noise, which may be below the model's own floor."""
    kernel, constant = model.covar_module, model.mean_module.constant
    system = kernel(problem.grid.points()).evaluate_kernel().add_jitter(deviation**2).system()
    posterior = posterior_of(kernel.function(), system, problem.noisy(deviation) - constant, problem.test_x[:0])
    info, error = system.info(), problem.error(posterior.mean_at(problem.test_x)[:, 0] + constant)
    return [f"{deviation:g}", steps_of(info), f"{info.residual:.0e}", f"{info.logdet_error:.1f}", f"{error:.1f}"]


def one_evaluation(problem: Problem, solver: str) -> tuple[float, float, SolverInfo]:
    """The CPU-seconds for a likelihood and its gradient, the log-determinant, and what ran."""
    kernel, x = CutsAdditiveKernel(problem.grid, solver=solver).double(), problem.grid.points()
    kernel.lengthscale, kernel.order_variances = 1.0, 0.3 ** torch.arange(problem.grid.cut_level + 1)
    y = problem.noisy(0.01 * float(problem.y.std())) / problem.y.std()

    def evaluate() -> tuple[float, SolverInfo]:
        kernel.raw_lengthscale.data *= 1 + 1e-9  # or the last factorisation would be reused
        covariance = kernel(x).evaluate_kernel().add_jitter(1e-4)
        quadratic, logdet = covariance.inv_quad_logdet(y, logdet=True)
        (quadratic + logdet).backward()
        return logdet.item(), covariance.system().info()

    evaluate()
    (logdet, info), seconds = timed(evaluate)
    return seconds, logdet, info


def both_solvers(modes: int, level: int) -> list[str]:
    problem = smolyak(modes, level)
    seconds, logdet, info = one_evaluation(problem, "iterative")
    row = [
        str(modes),
        str(level),
        f"{len(problem.grid):,}",
        f"{seconds:.2f}",
        steps_of(info),
        f"{info.logdet_error:.1f}",
    ]
    if len(problem.grid) > MOST_DENSE:
        return [*row, "", ""]
    seconds, exact, _ = one_evaluation(problem, "direct")
    return [*row, f"{logdet - exact:+.1f}", f"{seconds:.2f}"]


def fitted(name: str, problem: Problem, deviation: float, solver: str = "auto") -> tuple[CutsGP, list[str]]:
    model = CutsGP(IncompleteGridData(problem.grid, problem.noisy(deviation)), solver=solver)
    result, seconds = timed(lambda: model.fit(progress=False))
    error, few = problem.error(model.predict(problem.test_x)), problem.test_x[:64]
    per_variance = timed(lambda: model.predict(few, return_variance=True))[1] / len(few)
    learned = float(model.likelihood.noise.detach().sqrt()) / deviation
    cells = f"{result.evaluations}", f"{seconds:.0f}", f"{learned:.2f}", f"{error:.3g}", f"{1000 * per_variance:.1f}"
    return model, [name, f"{len(problem.grid):,}", result.solver, *cells]


def sections(out: Path, quick: bool) -> Iterator[str]:
    sizes = [(4, 3)] if quick else [(8, 3), (6, 4), (7, 4), (8, 4), (8, 5), (10, 5), (8, 6)]
    yield section(
        "One likelihood with its gradient",
        "Smolyak grids, RBF base kernels, and a noise variance of 1e-4 of the data's. Times are CPU-seconds.",
        ["D", "level", "N", "iterative", "steps", "standard error of log det", "its true error", "dense"],
        [both_solvers(*size) for size in sizes],
    )

    formula, budget = ("H2O", 150) if quick else ("CH3OH", 10_000)
    molecule = designed(formula, budget, 20 if quick else 1500)
    model, row = fitted(f"{formula}, adaptive", molecule, FITTED_NOISE, "iterative")
    yield section(
        "Steps at each noise",
        f"{formula} on an adaptive grid of {len(molecule.grid):,} points, with the kernel fitted at a noise of "
        f"{FITTED_NOISE:g} 1/cm. The test points come from the harmonic ground state.",
        ["noise, 1/cm", "steps", "residual", "standard error of log det", "RMSE, 1/cm"],
        [at_noise(model, molecule, deviation) for deviation in NOISES],
    )

    rows = [row]
    for modes, level in [] if quick else [(6, 4), (8, 4), (8, 5)]:
        problem = smolyak(modes, level)
        rows.append(fitted(f"oscillators, D = {modes}", problem, 0.01 * float(problem.y.std()))[1])
    yield section(
        "Whole fits",
        "CutsGP with the noise learned. The oscillators are on Smolyak grids, with a noise of 1% of their spread.",
        ["data", "N", "solver", "evaluations", "CPU-seconds", "learned over true noise", "RMSE", "ms per variance"],
        rows,
    )

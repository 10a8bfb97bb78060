"""What every `Factor` promises, alone and in each wrapper, and which one is chosen."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._factors import masked
from gpytorch_cuts._factors.choice import choose_factor
from gpytorch_cuts._factors.dense import DenseFactor
from gpytorch_cuts._factors.elimination.factor import EliminationFactor
from gpytorch_cuts._factors.elimination.folded import FoldedFactor
from gpytorch_cuts._factors.hermite.factor import HermiteFactor
from gpytorch_cuts._factors.hermite.iterative import IterativeHermiteFactor
from gpytorch_cuts._factors.iterative import factor as iterative
from gpytorch_cuts._factors.iterative import newton_whitening
from gpytorch_cuts._factors.kronecker import KroneckerFactor
from gpytorch_cuts._factors.newton import NewtonFactor
from gpytorch_cuts._factors.system import System
from gpytorch_cuts._operators.rows import RowOperator, Rows
from gpytorch_cuts._posterior.routes.solved import unwrapped

from .. import dense
from ..cases import grids, sparse_grids
from ..solvers.problems import Problem
from .cases import (
    ANY_KERNEL,
    CUT,
    FULL,
    GENERAL,
    WITH_SLOPES,
    Case,
    of_a_sum,
    of_any_kernel,
    of_slopes,
    of_values,
    with_and_without_extra_rows,
)

pytestmark = pytest.mark.filterwarnings("error::gpytorch_cuts.ConvergenceWarning")

WITH_NOISE = [
    (FULL, "product", "auto", KroneckerFactor),
    (FULL, "centred", "auto", KroneckerFactor),
    (FULL, "uncentred", "auto", FoldedFactor),
    *((CUT, kind, "auto", EliminationFactor) for kind in ("centred", "uncentred", "anchored", "product")),
    (CUT, "centred", "iterative", EliminationFactor),
    *((GENERAL, kind, "auto", DenseFactor) for kind in ("uncentred", "anchored", "product")),
    *((GENERAL, kind, "iterative", iterative.IterativeFactor) for kind in ("uncentred", "anchored", "product")),
]
with_and_without_gaps = pytest.mark.parametrize("missing", [0, 4])


@pytest.fixture(autouse=True)
def small_core(monkeypatch):
    """Else these grids would lie in the core altogether, and there would be nothing to iterate on."""
    monkeypatch.setattr(newton_whitening, "_CORE_PER_ROOT", 1.0)


def noise_for(case, level, missing):
    """With gaps, two rows are also noisier than the rest."""
    noise = torch.full((case.operator.size,), level, dtype=torch.float64)
    rows = torch.randperm(case.operator.grid.size)
    noise[rows[: missing and missing + 2]] *= 7
    noise[rows[:missing]] = torch.inf
    return noise


def check(case, noise, method="auto", tolerance=1e-8):
    """Returns the factor's core, and whether it is masked and bordered."""
    with torch.no_grad():
        factor = choose_factor(case.fixed, noise, method, case.mirror)
    kept = noise.isfinite()
    covariance = case.matrix[kept][:, kept] + noise[kept].diag()
    values = torch.randn(len(noise), 3, dtype=torch.float64) * torch.tensor([1.0, 1e-6, 0.0])
    expected = torch.zeros_like(values).index_put((kept,), torch.linalg.solve(covariance.detach(), values[kept]))
    for columns in slice(1), slice(None):
        weights, quadratic = factor.solve(factor.coefficients_of(values[:, columns] * kept[:, None]))
        dense.assert_close(factor.operator.to_point_weights(weights), expected[:, columns], tolerance)
        dense.assert_close(quadratic, (values * expected).sum(0)[columns], tolerance)
    info, logdet = factor.info(), covariance.logdet()
    assert abs(factor.logdet - logdet) <= 4 * info.logdet_error + tolerance * len(noise)
    if info.name == "direct" and case.leaves:
        assert info.logdet_error == 0
        case.assert_gradient(factor.logdet_gradient(), logdet, tolerance)
        dense.assert_close(factor.inverse_diagonal()[kept], covariance.inverse().diagonal(), tolerance)
    core, *wrappers = unwrapped(factor)
    return type(core), *(wrapper is not None for wrapper in wrappers)


@pytest.mark.parametrize("grid, kind, method, expected", WITH_NOISE)
@with_and_without_gaps
@with_and_without_extra_rows
def test_values_with_noise(grid, kind, method, expected, missing, extra):
    case = of_values(grid, kind, extra, base=dense.rbf)
    is_masked = bool(missing) and issubclass(expected, masked.EvenFactor)
    is_bordered = bool(extra) and expected is not iterative.IterativeFactor
    assert check(case, noise_for(case, 1e-2, missing), method, 1e-7) == (expected, is_masked, is_bordered)


@pytest.mark.parametrize("grid, kind, method, expected", WITH_NOISE[:4])
def test_a_mask_that_is_iterated_on(grid, kind, method, expected, monkeypatch):
    monkeypatch.setattr(masked, "MAX_DIRECT", 0)
    case = of_values(grid, kind, 2, base=dense.rbf)
    assert check(case, noise_for(case, 1e-2, 30), method, 1e-7) == (expected, True, True)


@pytest.mark.parametrize("grid", [CUT, GENERAL, FULL])
@pytest.mark.parametrize("kind", ["anchored", "product"])
@with_and_without_gaps
@with_and_without_extra_rows
def test_values_without_noise(grid, kind, missing, extra):
    case = of_values(grid, kind, extra, lengthscale=0.25)
    assert check(case, noise_for(case, 0.0, missing)) == (NewtonFactor, False, bool(extra))


@pytest.mark.parametrize("family", ["additive", "product"])
@pytest.mark.parametrize(
    "noise, method, expected",
    [(0.0, "auto", HermiteFactor), (1e-2, "auto", DenseFactor), (1e-2, "iterative", IterativeHermiteFactor)],
)
@pytest.mark.parametrize("departures", [0, 3])
def test_values_and_slopes(family, noise, method, expected, departures):
    case = of_slopes(WITH_SLOPES, family, departures)
    is_bordered = bool(departures) and expected is not IterativeHermiteFactor
    assert check(case, noise_for(case, noise, departures), method, 1e-7) == (expected, False, is_bordered)


def check_system(case, noise, method="auto"):
    covariance, y = case.matrix + noise.diag(), torch.randn(len(noise), 2, dtype=torch.float64)
    with torch.no_grad():
        system = System(case.fixed, noise, method)
    weights, values, quadratic = system.solve(y)
    expected = torch.linalg.solve(covariance, y)
    dense.assert_close(values, expected)
    dense.assert_close(quadratic, (y * expected).sum(0))
    case.assert_gradient(system.gradient(weights, weights), -(y * expected).sum())
    dense.assert_close(system.logdet, covariance.logdet())
    gradient, by_noise = system.logdet_gradient(per_row=True)
    case.assert_gradient(gradient, covariance.logdet())
    dense.assert_close(by_noise, covariance.inverse().diagonal())
    dense.assert_close(system.logdet_gradient(per_row=False)[1] @ noise, by_noise @ noise)


@given(grids(max_modes=4) | sparse_grids(4), st.sampled_from(["uncentred", "anchored", "product"]), st.integers(0, 3))
def test_rows_that_repeat_on_any_grid(grid, kind, departures):
    torch.manual_seed(len(grid))
    problem = Problem(grid, kind, missing=departures, repeats=departures, extra=departures)
    operator = RowOperator(problem.rows, problem.function().operator(problem.extra_x))
    noise = 1e-2 * (1 + (torch.rand(len(problem.x)) < 0.1).double())
    check_system(Case(operator, problem.twin(problem.x, problem.x), problem.parameters[:2]), noise)


def test_a_new_kind_of_operator_is_solved_with_no_change_to_any_factor():
    case = of_a_sum(CUT)
    assert check(case, noise_for(case, 1e-2, 4)) == (DenseFactor, False, False)
    sites = torch.randint(len(CUT), (60,))
    operator = RowOperator(Rows(CUT.layout, CUT.reflection, sites.numpy()), case.operator)
    check_system(Case(operator, case.matrix[sites][:, sites], case.leaves), torch.full((60,), 1e-2).double())


@with_and_without_gaps
@pytest.mark.parametrize(("rows", "solver"), ANY_KERNEL)
def test_any_kernel(rows, solver, missing):
    case = of_any_kernel(rows, solver)
    expected = DenseFactor if solver == "direct" else iterative.IterativeFactor
    assert check(case, noise_for(case, 1e-2, missing), solver)[0] is expected

"""The solvers on general grids against dense float64."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from gpytorch_cuts import ConvergenceWarning, IncompleteGrid, _memory
from gpytorch_cuts._factors import minres
from gpytorch_cuts._factors.choice import choose_factor
from gpytorch_cuts._factors.dense import DenseFactor
from gpytorch_cuts._factors.iterative import newton_preconditioner, newton_whitening
from gpytorch_cuts._factors.iterative.factor import IterativeFactor

from .. import dense
from ..cases import SPARSE_GRIDS, every_sparse_grid, indices_under, sparse_grids
from .problems import KINDS, Problem, every_kind

#: 1,105 points, with 33 on each line.
SMOLYAK = IncompleteGrid.sparse([[-1.0] * 4, [1.0] * 4], 5)


def uneven_noise(count):
    """Noise over two decades, and a tenth of the points missing, the reference among them."""
    noise = 10 ** -(1 + 2 * torch.rand(count, dtype=torch.float64))
    noise[::10] = torch.inf
    return noise


@torch.no_grad()
def prepared(solver, problem, noise):
    return solver(problem.fast(), noise * torch.ones(len(problem.grid)).double())


def check_solve(solver, problem, noise):
    """Returns the solver and the dense covariance of the observed points."""
    solver, kept = prepared(solver, problem, noise), noise.isfinite()
    covariance = problem.dense()[kept][:, kept] + noise[kept].diag()
    values = torch.randn(len(noise), 3, dtype=torch.float64) * torch.tensor([1.0, 1e-6, 0.0])
    expected = torch.zeros_like(values).index_put((kept,), torch.linalg.solve(covariance, values[kept]))
    weights, quadratic = solver.solve(solver.operator.to_coefficients(values))
    for actual, wanted in zip(solver.operator.to_point_weights(weights).T, expected.T, strict=True):
        dense.assert_close(actual, wanted)
    dense.assert_close(quadratic, (values * expected).sum(0))
    assert solver.info().residual <= 1e-9
    return solver, covariance


def check_dense_solver(problem):
    noise = uneven_noise(len(problem.grid))
    solver, covariance = check_solve(DenseFactor, problem, noise)
    dense.assert_close(solver.logdet, covariance.logdet())
    (by_base, by_variances), diagonal = solver.logdet_gradient(), solver.inverse_diagonal()
    problem.assert_gradients(by_base, by_variances, covariance.logdet())
    dense.assert_close(diagonal[noise.isfinite()], covariance.inverse().diagonal())
    assert not diagonal[noise.isinf()].any()


def check_iterative_solver(problem):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton_whitening, "_CORE_PER_ROOT", 1.0)  # or a small grid would lie in the core altogether
        solver, covariance = check_solve(IterativeFactor, problem, uneven_noise(len(problem.grid)))
    assert abs(solver.logdet - covariance.logdet()) < 4 * solver.info().logdet_error + 1e-3


@every_kind
@every_sparse_grid
def test_both_solvers(kind, grid):
    problem = Problem(kind, grid)
    check_dense_solver(problem)
    check_iterative_solver(problem)


@given(sparse_grids(), st.sampled_from(KINDS))
def test_both_solvers_on_any_set(grid, kind):
    problem = Problem(kind, grid)
    check_dense_solver(problem)
    check_iterative_solver(problem)


def test_two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        problem, values = Problem("anchored", SMOLYAK), torch.randn(len(SMOLYAK), 200, dtype=torch.float64)
        weights = [prepared(solver, problem, 1e-2).solve(values)[0] for solver in (IterativeFactor, DenseFactor)]
    finally:
        torch.set_num_threads(before)
    dense.assert_close(*weights)


@pytest.mark.parametrize("kind", ["anchored", "product"])
@pytest.mark.parametrize("noise", [1e-10, 1e-6, 1e-2, 1e2])
def test_few_steps_at_any_noise(kind, noise, monkeypatch):
    monkeypatch.setattr(newton_whitening, "_CORE_PER_ROOT", 8.0)
    monkeypatch.setattr(minres, "MAX_STEPS", 80)
    problem = Problem(kind, SMOLYAK)
    solver, direct = (prepared(solver, problem, noise) for solver in (IterativeFactor, DenseFactor))
    values = dense.surface(SMOLYAK.points()) + noise**0.5 * torch.randn(len(SMOLYAK))
    increments = solver.operator.to_coefficients(values[:, None])
    with warnings.catch_warnings(action="error"):
        dense.assert_close(solver.solve(increments)[1], direct.solve(increments)[1], 1e-4)
        assert abs(solver.logdet - direct.logdet) < 4 * solver.info().logdet_error + 0.01


def test_boxes_too_large_to_condition_on(monkeypatch):
    monkeypatch.setattr(newton_preconditioner, "_MEAN_COST", 500.0)
    grid = IncompleteGrid.from_indices([np.linspace(0, 2, 17)] * 2, indices_under([(16, 2), (7, 7), (1, 16)]))
    check_iterative_solver(Problem("anchored", grid))


def test_an_unconverged_solve_warns(monkeypatch):
    monkeypatch.setattr(newton_whitening, "_CORE_PER_ROOT", 0.1)
    monkeypatch.setattr(minres, "MAX_STEPS", 2)
    grid = SPARSE_GRIDS["smolyak"]
    solver = prepared(IterativeFactor, Problem("anchored", grid), 1e-2)
    with pytest.warns(ConvergenceWarning, match="relative residual"):
        solver.solve(torch.randn(len(grid), 1, dtype=torch.float64))
    with pytest.warns(ConvergenceWarning, match="in 2 steps"):
        assert solver.info().residual > 1e-6


@pytest.mark.parametrize("solver", [DenseFactor, IterativeFactor])
def test_a_noise_below_rounding_is_never_silent(solver, monkeypatch):
    monkeypatch.setattr(minres, "MAX_STEPS", 50)
    grid = IncompleteGrid.sparse([[-1.0] * 2, [1.0] * 2], 5)
    with warnings.catch_warnings(action="error"), pytest.raises((NotPSDError, ConvergenceWarning), match="noise"):
        prepared(solver, Problem("product", grid, 3.0), 1e-22).solve(torch.randn(len(grid), 1, dtype=torch.float64))


@torch.no_grad()
def test_the_choice_of_solver(monkeypatch):
    large = IncompleteGrid.sparse([[-1.0] * 8, [1.0] * 8], 4)
    for grid, automatic in (SMOLYAK, DenseFactor), (large, IterativeFactor):
        for method, expected in ("auto", automatic), ("direct", DenseFactor), ("iterative", IterativeFactor):
            assert (
                type(choose_factor(Problem("anchored", grid).fast(), torch.ones(len(grid)).double(), method))
                is expected
            )
    monkeypatch.setattr(_memory, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="iterative"):
        prepared(DenseFactor, Problem("anchored", large), 1e-2)

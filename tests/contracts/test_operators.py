"""What every `Operator` promises."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._operators.bordered import BorderedOperator
from gpytorch_cuts._operators.cut import CutAdditiveOperator, CutAnchoredOperator
from gpytorch_cuts._operators.cut_product import CutProductOperator
from gpytorch_cuts._operators.general import GeneralAdditiveOperator, GeneralAnchoredOperator, GeneralProductOperator
from gpytorch_cuts._operators.hermite.operator import HermiteOperator
from gpytorch_cuts._operators.kronecker import KroneckerProduct, KroneckerSum
from gpytorch_cuts._operators.newton import NewtonOperator
from gpytorch_cuts._operators.rows import RowOperator

from .. import dense
from ..cases import grids, sparse_grids
from ..solvers.problems import Problem, tilted
from ..twins import assert_same_with_gradients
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

PLAIN = [
    (CUT, "centred", CutAdditiveOperator),
    (CUT, "uncentred", CutAdditiveOperator),
    (CUT, "anchored", CutAnchoredOperator),
    (CUT, "product", CutProductOperator),
    (GENERAL, "uncentred", GeneralAdditiveOperator),
    (GENERAL, "anchored", GeneralAnchoredOperator),
    (GENERAL, "product", GeneralProductOperator),
]
REBASED = [(FULL, "product", KroneckerProduct), (FULL, "centred", KroneckerSum)]
REBASED += [(grid, kind, NewtonOperator) for grid in (CUT, GENERAL) for kind in ("anchored", "product")]


def check_products(case, operator):
    """The products and the basis."""
    left, right = torch.randn(2, operator.size, 2, dtype=torch.float64)
    dense.assert_close(operator.multiply(right), case.matrix @ right, 1e-10)
    coefficients, weights = operator.to_coefficients(right), operator.to_coefficient_weights(left)
    dense.assert_close(operator.from_coefficients(coefficients), right)
    dense.assert_close(operator.to_point_weights(weights), left)
    dense.assert_close(weights.T @ coefficients, left.T @ right)
    some = torch.arange(operator.size)[torch.rand(operator.size) < 0.7]
    dense.assert_close(operator.dense(some), case.matrix[some][:, some], 1e-10)


def check_gradients(case, operator):
    left, right = torch.randn(2, operator.size, 2, dtype=torch.float64)
    form = (left * (case.matrix @ right)).sum()
    case.assert_gradient(operator.gradient(left, right), form)
    gradient = operator.coefficient_gradient(*map(operator.to_coefficient_weights, (left, right)))
    case.assert_gradient(gradient, form)
    dense.assert_close(operator.scale_derivative(gradient), form)
    some = torch.arange(operator.size)[1:]
    adjoint = left[some] @ left[some].T
    case.assert_gradient(operator.dense_gradient(some, adjoint.clone()), (adjoint * case.matrix[some][:, some]).sum())


def check_entries(case):
    operator, matrix = case.operator, case.matrix
    rows, columns = torch.randint(operator.size, (2, 20))
    for actual, expected in [
        (operator.diagonal(), matrix.diagonal()),
        (operator.columns(columns), matrix[:, columns]),
        (operator.entries(rows, columns), matrix[rows, columns]),
    ]:
        weights = torch.rand_like(expected)
        assert_same_with_gradients(actual * weights, expected * weights, case.leaves, 1e-10)


def check_border(case, operator):
    """The columns against other points, in each of their forms."""
    length = operator.grid.size
    border = operator.grid.to_coefficients(case.matrix[:length, length:].detach())
    dense.assert_close(operator.border(slice(None)), border)
    for count in 1, 2:
        left, right = (torch.randn(size, count, dtype=torch.float64) for size in border.shape)
        dense.assert_close(operator.border_times(right), border @ right)
        dense.assert_close(operator.border_transposed(left), border.T @ left)


def check_all(case, operator):
    check_products(case, operator)
    check_gradients(case, operator)
    if isinstance(operator, BorderedOperator):
        check_border(case, operator)


@pytest.mark.parametrize("grid, kind, expected", PLAIN)
@with_and_without_extra_rows
def test_each_kernel_on_each_grid(grid, kind, expected, extra):
    case = of_values(grid, kind, extra)
    assert type(case.operator.grid) is expected
    check_all(case, case.fixed)
    check_entries(case)


@pytest.mark.parametrize("grid, kind, form", REBASED)
@with_and_without_extra_rows
def test_another_basis(grid, kind, form, extra):
    case = of_values(grid, kind, extra, lengthscale=0.3)
    on_grid = form(case.fixed.grid)
    check_all(case, case.fixed.on(on_grid) if extra else on_grid)
    among_coefficients = on_grid.to_coefficients(on_grid.to_coefficients(on_grid.columns(torch.arange(len(grid)))).T)
    dense.assert_close(among_coefficients, on_grid.spectrum.flatten().diag())


@pytest.mark.parametrize("family", ["additive", "product"])
@with_and_without_extra_rows
def test_values_and_slopes(family, extra):
    case = of_slopes(WITH_SLOPES, family, extra)
    on_grid, length = case.operator.grid, case.operator.grid.size
    assert type(on_grid) is HermiteOperator
    check_products(Case(on_grid, case.matrix[:length, :length], []), on_grid)
    dense.assert_close(on_grid.diagonal(), case.matrix.diagonal()[:length])
    left, right = torch.randn(2, length, 2, dtype=torch.float64)
    dense.assert_close(on_grid.scale_derivative(on_grid.gradient(left, right)), (left * on_grid.multiply(right)).sum())
    if extra:
        check_products(case, case.operator)
        check_border(case, case.operator)


def test_a_new_kind_needs_few_methods():
    case = of_a_sum(CUT)
    check_all(case, case.fixed)
    dense.assert_close(case.fixed.diagonal(), case.matrix.diagonal())


@given(grids(max_modes=4) | sparse_grids(4), st.sampled_from(["uncentred", "anchored", "product"]), st.integers(0, 3))
def test_any_rows_on_any_grid(grid, kind, departures):
    torch.manual_seed(len(grid))
    problem = Problem(grid, kind, missing=departures, repeats=departures, extra=departures, base=tilted)
    operator = RowOperator(problem.rows, problem.function().operator(problem.extra_x))
    case = Case(operator, problem.twin(problem.x, problem.x), problem.parameters[:2])
    check_all(case, case.fixed)
    check_entries(case)


@pytest.mark.parametrize(("rows", "solver"), ANY_KERNEL)
def test_any_kernel(rows, solver):
    case = of_any_kernel(rows, solver)
    check_all(case, case.fixed)
    check_entries(case)

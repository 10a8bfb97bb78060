"""Solves, log-determinants and their gradients against dense float64 algebra."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.errors import NanError, NotPSDError

from gpytorch_cuts import ConvergenceWarning, CutsLinearOperator, IncompleteGrid, solver_info
from gpytorch_cuts._factors import minres
from gpytorch_cuts._factors.elimination import elimination
from gpytorch_cuts._posterior.routes.solved import unwrapped

from .. import dense
from ..cases import FIVE, GRIDS, SKEWED, every_grid, grids
from ..twins import assert_same_with_gradients


def build(grid, lengthscale=0.7, centre=True, noise=1e-3, order=None, solver="auto"):
    lengthscales = (lengthscale * torch.linspace(1, 1.3, grid.num_modes, dtype=torch.float64)).requires_grad_()
    count = (grid.cut_level if order is None else order) + 1
    variances = torch.linspace(0.3, 1.0, count, dtype=torch.float64).requires_grad_()
    noise = torch.tensor(noise, dtype=torch.float64, requires_grad=True)
    matrices = dense.base_matrices(grid, lengthscales, centre)
    operator = CutsLinearOperator(matrices, variances, grid=grid, solver=solver).add_diagonal(noise)
    matrix = dense.grid_matrix(grid, matrices, variances) + noise * dense.eye(len(grid))
    return operator, matrix, [lengthscales, variances, noise]


def elimination_of(operator):
    return unwrapped(operator.system().factor)[0].elimination


def check_exact(operator, matrix, parameters):
    rhs = torch.randn(len(matrix), 2, dtype=torch.float64, requires_grad=True)
    weights, solution = torch.randn_like(rhs), torch.linalg.solve(matrix, rhs)
    dense.assert_close(operator.solve(rhs), solution)
    for actual, expected in [
        (operator.solve(rhs) * weights, solution * weights),
        (operator.inv_quad(rhs, reduce_inv_quad=False), (rhs * solution).sum(0)),
    ]:
        assert_same_with_gradients(actual, expected, [*parameters, rhs], 1e-8)
    dense.assert_close(operator.logdet(), matrix.logdet())
    gradients = (
        torch.autograd.grad(side.logdet(), parameters, retain_graph=True, materialize_grads=True)
        for side in (operator, matrix)
    )
    for actual, expected in zip(*gradients, strict=True):
        torch.testing.assert_close(actual, expected, rtol=0, atol=1e-8 * max(float(expected.abs().max()), 1e-2))
    assert solver_info(operator).name == "direct"


@every_grid
@pytest.mark.parametrize("centre", [True, False])
def test_agrees_with_dense(grid, centre):
    check_exact(*build(grid, centre=centre))


@given(grids(), st.booleans(), st.integers(0, 3), st.floats(-1, 1))
def test_agrees_with_dense_on_any_grid(grid, centre, order, log_lengthscale):
    check_exact(*build(grid, 10**log_lengthscale, centre, order=min(order, grid.cut_level)))


@pytest.mark.parametrize("name", ["level 3", "ragged"])
@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize("spacings", [1e-3, 0.1, 30, 1e3])
def test_gradients_at_extreme_length_scales(name, centre, spacings):
    operator, matrix, parameters = build(GRIDS[name], 0.5 * spacings, centre)
    check_exact(operator, matrix, parameters)
    assert name == "ragged" or elimination_of(operator).blocks.sizes.max() == 33


def test_mirror_symmetry_splits_the_interface():
    blocks = [elimination_of(build(IncompleteGrid([nodes] * 5))[0]).blocks.sizes for nodes in (FIVE, [*SKEWED, 0.5])]
    assert blocks[0].tolist() == [1] * 40 + [9] * 10 + [51]
    assert blocks[1].tolist() == [181]


@pytest.mark.parametrize("lengthscale", [0.3, 1.0, 30.0])
def test_nearly_symmetric_grid_keeps_its_blocks_and_its_accuracy(lengthscale):
    nodes = torch.tensor(FIVE, dtype=torch.float64) + 3e-7 * torch.randn(4, 5) * torch.tensor([1, 1, 0, 1, 1])
    operator, matrix, parameters = build(IncompleteGrid(nodes), lengthscale)
    check_exact(operator, matrix, parameters)
    assert elimination_of(operator).blocks.sizes.max() == 33


def test_asymmetric_kernel_on_a_symmetric_grid_uses_the_full_interface():
    grid = GRIDS["level 3"]
    tilt = dense.slot_nodes(grid)[0].mul(0.01).exp()
    matrices = [matrix * tilt * tilt[:, None] for matrix in dense.base_matrices(grid, [0.7] * 4, False)]
    operator = CutsLinearOperator(matrices, [1.0] * 4, grid=grid).add_jitter(1e-3)
    expected = dense.grid_matrix(grid, matrices, [1.0] * 4) + 1e-3 * dense.eye(len(grid))
    dense.assert_close(operator.logdet(), expected.logdet())
    assert len(elimination_of(operator).blocks.sizes) == 1


def test_reference_alone():
    operator = CutsLinearOperator([torch.eye(5).double()] * 2, [2.0], grid=IncompleteGrid([FIVE] * 2, cut_level=0))
    dense.assert_close(operator.add_jitter(1.0).logdet(), torch.tensor(3.0).double().log())


def test_factorises_once_per_set_of_values(monkeypatch):
    built, original = [], elimination.diagonalise
    monkeypatch.setattr(elimination, "diagonalise", lambda *args: built.append(1) or original(*args))
    operator, matrix, _ = build(GRIDS["level 2"])
    sum(operator.evaluate_kernel().inv_quad_logdet(matrix[:, :1], logdet=True)).backward()
    operator.detach().solve(matrix[:, 0].detach())
    assert len(built) == 1
    operator.add_jitter(1.0).logdet()
    assert len(built) == 2


@pytest.mark.parametrize("name", ["level 3", "ragged", "own cuts"])
def test_gradient_for_a_noise_per_point(name):
    grid = GRIDS[name]
    operator, matrix, parameters = build(grid)
    extra = (torch.rand(len(grid), dtype=torch.float64) < 0.1).mul(0.01).double().requires_grad_()
    actual, expected = (operator + DiagLinearOperator(extra)).logdet(), (matrix + extra.diag()).logdet()
    assert_same_with_gradients(actual, expected, [*parameters[:2], extra], 1e-8)


@pytest.mark.parametrize("name", ["level 2", "level 3", "level 4", "asymmetric", "own cuts"])
@pytest.mark.parametrize("centre", [True, False])
def test_iterative_form_agrees_with_dense(name, centre):
    operator, matrix, parameters = build(GRIDS[name], centre=centre, solver="iterative")
    rhs = torch.randn(len(matrix), 2, dtype=torch.float64)
    assert_same_with_gradients(operator.solve(rhs).square(), torch.linalg.solve(matrix, rhs).square(), parameters, 1e-7)
    info = solver_info(operator)
    assert info.name == "iterative" and info.residual <= 1e-8
    assert 0 < info.logdet_error < 0.03 * len(matrix)
    assert abs(operator.logdet() - matrix.logdet()) < 4 * info.logdet_error
    assert operator.logdet() == build(GRIDS[name], centre=centre, solver="iterative")[0].logdet()


def test_iterative_gradient_is_unbiased(monkeypatch):
    monkeypatch.setattr(minres, "NUM_PROBES", 2000)
    operator, matrix, parameters = build(GRIDS["own cuts"], solver="iterative")
    gradients = (torch.autograd.grad(side.logdet(), parameters, retain_graph=True) for side in (operator, matrix))
    for actual, expected in zip(*gradients, strict=True):
        dense.assert_close(actual, expected, 1e-2)


@pytest.mark.parametrize(("flops", "iterated"), [(1000, [51]), (10, [90, 51])])
def test_only_the_large_blocks_are_iterated_on(flops, iterated, monkeypatch):
    monkeypatch.setattr(elimination, "_EXACT_FLOPS", 1e6)
    monkeypatch.setattr(elimination, "_ITERATIVE_FLOPS", flops)
    grid = IncompleteGrid([FIVE] * 5)
    operator, matrix, parameters = build(grid)
    dense.assert_close(operator.solve(matrix[:, 0]), dense.eye(len(grid))[0], 1e-6)
    assert_same_with_gradients(operator.logdet(), matrix.logdet(), parameters, 1e-2)
    assert [len(group._members) for group in elimination_of(operator).krylov] == iterated


def test_unconverged_solve_says_so(monkeypatch):
    monkeypatch.setattr(minres, "MAX_STEPS", 2)
    operator, matrix, _ = build(GRIDS["level 3"], solver="iterative")
    with pytest.warns(ConvergenceWarning, match="residual"):
        operator.solve(torch.randn(len(matrix), dtype=torch.float64))


@pytest.mark.parametrize("noise", [1e-6, 1e-10])
def test_small_residual_at_low_noise(noise):
    grid = GRIDS["level 3"]
    operator, matrix, _ = build(grid, noise=noise)
    y = dense.surface(grid.points())
    dense.assert_close(matrix @ operator.solve(y), y, 1e-10)


@pytest.mark.parametrize(
    "operation",
    [
        lambda operator, y: operator.logdet(),
        lambda operator, y: operator.inv_quad(y),
        lambda operator, y: operator.solve(y).sum(),
        lambda operator, y: (operator @ y).sum(),
    ],
    ids=["logdet", "inv_quad", "solve", "product"],
)
def test_second_derivative_raises_and_the_first_is_unharmed(operation):
    operator, matrix, (lengthscales, *_) = build(GRIDS["level 1"])
    value = operation(operator, torch.randn(len(matrix), 1, dtype=torch.float64))
    (slope,) = torch.autograd.grad(value, lengthscales, create_graph=True)
    dense.assert_close(slope, torch.autograd.grad(value, lengthscales, retain_graph=True)[0], 1e-14)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(slope.sum(), lengthscales)


def test_factorisation_made_in_inference_mode_serves_later_gradients():
    operator, matrix, parameters = build(GRIDS["own cuts"])
    with torch.inference_mode():
        system = operator.system()
        operator.inv_quad_logdet(matrix[:, :1], logdet=True)
    check_exact(operator, matrix, parameters)
    assert operator.system() is system


def test_bad_covariances_are_refused():
    grid, identity = GRIDS["level 1"], torch.eye(5, dtype=torch.float64)
    for matrix, variance, noise, error, words in [
        (-identity, 1.0, 1.0, NotPSDError, "eigenvalue"),
        (identity.roll(1, 0), 1.0, 1.0, NotPSDError, "not symmetric"),
        (identity * torch.nan, 1.0, 1.0, NanError, "NaN"),
        (identity, -1.0, 1.0, NotPSDError, "negative variance"),
        (identity, 1.0, 0.0, NotPSDError, "A noise of 0 is solved only for"),
    ]:
        with pytest.raises(error, match=words):
            CutsLinearOperator([matrix] * 4, [1.0, variance], grid=grid).add_jitter(noise).logdet()


@pytest.mark.parametrize("name", ["level 3", "level 4", "asymmetric", "own cuts"])
@pytest.mark.parametrize("noise", [1e-1, 1e-7])
def test_preconditioner_scales_each_point_and_accounts_for_its_determinant(name, noise):
    logdet = 0.0
    for group in elimination_of(build(GRIDS[name], noise=noise, solver="iterative")[0]).krylov:
        count = len(group._members)
        system = group._multiply(dense.eye(2 * count))
        own = system.view(2, count, 2, count).diagonal(dim1=1, dim2=3).permute(2, 0, 1)
        dense.assert_close(own.det(), -torch.ones(count), 1e-6)
        logdet += system.slogdet()[1] + group._scale_logdet
    dense.assert_close(logdet, elimination_of(build(GRIDS[name], noise=noise)[0]).dense.logdet, 1e-8)


def test_preconditioner_leaves_no_tiny_eigenvalue_per_hub():
    grid = IncompleteGrid([SKEWED] * 10)
    operator = CutsLinearOperator(dense.base_matrices(grid, [1.5] * 10, True), [1.0] * 4, grid=grid, solver="iterative")
    (krylov,) = elimination_of(operator.add_jitter(1e-7)).krylov
    sizes = torch.linalg.eigvalsh(krylov._multiply(dense.eye(2 * len(krylov._members)))).abs()
    assert (sizes < 0.1).sum() <= 2 and sizes.max() < 5

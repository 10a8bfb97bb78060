"""GPyTorch's own methods on the operator of a general grid, and `CutsGP` on noisy values there."""

import gpytorch
import pytest
import torch
from linear_operator import to_linear_operator

from gpytorch_cuts import CutsGP, CutsLinearOperator, IncompleteGrid, IncompleteGridData, solver_info

from .. import dense
from ..cases import SPARSE_GRIDS
from ..twins import assert_same_with_gradients


def operator_and_twin(solver):
    grid = SPARSE_GRIDS["smolyak"]
    lengthscales = torch.tensor([0.4, 0.3, 0.6], dtype=torch.float64, requires_grad=True)
    variances = torch.tensor([1.0, 0.8, 0.5, 0.3], dtype=torch.float64, requires_grad=True)
    matrices = dense.base_matrices(grid, lengthscales, centre=False)
    operator = CutsLinearOperator(matrices, variances, grid, solver=solver)
    return operator, dense.grid_matrix(grid, matrices, variances), [lengthscales, variances]


def test_conjugate_gradients_with_a_pivoted_cholesky_preconditioner():
    operator, expected, parameters = operator_and_twin("gpytorch")
    y, settings = torch.randn(len(expected), 1, dtype=torch.float64), gpytorch.settings
    with settings.max_cholesky_size(0), settings.min_preconditioning_size(0), settings.cg_tolerance(1e-5):
        solution = operator.add_jitter(0.1).solve(y)
        wanted = torch.linalg.solve(expected + 0.1 * dense.eye(len(y)), y)
        assert_same_with_gradients(solution * y, wanted * y, parameters, 1e-4)


def test_pivoted_cholesky_and_lanczos():
    operator, expected, parameters = operator_and_twin("gpytorch")
    factor, pivots = operator.pivoted_cholesky(8, return_pivots=True)
    columns = expected[:, pivots[:8]]
    wanted = columns @ torch.linalg.solve(columns[pivots[:8]], columns.T)
    assert_same_with_gradients(factor @ factor.T, wanted, parameters, 1e-8)
    roots = []
    for one in operator, to_linear_operator(expected):
        torch.manual_seed(1)
        # Few steps: this matrix has repeated eigenvalues, so rounding decides where a long run goes.
        with gpytorch.settings.max_root_decomposition_size(6):
            roots.append(one.root_decomposition(method="lanczos").to_dense())
    assert_same_with_gradients(*roots, parameters, 1e-6)


def test_a_batch_of_operators_with_the_exact_solver():
    operator, expected, parameters = operator_and_twin("auto")
    scales = torch.tensor([0.5, 2.0], dtype=torch.float64)[:, None, None]
    noisy, wanted = (operator * scales).add_jitter(0.01), expected * scales + 0.01 * dense.eye(len(expected))
    assert_same_with_gradients(noisy.logdet(), wanted.logdet(), parameters, 1e-8)
    assert_same_with_gradients(noisy.to_dense(), wanted, parameters, 1e-12)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_model_learns_the_noise_and_explains_its_mean(solver):
    grid = IncompleteGrid.sparse([[-1.0] * 2, [1.0] * 2], 5)
    x = grid.points()
    y = x[:, 0] + x[:, 0] * x[:, 1] + 0.03 * torch.randn(len(x))
    model = CutsGP(IncompleteGridData(grid, y), solver=solver)
    assert model.fit(progress=False).converged and solver_info(model).name == solver
    assert 0.024 < model.likelihood.noise.sqrt() < 0.036
    nodes = torch.tensor([-0.7, 0.4], dtype=torch.float64)
    terms = model.increments([nodes, nodes])
    total = terms[()] + terms[0,][:, None] + terms[1,] + terms[0, 1]
    dense.assert_close(total.flatten(), model.predict(torch.cartesian_prod(nodes, nodes)))
    # Under the uniform measure the two terms have variances of 1/3 and 1/9.
    indices = model.sobol_indices()
    assert abs(indices[0,] - 0.75) < 0.03 and abs(indices[0, 1] - 0.25) < 0.03

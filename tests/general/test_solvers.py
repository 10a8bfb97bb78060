"""The solvers on general grids against dense float64."""

import torch

from gpytorch_cuts._solvers.general.dense import DenseSolver

from .. import dense
from ..cases import every_sparse_grid
from .problems import Problem, every_kind


def uneven_noise(count):
    """Noise over two decades, and a tenth of the points missing, the reference among them."""
    noise = 10 ** -(1 + 2 * torch.rand(count, dtype=torch.float64))
    noise[::10] = torch.inf
    return noise


@every_kind
@every_sparse_grid
def test_dense_solver(kind, grid):
    problem, noise = Problem(kind, grid), uneven_noise(len(grid))
    with torch.no_grad():
        matrix = problem.fast()
    solver, kept = DenseSolver(matrix, noise, "auto", grid.mirror), noise.isfinite()
    covariance = problem.dense()[kept][:, kept] + noise[kept].diag()
    values = torch.randn(len(grid), 2, dtype=torch.float64)
    expected = torch.zeros_like(values).index_put((kept,), torch.linalg.solve(covariance, values[kept]))
    weights, quadratic = solver.solve(matrix.to_increments(values))
    dense.assert_close(matrix.to_point_weights(weights), expected)
    dense.assert_close(quadratic, (values * expected).sum(0))
    dense.assert_close(solver.logdet, covariance.logdet())
    by_base, by_variances, diagonal = solver.logdet_gradient(True)
    problem.assert_gradients(by_base, by_variances, covariance.logdet())
    dense.assert_close(diagonal[kept], covariance.inverse().diagonal())
    assert not diagonal[~kept].any()
    assert solver.info().name == "direct" and solver.info().residual < 1e-9

"""The rule that picks a solver."""

import numpy as np
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._contractions.matrix import GridMatrix, Kind
from .corrections.border import Border
from .cut_solver import EliminationSolver
from .general.dense import MOST_DENSE_POINTS, DenseSolver
from .general.iterative import IterativeSolver
from .general.joint import JointIteration
from .kronecker.folded import FoldedSolver, modes_to_fold
from .kronecker.matrix import has_constant_eigenvectors
from .kronecker.solver import KroneckerSolver
from .solver import Solver
from .triangular.solver import TriangularSolver


def choose_solver(kind: Kind, matrix: GridMatrix, noise: Tensor, method: str, mirror: np.ndarray) -> type[Solver]:
    """The solver for a kernel's matrix, with a noise per grid point that is infinite where the point is missing."""
    layout = matrix.layout
    if noise.min() == 0:
        if kind != "additive" and not noise[noise.isfinite()].any():
            return TriangularSolver
        raise NotPSDError(
            "A noise of 0 is solved only for an anchored or a product kernel, and only if every point has it. Add a "
            "small noise, as in op.add_jitter(1e-8)."
        )
    if not layout.is_cut_grid:
        is_small = layout.num_points <= MOST_DENSE_POINTS
        return DenseSolver if method == "direct" or (method == "auto" and is_small) else IterativeSolver
    if layout.is_full and method != "iterative" and (kind == "product" or has_constant_eigenvectors(matrix)):
        return KroneckerSolver
    return FoldedSolver if kind == "additive" and modes_to_fold(matrix, mirror) else EliminationSolver


def border_of(solver: Solver, cross: Tensor, covariance: Tensor) -> Border | JointIteration:
    """The solver with extra points, whose `covariance` includes their noise."""
    if isinstance(solver, IterativeSolver):
        return solver.with_extra(cross, covariance)
    return Border(solver, cross, covariance)

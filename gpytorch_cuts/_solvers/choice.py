"""The rule that picks a solver."""

from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._contractions.matrix import Kind
from .._grid.sparse_layout import AnyLayout
from .corrections.border import Border
from .cut_solver import EliminationSolver
from .general.dense import MOST_DENSE_POINTS, DenseSolver
from .general.iterative import IterativeSolver
from .general.joint import JointIteration
from .solver import Solver
from .triangular.solver import TriangularSolver


def choose_solver(kind: Kind, layout: AnyLayout, noise: Tensor, method: str) -> type[Solver]:
    """The solver for a kernel on a layout, with a noise per grid point that is infinite where the point is missing."""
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
    return EliminationSolver


def border_of(solver: Solver, cross: Tensor, covariance: Tensor) -> Border | JointIteration:
    """The solver with extra points, whose `covariance` includes their noise."""
    if isinstance(solver, IterativeSolver):
        return solver.with_extra(cross, covariance)
    return Border(solver, cross, covariance)

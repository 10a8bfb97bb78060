"""The posterior on a cut grid with noise, whose variances need no solve."""

import torch
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._contractions.cross import column_blocks
from .._solvers.cut_solver import EliminationSolver
from .._solvers.elimination.variance import Split, is_centred, split, variance_anywhere, variance_on_cuts
from .._solvers.problem import Weights
from .grid import GridPosterior
from .kernel_sum import FEW_POINTS, KernelSum, sort_by_cut


class EliminationPosterior(GridPosterior):
    @property
    def _solver(self) -> EliminationSolver:
        assert isinstance(self.system.solver, EliminationSolver)
        return self.system.solver

    def _kernel_sum(self, weights: Weights, extra_x: Tensor) -> KernelSum:
        return KernelSum(self.function, weights, extra_x)

    def variance(self, x: Tensor) -> Tensor:
        is_clean = not len(self._solver.uneven.positions) and not len(self.mean.extra_x)
        if torch.is_grad_enabled() or not (is_clean and self.is_whole and self.system.layout.family.level):
            return super().variance(x)
        return self._clean_variance(x)

    @plain_tensors()
    def _clean_variance(self, x: Tensor) -> Tensor:
        function, solver = self.function, self._solver.elimination
        result = torch.full((len(x),), torch.nan, dtype=torch.float64)
        if len(x) >= FEW_POINTS and not solver.krylov:
            self._variance_on_cuts(x, result)
        rest = result.isnan().nonzero()[:, 0]
        for chunk in column_blocks(max(len(solver.interface), len(solver.variances), x.shape[1] * 16), len(rest)):
            points = x[rest[chunk]]
            result[rest[chunk]] = variance_anywhere(solver, function.cross(points), function.own(points, points))
        return result

    def _variance_on_cuts(self, x: Tensor, result: Tensor) -> None:
        function, solver, grid = self.function, self._solver.elimination, self.function.grid
        assert grid is not None
        for table, groups in sort_by_cut(grid, x, grid.cut_level):
            parts = split(solver, function.cross(table), function.own(table, table))
            for rows, modes, entries in groups if is_centred(solver, parts) else []:
                known = solver.layout.family.find(modes) >= 0
                chosen = Split(*(part[entries[known], modes[known]] for part in parts))
                result[rows[torch.from_numpy(known)]] = variance_on_cuts(solver, modes[known], chosen)

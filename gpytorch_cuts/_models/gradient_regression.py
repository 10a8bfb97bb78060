"""One output's values and gradients with their kernel, noises and mean."""

from functools import cached_property

import numpy as np
from torch import Tensor

from .._contractions.autograd import plain_tensors
from .._factors.choice import ROUGH
from .._factors.factor import SolverInfo
from .._posterior.columns import SlopeColumns
from .._posterior.numbers import Numbers
from .._posterior.posterior import Posterior, condition
from .gradient_rows import GradientRows
from .regression import Regression


class GradientRegression(Regression):
    """Its tables have a row for each point of the grid and each extra row, and columns for a value and its slopes."""

    @cached_property
    @plain_tensors()
    def _gradient_rows(self) -> GradientRows:
        return GradientRows(self.data)

    @property
    def work(self) -> float:
        return super().work * (1 + self.data.grid.num_modes)

    def residual_table(self) -> Tensor:
        """The `GradientRows.table`, less the mean."""
        table = self._gradient_rows.table.clone()
        table[:, 0] -= self.mean.constant.detach()
        return table

    def noise_table(self, rows: np.ndarray | None = None, of_slopes: Tensor | None = None) -> Tensor:
        """The variances of that table or of some rows, for the slopes' own noise unless another is given."""
        table = self._gradient_rows.table
        rows = np.arange(len(table)) if rows is None else rows
        if self.is_noise_free:
            return table.new_zeros(len(rows), table.shape[1])
        slopes = self.likelihood.slopes
        of_slopes = slopes.of_rows(slopes.variances if of_slopes is None else of_slopes)
        return self._gradient_rows.noise(self.likelihood.noise, of_slopes, rows)

    def numbers(self, with_extra: bool) -> tuple[Numbers, np.ndarray]:
        """The values and slopes, and their rows in that table."""
        part, extra_x = self._gradient_rows.whole, self.extra_x if with_extra else self.extra_x[:0]
        rows = np.append(part.rows, len(part.rows) + np.arange(len(extra_x)))
        return Numbers(part.structure, part.nodes, self.residual_table()[rows], extra_x), rows

    @property
    def is_judged_by_its_posterior(self) -> bool:
        return True

    def _objective_of(self, posterior: Posterior) -> tuple[Tensor, float, SolverInfo]:
        """Per value or slope, with repeated rows counted once. It has no gradient."""
        counts = (~self.numbers(with_extra=True)[0].table.isnan()).sum(0).double()
        total = posterior.log_likelihood() - counts[1:] @ self.kernel.input_scale.log()
        count, info = posterior.num_observed, posterior.info()
        return self.standardised(total / count, count), info.logdet_error / (2 * count), info

    @plain_tensors()
    def posterior(self, is_rough: bool = False) -> Posterior:
        numbers, rows = self.numbers(with_extra=True)
        noise, jitter = self.noise_table(rows), self._in_units(self.kernel.jitter)
        noise[numbers.layout.num_points :, 0] += jitter
        vectors = numbers.in_order(numbers.table), numbers.in_order(noise)
        method = ROUGH if is_rough else self.kernel.solver
        return condition(SlopeColumns(self._fixed_function(is_rough), numbers), *vectors, method, jitter)

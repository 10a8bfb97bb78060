"""The held-out tests for data with gradients. A row that is left out loses its gradient too."""

from functools import cached_property

import torch
from torch import Tensor

from ..._kernels.function import KernelFunction
from ..._kernels.slopes import among_nodes, as_gram
from ..._posterior.gradients import ROUGH, GradientPosterior
from ..gradient_rows import Part
from ..regression import Regression
from ..roughness.along_lines import AlongLines, Misses
from .held_out import HeldOut, Residuals


class GradientTests(HeldOut):
    def __init__(self, regression: Regression, completed: Tensor) -> None:
        super().__init__(regression.data, regression.mean.constant.item(), completed)
        self._regression = regression
        grid, table = regression.data.grid, regression.residual_table()
        #: The slopes are taken per unit of each mode's reach, so as to have the values' units.
        self._reach = regression.kernel.input_scale
        self.lines = AlongLines(grid, completed, table[: len(grid), 1:] * self._reach)
        table[: len(grid), 0] = completed
        self._table = table

    def line_misses(self, function: KernelFunction, noise: Tensor) -> Misses:
        assert function.nodes is not None
        units = torch.stack([torch.ones_like(self._reach), self._reach], 1)
        covariances = among_nodes(function, function.nodes) * (units[..., None] * units[:, None])[:, None, None]
        of_slopes = self._regression.noise_table()[:, 1:].mean(0) * self._reach.square()
        return self.lines.misses(as_gram(covariances), float(noise.mean()), of_slopes)

    def _outer_test(self, function: KernelFunction, noise: Tensor) -> Tensor:
        """It ranks no kernels. It would hide the slopes that show how large the order above the grid's is."""
        return noise.new_zeros(0)

    def _on_inner_grid(self, function: KernelFunction, noise: Tensor) -> GradientPosterior:
        part, noises = self._inner_part, self._regression.noise_table()
        return GradientPosterior(function, part.numbers(self._table), noises[part.rows], ROUGH, 0.0)

    @cached_property
    def _inner_part(self) -> Part:
        return Part.of(self._inner, self._table, self._kept)


def left_out_rows(regression: Regression, is_rough: bool) -> Residuals | None:
    """Each extra row's value, predicted from all the other rows."""
    if not len(regression.extra_x):
        return None
    posterior = regression.posterior(ROUGH if is_rough else None)
    assert isinstance(posterior, GradientPosterior)
    errors, variances = posterior.left_out()
    noise = regression.noise_table()[-len(errors) :, 0]
    return Residuals(errors, (variances - noise).clamp_min(0), noise, len(errors))

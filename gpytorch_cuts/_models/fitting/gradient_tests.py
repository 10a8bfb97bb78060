"""The held-out tests for data with gradients. A row that is left out loses its gradient too."""

from functools import cached_property

import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors
from ..._factors.choice import ROUGH
from ..._kernels.function import KernelFunction
from ..._kernels.slopes import among_nodes, as_gram
from ..._operators.hermite.bordered import BorderedHermiteOperator
from ..._posterior.columns import SlopeColumns
from ..._posterior.posterior import Posterior, condition
from ..gradient_regression import GradientRegression
from ..gradient_rows import Part
from ..roughness.along_lines import AlongLines, Misses
from .held_out import HeldOut, Residuals

#: So many rows show whether a kernel misses its own slopes.
_SLOPE_ROWS = 32


class GradientTests(HeldOut):
    def __init__(self, regression: GradientRegression, completed: Tensor) -> None:
        super().__init__(regression.table, regression.mean.constant.item(), completed)
        self._regression = regression
        grid, table = regression.data.grid, regression.residual_table()
        #: The slopes are taken per unit of each mode's reach, so as to have the values' units.
        self._reach = regression.kernel.input_scale
        self.lines = AlongLines(grid, completed, table[: len(grid), 1:] * self._reach)
        table[: len(grid), 0] = completed
        self._table = table
        self._left_out: dict[bytes, Residuals | None] = {}

    def left_out_rows(self, is_rough: bool) -> Residuals | None:
        """They take most of a fit's time, and without noise the error bars need those that the winner was scored on."""
        regression = self._regression
        is_rough = is_rough and not regression.is_noise_free
        key = b"".join(tensor.numpy().tobytes() for tensor in regression.state()) + bytes([is_rough])
        if key not in self._left_out:
            self._left_out[key] = left_out_rows(regression, is_rough)
        return self._left_out[key]

    def line_misses(self, function: KernelFunction, noise: Tensor) -> Misses:
        assert function.nodes is not None
        units = torch.stack([torch.ones_like(self._reach), self._reach], 1)
        covariances = among_nodes(function, function.nodes) * (units[..., None] * units[:, None])[:, None, None]
        of_slopes = self._regression.noise_table()[:, 1:].mean(0) * self._reach.square()
        return self.lines.misses(as_gram(covariances), float(noise.mean()), of_slopes)

    @property
    def _tests_outer(self) -> bool:
        """They would hide the slopes that show how large the order above the grid's is."""
        return False

    def _own_errors(self, posterior: Posterior) -> Tensor:
        """With those of the slopes, over one gap between nodes."""
        rows = self._own[:: len(self._own) // _SLOPE_ROWS + 1]
        with torch.enable_grad():
            x = self._inner.points_at(rows).requires_grad_()
            [slopes] = torch.autograd.grad(posterior.mean_at(x).sum(), x)
        errors = (self._table[self._kept[rows], 1:] - slopes) * self._reach / self._inner.layout.width
        return torch.cat([super()._own_errors(posterior), errors[~errors.isnan()]])

    def _on_inner_grid(self, function: KernelFunction, noise: Tensor) -> Posterior:
        part = self._inner_part
        numbers, noises = part.numbers(self._table), self._regression.noise_table(part.rows)
        return condition(SlopeColumns(function, numbers), numbers.table.flatten(), noises.flatten(), ROUGH, 0.0)

    @cached_property
    def _inner_part(self) -> Part:
        return Part.of(self._inner, self._table, self._kept)


@plain_tensors()
def left_out_rows(regression: GradientRegression, is_rough: bool) -> Residuals | None:
    """Each extra row's value, predicted from all the other rows."""
    if not len(regression.extra_x):
        return None
    posterior = regression.posterior(is_rough)
    operator, extra_factor = posterior.factor.operator, posterior.factor.extra_factor
    assert isinstance(operator, BorderedHermiteOperator) and extra_factor is not None
    errors, variances = extra_factor.left_out(operator.split(posterior.weights)[1][:, 0], operator.rows)
    noise = regression.noise_table()[-len(errors) :, 0]
    return Residuals(errors, (variances - noise).clamp_min(0), noise, len(errors))

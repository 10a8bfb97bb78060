"""The likelihood that sets a kernel's shapes from values and slopes. It is exact but for the noise's correlations."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._factors.factor import SolverInfo
from ..._factors.hermite.factor import DRAWS, MissingNumbers
from ..._grid.grid import IncompleteGrid
from ..._grid.location import locate
from ..._kernels.slopes import AnchoredForm, form_of
from ..._posterior.numbers import Numbers
from ..gradient_regression import GradientRegression
from ..gradient_rows import Part
from ..recipes import NOISE_FLOOR
from .hermite_fit import Degrees

#: Enough to fix four numbers per mode. A larger grid is sampled, though never to less than its lines.
_MOST_NUMBERS = 10_000
#: In that sample, a further node counts as this share of a further mode.
_NODE_COST = 0.05
#: Of a line's first degree, over the data's variance. It may be large, since that degree vanishes at a minimum.
_MOST_LINE_VARIANCE = 10.0
_INFO = SolverInfo("direct", "the equations of the values and slopes")


class GradientLikelihood:
    """The log likelihood per number, and the log priors, on part of the grid.

    Attributes:
        raw_slope_noise: the log of the learned noise of the slopes, in its unit.
    """

    def __init__(self, regression: GradientRegression, degrees: Degrees | None) -> None:
        self._regression = regression
        self._degrees = degrees
        self.numbers, self.rows = _sample(regression)
        self._is_kept = torch.from_numpy(self.numbers.structure.is_kept)
        self._count = int(self.numbers.is_observed.sum())
        self._terms = self.numbers.terms(form_of(regression.kernel.uncalibrated()))
        slopes = regression.likelihood.slopes
        self.raw_slope_noise = (slopes.variances / slopes.unit).mean().clamp_min(NOISE_FLOOR).log().requires_grad_()

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        regression, kernel = self._regression, self._regression.kernel
        if self._degrees is not None:
            kernel.polynomial_gains = self._degrees.gains()
        form = form_of(kernel.uncalibrated())
        equations = self.numbers.equations(form)
        kernel.polynomial_gains = kernel.polynomial_gains.detach()
        # The equations cache their stages at their first use, which must be this one, with gradients on.
        noise = equations.variances(regression.noise_table(self.rows, self._slope_noise()).view(-1, 1))[:, 0]
        totals = torch.where(self._is_kept, self._variances(form)[self._terms] + noise, 1.0)
        with torch.no_grad():
            missing = MissingNumbers(equations, self.numbers.is_observed, totals.detach())
            columns = torch.cat([missing.filled(self.numbers.vector), missing.draws()], 1)
        squares = (self._is_kept / totals) @ equations.of(columns).square()
        # The missing numbers' log-determinant changes as the squares of their draws do.
        loss = squares.sum() - squares[1:].sum().detach() + missing.logdet
        loss = loss + totals.log().sum() + 2 * equations.logdet()
        penalty = kernel.base_penalty() + (self._degrees.penalty() if self._degrees else 0.0)
        value = -(loss / 2 + penalty) / self._count + regression.log_priors()
        return value, math.sqrt(len(missing.places) / DRAWS) / self._count, _INFO

    def _variances(self, form: AnchoredForm) -> Tensor:
        """A line's term may not grow far beyond the data. Else the many weak couplings alone would set the degrees."""
        kernel, variances = self._regression.kernel, form.variances()
        if self._degrees is None:
            return variances
        span, most = kernel.family.span(1), _MOST_LINE_VARIANCE * kernel.output_scale**2
        excess = variances[span] * kernel.base_kernel.amplitude.flatten() / most
        return variances.slice_scatter(variances[span] / (1 + excess), 0, span.start, span.stop)

    def _slope_noise(self) -> Tensor:
        slopes = self._regression.likelihood.slopes
        return slopes.variances if slopes.is_known else slopes.unit * (NOISE_FLOOR + self.raw_slope_noise.exp())

    @torch.no_grad()
    def store(self) -> None:
        """Give the model what is no parameter of its own."""
        if self._degrees is not None:
            self._regression.kernel.polynomial_gains.copy_(self._degrees.gains())
        if not self._regression.is_noise_free:
            self._regression.likelihood.slopes.variances.copy_(self._slope_noise())


def _sample(regression: GradientRegression) -> tuple[Numbers, np.ndarray]:
    whole, rows = regression.numbers(with_extra=False)
    layout = whole.layout
    count = max(_MOST_NUMBERS // whole.structure.run, 1 + layout.sizes.sum())
    if count >= layout.num_points:
        return whole, rows
    # The cost rises with every slot, so the cheapest points are downward closed.
    modes, slots = layout.displacements(np.arange(layout.num_points))
    costs = 1 + np.random.default_rng(0).random(layout.num_modes)[modes] + _NODE_COST * slots
    chosen = np.argsort(np.where((slots > 0).sum(1) > 1, (costs * (slots > 0)).sum(1), 0), kind="stable")[:count]
    ordered = IncompleteGrid.from_slots(whole.nodes, layout)
    nodes = [row[: size + 1] for row, size in zip(whole.nodes, layout.sizes, strict=True)]
    part = IncompleteGrid.from_indices(nodes, ordered.indices()[chosen])
    sample = Part.of(part, whole.table, locate(ordered, part.points()))
    return sample.numbers(whole.table), rows[sample.rows]

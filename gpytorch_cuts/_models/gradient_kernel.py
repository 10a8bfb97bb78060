"""The default recipe's kernel for data with gradients."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.data import IncompleteGridData
from .._gpytorch.placement import Placement
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._kernels.mode_slopes import slopes_between
from .._kernels.polynomial import polynomial_features
from .._recognition.recognition import NotAGridError
from .recipes import AdaptiveKernel
from .table import Table

#: A design's kernel reaches this many standard deviations into its measure.
_REACHED_SCORE = 3.0


class GradientKernel(AdaptiveKernel):
    """It is always anchored, and also has a term for each cut with one more mode, of which the slopes tell.

    Either all modes have a polynomial kernel or none has.
    """

    def __init__(self, data: IncompleteGridData, output_scale: float, max_order: int | None, **kwargs: Any) -> None:
        family = data.grid.layout.family.raised()
        if max_order is not None and max_order > family.level:
            raise ValueError(
                f"max_order is {max_order}, but gradients on this grid tell of no order above {family.level}. Use at "
                "most that, or sample higher cuts."
            )
        max_order = family.level if max_order is None else max_order
        super().__init__(Table(data), output_scale, _reach(data, output_scale), family, max_order=max_order, **kwargs)
        self.is_anchored.fill_(True)
        # A node's value and slope fix two degrees.
        self.polynomial_roots: Tensor = self.polynomial_roots.repeat(1, 2)
        self.polynomial_gains: Tensor = self.polynomial_gains.repeat(1, 2)

    @property
    def num_fitted_to_extra_rows(self) -> int:
        return 0

    def uncalibrated(self, nodes: Tensor | None = None) -> KernelFunction:
        offsets = 1 / (1 + self.base_kernel.amplitude.flatten()) if self.is_product else None
        return replace(super().uncalibrated(nodes), slopes=self._mode_slopes, offsets=offsets)

    def _mode_slopes(self, a: Tensor, b: Tensor, orders: int) -> Tensor:
        if not self.has_envelope:
            raise ValueError(
                f"Data with gradients needs the default recipe's own base kernel; got {self.base_kernel}. For any "
                "other, use CutsProductKernelGrad in an ExactGP."
            )
        base, is_polynomial = self.base_kernel, bool(self.polynomial_gains.any())
        amplitudes, features = base.amplitude.flatten(), base.features_with_slopes
        if is_polynomial:
            features = partial(polynomial_features, self.polynomial_roots, self.polynomial_gains, amplitudes)
        left = features(self.standard(a)).stretched(self.input_scale)
        right = left if a is b else features(self.standard(b)).stretched(self.input_scale)
        slopes = slopes_between(left, right, 1.0 if is_polynomial else base.alpha, orders)
        return slopes / (1 + amplitudes).view(-1, 1, 1, 1, 1) if self.is_product else slopes

    def _check_grid(self, grid: IncompleteGrid) -> None:
        """The order may exceed the grid's."""

    def place(self, x: Tensor, search: bool) -> Placement:
        raise NotAGridError("A model with gradients has no operator on its values alone.")

    def _adopt(self, x: Tensor) -> Placement:
        return self.place(x, search=False)


def _reach(data: IncompleteGridData, output_scale: float) -> Tensor:
    """Slopes tell of the function beyond the nodes, and also along a mode that has none."""
    grid, gradients = data.grid, data.train_gradients
    assert gradients is not None
    reach = (grid.slots - grid.slots[:, :1]).abs().amax(1)
    for mode, marginal in enumerate(data.measure or ()):
        ends = marginal.at_scores(np.array([-_REACHED_SCORE, _REACHED_SCORE]))
        reach[mode] = max(reach[mode], np.abs(ends - float(grid.reference[mode])).max())
    by_slopes = (output_scale / gradients.square().nanmean(0).sqrt()).nan_to_num(0.0, 0.0)
    return torch.where(reach > 0, reach, by_slopes)

"""Any posterior mean as a series with one term per cut, and the terms' sizes under a product measure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._contractions.lines import sweep
from ..._grid.sparse_layout import AnyLayout
from ..._kernels.function import KernelFunction
from ..._posterior.general import GeneralSum
from ..._posterior.kernel_sum import ColumnSum, KernelSum
from ..._posterior.newton import NewtonMean


class SeriesForm(NamedTuple):
    """The series' terms are the n-mode increments of the grid's share. k(x, extra_x) @ extra_weights is the rest."""

    function: KernelFunction
    layout: AnyLayout
    coefficients: Tensor
    basis: Callable[[Tensor], Tensor]  # m x D points to m x D x width, zero at the reference and in slot 0
    extra_x: Tensor
    extra_weights: Tensor

    @classmethod
    def of(cls, mean: NewtonMean | ColumnSum) -> "SeriesForm":
        function = mean.function
        if isinstance(mean, NewtonMean):
            return cls(function, function.layout, mean.coefficients, mean.basis, mean.extra_x, mean.extra_weights)
        if isinstance(mean, GeneralSum):
            coefficients = mean.series.coefficients
            return cls(function, function.layout, coefficients, function.cross, mean.extra_x, mean.weights.extra[:, 0])
        assert isinstance(mean, KernelSum)
        expansion = mean.increments[0]
        series = expansion.series()

        def basis(x: Tensor) -> Tensor:
            return torch.nn.functional.pad(expansion.deviations(function.cross(x)), (1, 0))

        return cls(function, series.layout, series.coefficients, basis, mean.extra_x, mean.weights.extra[:, 0])

    def orthonormal(self, points: Tensor, weights: Tensor, centre: bool) -> tuple[Tensor, Tensor]:
        """The coefficients in a basis that is orthonormal under a measure (count x D points and weights).

        With `centre` the cuts' terms become those of the functional ANOVA; without, they stay the increments. Also
        returns the new basis times the weights' roots, D x count x width. Working from a QR factorisation keeps the
        cancellation among large coefficients from being squared.
        """
        roots, width = weights.sqrt().T[..., None], self.layout.width
        table = roots * self.basis(points).transpose(0, 1)
        # Spare rows keep the factorisation square. Without centring, the constant lives in one of them.
        table = torch.nn.functional.pad(table, (0, 0, 0, width))
        if centre:
            table[:, : len(points), 0] = roots[..., 0]
        else:
            table[:, -1, 0] = 1.0
        vectors, upper = torch.linalg.qr(table)
        signs = upper[:, :1, :1].sign()
        coefficients = sweep(self.layout, (upper * signs).mT, self.coefficients[:, None], transpose=True)[:, 0]
        return coefficients, (vectors * signs)[:, : len(points)]

    def sums_by_cut(self, values: Tensor) -> Tensor:
        return torch.from_numpy(np.add.reduceat(values.numpy(), self.layout.offsets[:-1]))

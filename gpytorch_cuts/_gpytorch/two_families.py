"""The default kernel of `CutsSingleTaskGP`, which holds two families and uses one of them for each output."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._grid.grid import IncompleteGrid
from .._kernels.constraints import LogInterval
from .._kernels.mixed import MixedFunction
from .._kernels.product import product_function
from .additive import CutsAdditiveKernel, falling_variances, mean_spacing
from .operators.cuts import MixedOperator, PlacedOperator

#: The bounds of the additive family's length scales, in node spacings.
_SHORTEST, _LONGEST = 0.5, 1e3
#: Below this many node spacings, the additive family's length scales pay a log-normal penalty of this width. A few
#: nodes cannot tell a polynomial from noise, and taking it for noise makes no use of them between the nodes.
_SMOOTH = 3.0
_SMOOTH_WIDTH = 0.5
#: So does a variance of order 0 below this. The constant mean can stand in for it, but must then be right to within
#: the noise, and that one stiff direction stalls the optimiser.
_LEAST_OFFSET = 0.1
#: Off-grid points may move the remainder from its predicted size and decay by about this many natural logarithms.
_REMAINDER_WIDTH = 3.0
#: The log-normal prior of `SingleTaskGP`'s length scales in the unit cube, less the shift with the dimension.
_STOCK_LOCATION = math.sqrt(2)
_STOCK_WIDTH = math.sqrt(3)


class TwoFamilyKernel(CutsAdditiveKernel):
    """The additive kernel with its remainder, or for the members where `is_product` is true, the RBF kernel with ARD.

    `lengthscale` is that of the family in use. `order_variances` always belongs to the additive family.
    """

    def __init__(self, grid: IncompleteGrid, max_order: int | None, batch_shape: torch.Size) -> None:
        spacing = mean_spacing(grid)
        super().__init__(
            grid,
            max_order,
            remainder=True,
            batch_shape=batch_shape,
            lengthscale_constraint=LogInterval(_SHORTEST, _LONGEST, spacing),
            order_variance_constraint=LogInterval(1e-8, 1e6),
        )
        #: D: the lengths that the product family's priors take for 1.
        self.units = _units(grid)
        self._location = _STOCK_LOCATION + math.log(grid.num_modes) / 2
        mode = self._location - _STOCK_WIDTH**2
        #: The logarithms of the product family's length scales, in `units`.
        self.raw_product_lengthscale = nn.Parameter(torch.full_like(self.raw_lengthscale, mode, dtype=torch.float64))
        # A parameter and no buffer, so that it goes wherever the others are copied, indexed or expanded.
        self.raw_is_product = nn.Parameter(torch.zeros(batch_shape), requires_grad=False)
        self.order_variances = falling_variances(self.max_order)
        self.lengthscale = 2 * spacing

    @property
    def is_product(self) -> Tensor:
        """For each member of the batch, whether it uses the product family."""
        return self.raw_is_product > 0.5

    @is_product.setter
    def is_product(self, value: Tensor | bool) -> None:
        self.raw_is_product.detach().copy_(torch.as_tensor(value))

    @property
    def lengthscale(self) -> Tensor:
        if not self.is_product.any():
            return self._additive_lengthscale
        product = self.raw_product_lengthscale.exp() * self.units.to(self.raw_product_lengthscale)
        if self.is_product.all():
            return product
        return torch.where(self.is_product[..., None, None], product, self._additive_lengthscale)

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        value = torch.as_tensor(value, dtype=self.raw_lengthscale.dtype).expand_as(self.raw_lengthscale)
        if not (value > 0).all():
            raise ValueError(f"Length scales must be positive; got {value.min():g}.")
        is_product = self.is_product[..., None, None]
        self._set_lengthscale(torch.where(is_product, self._additive_lengthscale, value).detach())
        raw = torch.where(is_product, (value / self.units.to(value)).log(), self.raw_product_lengthscale)
        self.raw_product_lengthscale.detach().copy_(raw.detach())

    @property
    def _additive_lengthscale(self) -> Tensor:
        return self.raw_lengthscale_constraint.transform(self.raw_lengthscale)

    def additive_log_prior(self) -> Tensor:
        """What the default fit adds to the additive family's log likelihood, up to a constant."""
        smooth = self.raw_lengthscale_constraint.lower_bound * (_SMOOTH / _SHORTEST)
        deviations = [
            (smooth / self._additive_lengthscale).log().clamp_min(0) / _SMOOTH_WIDTH,
            (_LEAST_OFFSET / self.order_variances[..., 0]).log().clamp_min(0),
            self.raw_remainder / _REMAINDER_WIDTH,
        ]
        return -torch.cat([part.flatten() for part in deviations]).square().sum() / 2

    def product_log_prior(self) -> Tensor:
        """The same for the product family."""
        return log_normal(self.raw_product_lengthscale, self._location, _STOCK_WIDTH)

    def function(self, nodes: Tensor | None = None) -> Any:
        if not self.is_product.any():
            return super().function(nodes)
        grid = self._grids.current
        if grid is not None and nodes is None:
            nodes = grid.slots.to(self.device)
        product = product_function(self.mode_values, torch.ones_like(self.raw_is_product).double(), grid, nodes)
        return product if self.is_product.all() else MixedFunction(super().function(nodes), product, self.is_product)

    def operator(self, *args: Any, **kwargs: Any) -> PlacedOperator:
        operator = super().operator(*args, **kwargs)
        if self.is_product.all() or not self.is_product.any():
            return operator
        *matrices, scale = operator.representation()
        return MixedOperator(*matrices, self.is_product.to(scale).expand_as(scale), scale, **operator._kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The state of an additive kernel alone, such as an earlier version's, selects that family.
        if prefix + "raw_order_variances" in state_dict and prefix + "raw_is_product" not in state_dict:
            state_dict[prefix + "raw_is_product"] = torch.zeros_like(self.raw_is_product)
            state_dict.setdefault(prefix + "raw_product_lengthscale", self.raw_product_lengthscale.detach())
            state_dict.setdefault(prefix + "raw_remainder", torch.zeros_like(self.raw_remainder))
        super()._load_from_state_dict(state_dict, prefix, *args)


def log_normal(logarithms: Tensor, location: float, width: float) -> Tensor:
    """The log density of independent log-normal values, given their logarithms, up to a constant."""
    return -(logarithms + ((logarithms - location) / width).square() / 2).sum()


def _units(grid: IncompleteGrid) -> Tensor:
    """1 for nodes in the unit cube, which BoTorch's priors assume, and otherwise each mode's range."""
    ranges = grid.slots.amax(1) - grid.slots.amin(1)
    # Gauss-Hermite nodes and the like need not reach the cube's faces, and rounding may take a node beyond them.
    is_unit = (grid.slots - 0.5).abs().max() < 0.501 and ranges.max() > 0.1
    return torch.ones_like(ranges) if is_unit else torch.where(ranges > 0, ranges, 1.0)

"""The product kernel as a float64 function of points, at its current hyperparameters."""

from functools import cached_property

import torch
from torch import Tensor

from .._contractions.series import over_backgrounds
from .._grid.grid import IncompleteGrid
from .._operators.choice import OperatorMaker, product_operator
from .function import KernelFunction, Modes


def product_function(
    modes: Modes, scale: Tensor, grid: IncompleteGrid | None, nodes: Tensor | None
) -> "ProductFunction":
    """`scale` times the product of the base kernels. `scale` has the shape of the kernel's batch."""
    if nodes is None:
        return ProductFunction(modes, scale[..., None], None, grid, nodes, center=False)
    at_reference = modes(nodes[:, :1], nodes[:, :1], True)
    divisors = torch.where(at_reference > 0, at_reference, 1.0)

    def normalised(a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return modes(a, b, paired) / (divisors if paired else divisors[..., None])

    return ProductFunction(normalised, scale[..., None] * divisors.prod(-2), None, grid, nodes, center=False)


class ProductFunction(KernelFunction):
    """`order_variances` holds one number, the scale. On a grid, the base kernels are 1 at the reference."""

    is_product = True

    @property
    def operator_maker(self) -> OperatorMaker:
        return product_operator

    def over_backgrounds(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        return over_backgrounds(basis, has_background=True)

    @cached_property
    def variances(self) -> Tensor:
        return self.order_variances.expand(*self.order_variances.shape[:-1], len(self.layout.family))

    @cached_property
    def base(self) -> Tensor:
        base = super().base
        vanishing = (base[..., 0, 0] <= 0).nonzero()[:, -1].unique().tolist()
        if vanishing:
            raise ValueError(
                f"A product kernel on a grid needs base kernels with a positive variance at the reference, and those "
                f"of modes {vanishing} have none. Add a constant to the base kernel, or use CutsAdditiveKernel."
            )
        # It is 1 whatever the parameters, and the solvers give no gradient for it.
        is_reference = torch.arange(self.layout.width, device=base.device) == 0
        return base.masked_fill(is_reference & is_reference[:, None], 1.0)

    def _combine(self, factors: Tensor, tail: int) -> Tensor:
        return factors.prod(-tail - 1) * self.order_variances[(..., 0, *[None] * tail)]

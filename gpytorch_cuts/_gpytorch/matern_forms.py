"""The Matérn kernels of a default model, which a fit may put in the place of its smooth ones."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from .._factors.choice import MOST_DENSE_POINTS
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._kernels.matern import MaternShapes, RadialMixture
from .._kernels.on_cuts import modes_of
from .._kernels.parts import SumFunction, Term
from .._kernels.product import product_function
from .._kernels.spacing import Spacing
from .additive import CutsAdditiveKernel
from .kernel import GridKernel
from .placement import Placement

#: The normal prior's centre and deviation for each raw value of a mode: the log of its length scale over the usual
#: one, the log odds of its blend and of its constant, and the logs of the three Matérn kernels' weights over the RBF
#: kernel's. A fit starts at the centres, on the smooth side, since a rough kernel hides what a smooth one would gain.
_CENTRES, _WIDTHS = torch.tensor([[0, 1.5], [0, 2], [0, 2], [-4, 6], [-3, 4], [-2, 3]], dtype=torch.float64).T
#: That of the log variance.
_VARIANCE_WIDTH = 3.0


class Form(IntEnum):
    """The numbers are those of the model file."""

    NONE = 0
    PRODUCT = 1
    RADIAL = 2


class MaternForms(nn.Module):
    """The `form` in use, and the raw values of `MaternShapes`, whose prior is standard normal.

    They are buffers, so that the parameters of the model stay those of its smooth kernels.
    """

    form: Tensor
    raw_modes: Tensor
    raw_variance: Tensor

    def __init__(self, spacings: Sequence[Spacing], batch_shape: Sequence[int] = ()) -> None:
        super().__init__()
        self.spacings = spacings
        self.register_buffer("form", torch.tensor(Form.NONE))
        shape = *batch_shape, len(spacings), len(_WIDTHS)
        self.register_buffer("raw_modes", torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("raw_variance", torch.zeros(tuple(batch_shape), dtype=torch.float64))

    @property
    def is_in_use(self) -> bool:
        return bool(self.form != Form.NONE)

    @property
    def is_radial(self) -> bool:
        return bool(self.form == Form.RADIAL)

    def reset(self, form: Form) -> None:
        self.form.fill_(form)
        self.raw_modes.zero_()
        self.raw_variance.zero_()

    @property
    def variance(self) -> Tensor:
        return (_VARIANCE_WIDTH * self.raw_variance.double()).exp()

    def scale_by(self, factors: Tensor) -> None:
        """Multiply each member's variance."""
        self.raw_variance += factors.log().to(self.raw_variance) / _VARIANCE_WIDTH

    def shapes(self) -> MaternShapes:
        values = _CENTRES + _WIDTHS * self.raw_modes.double()
        # The geometric mean of the nodes' spacing and their range.
        usual = values.new_tensor([1 if one.is_category else len(one.nodes) for one in self.spacings]).rsqrt()
        weights = torch.nn.functional.pad(values[..., 3:], (0, 1)).softmax(-1)
        blends, constants = values[..., 1].sigmoid(), values[..., 2].sigmoid()
        return MaternShapes(self.spacings, usual * values[..., 0].exp(), blends, constants, weights)

    def penalty(self) -> Tensor:
        return (self.raw_modes.square().sum() + self.raw_variance.square().sum()) / 2

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Earlier releases had no such kernels.
        for name, buffer in self.named_buffers():
            state_dict.setdefault(prefix + name, torch.zeros_like(buffer))
        super()._load_from_state_dict(state_dict, prefix, *args)


class WithMaternForms(CutsAdditiveKernel):
    """A model's own kernel: one of its smooth families, or else the Matérn form that is in use."""

    matern: MaternForms

    @property
    def batched_buffers(self) -> tuple[Tensor, ...]:
        """They are indexed and expanded along with the parameters."""
        return self.matern.raw_modes, self.matern.raw_variance

    def smooth_function(self, nodes: Tensor | None) -> KernelFunction:
        return super().function(nodes)

    def matern_variance(self) -> Tensor:
        return self.matern.variance

    def matern_product(self, grid: IncompleteGrid | None, nodes: Tensor | None = None) -> KernelFunction:
        factors = self.matern.shapes().factors()
        nodes = grid.slots if nodes is None and grid is not None else nodes
        return product_function(modes_of(factors, len(factors)), self.matern_variance(), grid, nodes)

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        if self.matern.is_radial:
            raise ValueError("The radial family is no sum or product over the modes. Use `function_of` for its values.")
        return self.matern_product(self._grids.current, nodes) if self.matern.is_in_use else self.smooth_function(nodes)

    def function_of(self, num_modes: int) -> KernelFunction | SumFunction:
        return self.sum_function(num_modes) if self.matern.is_in_use else self.function()

    def has_function_on(self, grid: IncompleteGrid) -> bool:
        return not self.matern.is_radial

    def terms_on(self, columns: tuple[int, ...]) -> list[Term]:
        if not self.matern.is_in_use:
            return super().terms_on(columns)
        shapes = self.matern.shapes()
        return [Term(self.matern_variance(), (RadialMixture(shapes),) if self.matern.is_radial else shapes.factors())]

    def _prefers_terms(self, placement: Placement) -> bool:
        """A few rows take a dense factor, which no pattern of gaps and no faint noise can trouble."""
        is_few = len(placement.x) <= MOST_DENSE_POINTS and self.solver == "auto"
        return self.matern.is_in_use and (is_few or GridKernel._prefers_terms(self, placement))

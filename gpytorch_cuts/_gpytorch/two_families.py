"""The default kernel of `CutsSingleTaskGP`, which holds two families and uses one of them for each output."""

import math
from typing import Any, Self

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import Interval, Positive
from torch import Tensor, nn

from .._grid.grid import IncompleteGrid
from .._kernels.constraints import LogInterval
from .._kernels.mixed import MixedFunction
from .._kernels.parts import Term, unit_term
from .._kernels.product import product_function
from .._kernels.spacing import Spacing
from .._kernels.standard import RBF
from .additive import falling_variances, mean_spacing
from .matern_forms import MaternForms, WithMaternForms
from .operators.cuts import MixedOperator, PlacedOperator
from .placement import Placement

#: The log-normal prior of `SingleTaskGP`'s length scales in the unit cube, less the shift with the dimension.
_STOCK_LOCATION = math.sqrt(2)
STOCK_WIDTH = math.sqrt(3)


class Logarithmic(Positive):
    """The raw parameter is the value's logarithm."""

    def __init__(self) -> None:
        super().__init__(torch.exp, torch.log)


class KeepsValues(Module):
    """Under a new constraint without a transform, a raw parameter becomes its value, as it is in `SingleTaskGP`."""

    def register_constraint(self, param_name: str, constraint: Interval, replace: bool = True) -> None:
        old = getattr(self, f"{param_name}_constraint", None)
        if old is not None and not constraint.enforced:
            for raw in self._constrained_as(param_name):
                raw.data.copy_(old.transform(raw.data))
        super().register_constraint(param_name, constraint, replace)

    def _constrained_as(self, name: str) -> list[Tensor]:
        return [getattr(self, name)]

    def __setattr__(self, name: str, value: Any) -> None:
        # BoTorch takes its bounds from the registered constraints, and would miss one that was only assigned.
        if isinstance(value, Interval) and name.endswith("_constraint") and name in self._modules:
            self.register_constraint(name.removesuffix("_constraint"), value)
        else:
            super().__setattr__(name, value)


class TwoFamilyKernel(KeepsValues, WithMaternForms):
    """The additive kernel with its remainder, or for the members where `is_product` is true, the RBF kernel with ARD.

    `raw_lengthscale` is that of the family in use, so whatever is said of it holds for both. `order_variances` always
    belongs to the additive family. For a table, a fit may put a form of `matern` in the place of both.
    """

    def __init__(
        self, grid: IncompleteGrid, max_order: int | None, batch_shape: torch.Size, family: str | None = None
    ) -> None:
        super().__init__(
            grid,
            max_order,
            remainder=True,
            batch_shape=batch_shape,
            lengthscale_constraint=Logarithmic(),
            order_variance_constraint=LogInterval(1e-8, 1e6),
        )
        #: D: the lengths that the additive and the product family's priors take for 1.
        self.spacing = mean_spacing(grid)
        self.units = _units(grid)
        self.stock_location = _STOCK_LOCATION + math.log(grid.num_modes) / 2
        # These two are parameters and no buffers, so that they go wherever the others are copied, indexed or expanded.
        self.raw_is_product = nn.Parameter(torch.zeros(batch_shape), requires_grad=False)
        #: What `raw_lengthscale` becomes when the family changes.
        self.raw_idle_lengthscale = nn.Parameter(torch.zeros_like(self.raw_lengthscale), requires_grad=False)
        self.matern = _matern_forms(grid, batch_shape)
        self.double()
        self.order_variances = falling_variances(self.max_order)
        self.lengthscale = 2 * self.spacing
        self.raw_idle_lengthscale.copy_(self.units.log() + self.stock_location - STOCK_WIDTH**2)
        self.is_product = family == "product"

    @property
    def is_product(self) -> Tensor:
        """For each member of the batch, whether it uses the product family."""
        return self.raw_is_product > 0.5

    @is_product.setter
    def is_product(self, value: Tensor | bool) -> None:
        self.matern.form.zero_()
        before = self.is_product
        self.raw_is_product.data.copy_(torch.as_tensor(value))
        changes = self.is_product != before
        in_use, idle = self.raw_lengthscale.data, self.raw_idle_lengthscale.data
        in_use[changes], idle[changes] = idle[changes], in_use[changes]

    @property
    def family_names(self) -> Any:
        """As in `FitResult`, in lists for a batch."""
        names = np.where(self.is_product.cpu() | self.matern.is_in_use, "product", "additive")
        return np.where(self.matern.is_radial, "radial", names).tolist()

    @property
    def is_as_built(self) -> bool:
        """Whether it has the grid and the constraint on its length scales that the model gave it."""
        return self._grids.is_as_built and isinstance(self.raw_lengthscale_constraint, Logarithmic)

    @property
    def has_starting_variances(self) -> bool:
        """Whether the additive family is yet to be fitted."""
        variances = self.order_variances
        return torch.allclose(variances, variances.new_tensor(falling_variances(self.max_order)))

    def initialize(self, **kwargs: Any) -> Self:
        """Length scales that are set go to both families."""
        super().initialize(**kwargs)
        if "raw_lengthscale" in kwargs:
            self.raw_idle_lengthscale.data.copy_(self.raw_lengthscale.data)
        return self

    def _constrained_as(self, name: str) -> list[Tensor]:
        return super()._constrained_as(name) + ([self.raw_idle_lengthscale] if name == "raw_lengthscale" else [])

    def smooth_function(self, nodes: Tensor | None) -> Any:
        if not self.is_product.any():
            return super().smooth_function(nodes)
        grid = self._grids.current
        if grid is not None and nodes is None:
            nodes = grid.slots.to(self.device)
        product = product_function(self.mode_values, torch.ones_like(self.raw_is_product).double(), grid, nodes)
        if self.is_product.all():
            return product
        return MixedFunction(super().smooth_function(nodes), product, self.is_product)

    def terms_on(self, columns: tuple[int, ...]) -> list[Term]:
        if self.matern.is_in_use or not self.is_product.all():
            return super().terms_on(columns)
        return [unit_term(RBF(type(self).__name__, columns, self.lengthscale))]

    def operator(self, *args: Any, **kwargs: Any) -> PlacedOperator:
        operator = super().operator(*args, **kwargs)
        if self.matern.is_in_use or self.is_product.all() or not self.is_product.any():
            return operator
        *matrices, scale = operator.representation()
        return MixedOperator(*matrices, self.is_product.to(scale).expand_as(scale), scale, **operator._kwargs)

    def _adopt(self, x: Tensor) -> Placement:
        # The model gave this kernel its grid, which only a learned input transform moves. That calls for no warning.
        self._was_evaluated = False
        return super()._adopt(x)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        is_additive_alone = prefix + "raw_order_variances" in state_dict and prefix + "raw_remainder" not in state_dict
        if is_additive_alone:
            state_dict[prefix + "raw_remainder"] = torch.zeros_like(self.raw_remainder)
            state_dict.setdefault(prefix + "raw_is_product", torch.zeros_like(self.raw_is_product))
        if is_additive_alone or prefix + "raw_product_lengthscale" in state_dict:
            self._upgrade(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "matern" not in self._modules:  # pickled by an earlier version
            assert self.grid is not None
            self.matern = _matern_forms(self.grid, self.batch_shape)
        if hasattr(self, "raw_product_lengthscale"):  # pickled by an earlier version
            assert self.grid is not None
            values = self.state_dict()
            self.spacing = mean_spacing(self.grid)
            self.stock_location = self.__dict__.pop("_location")
            self.raw_idle_lengthscale = self._parameters.pop("raw_product_lengthscale").requires_grad_(False)
            if isinstance(self.raw_lengthscale_constraint, LogInterval):
                self.register_constraint("raw_lengthscale", Logarithmic().to(self.raw_lengthscale))
            self.load_state_dict(values)

    def _upgrade(self, state: dict[str, Any], prefix: str) -> None:
        """Earlier versions had a raw parameter for each family: one in node spacings, and a logarithm in `units`."""
        own = self.raw_lengthscale_constraint
        additive = state[prefix + "raw_lengthscale"]
        earlier = LogInterval(0.5, 1e3, self.spacing).to(additive.device)
        if isinstance(own, Logarithmic):
            for name in "lower_bound", "upper_bound":
                key = f"{prefix}raw_lengthscale_constraint.{name}"
                setattr(earlier, name, state.get(key, getattr(earlier, name)))
                state[key] = getattr(own, name)
            if earlier.upper_bound.isfinite().all():
                additive = earlier.transform(additive).log()
        product = state.pop(prefix + "raw_product_lengthscale", None)
        if product is None:
            product = torch.full_like(additive, self.stock_location - STOCK_WIDTH**2)
        product = own.inverse_transform(product.exp() * self.units.to(product))
        is_product = state.get(prefix + "raw_is_product", self.raw_is_product)[..., None, None] > 0.5
        state[prefix + "raw_lengthscale"] = torch.where(is_product, product, additive)
        state[prefix + "raw_idle_lengthscale"] = torch.where(is_product, additive, product)


def _matern_forms(grid: IncompleteGrid, batch_shape: torch.Size) -> MaternForms:
    return MaternForms([Spacing(nodes.sort().values, is_category=False) for nodes in grid.nodes], batch_shape)


def _units(grid: IncompleteGrid) -> Tensor:
    """1 for nodes in the unit cube, which BoTorch's priors assume, and otherwise each mode's range."""
    ranges = grid.slots.amax(1) - grid.slots.amin(1)
    # Gauss-Hermite nodes and the like need not reach the cube's faces, and rounding may take a node beyond them.
    is_unit = (grid.slots - 0.5).abs().max() < 0.501 and ranges.max() > 0.1
    return torch.ones_like(ranges) if is_unit else torch.where(ranges > 0, ranges, 1.0)

"""The product kernel for observations of values and derivatives."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._errors import FallbackWarning
from .._grid.grid import IncompleteGrid
from .._recognition.recognition import NotAGridError
from .contexts import outside_inference
from .operators.base import QUIET_SIZE
from .operators.gradients import GradientOperator, GradientSource
from .placement import Placement, shared_rows
from .product import CutsProductKernel


class CutsProductKernelGrad(CutsProductKernel):
    """`CutsProductKernel` among each point's value and D derivatives. By default it is `RBFKernelGrad`.

    It is valid at any points, and has that kernel's rows: a point's value, then its derivatives, then the next point.
    When the training inputs lie on an incomplete grid, a product with its matrix costs O(N D), and the matrix is never
    formed. GPyTorch's own iterative solvers run on that product. For an exact solve, give `CutsGP` the gradients.

    Args:
        grid, base_kernel, ard_num_dims: as in `CutsProductKernel`. The base kernel is a plain one, such as
            `MaternKernel(nu=2.5)`, whose derivatives are taken here.
        kwargs: those of every GPyTorch kernel.
    """

    def __init__(
        self,
        grid: IncompleteGrid | None = None,
        base_kernel: Kernel | Sequence[Kernel] | None = None,
        ard_num_dims: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, base_kernel, ard_num_dims, solver="gpytorch", **kwargs)
        if any(isinstance(module, MaternKernel) and module.nu < 1 for module in self.modules()):
            raise ValueError("MaternKernel(nu=0.5) has no derivatives. Use nu=1.5 or nu=2.5.")

    __call__ = Kernel.__call__
    prediction_strategy = Kernel.prediction_strategy

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] + 1

    @outside_inference()
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        self._check_inputs(x1, last_dim_is_batch)
        if not x1.is_floating_point():
            x1, x2 = x1.to(self.dtype), x2.to(self.dtype)
        source = GradientSource(self)
        operator = GradientOperator.between(x1, x2, source, self.batch_shape)
        if diag:
            return operator._diagonal()
        if self.training and x1.shape == x2.shape and x1.shape[-2] > QUIET_SIZE:
            rows = shared_rows(x1)
            if rows is not None and torch.equal(x1, x2) and source.on_grid(rows.double(), rows.double()) is None:
                message = f"These {len(rows):,} inputs get no fast product, so each one costs O(N^2 D)."
                warnings.warn(f"{message} {self.fallback_cause}", FallbackWarning, stacklevel=2)
        return operator

    def placement_of(self, x: Tensor) -> Placement | None:
        """Where N x D points lie on the given grid, or on one that they form."""
        try:
            placement = self._grids.adopt(x, self.depends_on)
        except NotAGridError as error:
            self.fallback_cause = str(error)
            return None
        self.fallback_cause = "The inputs cover too little of their grid." if placement.is_thin else ""
        return None if placement.is_thin else placement

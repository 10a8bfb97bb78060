"""What the additive and the product kernel share: one base kernel for each mode, and batches of those."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from .._factors.elimination.elimination import require_solver_memory
from .._grid.grid import IncompleteGrid
from .._kernels import base_kernels
from .kernel import GridKernel, check_grid


class ModeKernel(GridKernel):
    """A kernel made of one 1-D kernel per mode, which is an RBF unless a `base_kernel` is given."""

    has_lengthscale = True

    def __init__(
        self,
        grid: IncompleteGrid | None,
        base_kernel: Kernel | Sequence[Kernel] | None,
        solver: str,
        max_order: int | None,
        ard_num_dims: int | None,
        batch_shape: Sequence[int],
        active_dims: Any,
        lengthscale_prior: Prior | None,
        lengthscale_constraint: Interval | None,
    ) -> None:
        if grid is not None:
            check_grid(grid)
            if ard_num_dims not in (None, grid.num_modes):
                raise ValueError(f"ard_num_dims is {ard_num_dims}, but the grid has {grid.num_modes} modes.")
            ard_num_dims = grid.num_modes
            # A model that fixes its grid may find its data noise-free, and never need the elimination.
            if grid.layout.is_cut_grid and not self.has_fixed_grid:
                require_solver_memory(grid.layout)
        if base_kernel is not None and (lengthscale_prior is not None or lengthscale_constraint is not None):
            raise ValueError("With a base_kernel, give lengthscale_prior and lengthscale_constraint to that kernel.")
        self.has_lengthscale = base_kernel is None
        usual = ard_num_dims, torch.Size(batch_shape), active_dims, lengthscale_prior, lengthscale_constraint
        super().__init__(grid, solver, max_order, *usual)
        self.base_kernel: Any = None
        self._is_stacked = False
        if base_kernel is not None:
            self.base_kernel, self._is_stacked = base_kernels.arrange(base_kernel, ard_num_dims, self._batch_shape)
            if self._is_stacked or isinstance(self.base_kernel, nn.ModuleList):
                self.ard_num_dims = self.base_kernel.batch_shape[-1] if self._is_stacked else len(self.base_kernel)

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        self._batch_shape = value

    def __getitem__(self, index: Any) -> Kernel:
        return base_kernels.rebatch(self, self._is_stacked, lambda batch: batch[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Kernel:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        return base_kernels.rebatch(self, self._is_stacked, lambda batch: batch.expand(shape))

    def mode_values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        """The base kernels, ... x D x n (x m unless paired), for coordinates ... x D x n and ... x D x m."""
        if self.base_kernel is not None:
            return base_kernels.evaluate(self.base_kernel, self._is_stacked, a, b, paired)
        a, b = (side / self.lengthscale.mT for side in (a, b))
        return (a - b if paired else a[..., None] - b[..., None, :]).square().mul(-0.5).exp()

"""The product kernel."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from .._grid.grid import IncompleteGrid
from .._kernels.parts import Given, Term, multiplied_out, unit_term
from .._kernels.product import ProductFunction, product_function
from .._kernels.standard import RBF
from .mode_kernel import ModeKernel
from .reading import terms_of


class CutsProductKernel(ModeKernel):
    """k(x, x') = prod(k_d(x_d, x'_d) for every mode d). By default it is `RBFKernel`, with the same parameters.

    It is valid at any points. When the training inputs lie on an incomplete grid, in any order and with gaps,
    repeats or a few thousand extra points, an ExactGP with this kernel is solved exactly in about O(N).

    Args:
        grid: the training grid. It gives each mode its own parameters and saves the search for a grid, but changes
            no value of the kernel.
        base_kernel: the 1-D kernel k_d; RBF by default. One kernel is copied so that each mode has its own
            parameters. A list gives one per mode, and so does a kernel with batch_shape=[D], which is quicker.
        ard_num_dims: the number of modes, for a length scale per mode without a grid.
        solver: as in `CutsAdditiveKernel`.
        kwargs: those of every GPyTorch kernel.
    """

    def __init__(
        self,
        grid: IncompleteGrid | None = None,
        base_kernel: Kernel | Sequence[Kernel] | None = None,
        ard_num_dims: int | None = None,
        *,
        solver: str = "auto",
        batch_shape: Sequence[int] | None = (),
        active_dims: Any = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        usual = ard_num_dims, batch_shape or (), active_dims, lengthscale_prior, lengthscale_constraint
        super().__init__(grid, base_kernel, solver, None, *usual)

    @property
    def is_stationary(self) -> bool:
        parts = self.base_kernel if isinstance(self.base_kernel, nn.ModuleList) else [self.base_kernel]
        return all(part is None or part.is_stationary for part in parts)

    def depends_on(self, grid: IncompleteGrid) -> bool:
        reference = grid.slots[:, :1].to(self.device)
        with torch.no_grad():
            variances = self.mode_values(reference, reference, True)
        if (variances <= 0).any():
            raise ValueError("A base kernel has no variance at the grid's reference. Add a constant kernel to it.")
        return super().depends_on(grid)

    def terms_on(self, columns: tuple[int, ...]) -> list[Term]:
        name, base = type(self).__name__, self.base_kernel
        if base is None:
            return [unit_term(RBF(name, columns, self.lengthscale))]
        if self._is_stacked:
            parts = (Given(name, (column,), partial(self._of_mode, mode)) for mode, column in enumerate(columns))
            return [unit_term(*parts)]
        kernels = base if isinstance(base, nn.ModuleList) else [base] * len(columns)
        sums = (terms_of(kernel, (column,)) for kernel, column in zip(kernels, columns, strict=True))
        return multiplied_out(sums)

    def _of_mode(self, mode: int, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return self.mode_values(a.mT, b.mT, paired).select(-2 if paired else -3, mode)

    def function(self, nodes: Tensor | None = None) -> ProductFunction:
        grid = self._grids.current
        scale = torch.ones(self.batch_shape, dtype=torch.float64, device=self.device)
        if grid is not None and nodes is None:
            nodes = grid.slots.to(scale.device)
        return product_function(self.mode_values, scale, grid, nodes)

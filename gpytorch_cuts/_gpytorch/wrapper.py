"""The wrapper for any GPyTorch kernel."""

import copy
from contextlib import suppress
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._kernels.additive_part import AdditivePart
from .._kernels.function import KernelFunction
from .._kernels.on_cuts import as_one_product, has_variance_at_reference, modes_of
from .._kernels.parts import SumFunction, Term
from .._kernels.product import product_function
from .._recognition.recognition import NotAGridError
from .kernel import GridKernel, check_grid
from .operators.lazy import LazyKernel
from .placement import Placement
from .reading import Columns, terms_of, terms_of_forward


class CutsKernel(GridKernel):
    """The same function as `base_kernel`, with the same parameters, solved through the grid of the training inputs.

    It takes RBF, Matérn, RQ, Periodic, Linear, Constant, SpectralMixture and Index kernels, BoTorch's categorical and
    fidelity kernels, this package's own, any kernel of one input, and all their sums, products, scales and
    `active_dims`. On a full grid it also takes any kernel of a few inputs. The grid may have any holes.

    Args:
        base_kernel: the model's kernel. It keeps its parameters, priors and constraints.
        grid: the training grid. By default it is found in the training inputs.
        solver: "auto" factorises where that is affordable and iterates elsewhere. "direct" and "iterative" fix the
            choice, and "gpytorch" runs the library's own methods on the fast product.

    Raises:
        ValueError: on meeting the training inputs, naming a kernel that has no fast product on their grid.
    """

    #: Whether the inputs already are those that `base_kernel.active_dims` selects.
    _has_selected_inputs = False
    _refuses = True

    def __init__(self, base_kernel: Kernel, grid: IncompleteGrid | None = None, *, solver: str = "auto") -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel, such as MaternKernel(); got {base_kernel!r}.")
        super().__init__(grid if grid is None else check_grid(grid), solver, None)
        self.base_kernel = base_kernel

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    def __getitem__(self, index: Any) -> Kernel:
        return self._around(self.base_kernel[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Kernel:
        return self._around(self.base_kernel.expand_batch(*sizes))

    def _around(self, base_kernel: Kernel) -> "CutsKernel":
        """The stock methods for batches go wrong in kernels that are nested twice."""
        other = copy.copy(self)
        other._modules = {**self._modules, "base_kernel": base_kernel}
        other._grids = copy.deepcopy(self._grids)
        return other

    def terms_on(self, columns: Columns) -> list[Term]:
        return (terms_of_forward if self._has_selected_inputs else terms_of)(self.base_kernel, columns)

    def function_of(self, num_modes: int) -> SumFunction:
        return self.sum_function(num_modes)

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        """That of a single product, on the grid that the kernel is laid on."""
        grid = self._grids.current
        assert grid is not None
        product = as_one_product(self.sum_function(grid.num_modes))
        assert product is not None
        weight, nodes = product.weight.expand(self.batch_shape), grid.slots if nodes is None else nodes
        return product_function(modes_of(product.parts, grid.num_modes), weight, grid, nodes)

    def has_function_on(self, grid: IncompleteGrid) -> bool:
        product = as_one_product(self.sum_function(grid.num_modes))
        return product is not None and len(grid.layout.family.active) > 1 and has_variance_at_reference(product, grid)

    def depends_on(self, grid: IncompleteGrid) -> bool:
        return False

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if self._is_redundant():
            return self.base_kernel.forward(x1, x2, diag=diag, last_dim_is_batch=last_dim_is_batch, **params)
        grid, count = self._grids.given, x1.shape[-1]
        if grid is not None and grid.num_modes != count:
            raise ValueError(f"The grid has {grid.num_modes} modes, but the inputs have shape {tuple(x1.shape)}.")
        used = {column for term in self.terms_on(tuple(range(count))) for part in term.parts for column in part.columns}
        if grid is None and 0 < len(used) < count:
            # An input that the kernel ignores must not hide the grid of the others.
            is_used = torch.tensor([column in used for column in range(count)], device=x1.device)
            x1, x2 = [x1 * is_used] * 2 if x1 is x2 else (x1 * is_used, x2 * is_used)
        return super().forward(x1, x2, diag, last_dim_is_batch, **params)

    def _is_redundant(self) -> bool:
        """Whether the kernel inside is one of ours, which has its own routes, and is asked for nothing else."""
        is_plain = self._grids.given is None and self.base_kernel.active_dims is None
        return is_plain and isinstance(_inside_scales(self.base_kernel), GridKernel) and self.solver == "auto"

    def _adopt(self, x: Tensor) -> Placement:
        """An additive kernel inside takes its grid as it would alone. If that is a grid of all inputs, it is used."""
        columns = tuple(range(x.shape[1]))
        own = None
        for part in {part for term in self.terms_on(columns) for part in term.parts if isinstance(part, AdditivePart)}:
            with suppress(NotAGridError):
                placement = part.kernel._adopt(x[:, part.columns])
                own = placement if part.columns == columns else own
        if own is not None and self._grids.given is None:
            return self._grids.take(x, own)
        return super()._adopt(x)


def _inside_scales(kernel: Kernel) -> Kernel:
    while type(kernel) is ScaleKernel:
        kernel = kernel.base_kernel
    return kernel


def with_wrapped_kernel(prior: MultivariateNormal) -> MultivariateNormal:
    covariance = with_sums_wrapped(prior.lazy_covariance_matrix)
    return prior if covariance is prior.lazy_covariance_matrix else type(prior)(prior.mean, covariance)


def with_sums_wrapped(covariance: LinearOperator) -> LinearOperator:
    """If this is the lazy matrix of a sum or a product that holds one of our kernels, the same through a wrapper."""
    if type(covariance) is not LazyEvaluatedKernelTensor or covariance.last_dim_is_batch:
        return covariance
    kernel = covariance.kernel
    inner = _inside_scales(kernel)
    ours = [module for module in inner.modules() if isinstance(module, GridKernel)]
    if not (isinstance(inner, AdditiveKernel | ProductKernel) and ours):
        return covariance
    solvers = {module.solver for module in ours} - {"auto"}
    if "gpytorch" in solvers or kernel.num_outputs_per_input(covariance.x1, covariance.x2) != 1:
        return covariance
    given = (module._grids.given for module in ours if module.active_dims is None)
    grid = next((grid for grid in given if grid is not None and grid.num_modes == covariance.x1.shape[-1]), None)
    wrapper = CutsKernel(kernel, grid, solver=min(solvers, default="auto"))
    known = ours[0].grids_of_whole
    ours[0].grids_of_whole = wrapper._grids = known if known is not None and known.given is grid else wrapper._grids
    wrapper.training = kernel.training
    wrapper._has_selected_inputs = True
    wrapper._refuses = False
    return LazyKernel(covariance.x1, covariance.x2, kernel=wrapper, **covariance.params)

"""What the additive and the product kernel share: base kernels, batches, and finding the structure of their inputs."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from .._arrays import as_points
from .._errors import FallbackWarning
from .._factors.elimination.elimination import require_solver_memory
from .._grid.grid import IncompleteGrid
from .._hooks import require_hooks
from .._kernels import base_kernels
from .._kernels.function import KernelFunction
from .._operators.rows import Rows
from .._recognition.recognition import NotAGridError
from .contexts import is_training_set, outside_inference
from .grids import KernelGrids
from .node_gradients import tied_nodes
from .operators.base import QUIET_SIZE
from .operators.block import BlockOperator
from .operators.cuts import PlacedOperator, check_solver
from .operators.lazy import LazyKernel
from .operators.scattered import ScatteredOperator
from .placement import Placement, could_cover, shared_rows
from .source import KernelSource, Origin
from .strategy import choose_strategy

require_hooks(Kernel, "prediction_strategy", "_save_to_state_dict", "_load_from_state_dict")


class GridKernel(Kernel):
    """A kernel made of one 1-D kernel per mode, whose matrix has structure where the inputs lie on a grid.

    A subclass defines `function`. The structure is found call by call, from the values of the inputs, and changes no
    result. The one exception is a kernel whose definition refers to a grid (see `depends_on`): it adopts that of its
    training inputs, in `KernelGrids`, and saves it with its parameters.
    """

    has_lengthscale = True
    #: Whether inputs always come in the units of the given grid, so that no other is ever looked for.
    has_fixed_grid = False
    #: Whether a given grid is part of the definition, and not just where the training inputs are looked for first.
    refers_to_given_grid = False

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
            if not isinstance(grid, IncompleteGrid):
                raise TypeError(f"grid must be an IncompleteGrid, such as data.grid; got a {type(grid).__name__}.")
            if ard_num_dims not in (None, grid.num_modes):
                raise ValueError(f"ard_num_dims is {ard_num_dims}, but the grid has {grid.num_modes} modes.")
            ard_num_dims = grid.num_modes
            # A model that fixes its grid may find its data noise-free, and never need the elimination.
            if grid.layout.is_cut_grid and not self.has_fixed_grid:
                require_solver_memory(grid.layout)
        if base_kernel is not None and (lengthscale_prior is not None or lengthscale_constraint is not None):
            raise ValueError("With a base_kernel, give lengthscale_prior and lengthscale_constraint to that kernel.")
        self.has_lengthscale = base_kernel is None
        super().__init__(ard_num_dims, torch.Size(batch_shape), active_dims, lengthscale_prior, lengthscale_constraint)
        self.solver = check_solver(solver)
        self.base_kernel: Any = None
        self._is_stacked = False
        if base_kernel is not None:
            self.base_kernel, self._is_stacked = base_kernels.arrange(base_kernel, ard_num_dims, self._batch_shape)
            if self._is_stacked or isinstance(self.base_kernel, nn.ModuleList):
                self.ard_num_dims = self.base_kernel.batch_shape[-1] if self._is_stacked else len(self.base_kernel)

        is_bound = grid is not None and self.refers_to_given_grid
        self._grids = KernelGrids(grid, is_bound, self.has_fixed_grid, max_order)
        # These two are only reported. No value depends on them.
        self._was_evaluated = False
        #: Why the latest training inputs got no structured solver; empty if they did.
        self.fallback_cause = ""

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        """The kernel at its current parameters. `nodes` stand in for the grid's coordinates by slot."""
        raise NotImplementedError

    def depends_on(self, grid: IncompleteGrid) -> bool:
        """Whether the kernel must adopt `grid` to be solved on it. Raises `ValueError` if even that would not do."""
        if grid is not self._grids.given and len(grid.layout.family.active) < 2:
            raise ValueError("The inputs vary in fewer than two modes, so there is no structure to find.")
        return False

    def check_training_rows(self, placement: Placement) -> None:
        """Warn of rows that the kernel cannot explain."""

    @property
    def grid(self) -> IncompleteGrid | None:
        """The grid in use: the one given, or the one found in the training inputs."""
        return self._grids.in_use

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

    def laid_on(self, grid: IncompleteGrid | None) -> Self:
        """A view with the same parameters, whose `function` is laid out on `grid` whatever this kernel adopts later."""
        view = object.__new__(type(self))
        view.__dict__ = {**self.__dict__, "_grids": self._grids.laid_on(grid)}
        return view

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if diag or last_dim_is_batch:
            return super().__call__(x1, x2, diag, last_dim_is_batch, **params)
        # Lazy whatever `lazily_evaluate_kernels` says: any thread may have it off for a moment, and an eager result
        # would cost an ExactGP its prediction strategy.
        x1 = self._columns(x1)
        x2 = x1 if x2 is None else self._columns(x2)
        if x1.shape[-1] != x2.shape[-1]:
            raise RuntimeError(f"x1 and x2 must have the same number of dimensions; got {x1.shape} and {x2.shape}.")
        if settings.debug.on() and self.ard_num_dims not in (None, x1.shape[-1]):
            raise RuntimeError(f"Expected the input to have {self.ard_num_dims} dimensionality; got {x1.shape[-1]}.")
        return LazyKernel(x1, x2, kernel=self, **params)

    def _columns(self, x: Tensor) -> Tensor:
        x = x if self.active_dims is None else x.index_select(-1, self.active_dims)
        return x[:, None] if x.dim() == 1 else x

    def _check_inputs(self, x1: Tensor, last_dim_is_batch: bool) -> None:
        if last_dim_is_batch:
            raise ValueError(f"{type(self).__name__} combines the modes itself, so last_dim_is_batch is not supported.")
        if self.ard_num_dims not in (None, x1.shape[-1]):
            raise ValueError(f"Expected inputs with {self.ard_num_dims} columns; got shape {tuple(x1.shape)}.")

    @outside_inference()
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        self._check_inputs(x1, last_dim_is_batch)
        is_square = not diag and (x1 is x2 or (x1.shape == x2.shape and torch.equal(x1, x2)))
        if not x1.is_floating_point():
            x1, x2 = x1.to(self.dtype), x2.to(self.dtype)
        is_training = is_square and (self.training or is_training_set())
        self._was_evaluated = self._was_evaluated or not is_training
        if is_square:
            try:
                return self._on_grid(x1, x2, is_training)
            except NotAGridError as error:
                if is_training:
                    self.fallback_cause = str(error)
        # A kernel that was given no dimension takes inputs of any, also after it has adopted a grid.
        grid = self._grids.current
        kernel = self.laid_on(grid if grid is not None and grid.num_modes == x1.shape[-1] else None)
        if diag:
            left = x1.double()
            return kernel.function().paired(left, left if x1 is x2 else x2.double()).to(x1.dtype)
        return kernel._off_grid(x1, x2, is_training)

    def _off_grid(self, x1: Tensor, x2: Tensor, is_training: bool) -> Tensor | LinearOperator:
        is_large = x1.shape[-2] * x2.shape[-2] > QUIET_SIZE**2
        if is_training and is_large:
            message = f"These {x1.shape[-2]:,} inputs get no structured solver, so each product costs O(N^2 D)."
            warnings.warn(f"{message} {self.fallback_cause}", FallbackWarning, stacklevel=2)
        # In eval mode a prediction strategy reads the test points off the block, and never wants its entries.
        is_lazy = not is_training and (not self.training or (self.grid is not None and could_cover(x2, self.grid)))
        if is_large or is_lazy:
            return BlockOperator.between(x1, x2, KernelSource(self), self.batch_shape)
        dense = self.function().dense(x1.double(), x2.double()).to(x1.dtype)
        return ScatteredOperator(dense) if is_training and self.solver != "gpytorch" else dense

    def _on_grid(self, x1: Tensor, x2: Tensor, is_training: bool) -> PlacedOperator:
        """The matrix of equal inputs, if they lie on a grid."""
        x = shared_rows(x1)
        if x is None:
            raise NotAGridError("The members of the batch have different inputs; fit them as separate models.")
        placement = self._adopt(x) if is_training else self.place(x, search=False)
        nodes = None
        if torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad):
            nodes = tied_nodes(placement, x1 if x1 is x2 else torch.stack([x1, x2]))
        return self.placed_operator(placement, x1, nodes)

    def _adopt(self, x: Tensor) -> Placement:
        as_points(x, x.shape[1], "The kernel's inputs")
        was_as_built = self._grids.is_as_built
        placement = self._grids.adopt(x, self.depends_on)
        self.fallback_cause = ""
        if was_as_built and self._was_evaluated and not self._grids.is_as_built:
            warnings.warn(
                f"This kernel is defined by a grid, and now takes that of its training inputs, {placement.grid}. The "
                "values that it gave before were those of another function. To have one function from the start, "
                "pass that grid: IncompleteGridData.from_points(x, y).grid.",
                stacklevel=2,
            )
        self.check_training_rows(placement)
        return placement

    def place(self, x: Tensor, search: bool) -> Placement:
        """Where the N x D inputs lie on a grid that the kernel, as it is, can be solved on. Raises `NotAGridError`.

        Without `search` only the grids already known are tried, which is quick.
        """
        return self._grids.place(x, self.depends_on, search)

    def placed_operator(self, placement: Placement, x: Tensor, nodes: Tensor | None = None) -> PlacedOperator:
        """The matrix of the placed inputs `x`, which may have batch dimensions."""
        kernel = self.laid_on(placement.grid)
        batch_shape = torch.broadcast_shapes(self.batch_shape, x.shape[:-2])
        extra_x = x[(0,) * (x.dim() - 2)][placement.rows.extra]
        return kernel.operator(placement.rows, extra_x, batch_shape, x.dtype, nodes, Origin(kernel, placement.x))

    @outside_inference()
    def operator(
        self,
        rows: Rows,
        extra_x: Tensor,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype = torch.float64,
        nodes: Tensor | None = None,
        source: Origin | None = None,
    ) -> PlacedOperator:
        """The matrix of `rows` on the kernel's own grid, of which `extra_x` are the points off it."""
        function = self.function(nodes)
        extra_x = extra_x.double()
        base = function.base
        cross = function.cross(extra_x) if len(extra_x) else base.new_zeros(0, *base.shape[-3:-1])
        extra = function.dense(extra_x, extra_x) if len(extra_x) else base.new_zeros(0, 0)
        parts = zip((base, function.variances, cross, extra), (3, 1, 3, 2), strict=True)
        base, variances, cross, extra = (part.expand(*batch_shape, *part.shape[-tail:]) for part, tail in parts)
        scale = base.new_ones(batch_shape, dtype=dtype)
        return PlacedOperator(base, variances, cross, extra, scale, rows, self.solver, source, function.operator_maker)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> DefaultPredictionStrategy:
        outermost: Any = getattr(train_prior_dist.lazy_covariance_matrix, "kernel", self)
        return choose_strategy(train_inputs, train_prior_dist, train_labels, likelihood, [outermost, likelihood])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: tensor for name, tensor in self._grids.state().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state = {name: state_dict.pop(prefix + name) for name in KernelGrids.STATE if prefix + name in state_dict}
        # A state that holds nothing of this kernel, under strict=False, leaves it alone.
        if state or any(name.startswith(prefix) for name in state_dict):
            self._grids.restore(state)
        super()._load_from_state_dict(state_dict, prefix, *args)

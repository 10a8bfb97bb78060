"""What all our kernels share: finding the structure of their inputs, and choosing the form of their matrix."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._arrays import as_points
from .._errors import FallbackWarning
from .._factors.choice import is_worth_diagonalising
from .._grid.grid import IncompleteGrid
from .._hooks import require_hooks
from .._kernels.function import KernelFunction
from .._kernels.parts import SumFunction, Term, UnsupportedKernelError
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
from .sums import sum_operator

require_hooks(Kernel, "prediction_strategy", "_save_to_state_dict", "_load_from_state_dict")


def check_grid(grid: IncompleteGrid) -> IncompleteGrid:
    if not isinstance(grid, IncompleteGrid):
        raise TypeError(f"grid must be an IncompleteGrid, such as data.grid; got a {type(grid).__name__}.")
    return grid


class GridKernel(Kernel):
    """A kernel whose matrix has structure where the inputs lie on a grid.

    A subclass defines `function`, which is one sum or product over the modes and has the direct solvers, and
    `terms_on`, which serves any grid and any holes. The structure is found call by call, from the values of the inputs,
    and changes no result. The one exception is a kernel whose definition refers to a grid (see `depends_on`): it adopts
    that of its training inputs, in `KernelGrids`, and saves it with its parameters.
    """

    #: Whether inputs always come in the units of the given grid, so that no other is ever looked for.
    has_fixed_grid = False
    #: Whether a given grid is part of the definition, and not just where the training inputs are looked for first.
    refers_to_given_grid = False
    #: Whether a kernel that has no fast product on the training grid is an error, and not just a cause for a fallback.
    _refuses = False
    #: As a part of a sum or a product that is wrapped anew for each call: what the wrapper has learned of its inputs.
    grids_of_whole: KernelGrids | None = None

    def __init__(self, grid: IncompleteGrid | None, solver: str, max_order: int | None, *usual: Any) -> None:
        super().__init__(*usual)
        self.solver = check_solver(solver)
        is_bound = grid is not None and self.refers_to_given_grid
        self._grids = KernelGrids(grid, is_bound, self.has_fixed_grid, max_order)
        # These two are only reported. No value depends on them.
        self._was_evaluated = False
        #: Why the latest training inputs got no structured solver; empty if they did.
        self.fallback_cause = ""

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        """The kernel at its current parameters. `nodes` stand in for the grid's coordinates by slot."""
        raise NotImplementedError

    def has_function_on(self, grid: IncompleteGrid) -> bool:
        """Whether `function` serves, once the kernel is laid on that grid."""
        return True

    def function_of(self, num_modes: int) -> KernelFunction | SumFunction:
        """The kernel for any points with this many inputs."""
        return self.function()

    def terms_on(self, columns: tuple[int, ...]) -> list[Term]:
        """The kernel as a sum of products, when its inputs are these columns of some points."""
        raise NotImplementedError

    def sum_function(self, num_modes: int) -> SumFunction:
        return SumFunction(self.terms_on(tuple(range(num_modes))), self.batch_shape)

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
                return self.on_grid(x1, x2, is_training)
            except NotAGridError as error:
                if is_training:
                    self.fallback_cause = str(error)
        # A kernel that was given no dimension takes inputs of any, also after it has adopted a grid.
        grid = self._grids.current
        kernel = self.laid_on(grid if grid is not None and grid.num_modes == x1.shape[-1] else None)
        if diag:
            left = x1.double()
            return kernel.function_of(x1.shape[-1]).paired(left, left if x1 is x2 else x2.double()).to(x1.dtype)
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
        dense = self.function_of(x1.shape[-1]).dense(x1.double(), x2.double()).to(x1.dtype)
        return ScatteredOperator(dense) if is_training and self.solver != "gpytorch" else dense

    def on_grid(self, x1: Tensor, x2: Tensor, is_training: bool, search: bool = False) -> PlacedOperator:
        """The matrix of equal inputs. Raises `NotAGridError` unless they lie on a grid, as in `place`."""
        x = shared_rows(x1)
        if x is None:
            raise NotAGridError("The members of the batch have different inputs; fit them as separate models.")
        placement = self._adopt(x) if is_training else self._grids.place(x, self.depends_on, search)
        if self.is_solved_by_terms(placement):
            try:
                return sum_operator(self.laid_on(self._grids.current), placement, x1, x2)
            except (UnsupportedKernelError, NotAGridError) as error:
                if placement.is_thin or not self.has_function_on(placement.grid):
                    is_refused = is_training and self._refuses and isinstance(error, UnsupportedKernelError)
                    raise (error if is_refused else NotAGridError(str(error))) from None
        nodes = None
        if torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad):
            nodes = tied_nodes(placement, x1 if x1 is x2 else torch.stack([x1, x2]))
        kernel = self.laid_on(placement.grid)
        batch_shape = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2])
        extra_x = x1[(0,) * (x1.dim() - 2)][placement.rows.extra]
        return kernel.operator(placement.rows, extra_x, batch_shape, x1.dtype, nodes, Origin(kernel, placement.x))

    def is_solved_by_terms(self, placement: Placement) -> bool:
        return placement.is_thin or not self.has_function_on(placement.grid) or self._prefers_terms(placement)

    def _prefers_terms(self, placement: Placement) -> bool:
        """Whether iterating on the terms is quicker than the solvers of a single product."""
        layout = placement.grid.layout
        if self.solver == "direct" or not layout.is_full:
            return False
        return placement.has_wide_gaps or not is_worth_diagonalising((layout.sizes + 1).tolist())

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
        if not placement.is_thin:
            self.check_training_rows(placement)
        return placement

    def place(self, x: Tensor, search: bool) -> Placement:
        """Where the N x D inputs lie on a grid that `function`, as it is, can be solved on. Raises `NotAGridError`.

        Without `search` only the grids already known are tried, which is quick.
        """
        placement = self._grids.place(x, self.depends_on, search)
        if placement.is_thin or not self.has_function_on(placement.grid):
            raise NotAGridError("The kernel is no single product on a well-filled grid.")
        return placement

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
        return PlacedOperator.of(self.function(nodes), rows, extra_x, batch_shape, dtype, self.solver, source)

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

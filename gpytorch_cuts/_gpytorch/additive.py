"""The additive kernel."""

import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from .._arrays import as_points
from .._errors import FallbackWarning
from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._kernels import base_kernels
from .._kernels.function import KernelFunction
from .._solvers.elimination.solver import require_solver_memory
from .operators.base import QUIET_SIZE
from .operators.block import BlockOperator
from .operators.cuts import PlacedOperator, check_order, check_solver
from .operators.noisy import NoisyCutsOperator
from .placement import Placement, Placer, shared_rows
from .source import KernelSource
from .strategy import CutsPredictionStrategy

_DEFAULT_ORDER = 3


class CutsAdditiveKernel(Kernel):
    """k(x, x') = sum over terms m of order_variances[len(m)] * prod(k_d(x_d, x'_d) for d in m).

    It is valid at any points. When the training inputs lie on an incomplete grid, in any order and with gaps,
    repeats or a few thousand extra points, an ExactGP with this kernel is solved exactly in about O(N).

    Args:
        grid: the training grid. If None it is found in the training inputs.
        max_order: the highest order of interaction. Defaults to the grid's cut level (at most 3 for a found grid).
        base_kernel: the 1-D kernel k_d; RBF by default. One kernel is copied so that each mode has its own
            parameters. A list gives one per mode, and so does a kernel with batch_shape=[D], which is quicker.
        center: make each k_d average to zero over the grid's points, so that the orders do not mimic each other.
            It has no effect without a grid.
        solver: "auto" is the structured solver, "direct" or "iterative" fix its form, and "gpytorch" leaves solves
            to the library's CG, Lanczos quadrature and pivoted Cholesky.
        terms: tuples of modes; these and their subsets are the kernel's only terms. Defaults to the grid's cuts.
        order_variance_prior, order_variance_constraint: for `order_variances`.
        kwargs: those of every GPyTorch kernel. Without a grid, pass ard_num_dims=D for a length scale per mode.
    """

    has_lengthscale = True

    def __init__(
        self,
        grid: IncompleteGrid | None = None,
        max_order: int | None = None,
        base_kernel: Kernel | Sequence[Kernel] | None = None,
        center: bool = True,
        solver: str = "auto",
        *,
        terms: Iterable[Iterable[int]] | None = None,
        order_variance_prior: Prior | None = None,
        order_variance_constraint: Interval | None = None,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] = (),
        active_dims: Any = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        if grid is not None:
            if not isinstance(grid, IncompleteGrid):
                raise TypeError(f"grid must be an IncompleteGrid, such as data.grid; got a {type(grid).__name__}.")
            if ard_num_dims not in (None, grid.num_modes):
                raise ValueError(f"ard_num_dims is {ard_num_dims}, but the grid has {grid.num_modes} modes.")
            ard_num_dims = grid.num_modes
            require_solver_memory(grid.layout)
        if max_order is not None and (not isinstance(max_order, numbers.Integral) or max_order < 0):
            raise ValueError(f"max_order must be a whole number, 0 or more; got {max_order!r}.")
        if base_kernel is not None and (lengthscale_prior is not None or lengthscale_constraint is not None):
            raise ValueError("With a base_kernel, give lengthscale_prior and lengthscale_constraint to that kernel.")
        self.has_lengthscale = base_kernel is None
        super().__init__(ard_num_dims, torch.Size(batch_shape), active_dims, lengthscale_prior, lengthscale_constraint)
        self.center, self.solver = center, check_solver(solver)
        self.base_kernel: Any = None
        self._is_stacked = False
        if base_kernel is not None:
            self.base_kernel, self._is_stacked = base_kernels.arrange(base_kernel, ard_num_dims, self._batch_shape)
            if self._is_stacked or isinstance(self.base_kernel, nn.ModuleList):
                self.ard_num_dims = self.base_kernel.batch_shape[-1] if self._is_stacked else len(self.base_kernel)

        self._term_list = None if terms is None else [tuple(term) for term in terms]
        if self._term_list is not None and max_order is None:
            max_order = max(map(len, self._term_list), default=0)
        self._asked_order = max_order
        self.max_order = int(max_order if max_order is not None else grid.cut_level if grid else _DEFAULT_ORDER)
        self._placer = Placer(grid, max_order)
        self._terms: tuple[Any, tuple[CutFamily, Tensor] | None] | None = None
        # Whether the next square input is the training set, and whether one has been seen or loaded.
        self._expects_training_set, self._is_settled = True, grid is not None
        if grid is not None:
            self._check_grid(grid)

        self.raw_order_variances = nn.Parameter(torch.zeros(*self._batch_shape, self.max_order + 1))
        self.register_constraint("raw_order_variances", order_variance_constraint or Positive())
        if order_variance_prior is not None:
            self.register_prior("order_variance_prior", order_variance_prior, _get_variances, _set_variances)
        if grid is not None and self.has_lengthscale and lengthscale_constraint is None:
            self.lengthscale = 2 * mean_spacing(grid).to(self.raw_lengthscale)

    @property
    def grid(self) -> IncompleteGrid | None:
        """The grid in use: the one given, or the one found in the training inputs."""
        return self._placer.grid

    @property
    def order_variances(self) -> Tensor:
        """... x (max_order + 1): the variance of each order's terms, from order 0."""
        return self.raw_order_variances_constraint.transform(self.raw_order_variances)

    @order_variances.setter
    def order_variances(self, value: Any) -> None:
        value = torch.as_tensor(value, dtype=self.raw_order_variances.dtype, device=self.raw_order_variances.device)
        self.initialize(raw_order_variances=self.raw_order_variances_constraint.inverse_transform(value))

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        self._batch_shape = value

    @property
    def is_stationary(self) -> bool:
        return False

    def __getitem__(self, index: Any) -> Kernel:
        return base_kernels.rebatch(self, self._is_stacked, lambda batch: batch[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Kernel:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        return base_kernels.rebatch(self, self._is_stacked, lambda batch: batch.expand(shape))

    def train(self, mode: bool = True) -> "CutsAdditiveKernel":
        self._expects_training_set = mode
        return super().train(mode)

    def mode_values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        if self.base_kernel is not None:
            return base_kernels.evaluate(self.base_kernel, self._is_stacked, a, b, paired)
        a, b = (side / self.lengthscale.mT for side in (a, b))
        return (a - b if paired else a[..., None] - b[..., None, :]).square().mul(-0.5).exp()

    def _check_grid(self, grid: IncompleteGrid) -> None:
        if self._placer.given is None and len(grid.layout.family.active) < 2:
            raise ValueError("The inputs vary in fewer than two modes, so there is no structure to find.")
        if self._asked_order is not None:
            check_order(self._asked_order, grid)
        self._term_factors(grid, grid.num_modes)

    def _term_factors(self, grid: IncompleteGrid | None, num_modes: int) -> tuple[CutFamily, Tensor] | None:
        if self._term_list is None:
            family = grid.layout.family if grid else None
            return (
                None if family is None or family.is_complete else (family, torch.ones(len(family), dtype=torch.float64))
            )
        key = grid.layout if grid else num_modes
        if self._terms is None or self._terms[0] != key:
            terms = CutFamily.parse(num_modes, self._term_list, "terms")
            family = grid.layout.family if grid else terms
            if grid:
                terms = terms.restricted(allowed=grid.layout.sizes > 0)
            places = terms.numbers_in(family)
            if (places < 0).any():
                outside = [term for term, place in zip(terms, places, strict=True) if place < 0]
                raise ValueError(f"Every term must be a cut of the grid; {outside[:5]} are not. Drop or sample them.")
            self._terms = key, (family, torch.from_numpy(np.bincount(places, minlength=len(family))).double())
        return self._terms[1]

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        grid, variances = self.grid, self.order_variances.double()
        if grid is not None:
            nodes = grid.slots.to(variances.device) if nodes is None else nodes
            variances = variances[..., : grid.cut_level + 1]
        highest = max((mode for term in self._term_list or [] for mode in term), default=0)
        terms = self._term_factors(grid, grid.num_modes if grid else self.ard_num_dims or highest + 1)
        return KernelFunction(self.mode_values, variances, terms, grid, nodes, self.center and grid is not None)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("CutsAdditiveKernel sums over the modes itself, so last_dim_is_batch is not supported.")
        if self.ard_num_dims not in (None, x1.shape[-1]):
            raise ValueError(f"Expected inputs with {self.ard_num_dims} columns; got shape {tuple(x1.shape)}.")
        if self.grid is not None and self.grid.num_modes != x1.shape[-1]:
            self._placer.grid = None
        is_square = x1 is x2 or (x1.shape == x2.shape and torch.equal(x1, x2))
        if not x1.is_floating_point():
            x1, x2 = x1.to(self.dtype), x2.to(self.dtype)
        if diag:
            left = x1.double()
            return self.function().paired(left, left if x1 is x2 else x2.double()).to(x1.dtype)
        placement = self._place(x1, x2, is_square)
        if placement is not None:
            return self._on_grid(placement, x1)
        if is_square and self.training and x1.shape[-2] > QUIET_SIZE:
            warnings.warn(
                f"These {x1.shape[-2]:,} inputs get no structured solver, so each product costs O(N^2 D). "
                f"{self._placer.cause}",
                FallbackWarning,
                stacklevel=2,
            )
        # A prediction strategy reads the test points off the block. And while the grid is still to be found, a block
        # must wait for it.
        wait = self._placer.could_cover(x2) or not (self.training or self._is_settled)
        if wait or x1.shape[-2] * x2.shape[-2] > QUIET_SIZE**2 // (1 if self.training else 16):
            return BlockOperator.between(x1, x2, KernelSource(self), self.batch_shape)
        return self.function().dense(x1.double(), x2.double()).to(x1.dtype)

    def _place(self, x1: Tensor, x2: Tensor, is_square: bool) -> Placement | None:
        """Update the grid from inputs that may be the training set, and place square ones on it."""
        placer = self._placer
        unseen = not self._is_settled and x2.shape[-2] > QUIET_SIZE
        may_move = (is_square and (self._expects_training_set or unseen)) or (
            self.training and (placer.grid is None or placer.could_cover(x2))
        )
        if not (may_move or is_square):
            return None
        self._is_settled = self._is_settled or may_move
        self._expects_training_set = self._expects_training_set and not is_square
        x = shared_rows(x2)
        if x is None:
            placer.cause = "The members of the batch have different inputs; fit them as separate models."
            return None
        if may_move:
            as_points(x, x.shape[1], "The kernel's inputs")
            left = None if is_square else shared_rows(x1)
            if left is not None and placer.place(left):
                return None
        placement = placer.find(x, self._check_grid) if may_move else placer.place(x)
        needs_gradient = torch.is_grad_enabled() and (x1.requires_grad or x2.requires_grad)
        if placement and needs_gradient and (x1.is_leaf or not may_move):
            placer.cause = "The inputs require gradients, which the grid's points do not have one by one."
            return None
        return placement if is_square else None

    def _on_grid(self, placement: Placement, x: Tensor) -> PlacedOperator:
        batch_shape = torch.broadcast_shapes(self.batch_shape, x.shape[:-2])
        x, nodes = x[(0,) * (x.dim() - 2)], None
        if x.requires_grad and torch.is_grad_enabled():
            warnings.warn(
                "Input gradients on a grid are summed per node. That is exact for a transform that acts on each mode "
                "alone, such as a warp, and wrong for any other.",
                FallbackWarning,
                stacklevel=2,
            )
            nodes = placement.nodes(x)
        return self.operator(placement.rows, x[placement.rows.extra], batch_shape, x.dtype, nodes, placement)

    def operator(
        self,
        rows: Any,
        extra_x: Tensor,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype = torch.float64,
        nodes: Tensor | None = None,
        source: Placement | None = None,
    ) -> PlacedOperator:
        function, extra_x = self.function(nodes), extra_x.double()
        base, count = function.base, len(extra_x)
        cross = function.cross(extra_x) if count else base.new_zeros(0, *base.shape[-3:-1])
        extra = function.dense(extra_x, extra_x) if count else base.new_zeros(0, 0)
        parts = zip((base, function.variances, cross, extra), (3, 1, 3, 2), strict=True)
        base, variances, cross, extra = (part.expand(*batch_shape, *part.shape[-tail:]) for part, tail in parts)
        scale = base.new_ones(batch_shape, dtype=dtype)
        return PlacedOperator(base, variances, cross, extra, scale, rows, self.solver, source)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> DefaultPredictionStrategy:
        self._expects_training_set = True
        covariance = likelihood(train_prior_dist, train_inputs).lazy_covariance_matrix.evaluate_kernel()
        self._expects_training_set = False
        arguments = train_inputs, train_prior_dist, train_labels, likelihood
        if isinstance(covariance, NoisyCutsOperator):
            return CutsPredictionStrategy(*arguments, self, covariance)
        if self.solver != "gpytorch" and covariance.shape[-1] > QUIET_SIZE:
            message = f"Predictions fall back to GPyTorch's own methods. {self._placer.cause}"
            warnings.warn(message, FallbackWarning, stacklevel=2)
        return DefaultPredictionStrategy(*arguments)

    # A found grid decides the centring, so it belongs to the kernel's state.

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: tensor for name, tensor in self._placer.state().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        names = [name for name in Placer.STATE if prefix + name in state_dict]
        self._placer.restore({name: state_dict.pop(prefix + name) for name in names})
        super()._load_from_state_dict(state_dict, prefix, *args)


def mean_spacing(grid: IncompleteGrid) -> Tensor:
    """Each mode's mean distance between neighbouring nodes, or 1 if it has a single node."""
    spacing = (grid.slots.amax(1) - grid.slots.amin(1)) / torch.from_numpy(grid.layout.sizes)
    return spacing.nan_to_num(1.0)


def falling_variances(max_order: int) -> list[float]:
    """Starting values for standardised data, in which each order of interaction is weaker than the last."""
    return [0.1 ** max(order - 1, 0) for order in range(max_order + 1)]


def _get_variances(kernel: CutsAdditiveKernel) -> Tensor:
    return kernel.order_variances


def _set_variances(kernel: CutsAdditiveKernel, value: Tensor) -> None:
    kernel.order_variances = value

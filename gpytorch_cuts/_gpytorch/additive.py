"""The additive kernel."""

import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._grid.location import displaced_modes
from .._kernels.additive_part import AdditivePart
from .._kernels.function import KernelFunction
from .._kernels.parts import Term, UnsupportedKernelError, unit_term
from .mode_kernel import ModeKernel
from .operators.cuts import check_order
from .placement import Placement

_DEFAULT_ORDER = 3


class CutsAdditiveKernel(ModeKernel):
    """k(x, x') = sum over terms m of order_variances[len(m)] * prod(k_d(x_d, x'_d) for d in m).

    It is valid at any points. When the training inputs lie on an incomplete grid, in any order and with gaps,
    repeats or a few thousand extra points, an ExactGP with this kernel is solved exactly in about O(N).

    Args:
        grid: the training grid. If None it is found in the training inputs, and the kernel is not centred. Only if
            the found grid lacks some of the terms, or with `remainder`, does the kernel take it as if it were given.
        max_order: the highest order of interaction. Defaults to the grid's cut level (at most 3 for a found grid).
        base_kernel: the 1-D kernel k_d; RBF by default. One kernel is copied so that each mode has its own
            parameters. A list gives one per mode, and so does a kernel with batch_shape=[D], which is quicker.
        center: make each k_d average to zero over the grid's points, so that the orders do not mimic each other.
            It has no effect without a grid.
        solver: "auto" is the structured solver, "direct" or "iterative" fix its form, and "gpytorch" leaves solves
            to the library's CG, Lanczos quadrature and pivoted Cholesky.
        remainder: add the interactions that the grid has no cut for. They are zero on the cuts and give every other
            point a variance, which is predicted from the decay of the orders and corrected by off-grid rows.
        terms: tuples of modes; these and their subsets are the kernel's only terms. Defaults to the grid's cuts.
        order_variance_prior, order_variance_constraint: for `order_variances`.
        kwargs: those of every GPyTorch kernel. Without a grid, pass ard_num_dims=D for a length scale per mode.
    """

    refers_to_given_grid = True

    def __init__(
        self,
        grid: IncompleteGrid | None = None,
        max_order: int | None = None,
        base_kernel: Kernel | Sequence[Kernel] | None = None,
        center: bool = True,
        solver: str = "auto",
        *,
        remainder: bool = False,
        terms: Iterable[Iterable[int]] | None = None,
        order_variance_prior: Prior | None = None,
        order_variance_constraint: Interval | None = None,
        ard_num_dims: int | None = None,
        batch_shape: Sequence[int] = (),
        active_dims: Any = None,
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
    ) -> None:
        if max_order is not None and (not isinstance(max_order, numbers.Integral) or max_order < 0):
            raise ValueError(f"max_order must be a whole number, 0 or more; got {max_order!r}.")
        if not isinstance(remainder, bool | np.bool_):
            raise TypeError(f"remainder must be True or False; got {remainder!r}. Its size is learned.")
        term_list = None if terms is None else [tuple(term) for term in terms]
        if term_list is not None and max_order is None:
            max_order = max(map(len, term_list), default=0)
        usual = ard_num_dims, batch_shape, active_dims, lengthscale_prior, lengthscale_constraint
        super().__init__(grid, base_kernel, solver, max_order, *usual)
        self.center = center
        self.max_order = int(max_order if max_order is not None else grid.cut_level if grid else _DEFAULT_ORDER)
        self._asked_order = max_order
        self._term_list = term_list
        self._terms: tuple[Any, tuple[CutFamily, np.ndarray]] | None = None
        if grid is not None:
            self._check_grid(grid)

        self.raw_order_variances = nn.Parameter(torch.zeros(*self._batch_shape, self.max_order + 1))
        self.register_constraint("raw_order_variances", order_variance_constraint or Positive())
        if order_variance_prior is not None:
            self.register_prior("order_variance_prior", order_variance_prior, _get_variances, _set_variances)
        self.remainder = bool(remainder)
        if remainder:
            #: Corrections to the remainder's predicted size and decay.
            self.raw_remainder = nn.Parameter(torch.zeros(*self._batch_shape, 2))
        if grid is not None and self.has_lengthscale and lengthscale_constraint is None:
            self.lengthscale = 2 * mean_spacing(grid).to(self.raw_lengthscale)

    @property
    def center(self) -> bool:
        """Whether the base kernels are centred, which takes a grid."""
        return self._center and self._grids.is_bound

    @center.setter
    def center(self, value: bool) -> None:
        self._center = value

    @property
    def order_variances(self) -> Tensor:
        """... x (max_order + 1): the variance of each order's terms, from order 0."""
        return self.raw_order_variances_constraint.transform(self.raw_order_variances)

    @order_variances.setter
    def order_variances(self, value: Any) -> None:
        value = torch.as_tensor(value, dtype=self.raw_order_variances.dtype, device=self.raw_order_variances.device)
        self.initialize(raw_order_variances=self.raw_order_variances_constraint.inverse_transform(value))

    @property
    def is_stationary(self) -> bool:
        return False

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        grid = self._grids.current
        # Samples loaded from Pyro give the kernel a batch dimension that parameters without a prior lack.
        variances = self.order_variances.double().expand(*self.batch_shape, -1)
        if grid is not None:
            nodes = grid.slots.to(variances.device) if nodes is None else nodes
            variances = variances[..., : grid.cut_level + 1]
        function = KernelFunction(self.mode_values, variances, self._term_factors(grid), grid, nodes, self.center)
        if not self.remainder:
            return function
        # Without a dimension, the remainder is sized as if there were just enough modes for it to have a term.
        return function.with_remainder(self.raw_remainder, self.ard_num_dims or self.max_order + 1)

    def terms_on(self, columns: tuple[int, ...]) -> list[Term]:
        grid = self._grids.current
        function = self.laid_on(grid if grid is not None and grid.num_modes == len(columns) else None).function()
        if type(function) is not KernelFunction:
            raise UnsupportedKernelError(f"A {type(self).__name__} in its product family cannot be part of a kernel.")
        return [unit_term(AdditivePart(columns, function, self))]

    def _prefers_terms(self, placement: Placement) -> bool:
        """It has a term for each cut, and its own solver takes them all at once."""
        return False

    def function_on(self, grid: IncompleteGrid) -> KernelFunction | None:
        """The kernel as it now is, laid out on this grid, if that leaves it the same function."""
        if self._grids.is_bound:
            return self.function() if grid is self._grids.current else None
        with suppress(ValueError):
            return None if self.depends_on(grid) else self.laid_on(grid).function()
        return None

    def depends_on(self, grid: IncompleteGrid) -> bool:
        super().depends_on(grid)
        self._check_grid(grid)
        family = grid.layout.family
        if self._term_list is None:
            orders = range(self.max_order + 1)
            has_every_term = sum(family.counts[: len(orders)]) == sum(math.comb(grid.num_modes, k) for k in orders)
        else:
            has_every_term = len(family.active) == grid.num_modes
        return self.remainder or not has_every_term

    def check_training_rows(self, placement: Placement) -> None:
        if self.remainder or not len(placement.rows.extra):
            return
        count = self._count_unexplained(placement.grid, placement.x[placement.rows.extra].cpu())
        if count:
            warnings.warn(
                f"{count:,} training rows displace a set of modes for which the kernel has no term. Unless the "
                "function is additive, they will spoil the fit on the cuts. Use CutsAdditiveKernel(grid, "
                "remainder=True) or CutsProductKernel, or drop those rows.",
                stacklevel=2,
            )

    def _count_unexplained(self, grid: IncompleteGrid, x: Tensor) -> int:
        """How many of the points displace a set of modes that is no term."""
        displaced = displaced_modes(grid, x)
        orders = displaced.sum(1)
        terms = self._term_factors(grid)
        explained = 0
        for order in range(min(self.max_order, grid.cut_level) + 1):
            rows = displaced[orders == order]
            cuts = grid.layout.family.find(np.nonzero(rows)[1].reshape(len(rows), order))
            cuts = cuts[cuts >= 0]
            explained += len(cuts) if terms is None else int(terms[1][cuts].count_nonzero())
        return len(x) - explained

    def _check_grid(self, grid: IncompleteGrid) -> None:
        if self._asked_order is not None:
            check_order(self._asked_order, grid)
        self._term_factors(grid)

    def _term_factors(self, grid: IncompleteGrid | None) -> tuple[CutFamily, Tensor] | None:
        """The cuts that may have a term, each with a factor of 1 or 0. None stands for all cuts."""
        if self._term_list is None:
            if grid is None or grid.layout.family.is_complete:
                return None
            return grid.layout.family, torch.ones(len(grid.layout.family), dtype=torch.float64)
        key = grid and grid.layout
        known = self._terms
        if known is None or known[0] is not key:
            self._terms = known = key, self._parse_terms(self._term_list, grid)
        family, counts = known[1]
        return family, torch.from_numpy(counts).double()

    def _parse_terms(self, listed: list[tuple[int, ...]], grid: IncompleteGrid | None) -> tuple[CutFamily, np.ndarray]:
        if grid is None:
            highest = max((mode for term in listed for mode in term), default=0)
            terms = CutFamily.parse(self.ard_num_dims or highest + 1, listed, "terms")
            return terms, np.ones(len(terms), np.int64)
        terms = CutFamily.parse(grid.num_modes, listed, "terms").restricted(allowed=grid.layout.sizes > 0)
        places = terms.numbers_in(grid.layout.family)
        if (places < 0).any():
            outside = [term for term, place in zip(terms, places, strict=True) if place < 0]
            raise ValueError(f"Every term must be a cut of the grid; {outside[:5]} are not. Drop or sample them.")
        return grid.layout.family, np.bincount(places, minlength=len(grid.layout.family))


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

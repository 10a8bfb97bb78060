"""Kernel plus constant noise on a full grid, solved by eliminating the top points in closed form.

Right-hand sides are increments (L^-1 y) and solutions are weights on increments (L' C^-1 y). Predictions and
gradients need only those, and the weights on points would lose digits to cancellation at low noise.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..._contractions.cross import column_blocks
from ..._contractions.cut_sums import sums_over_subcuts, sums_over_supercuts
from ..._contractions.product import increment_gradient, increment_product
from ..._contractions.sweeps import down, gather, pass_to_top, rising_stages, transform_cuts, up
from ..._contractions.tree import Points, build_tree
from ..._errors import warn_unconverged
from ..._grid.layout import Layout
from ..._memory import memory_limit, require_memory
from ..._operators.cut import CutOperator
from ..factor import ACCEPTABLE_RESIDUAL
from ..minres import LEAST_NORM
from .dense_blocks import DenseBlocks
from .krylov_blocks import STEP_TOLERANCE, KrylovBlocks
from .modes import diagonalise
from .saddle import Blocks, Saddle, find_blocks
from .trace import trace_gradient

#: Refinement aims for these relative errors in the solution. A residual that is only small beside the right-hand side
#: would leave a variance near the noise without a right digit.
TOLERANCE = 1e-9
ITERATIVE_TOLERANCE = 1e-8
#: It stops at this relative residual, which is rounding.
_ROUNDED_RESIDUAL = 1e-15
_MOST_REFINEMENTS = 10
#: A refinement step has few digits to gain, so its iterative blocks may stop this early.
_CORRECTION_TOLERANCE = 1e-6
#: An exact log-determinant is worth this much arithmetic (a block of 5,000) even where an estimate is quicker.
_EXACT_FLOPS = 1e12
#: The time of an iterative objective and gradient, per grid point, in dense floating-point operations.
_ITERATIVE_FLOPS = 2e5
#: Per entry of a dense block: its three parts, their factors, their inverse and a temporary.
_DENSE_BYTES = 8 * 10
#: The tables and work vectors of a solve and its gradient.
_BYTES_PER_POINT = 400


class Elimination:
    """The factorisation of C = K + noise I. `method` is "auto", "direct" or "iterative"."""

    def __init__(self, operator: CutOperator, mirror: np.ndarray, noise: float, method: str = "auto") -> None:
        self.operator = operator
        self.layout = layout = operator.layout
        self.variances = variances = operator.variances
        self.noise = noise
        require_solver_memory(layout)
        self.tree = layout.plan(build_tree)
        self.interface = torch.from_numpy(self.tree.interface.position)
        self.modes = modes = diagonalise(layout, operator.term_base.numpy(), operator.background.numpy(), mirror)
        self._cut_scales = sums_over_supercuts(layout.family, variances, torch.from_numpy(modes.residual)).numpy()
        signal = self._signal(self.tree.top)
        precision = 1 / (signal + noise)
        gain = signal * precision
        ones, slopes = modes.ones.ravel(), modes.slopes.ravel()
        self.saddle = Saddle(ones, slopes, noise, self._signal(self.tree.interface), precision, gain, gain * noise)
        self._precision = torch.zeros(layout.num_points, 1, dtype=torch.float64)
        self._precision.numpy()[self.tree.top.position, 0] = precision

        self.blocks = blocks = layout.plan(_block_finder)(modes.odd.tobytes())
        count = _dense_count(blocks, method)
        self.dense = DenseBlocks(self.tree, self.saddle, blocks, count)
        # The largest block has the highest order and takes the most steps, so the others do not wait for it.
        groups = range(count, len(blocks.sizes))[:-1], range(count, len(blocks.sizes))[-1:]
        self.krylov = [KrylovBlocks(self.tree, self.saddle, blocks, numbers) for numbers in groups if numbers]
        self.tolerance = ITERATIVE_TOLERANCE if self.krylov else TOLERANCE
        #: The largest relative residual of the latest refined solve.
        self.residual = 0.0

    def _signal(self, points: Points) -> np.ndarray:
        eigenvalues = self.modes.eigenvalues.ravel().copy()
        eigenvalues[0] = 1.0  # pair 0 is the tables' padding
        signal = np.repeat(self._cut_scales, np.diff(self.layout.offsets))[points.position]
        for pairs in points.pairs.T:
            signal *= eigenvalues[pairs]
        return signal

    @property
    def logdet(self) -> float:
        eliminated = len(self.interface) * math.log(self.noise) - float(np.log(self.saddle.precision).sum())
        return eliminated + self.dense.logdet + sum(group.logdet for group in self.krylov)

    @property
    def logdet_error(self) -> float:
        return math.hypot(*(group.logdet_error for group in self.krylov))

    def solve(self, increments: Tensor, refine: bool = True) -> Tensor:
        """L' C^-1 L increments, for N x k increments."""
        rhs = transform_cuts(self.layout, self.modes.rotation.mT, increments)
        weights = self._solve_rotated(rhs)
        return transform_cuts(self.layout, self.modes.rotation, self._refine(rhs, weights) if refine else weights)

    def _solve_rotated(self, rhs: Tensor, tolerance: float = STEP_TOLERANCE) -> Tensor:
        tree = self.tree
        saddle = self.saddle
        own = rhs[self.interface]
        nothing = torch.zeros_like(own)
        upper = gather(tree, saddle.ones, saddle.precision, rhs, nothing)
        lower = gather(tree, saddle.slopes, saddle.gain, rhs, nothing) - own
        reduced = torch.stack([upper, lower])
        solution = self.dense.solve(reduced)
        for group in self.krylov:
            solution += group.solve(reduced, tolerance)
        return self._lift(solution, rhs * self._precision)

    def _lift(self, solution: Tensor, weights: Tensor) -> Tensor:
        """Add to `weights` what an interface solution implies for the whole grid."""
        (interface, top), saddle = self.tree, self.saddle
        pass_to_top(top, saddle.ones, rising_stages(interface, saddle.ones, -solution[0]), saddle.precision, weights)
        pass_to_top(top, saddle.slopes, rising_stages(interface, saddle.slopes, -solution[1]), saddle.gain, weights)
        weights[self.interface] = solution[1]
        return weights

    def _refine(self, rhs: Tensor, weights: Tensor) -> Tensor:
        tree = self.tree
        ones = self.modes.background.ravel()
        matrices = torch.from_numpy(self.modes.matrices)
        norms = _norms(up(tree, ones, rhs)).clamp_min(LEAST_NORM)
        best = weights
        least = earlier = torch.full_like(norms, math.inf)
        for _ in range(_MOST_REFINEMENTS):
            unexplained = increment_product(self.layout, matrices, self.variances, weights).neg_().add_(rhs)
            point_weights = down(tree, -ones, weights)
            residual = up(tree, ones, unexplained).sub_(point_weights, alpha=self.noise)
            sizes = _norms(residual)
            # No eigenvalue is below the noise, so the solution's error is at most the residual over the noise.
            enough = torch.maximum(self.tolerance * self.noise * _norms(point_weights), _ROUNDED_RESIDUAL * norms)
            # A slight asymmetry passes the error between even and odd directions, so progress shows over two steps.
            is_worth_another = ((enough < sizes) & (sizes < earlier / 2)).any()
            best = weights if (sizes < least).all() else torch.where(sizes < least, weights, best)
            earlier, least = least, torch.fmin(sizes, least)
            if not is_worth_another:
                break
            weights = weights + self._solve_rotated(up(tree, -ones, residual), _CORRECTION_TOLERANCE)
        self.residual = float((least / norms).max())
        if self.residual > ACCEPTABLE_RESIDUAL and torch.isfinite(norms).all():
            warn_unconverged(
                f"A solve stopped at a relative residual of {self.residual:.1e}: a noise of "
                f"{self.noise:.1e} is too small beside the kernel's variances for float64. Raise the noise."
            )
        return best

    def logdet_gradient(self) -> tuple[Tensor, Tensor]:
        """The gradient with respect to the base matrices and the variances."""
        layout, modes = self.layout, self.modes
        traces = trace_gradient(layout, self.tree, modes, self.saddle, self.dense.inverse, self._cut_scales)
        matrices, scales = map(torch.from_numpy, traces)
        variances = sums_over_subcuts(layout.family, scales, torch.from_numpy(modes.residual))
        if self.krylov:
            factors = torch.stack([group.inverse_factors(len(self.interface)) for group in self.krylov]).sum(0)
            for block in column_blocks(layout.num_points, factors[0].shape[-1]):
                shape = (layout.num_points, block.stop - block.start)
                left, right = (self._lift(factor[..., block], factor.new_zeros(shape)) for factor in factors)
                estimate = increment_gradient(layout, torch.from_numpy(modes.matrices), self.variances, left, right)
                matrices -= (estimate[0] + estimate[0].mT) / 2
                variances -= estimate[1]
        from_values = torch.from_numpy(modes.from_values)
        return from_values.mT @ matrices @ from_values, variances


def _norms(columns: Tensor) -> Tensor:
    return columns.square().sum(0).sqrt()


def require_solver_memory(layout: Layout) -> None:
    """Refuse a grid whose solve cannot fit, before any of its tables is built."""
    what = f"Solving on a grid of {layout.num_points:,} points"
    require_memory(_BYTES_PER_POINT * layout.num_points, what, "Lower the cut level, or use fewer cuts or nodes.")


def _block_finder(layout: Layout) -> Callable[[bytes], Blocks]:
    tree = layout.plan(build_tree)
    return lru_cache(maxsize=2)(lambda odd: find_blocks(tree, np.frombuffer(odd, bool)))


def _dense_count(blocks: Blocks, method: str) -> int:
    """How many of the blocks, smallest first, to factorise."""
    if method == "iterative":
        return 0
    sizes = blocks.sizes.astype(float)
    memory = np.cumsum(_DENSE_BYTES * sizes**2)
    if method == "direct":
        require_memory(memory[-1], f"Factorising an interface block of {blocks.sizes[-1]:,}", 'Use solver="auto".')
        return len(sizes)
    flops = 8 * sizes**3
    fits = memory <= memory_limit() / 3
    if flops.sum() <= _EXACT_FLOPS and fits.all():
        return len(sizes)
    # The log-determinant will be an estimate in any case, so each block goes the quicker way.
    tops = np.bincount(blocks.top + 1, minlength=len(sizes) + 1)[1:]
    return int(np.logical_and.accumulate(fits & (flops <= _ITERATIVE_FLOPS * (tops + sizes))).sum())

"""K = B W B' for an anchored kernel, where B is a chopped Kronecker product of triangular factors and W is diagonal.

The *Newton coefficients* c = B^-1 y are independent, so the likelihood is a sum over them.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._compilation import compiled_loop
from ..._contractions.cross import column_blocks
from ..._contractions.lines import cut_modes, line_products, point_slots, sweep
from ..._grid.sparse_layout import AnyLayout
from ..._threads import run_split, thread_count
from .factors import NewtonFactors
from .gaps import Gaps, GapSystem

#: The gradient of the missing points' log-determinant is exact while it sweeps no more numbers than this.
_EXACT_ENTRIES = 4_000_000
#: Beyond that its error is about sqrt(missing) / N for each seeded probe, so very few are needed.
_PROBE_ENTRIES = 500_000


class Gradient(NamedTuple):
    base: Tensor
    variances: Tensor
    rounding: Tensor


class NewtonCovariance:
    """The factorisation for one set of hyperparameters.

    Args:
        variances: one per cut.
        rounding: the variance of errors in the values. Each coefficient's variance gains its share of them, but they
            are taken to stay independent. That is exact at zero, and tells cheaply whether the data has any noise.
    """

    def __init__(
        self, layout: AnyLayout, base: Tensor, variances: Tensor, rounding: float = 0.0, gaps: Gaps | None = None
    ) -> None:
        self.layout = layout
        self.factors = NewtonFactors(layout, base)
        self.rounding = rounding
        self.gaps = gaps
        if not variances.min() + rounding > 0:
            raise NotPSDError("Without noise, every cut of the grid needs a positive variance. Add a small noise.")
        self._gains = self.factors.noise_covariance.diagonal(dim1=1, dim2=2).contiguous()
        #: W's diagonal.
        self.variances = torch.empty(layout.num_points, dtype=torch.float64)
        self._by_cuts(_point_variances, variances.detach().contiguous().numpy(), rounding, self.variances.numpy())
        self.gap_system = None
        #: The points that have no coefficient, and D x width: how many of the others have each slot.
        self.dropped = torch.from_numpy(np.zeros(0, np.int64) if gaps is None else gaps.dropped)
        self._slot_counts = torch.from_numpy(layout.slot_counts - (0.0 if gaps is None else gaps.dropped_slots))
        # Any positive number will do for them, and this one adds nothing to the log-determinant.
        self.variances[self.dropped] = 1.0
        if gaps is not None and len(gaps.positions):
            self.gap_system = GapSystem(
                gaps.columns(self.factors.from_values.numpy()), self.variances.numpy()[gaps.affected]
            )

    def _by_cuts(self, loop: Callable[..., Any], *arguments: object) -> list[np.ndarray]:
        """Run a loop over the cuts' points on all threads, and return each thread's result."""
        layout, results = self.layout, {}
        tables = layout.offsets, layout.plan(cut_modes), layout.plan(point_slots), self._gains.numpy()

        def task(part: int, low: int, high: int) -> None:
            results[part] = loop(*tables, *arguments, *np.searchsorted(layout.offsets, (low, high)))

        run_split(task, 0, layout.num_points, thread_count(layout.num_points))
        return [results[part] for part in sorted(results)]

    def coefficients(self, increments: Tensor) -> Tensor:
        """B^-1 y from the N x k increments of y, with the missing values at their likeliest."""
        return self.filled(sweep(self.layout, self.factors.inverse, increments))[0]

    def filled(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Overwrite coefficients with the likeliest for the observed values. Also gives the missing ones' change."""
        coefficients[self.dropped] = 0.0
        if self.gaps is None or self.gap_system is None:
            return coefficients, coefficients[:0]
        table = coefficients.numpy()
        table[self.gaps.affected], change = self.gap_system.fill(table[self.gaps.affected])
        return coefficients, torch.from_numpy(change)

    @cached_property
    def logdet(self) -> float:
        """log |K| over the observed points."""
        pivots = self.factors.lower.diagonal(dim1=1, dim2=2).log()
        whole = sum(part.log().sum() for part in self.variances.split(1 << 20))
        whole = whole + 2 * (self._slot_counts * pivots).sum()
        return float(whole) + (self.gap_system.logdet if self.gap_system else 0.0)

    @property
    def has_exact_gradient(self) -> bool:
        return self.gaps is None or len(self.gaps.positions) * self.layout.num_points <= _EXACT_ENTRIES

    def gradient(self, coefficients: Tensor | None = None) -> Gradient:
        """The gradient of log |K|, plus y' K^-1 y if the N x 1 coefficients of y are given."""
        precision = self.variances.reciprocal()[:, None]
        precision[self.dropped] = 0.0
        by_change = -2 * self._slot_counts.diag_embed()
        slopes = precision[:, 0].clone() if self.gaps is not None else precision[:, 0]
        # The missing points' log-determinant changes as the quadratic forms of their uncertain parts do.
        for block in [*self._uncertain_parts(), *([] if coefficients is None else [coefficients])]:
            weights = block * precision
            by_change += 2 * line_products(self.layout, weights, block)
            slopes -= weights.square_().sum(1) if weights.shape[1] > 1 else weights.square_()[:, 0]
        by_variance = torch.zeros(len(self.layout.family), dtype=torch.float64)
        shares = torch.from_numpy(sum(self._by_cuts(_sum_slopes, slopes.numpy(), by_variance.numpy())))
        by_rounding = shares[0, -1]
        by_gain = self.rounding * shares[:, :-1] / self._gains
        by_change += 2 * by_gain[..., None] * self.factors.noise_covariance
        return Gradient(self.factors.base_gradient(by_change), by_variance, by_rounding)

    def uncertain_roots(self) -> Iterator[Tensor]:
        """Blocks of N x k columns whose outer products sum to the covariance that the missing values leave."""
        if self.gaps is not None and self.gap_system is not None:
            for block in column_blocks(self.layout.num_points, len(self.gaps.positions)):
                yield self._on_all_points(self.gap_system.root(block))

    def _uncertain_parts(self) -> Iterable[Tensor]:
        """`uncertain_roots`, or a few seeded columns whose outer products have the same expectation."""
        if self.gaps is None or self.gap_system is None or self.has_exact_gradient:
            return self.uncertain_roots()
        count = max(1, _PROBE_ENTRIES // self.layout.num_points)
        signs = np.random.default_rng(0).integers(2, size=(len(self.gaps.affected), count)) * 2.0 - 1
        return [self._on_all_points(self.gap_system.uncertain_parts(signs) / np.sqrt(count))]

    def _on_all_points(self, affected: np.ndarray) -> Tensor:
        assert self.gaps is not None
        columns = torch.zeros(self.layout.num_points, affected.shape[1], dtype=torch.float64)
        columns.numpy()[self.gaps.affected] = affected
        return columns


@compiled_loop
def _point_variances(
    offsets: np.ndarray,
    modes: np.ndarray,
    slots: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    rounding: float,
    result: np.ndarray,
    low: int,
    high: int,
) -> None:
    for cut in range(low, high):
        for point in range(np.uint64(offsets[cut]), np.uint64(offsets[cut + 1])):
            share = rounding
            for axis in range(slots.shape[1]):
                share *= gains[np.uint32(modes[cut, axis]), slots[point, axis]]
            result[point] = variances[cut] + share


@compiled_loop
def _sum_slopes(
    offsets: np.ndarray,
    modes: np.ndarray,
    slots: np.ndarray,
    gains: np.ndarray,
    slopes: np.ndarray,
    by_cut: np.ndarray,
    low: int,
    high: int,
) -> np.ndarray:
    """Sum the slopes by cut. Returns their sums, weighted by the points' gains, by slot; and last, in all."""
    shares = np.zeros((len(gains), gains.shape[1] + 1))
    for cut in range(low, high):
        total = weighted = 0.0
        for point in range(np.uint64(offsets[cut]), np.uint64(offsets[cut + 1])):
            share = slopes[point]
            total += share
            for axis in range(slots.shape[1]):
                share *= gains[np.uint32(modes[cut, axis]), slots[point, axis]]
            weighted += share
            for axis in range(slots.shape[1]):
                shares[np.uint32(modes[cut, axis]), slots[point, axis]] += share
        by_cut[cut] = total
        shares[0, -1] += weighted
    return shares

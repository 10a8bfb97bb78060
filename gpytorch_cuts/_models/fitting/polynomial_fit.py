"""Finding the modes along which the values may be better interpolated by a polynomial, and that kernel's scales."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._contractions.lines import line_tables, over_lines, point_slots, sweep
from ..._grid.sparse_layout import AnyLayout
from ..._kernels.polynomial import to_coefficients, unit_gains
from ..recipes import AdaptiveKernel
from ..roughness.grid_lines import in_stable_order
from .summary import DataSummary

#: Fewer nodes than this say nothing of a kernel's shape. A cubic spline through them is the polynomial too.
LEAST_NODES = 5
#: A coefficient below this share of the values' range counts as zero. That allows for files with ten digits.
_ZERO = 1e-8
#: A polynomial's coefficients end with at least this drop. Those of other smooth functions fade.
_DROP = 1e-4
#: Symmetry alone can zero the last coefficient of a line, but not the last two.
_LAST_ZEROS = 2
#: The least scale of a degree, against the largest. Its square is well above the nugget.
LEAST_SCALE = 1e-5
#: What is left open past the last degree: a share of the last two, or if those that follow are zero, of the largest.
_TAIL_SHARE = 1 / 3
_LEAST_TAIL = 1e-7
#: With noise, a coefficient counts for what it exceeds this many standard deviations by.
_SIGNIFICANT = 3.0
_HIDDEN_FALL = 0.02


@torch.no_grad()
def polynomial_choices(kernel: AdaptiveKernel, summary: DataSummary, noise: float) -> list[Tensor]:
    """Set the roots, and return the gains that are worth trying: for the modes that call for them, and for all.

    Short lines lean on the first few basis functions, which an envelope that is fitted to the long ones may spoil.
    """
    if not kernel.has_envelope:
        return [torch.zeros_like(kernel.polynomial_gains)]
    layout = kernel.uncalibrated().layout
    expansion = _Expansion(layout, kernel.standard_nodes(), summary, noise)
    gains = torch.stack([expansion.scaled_gains(mode) for mode in range(layout.num_modes)])
    is_scarce = torch.from_numpy((layout.sizes > 0) & (layout.sizes < LEAST_NODES - 1))
    chosen = gains * (is_scarce | expansion.polynomial_modes())[:, None]
    kernel.polynomial_roots.copy_(expansion.roots)
    return [chosen] if torch.equal(chosen, gains) else [chosen, gains]


class _Expansion:
    """The values' coefficients in products of Newton's polynomials, each of which reaches 1 between the nodes."""

    def __init__(self, layout: AnyLayout, nodes: Tensor, summary: DataSummary, noise: float) -> None:
        self._layout = layout
        columns = [summary.values]
        if summary.is_missing.any():
            columns.append(summary.values.masked_fill(summary.is_missing, torch.nan))
        self.roots, positions = in_stable_order(layout, nodes)
        values = torch.stack(columns, 1)[positions]
        self._gains = unit_gains(self.roots) * torch.from_numpy(layout.sizes > 0)[:, None]
        spread = float(summary.values.max() - summary.values.min()) or 1.0
        matrices = to_coefficients(self.roots, self._gains, layout.sizes)
        sizes = sweep(layout, matrices, values).abs_().div_(spread)
        #: NaN wherever a missing value enters.
        self._observed = sizes[:, -1]
        self._squares = sizes[:, 0].square()
        #: D x width: the variance that noise gives each coefficient of a line.
        self._blur = matrices.square().sum(2) * (noise / spread**2)
        if noise:
            blurs = sweep(layout, matrices.square(), torch.ones_like(values[:, :1]))[:, 0] * (noise / spread**2)
            self._squares.sub_(_SIGNIFICANT**2 * blurs).clamp_min_(0.0)

    def polynomial_modes(self) -> Tensor:
        """D booleans. A mode whose own lines leave it open follows the majority, if its couplings allow that."""
        found = torch.tensor([self._ends_early(mode) for mode in range(self._layout.num_modes)])
        if found.all() or 2 * found.sum() <= (self._layout.sizes > 0).sum():
            return found
        return found | torch.tensor([self._has_bounded_couplings(mode) for mode in range(len(found))])

    def _has_bounded_couplings(self, mode: int) -> bool:
        """Whether the mode has couplings, and they end abruptly at a total degree that its nodes can carry."""
        slots, size = self._layout.plan(point_slots), int(self._layout.sizes[mode])
        peaks = self._squares.new_zeros(slots.shape[1] * self._layout.width + _LAST_ZEROS)
        for table in line_tables(self._layout, mode):
            points = table[table[:, 0] > 0, 1:].flatten()
            totals = torch.from_numpy(slots[points.numpy()].sum(1, np.int64))
            peaks.scatter_reduce_(0, totals, self._observed[points].nan_to_num(), "amax")
        degree, is_abrupt, _ = _endings(peaks[None, 1:])
        # Couplings of a low degree say nothing of a mode's own term, which may be anything.
        return bool(is_abrupt and size / 2 < degree <= size)

    def _ends_early(self, mode: int) -> bool:
        """Whether the coefficients end abruptly on most lines with room to show it, some at half the mode's degree.

        The highest degree may use up the nodes, as x^4 does five of them. Its couplings then show what it is.
        """
        lines = over_lines(self._layout, mode, lambda table: _endings(self._observed[table[:, 1:]]))
        if not lines:
            return False
        degrees, is_abrupt, room = (torch.cat(part) for part in zip(*lines, strict=True))
        if not is_abrupt.any():
            return False
        shown = degrees[is_abrupt].max()
        can_show = (degrees > 0) & (room >= shown + _LAST_ZEROS)
        return bool(2 * shown >= degrees.max() and 2 * is_abrupt[can_show].sum() >= can_show.sum())

    def scaled_gains(self, mode: int) -> Tensor:
        """Gains that give each polynomial the size of its coefficients, up to the last that is needed and its tail."""
        squares = self._gains.new_zeros(self._layout.width)
        for sums in over_lines(self._layout, mode, lambda table: self._squares[table[:, 1:]].sum(0)):
            squares[: len(sums)] += sums
        size = int(self._layout.sizes[mode])
        # What the noise hides is taken to go on falling.
        for degree in range(size):
            squares[degree] += min(
                self._blur[mode, degree + 1], _HIDDEN_FALL * squares[degree - 1] if degree else math.inf
            )
        degree = int(_degrees(squares.sqrt()))
        if degree > size - _LAST_ZEROS:
            degree = size
        scales = (squares / squares.max().clamp_min(1e-300)).sqrt().clamp_min(LEAST_SCALE)
        is_cut_short = degree < size or not size
        scales[degree] = _LEAST_TAIL if is_cut_short else _TAIL_SHARE * scales[:degree][-_LAST_ZEROS:].max()
        gains = self._gains[mode] * scales / torch.nn.functional.pad(scales[:-1], (1, 0), value=1.0)
        gains[degree + 1 :] = 0.0
        return gains


def _degrees(sizes: Tensor) -> Tensor:
    """The place, from 1, of the last coefficient that is not zero."""
    return ((sizes > _ZERO) * torch.arange(1, sizes.shape[-1] + 1)).amax(-1)


def _endings(sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each line without NaN: its degree, whether it ends there abruptly and early, and its highest possible."""
    sizes, room = sizes[~sizes.isnan().any(1)], sizes.shape[1]
    degrees = _degrees(sizes)
    last = sizes.gather(1, (degrees[:, None] - 1).clamp_min(0))[:, 0]
    beyond = (sizes * (torch.arange(room) >= degrees[:, None])).amax(1)
    is_abrupt = (degrees > 0) & (degrees <= room - _LAST_ZEROS) & (beyond <= _DROP * last)
    return degrees, is_abrupt, torch.full_like(degrees, room)

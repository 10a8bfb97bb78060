"""Each inner node of a line, left out and predicted from the line's other nodes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._contractions.lines import line_tables
from ..._factors.cholesky import Cholesky
from ..._grid.grid import IncompleteGrid
from ..._threads import threads_for
from .grid_lines import line_roots, root_of

#: Lines that differ by less than this share of their size have one shape.
_SAME_SHAPE = 1e-6


class Misses(NamedTuple):
    """One entry for each inner node of each mode."""

    modes: Tensor
    #: The RMS error over the mode's longest lines.
    errors: Tensor
    #: The variances that the base kernel, at the lines' likeliest scale, and the noise give those errors.
    variances: Tensor
    noise: Tensor
    #: A share of the mode's effective number of independent lines, which is 1 if they all have one shape.
    freedom: Tensor


class AlongLines:
    """For one value per grid point, and perhaps D slopes. Those count on the lines that have all of their own."""

    def __init__(self, grid: IncompleteGrid, values: Tensor, slopes: Tensor | None = None) -> None:
        #: For each mode with inner nodes: rows whose outer products add up to the mean of its longest lines'.
        self._roots: dict[int, Tensor] = {}
        self._is_inner: dict[int, Tensor] = {}
        self._width = grid.layout.width
        for mode, size in enumerate(grid.layout.sizes.tolist()):
            if size > 1:
                nodes, (count, root) = grid.slots[mode, : size + 1], line_roots(grid.layout, mode, values)[-1]
                if slopes is not None:
                    table = line_tables(grid.layout, mode)[-1]
                    lines = torch.cat([values[table[:, 1:]] - values[table[:, :1]], slopes[table, mode]], 1)
                    if (is_whole := ~lines.isnan().any(1)).any():
                        count, root = int(is_whole.sum()), root_of(lines[is_whole])
                root = root / count**0.5
                # Level lines have no scale, and test nothing.
                if root.square().sum() > 0:
                    self._roots[mode] = root
                    self._is_inner[mode] = (nodes > nodes.min()) & (nodes < nodes.max())

    def misses(self, base: Tensor, noise: float, slope_noise: Tensor | None = None) -> Misses:
        """Under D x width x width base matrices, or with slopes under those of the values and then the slopes.

        A line's level is unknown, so the reference too is left out.
        """
        with threads_for(self._width**3):
            parts = [
                self._of_mode(mode, base[mode], noise, 0.0 if slope_noise is None else float(slope_noise[mode]))
                for mode in self._roots
            ]
        return Misses(*(map(torch.cat, zip(*parts, strict=True)) if parts else [base.new_zeros(0)] * 5))

    def shape_counts(self) -> dict[int, int]:
        """For each mode that is tested, how many of its longest lines are linearly independent."""
        return {mode: int(torch.linalg.matrix_rank(root, rtol=_SAME_SHAPE)) for mode, root in self._roots.items()}

    def spread(self, mode: int) -> float:
        """The RMS distance of the values on the mode's longest lines from those lines' averages."""
        lines = torch.nn.functional.pad(self._roots[mode], (1, 0))[:, : len(self._is_inner[mode])]
        return float(lines.var(1, correction=0).sum().sqrt())

    def _of_mode(self, mode: int, base: Tensor, noise: float, slope_noise: float) -> Misses:
        root, is_inner = self._roots[mode], self._is_inner[mode]
        size, length = root.shape[1], len(is_inner)
        is_value = torch.arange(size + 1) < length
        places = torch.arange(size + 1) + ~is_value * (self._width - length)
        differences = torch.cat([-is_value[1:, None].double(), torch.eye(size)], 1)
        signal = differences @ base[places[:, None], places] @ differences.T
        signal *= root.square().sum() / signal.trace()
        noises = root.new_full((size + 1,), slope_noise).masked_fill_(is_value, noise)
        whitening = Cholesky(signal + differences * noises @ differences.T, None).whiten(differences)
        coefficients = root @ whitening[:, 1:].T
        left_out, its_slope = whitening[:, :length], whitening[:, length:]
        if its_slope.numel():
            left_out = left_out - its_slope * (left_out * its_slope).sum(0) / its_slope.square().sum(0)
        precisions = left_out.square().sum(0)
        errors = (coefficients @ left_out / precisions).norm(dim=0)
        from_noise = noises @ (whitening.T @ left_out / precisions).square()
        variances = (1 / precisions - from_noise).clamp_min(0) * coefficients.square().sum() / size
        products = coefficients.T @ coefficients
        freedom = (products.trace().square() / products.square().sum() / is_inner.sum()).expand(length)
        parts = torch.full((length,), mode), errors, variances, from_noise, freedom
        return Misses(*(part[is_inner] for part in parts))

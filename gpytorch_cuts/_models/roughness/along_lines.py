"""Each inner node of a line, left out and predicted from the line's other nodes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._grid.grid import IncompleteGrid
from ..._posterior.noise_free import steady_factor
from .grid_lines import line_tables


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
    """For one value per grid point."""

    def __init__(self, grid: IncompleteGrid, values: Tensor) -> None:
        #: For each mode with inner nodes: rows whose outer products add up to the mean of its longest lines'.
        self._roots: dict[int, Tensor] = {}
        self._is_inner: dict[int, Tensor] = {}
        for mode, size in enumerate(grid.layout.sizes.tolist()):
            if size > 1:
                lines, nodes = values[line_tables(grid.layout, mode)[-1]], grid.slots[mode, : size + 1]
                root = torch.linalg.qr(lines[:, 1:] - lines[:, :1], mode="r").R / len(lines) ** 0.5
                # Level lines have no scale, and test nothing.
                if root.square().sum() > 0:
                    self._roots[mode] = root
                    self._is_inner[mode] = (nodes > nodes.min()) & (nodes < nodes.max())

    def misses(self, base: Tensor, noise: float) -> Misses:
        """Under D x width x width base matrices. A line's level is unknown, so the reference too is left out."""
        parts = [self._of_mode(mode, base[mode], noise) for mode in self._roots]
        return Misses(*(map(torch.cat, zip(*parts, strict=True)) if parts else [base.new_zeros(0)] * 5))

    def spread(self, mode: int) -> float:
        """The RMS distance of the values on the mode's longest lines from those lines' averages."""
        lines = torch.nn.functional.pad(self._roots[mode], (1, 0))
        return float(lines.var(1, correction=0).sum().sqrt())

    def _of_mode(self, mode: int, base: Tensor, noise: float) -> Misses:
        root, is_inner = self._roots[mode], self._is_inner[mode]
        size = root.shape[1]
        differences = torch.cat([-root.new_ones(size, 1), torch.eye(size)], 1)
        signal = differences @ base[: size + 1, : size + 1] @ differences.T
        signal *= root.square().sum() / signal.trace()
        lower = steady_factor(signal + noise * differences @ differences.T)
        whitening = torch.linalg.solve_triangular(lower, differences, upper=False)
        coefficients = root @ whitening[:, 1:].T
        precisions = whitening.square().sum(0)
        errors = (coefficients @ whitening / precisions).norm(dim=0)
        from_noise = noise * (whitening.T @ whitening / precisions).square().sum(0)
        variances = (1 / precisions - from_noise).clamp_min(0) * coefficients.square().sum() / size
        products = coefficients.T @ coefficients
        freedom = (products.trace().square() / products.square().sum() / is_inner.sum()).expand(size + 1)
        parts = torch.full((size + 1,), mode), errors, variances, from_noise, freedom
        return Misses(*(part[is_inner] for part in parts))

"""The likelihood that sets each mode's base kernel: that of the lines of values along that mode.

The mean's error is mostly that of interpolating along lines. The grid's likelihood gives every cut and every degree the
same say, although nearly all of that error comes from a few steep lines. Taking a mode's lines as draws of one process,
at one scale, weighs them as the squared error does.
"""

import math

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._grid.ordering import leja_order
from .._grid.sparse_layout import AnyLayout
from .._kernels.polynomial import newton_polynomials, unit_gains
from .._solvers.solver import SolverInfo
from .grid_lines import line_tables
from .regression import Regression

#: The prior's centre is a long length scale without growth or warp, where the interpolant is nearly a polynomial.
_USUAL_LENGTHSCALE = 1.2
#: The prior's precisions for the log length scale, the growth and the warp, against the likelihood of one line.
_LENGTHSCALE_PRECISION = 0.4
_GROWTH_PRECISION = 1.0
_WARP_PRECISION = 0.5
#: Three shapes and a scale can fit four values exactly. With fewer nodes than this beside the reference, the prior is
#: stronger by their ratio to this power: five times with five nodes.
_AMPLE_NODES = 6
_SCARCITY_POWER = 4
#: A few similar lines can be fitted far too well, with a poor mean and narrow error bars between the nodes. So each of
#: their polynomial coefficients is taken to vary by this share of its size. With more than ample nodes that
#: falls as their square.
_BLUR = 0.22
_INFO = SolverInfo("direct", "each mode's lines")


class LineLikelihood:
    """The log likelihood per node of one average line of each mode, at its likeliest scale, and the log priors.

    Where lines differ in length, each node counts alike, with the mean over the lines that reach it.
    """

    def __init__(self, regression: Regression, values: Tensor, noise: float) -> None:
        self._regression = regression
        self._kernel = kernel = regression.kernel
        layout = kernel.uncalibrated().layout
        modes = [_condensed_lines(layout, mode, nodes, values) for mode, nodes in enumerate(kernel.standard_nodes())]
        #: D x width x rows, as are the weights, which are zero past a row's end.
        self._rows, self._weights = (pad_sequence(list(part), batch_first=True).mT for part in zip(*modes, strict=True))
        self._sizes = torch.from_numpy(np.maximum(layout.sizes, 1)).double()
        self._is_free = self._weights.any(2)
        self._is_informed = self._rows.flatten(1).any(1)
        mean_squares = (self._weights * self._rows.square()).sum((1, 2)) + ~self._is_informed
        self._rows = self._rows / mean_squares.sqrt()[:, None, None]
        # The first value's noise is in every difference from it.
        pattern = (torch.eye(layout.width) + 1) * self._is_free[:, None] * self._is_free[..., None]
        self._noise = pattern * (noise / mean_squares)[:, None, None]

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        base = self._kernel.uncalibrated().base
        # The noise is set against the lines' mean square, which stands in for their unknown scale.
        base = base + self._noise * base.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        lower, failed = torch.linalg.cholesky_ex(base + (~self._is_free).diag_embed())
        if failed.any():
            raise NotPSDError("A base matrix is singular in float64.")
        coefficients = torch.linalg.solve_triangular(lower, self._rows, upper=False)
        squares = (self._weights * coefficients.square()).sum((1, 2)) + ~self._is_informed
        losses = self._sizes * squares.log() / 2 + lower.diagonal(dim1=1, dim2=2).log().sum(1)
        value = -(losses * self._is_informed + self._penalties()).sum() / self._sizes.sum()
        return value + self._regression.log_priors(), 0.0, _INFO

    def _penalties(self) -> Tensor:
        if not self._kernel.has_envelope:
            return torch.zeros_like(self._sizes)
        base = self._kernel.base_kernel
        penalties = (
            _LENGTHSCALE_PRECISION * (base.lengthscale.log() - math.log(_USUAL_LENGTHSCALE)).square()
            + _GROWTH_PRECISION * base.growth.square()
            + _WARP_PRECISION * base.warp.square().log1p()
        )
        strength = (_AMPLE_NODES / self._sizes.clamp(_AMPLE_NODES / 2, _AMPLE_NODES)) ** _SCARCITY_POWER
        return strength * penalties.flatten() / 2


def _condensed_lines(layout: AnyLayout, mode: int, nodes: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """A few rows x width with the outer products of the mode's lines less their first values, and their weights."""
    rows, reaches = [values.new_zeros(1, layout.width)], [values.new_zeros(1, layout.width)]
    counts = values.new_zeros(layout.width)
    blur = _BLUR * (_AMPLE_NODES / max(layout.sizes[mode], _AMPLE_NODES)) ** 2
    for table in line_tables(layout, mode):
        count, length = table.shape
        root = _blurred(_root(values[table[:, 1:]] - values[table[:, :1]]), nodes[:length], blur)
        padding = (1, layout.width - length)
        rows.append(torch.nn.functional.pad(root, padding))
        reaches.append(torch.nn.functional.pad(torch.ones_like(root), padding))
        counts[1:length] += count
    return torch.cat(rows), torch.cat(reaches) / counts.clamp_min(1)


def _blurred(rows: Tensor, nodes: Tensor, blur: float) -> Tensor:
    roots = nodes[leja_order(nodes.numpy())][None]
    basis = newton_polynomials(roots, unit_gains(roots), nodes[None, 1:])[0, :, :-1]
    sizes = torch.linalg.solve(basis, rows.T).norm(dim=1)
    return _root(torch.cat([rows, blur * (basis * sizes).T]))


def _root(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows, mode="r").R

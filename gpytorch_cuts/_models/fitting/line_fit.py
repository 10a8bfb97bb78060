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

from ..._factors.factor import SolverInfo
from ..._grid.ordering import leja_order
from ..._grid.sparse_layout import AnyLayout
from ..._kernels.polynomial import newton_polynomials, unit_gains
from ..recipes import NUGGET
from ..regression import Regression
from ..roughness.grid_lines import line_roots, root_of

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
#: Relative to a line's size.
_HARMLESS_MISS = 1e-6
_INFO = SolverInfo("direct", "each mode's lines")


class LineLikelihood:
    """The log likelihood per node of one average line of each mode, at its likeliest scale, and the log priors.

    Where lines differ in length, each node counts alike, with the mean over the lines that reach it.
    """

    def __init__(self, regression: Regression, values: Tensor, noise: float) -> None:
        self._kernel = kernel = regression.kernel
        self._log_priors = regression.log_priors if regression.parameters_with_priors() else float
        grid = regression.data.grid
        self._slots, self._nodes, layout = grid.slots, kernel.standard_nodes(), grid.layout
        modes = [_condensed_lines(layout, mode, nodes, values) for mode, nodes in enumerate(self._nodes)]
        rows, weights = (pad_sequence(list(part), batch_first=True).mT for part in zip(*modes, strict=True))
        self._sizes = torch.from_numpy(np.maximum(layout.sizes, 1)).double()
        self._is_informed = rows.flatten(1).any(1)
        mean_squares = (weights * rows.square()).sum((1, 2)) + ~self._is_informed
        #: D x width x rows, as are the roots of their weights, which are zero past a row's end.
        self._rows, self._roots = rows / mean_squares.sqrt()[:, None, None], weights.sqrt()
        is_free = weights.any(2)
        self._are_free, self._padding = (is_free[:, None] * is_free[..., None]).double(), (~is_free).diag_embed()
        # The first value's noise is in every difference from it.
        pattern = (torch.eye(layout.width) + 1) * self._are_free
        self._noise = pattern * (noise / mean_squares)[:, None, None] if noise else None

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        values = self._modes()
        # As in the kernel: a nugget on each node, and then zero at the reference.
        nuggets = NUGGET * values.diagonal(dim1=1, dim2=2)
        at_reference = values[:, :1, :1]
        base = values - values[:, :, :1] * values[:, :1] / torch.where(at_reference > 0, at_reference, 1.0)
        base = (base + nuggets.diag_embed()) * self._are_free
        if self._noise is not None:
            # The noise is set against the lines' mean square, which stands in for their unknown scale.
            base = base + self._noise * base.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        lower, failed = torch.linalg.cholesky_ex(base + self._padding)
        if failed.any():
            raise NotPSDError("A base matrix is singular in float64.")
        coefficients = torch.linalg.solve_triangular(lower, self._rows, upper=False) * self._roots
        squares = coefficients.square().sum((1, 2)) + ~self._is_informed
        # The mean misses a line by the nugget's share of it, as it would by a noise's.
        misses = nuggets[..., None] * torch.linalg.solve_triangular(lower.mT, coefficients, upper=True)
        losses = squares.log() + (misses.square().sum((1, 2)) / _HARMLESS_MISS**2).log1p() / self._sizes
        losses = self._sizes * losses / 2 + lower.diagonal(dim1=1, dim2=2).log().sum(1)
        value = -(losses * self._is_informed + self._penalties()).sum() / self._sizes.sum()
        return value + self._log_priors(), self._rounding(values.detach(), lower.detach()), _INFO

    def _rounding(self, values: Tensor, lower: Tensor) -> float:
        """The objective's error: that of the kernel's values, against the base matrices' small eigenvalues."""
        errors = torch.finfo(torch.float64).eps * values.amax((1, 2))
        precisions = (torch.cholesky_inverse(lower) * self._are_free).diagonal(dim1=1, dim2=2).sum(1)
        return float((errors * precisions * self._is_informed).norm() / self._sizes.sum())

    def _modes(self) -> Tensor:
        kernel = self._kernel
        if kernel.has_envelope:
            return kernel.base_kernel.bound()(self._nodes, self._nodes, False)
        return kernel.mode_values(self._slots, self._slots, False)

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
    for count, of_lines in line_roots(layout, mode, values):
        length = 1 + of_lines.shape[1]
        root = _blurred(of_lines, nodes[:length], blur)
        padding = (1, layout.width - length)
        rows.append(torch.nn.functional.pad(root, padding))
        reaches.append(torch.nn.functional.pad(torch.ones_like(root), padding))
        counts[1:length] += count
    return torch.cat(rows), torch.cat(reaches) / counts.clamp_min(1)


def _blurred(rows: Tensor, nodes: Tensor, blur: float) -> Tensor:
    roots = nodes[leja_order(nodes.numpy())][None]
    basis = newton_polynomials(roots, unit_gains(roots), nodes[None, 1:])[0, :, :-1]
    sizes = torch.linalg.solve(basis, rows.T).norm(dim=1)
    return root_of(torch.cat([rows, blur * (basis * sizes).T]))

"""Base kernels whose interpolants are polynomials, on the first nodes of a mode as on all of them.

With Newton's polynomials b_1, ..., b_{r+1} on the mode's nodes, each at its own scale, the kernel is

    k(x, x') = sum_{j <= r} b_j(x) b_j(x') + b_{r+1}(x) b_{r+1}(x') / (1 + (x - x')^2).

The last term vanishes at the r + 1 nodes that fix the polynomial, and is what stays open between them.
"""

import numpy as np
import torch
from torch import Tensor

from .function import Modes
from .mode_slopes import Features


def newton_polynomials(roots: Tensor, gains: Tensor, x: Tensor) -> Tensor:
    """... x D x n x width, at ... x D x n coordinates: polynomial j is prod_{i <= j} gains[i] * (x - roots[i])."""
    return ((x[..., None] - roots[:, None]) * gains[:, None]).cumprod(-1)


def to_coefficients(roots: Tensor, gains: Tensor, sizes: np.ndarray) -> Tensor:
    """D x width x width, lower triangular: from values at the roots to the coefficients of 1 and `newton_polynomials`.

    Row j is a multiple of the divided difference of roots 0 to j. A mode's rows after its size are the identity's.
    """
    width = roots.shape[1]
    is_free = (torch.arange(1, width) <= torch.from_numpy(sizes)[:, None]).double()
    basis = newton_polynomials(roots, gains, roots)[..., :-1] * is_free[:, None]
    lower = torch.nn.functional.pad(basis, (1, 0), value=1.0).tril()
    lower[:, 1:] *= is_free[..., None]
    lower[:, 1:, 1:] += (1 - is_free).diag_embed()
    return torch.linalg.solve_triangular(lower, torch.eye(width, dtype=torch.float64), upper=False)


def unit_gains(roots: Tensor) -> Tensor:
    """The gains, for D x width roots, under which each polynomial reaches 1 at the roots or midway between them."""
    logs = (nodes_and_midpoints(roots)[..., None] - roots[:, None]).abs().log().cumsum(2).amax(1)
    return (-logs.diff(dim=1, prepend=torch.zeros_like(logs[:, :1]))).exp().nan_to_num(0.0, 0.0)


def nodes_and_midpoints(nodes: Tensor) -> Tensor:
    ascending = nodes.sort(1).values
    return torch.cat([ascending, (ascending[:, 1:] + ascending[:, :-1]) / 2], 1)


def polynomial_features(roots: Tensor, gains: Tensor, amplitudes: Tensor, x: Tensor) -> Features:
    """For modes that all have gains, with alpha = 1."""
    is_used = gains != 0
    is_last = is_used & ~torch.nn.functional.pad(is_used[:, 1:], (0, 1))
    factors = x[..., None] - roots[:, None]
    values, slopes = factors.cumprod(-1), [torch.ones_like(x)]
    for degree in range(1, roots.shape[1]):
        slopes.append(torch.addcmul(values[..., degree - 1], slopes[-1], factors[..., degree]))
    scales = torch.where(is_used, gains, 1.0).cumprod(1) * is_used * amplitudes.sqrt()[:, None]
    polynomials = torch.stack([values, torch.stack(slopes, -1)], 2) * scales[:, None, None]
    tail = (polynomials * is_last[:, None, None]).sum(-1)
    return Features(polynomials * ~is_last[:, None, None], tail, torch.stack([x, torch.ones_like(x)], -1))


def with_polynomials(others: Modes, roots: Tensor, gains: Tensor, amplitudes: Tensor) -> Modes:
    """The base kernels `others`, but for the modes that have gains. A mode's gains are zero after its first r + 1."""
    is_used = gains != 0
    is_last = is_used & ~torch.nn.functional.pad(is_used[:, 1:], (0, 1))
    is_polynomial = is_used[:, :1]
    has_others = not is_polynomial.all()

    def values(a: Tensor, b: Tensor, paired: bool) -> Tensor:
        left, right = newton_polynomials(roots, gains, a), newton_polynomials(roots, gains, b)
        left = left * amplitudes[:, None, None]
        left_tail, right_tail = ((side * is_last[:, None]).sum(-1) for side in (left, right))
        left = left * ~is_last[:, None]
        if paired:
            own = (left * right).sum(-1) + left_tail * right_tail / (1 + (a - b).square())
            return torch.where(is_polynomial, own, others(a, b, paired)) if has_others else own
        tail = left_tail[..., None] * right_tail[..., None, :] / (1 + (a[..., None] - b[..., None, :]).square())
        own = left @ right.mT + tail
        return torch.where(is_polynomial[..., None], own, others(a, b, paired)) if has_others else own

    return values

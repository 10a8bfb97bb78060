"""The kernel product K v = L M U v and its gradients, on the back end that suits the problem.

Throughout, `base` and `matrices` are D x width x width, `variances` has one entry per cut, and vectors are N x k.
Results have the vectors' dtype and carry no autograd history.
"""

from types import ModuleType
from typing import Literal

import torch
from torch import Tensor

from .._grid.layout import Layout
from . import batched, compiled

Backend = Literal["auto", "torch", "compiled"]

#: Below this many numbers torch takes about a millisecond, which would not repay a first compilation.
_SMALL = 30_000
#: From this many nodes per mode on, BLAS is the faster way to apply a mode's matrix.
_WIDE = 64


def select_backend(layout: Layout, vectors: Tensor) -> Backend:
    """What "auto" stands for: "compiled" on the CPU, unless the problem is small or one cut is most of it."""
    if vectors.device.type != "cpu" or vectors.numel() < _SMALL or layout.width >= _WIDE:
        return "torch"
    return "compiled" if compiled.lane_use(layout, vectors.shape[1]) > 0.25 else "torch"


def increment_matrices(base: Tensor) -> Tensor:
    """The M_d of K_d = L_d M_d U_d: differences from the reference along rows and columns. Differentiable."""
    rows = torch.cat([base[..., :1, :], base[..., 1:, :] - base[..., :1, :]], -2)
    return torch.cat([rows[..., :1], rows[..., 1:] - rows[..., :1]], -1)


def base_gradient(by_matrix: Tensor, background: Tensor | None = None) -> Tensor:
    """The adjoint of `increment_matrices`: a gradient with respect to the M_d as one with respect to the K_d.

    With a `background` (D x width), that and not a vector of ones is the first column of each L_d.
    """
    shares = 1.0 if background is None else background[:, 1:, None]
    by_base = by_matrix.clone()
    for side in (by_base, by_base.mT):
        side[:, 0] -= (shares * side[:, 1:]).sum(1)
    return by_base


@torch.no_grad()
def kernel_product(
    layout: Layout, base: Tensor, variances: Tensor, vectors: Tensor, *, backend: Backend = "auto"
) -> Tensor:
    """K v, in O(n alpha N) per column."""
    return _product(layout, increment_matrices(base.to(vectors)), variances, vectors, True, backend)


@torch.no_grad()
def increment_product(
    layout: Layout, matrices: Tensor, variances: Tensor, vectors: Tensor, *, backend: Backend = "auto"
) -> Tensor:
    """M v, from the per-mode matrices M_d."""
    return _product(layout, matrices, variances, vectors, False, backend)


@torch.no_grad()
def kernel_gradient(
    layout: Layout, base: Tensor, variances: Tensor, left: Tensor, right: Tensor, *, backend: Backend = "auto"
) -> tuple[Tensor, Tensor]:
    """The gradients of sum_j left_j^T K right_j with respect to `base` and `variances`."""
    matrices = increment_matrices(base.to(right))
    by_matrix, by_variance = _gradient(layout, matrices, variances, left, right, True, backend)
    return base_gradient(by_matrix), by_variance


@torch.no_grad()
def increment_gradient(
    layout: Layout, matrices: Tensor, variances: Tensor, left: Tensor, right: Tensor, *, backend: Backend = "auto"
) -> tuple[Tensor, Tensor]:
    """The gradients of sum_j left_j^T M right_j with respect to `matrices` and `variances`."""
    return _gradient(layout, matrices, variances, left, right, False, backend)


@torch.no_grad()
def subset_sums(layout: Layout, vectors: Tensor, *, backend: Backend = "auto") -> Tensor:
    """L v: at each point, the sum over the points that reset some of its modes to the reference."""
    engine = _engine(layout, vectors, backend)
    return engine.subset_sums(layout, vectors) if vectors.numel() else vectors.clone()


@torch.no_grad()
def superset_sums(layout: Layout, vectors: Tensor, *, backend: Backend = "auto") -> Tensor:
    """U v, where U is the transpose of L."""
    engine = _engine(layout, vectors, backend)
    return engine.superset_sums(layout, vectors) if vectors.numel() else vectors.clone()


def _product(
    layout: Layout, matrices: Tensor, variances: Tensor, vectors: Tensor, summed: bool, backend: Backend
) -> Tensor:
    engine = _engine(layout, vectors, backend)
    _check_parameters(layout, matrices, variances)
    if not vectors.numel():
        return vectors.clone()
    return engine.product(layout, matrices.to(vectors), variances.to(vectors), vectors, summed)


def _gradient(
    layout: Layout, matrices: Tensor, variances: Tensor, left: Tensor, right: Tensor, summed: bool, backend: Backend
) -> tuple[Tensor, Tensor]:
    engine = _engine(layout, right, backend)
    _check_parameters(layout, matrices, variances)
    if left.shape != right.shape:
        raise ValueError(f"left and right must have one shape; got {tuple(left.shape)} and {tuple(right.shape)}.")
    if not right.numel():
        return right.new_zeros(matrices.shape), right.new_zeros(variances.shape)
    return engine.gradient(layout, matrices.to(right), variances.to(right), left.to(right), right, summed)


def _engine(layout: Layout, vectors: Tensor, backend: Backend) -> ModuleType:
    if vectors.dim() != 2 or len(vectors) != layout.num_points or not vectors.is_floating_point():
        raise ValueError(
            f"Expected floating-point vectors of shape ({layout.num_points}, k), one row per grid point; "
            f"got {vectors.dtype} of shape {tuple(vectors.shape)}."
        )
    if backend not in ("auto", "torch", "compiled"):
        raise ValueError(f'backend must be "auto", "torch" or "compiled"; got {backend!r}.')
    if backend == "compiled" and vectors.device.type != "cpu":
        raise ValueError(f'The compiled back end needs vectors on the CPU; got {vectors.device}. Use backend="torch".')
    chosen = select_backend(layout, vectors) if backend == "auto" else backend
    return compiled if chosen == "compiled" else batched


def _check_parameters(layout: Layout, matrices: Tensor, variances: Tensor) -> None:
    # The compiled loops do not check bounds.
    expected = (layout.num_modes, layout.width, layout.width), (len(layout.family),)
    if (matrices.shape, variances.shape) != expected:
        raise ValueError(
            f"Expected per-mode matrices of shape {expected[0]} and variances of shape {expected[1]}; "
            f"got {tuple(matrices.shape)} and {tuple(variances.shape)}."
        )

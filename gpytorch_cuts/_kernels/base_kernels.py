"""The user's 1-D kernels, evaluated for all modes together."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, ProductKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor, nn


def arrange(
    base_kernel: Kernel | Sequence[Kernel], num_modes: int | None, batch_shape: torch.Size
) -> tuple[Kernel | nn.ModuleList, bool]:
    """The module to keep, and whether it is one kernel whose last batch dimension runs over the modes."""
    is_single = isinstance(base_kernel, Kernel)
    kernels: list[Any] = list(base_kernel) if isinstance(base_kernel, list | tuple | nn.ModuleList) else [base_kernel]
    for kernel in kernels:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel or a list of them; got {kernel!r}.")
        if kernel.ard_num_dims not in (None, 1) or kernel.active_dims is not None:
            raise ValueError("A base kernel sees one mode at a time; leave out its ard_num_dims and active_dims.")
        if (outputs := kernel.num_outputs_per_input(torch.zeros(1, 1), torch.zeros(1, 1))) != 1:
            raise ValueError(
                f"A base kernel must have one output per input; got a {type(kernel).__name__} with {outputs}. "
                "For observed derivatives, use CutsProductKernelGrad in place of the whole kernel, with a plain base "
                "kernel such as RBFKernel. For several tasks, put MultitaskKernel around the whole kernel."
            )
    if not is_single and num_modes not in (None, len(kernels)):
        raise ValueError(f"Expected one base kernel for each of {num_modes} modes; got {len(kernels)}.")
    plain = all(kernel.batch_shape in ((), batch_shape) for kernel in kernels)
    if plain and is_single:
        copies = [copy.deepcopy(kernels[0]) for _ in range((num_modes or 1) - 1)]
        return (nn.ModuleList(kernels + copies) if num_modes else base_kernel), False
    if plain:
        return nn.ModuleList(kernels), False
    shape = kernels[0].batch_shape
    if is_single and shape[:-1] in ((), batch_shape) and num_modes in (None, shape[-1]):
        return base_kernel, True
    raise ValueError(
        f"A base kernel's batch_shape must be empty, the additive kernel's {tuple(batch_shape)}, or that followed by "
        f"the number of modes; got {[tuple(kernel.batch_shape) for kernel in kernels]}."
    )


def evaluate(module: Kernel | nn.ModuleList, is_stacked: bool, a: Tensor, b: Tensor, paired: bool) -> Tensor:
    """... x D x n (x m unless paired), for coordinates ... x D x n and ... x D x m."""
    if is_stacked:
        return values(module, a[..., None], b[..., None], paired)
    kernels = list(module) if isinstance(module, nn.ModuleList) else [module] * a.shape[-2]
    own = [values(kernel, a[..., mode, :, None], b[..., mode, :, None], paired) for mode, kernel in enumerate(kernels)]
    return torch.stack(torch.broadcast_tensors(*own), -2 if paired else -3)


def values(kernel: Kernel, left: Tensor, right: Tensor, paired: bool) -> Tensor:
    """... x n (x m unless paired), in the dtype of the points ... x n x c and ... x m x c, whose batches broadcast."""
    shape = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2], kernel.batch_shape)
    left, right = (side.expand(*shape, -1, -1).contiguous() for side in (left, right))
    if not (left.numel() and right.numel()):
        return left.new_zeros(left.shape[:-1] if paired else (*left.shape[:-1], right.shape[-2]))
    return _values(kernel, left, right, paired).to(left.dtype)


def _values(kernel: Kernel, left: Tensor, right: Tensor, paired: bool) -> Tensor:
    """`kernel(left, right)` as a tensor, without the library's lazy wrapper.

    Evaluating that wrapper flips a process-wide setting, which other threads see. Sums and products make one for each
    of their parts, so they are taken apart here.
    """
    forward = type(kernel).forward
    if forward is AdditiveKernel.forward or forward is ProductKernel.forward:
        combine: Callable[..., Tensor] = sum if forward is AdditiveKernel.forward else math.prod
        return combine(_values(part, left, right, paired) for part in kernel.kernels)
    if forward is ScaleKernel.forward:
        scale = kernel.outputscale[..., None] if paired else kernel.outputscale[..., None, None]
        return scale * _values(kernel.base_kernel, left, right, paired)
    if forward is MaternKernel.forward and kernel.nu > 1 and left.requires_grad and right.requires_grad and not paired:
        return _matern(kernel, left, right)
    result = to_dense(kernel.forward(left, right, diag=paired))
    ignored_diag = paired and result.dim() == left.dim()
    return result.diagonal(dim1=-2, dim2=-1) if ignored_diag else result


def _matern(kernel: MaternKernel, left: Tensor, right: Tensor) -> Tensor:
    """The library's has no second derivatives. Either branch of the distance has the right ones where it is zero."""
    gaps = (left - right.mT) / kernel.lengthscale * math.sqrt(2 * kernel.nu)
    distances = torch.where(gaps < 0, -gaps, gaps)
    return (1 + distances + (kernel.nu > 2) * distances.square() / 3) * torch.exp(-distances)


def rebatch(kernel: Kernel, is_stacked: bool, change: Callable[[Tensor], Tensor]) -> Kernel:
    """A copy of an additive kernel with `change` applied to the batch dimensions of all that has them.

    The stock methods would also index buffers such as active_dims, and take a base kernel's modes for a batch.
    """
    old, new = kernel.batch_shape, copy.deepcopy(kernel)
    shape = change(torch.empty(old)).shape
    modules = [(module, module.batch_shape) for module in new.modules() if isinstance(module, Kernel)]
    for module, own in modules:
        modes = own[-1:] if is_stacked and module is not new else ()
        if module is new or len(own) > len(modes):
            for parameter in (*module.parameters(recurse=False), *getattr(module, "batched_buffers", ())):
                rest = parameter.shape[len(old) :]
                numbers = change(torch.arange(old.numel()).view(old))
                parameter.data = parameter.data.reshape(-1, *rest)[numbers].clone()
            module._batch_shape = torch.Size((*shape, *modes))
    return new

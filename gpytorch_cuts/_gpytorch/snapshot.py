"""Telling whether what a cache was made from has changed."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Snapshot:
    """The values in some modules: their parameters and buffers, and a model's targets and fixed noise."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        # The modules are not kept: a model that held its own snapshot would be freed only by the cycle collector.
        self._values = [tensor.detach().clone() for tensor in _tensors(modules)]

    def differs_from(self, modules: Sequence[nn.Module]) -> bool:
        tensors = _tensors(modules)
        return len(tensors) != len(self._values) or not all(map(_same, tensors, self._values))


def _tensors(modules: Sequence[nn.Module]) -> list[Tensor]:
    tensors: list[Tensor] = []
    for root in modules:
        for module in root.modules():
            plain = [vars(module).get(name) for name in ("_train_targets", "noise")]
            owned = [*module._parameters.values(), *module._buffers.values()]
            tensors += [tensor for tensor in owned + plain if isinstance(tensor, Tensor)]
    return tensors


def _same(tensor: Tensor, other: Tensor) -> bool:
    if (tensor.shape, tensor.dtype, tensor.device) != (other.shape, other.dtype, other.device):
        return False
    return torch.equal(tensor, other) or torch.allclose(tensor, other, rtol=0, atol=0, equal_nan=True)

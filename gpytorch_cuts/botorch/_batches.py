"""Which of a model's parameters have a value for each member of its batch."""

import torch
from torch import nn


def batched_parameters(model: nn.Module, batch_shape: torch.Size) -> dict[str, nn.Parameter]:
    """The parameters, by name, of the modules in which every parameter starts with the batch's dimensions."""
    found = {}
    for prefix, module in model.named_modules():
        own = dict(module.named_parameters(prefix, recurse=False))
        if all(parameter.shape[: len(batch_shape)] == batch_shape for parameter in own.values()):
            found.update(own)
    return found

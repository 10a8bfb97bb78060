"""A constraint for scales, which are best optimised by their logarithms."""

import math

import torch
from gpytorch.constraints import Interval
from torch import Tensor


class LogInterval(Interval):
    """Between two positive bounds, and close to `unit` * exp(raw) when far from both."""

    def __init__(self, lower: float, upper: float, unit: Tensor | float = 1.0) -> None:
        super().__init__(lower, upper)
        # The stock bounds are float32, which cannot hold every unit.
        self.lower_bound = torch.as_tensor(lower * unit, dtype=torch.float64)
        self.upper_bound = torch.as_tensor(upper * unit, dtype=torch.float64)
        self._offset = math.log(upper)

    def transform(self, tensor: Tensor) -> Tensor:
        return super().transform(tensor - self._offset)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return super().inverse_transform(transformed_tensor) + self._offset

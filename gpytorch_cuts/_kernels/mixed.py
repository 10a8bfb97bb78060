"""A batch of kernel functions, some additive and some products."""

import torch
from torch import Tensor

from .function import KernelFunction


class MixedFunction:
    """What operators and posteriors need of a `KernelFunction`, from `product` where `is_product` is true."""

    def __init__(self, additive: KernelFunction, product: KernelFunction, is_product: Tensor) -> None:
        self._additive = additive
        self._product = product
        self._is_product = is_product
        #: That of the additive members.
        self.operator_maker = additive.operator_maker

    def member(self, number: int, scale: Tensor | float = 1.0) -> KernelFunction:
        return (self._product if self._is_product.flatten()[number] else self._additive).member(number, scale)

    @property
    def base(self) -> Tensor:
        return self._choose(self._additive.base, self._product.base, 3)

    @property
    def variances(self) -> Tensor:
        return self._choose(self._additive.variances, self._product.variances, 1)

    def cross(self, x: Tensor) -> Tensor:
        return self._choose(self._additive.cross(x), self._product.cross(x), 3)

    def paired(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._choose(self._additive.paired(x1, x2), self._product.paired(x1, x2), 1)

    def dense(self, x1: Tensor, x2: Tensor, rhs: Tensor | None = None) -> Tensor:
        return self._choose(self._additive.dense(x1, x2, rhs), self._product.dense(x1, x2, rhs), 2)

    def _choose(self, additive: Tensor, product: Tensor, tail: int) -> Tensor:
        """From results in which `tail` dimensions follow the batch's."""
        return torch.where(self._is_product[(..., *[None] * tail)], product, additive)

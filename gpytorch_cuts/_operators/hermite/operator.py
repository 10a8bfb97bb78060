"""An anchored or a product kernel's matrix among the values and slopes of a grid."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ..operator import Operator, Parameters
from .equations import Equations


class HermiteOperator(Operator):
    """The coefficients are the `equations`, which are independent and have these `variances`.

    The base kernels' shapes are part of L. A fit takes their gradients by autograd, through the equations.
    """

    def __init__(self, equations: Equations, variances: Tensor) -> None:
        self.equations = equations
        self.variances = variances

    @property
    def size(self) -> int:
        return self.equations.structure.size

    @property
    def parameters(self) -> Parameters:
        return (self.variances,)

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        return type(self)(self.equations, *parameters)

    def scale_derivative(self, gradient: Parameters) -> Tensor:
        return gradient[0] @ self.variances

    def multiply(self, vectors: Tensor) -> Tensor:
        return self.from_coefficients(self.variances[:, None] * self.to_coefficient_weights(vectors))

    def gradient(self, left: Tensor, right: Tensor) -> Parameters:
        return (torch.linalg.vecdot(self.to_coefficient_weights(left), self.to_coefficient_weights(right)),)

    def to_coefficients(self, values: Tensor) -> Tensor:
        return self.equations.of(values)

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        return self.equations.numbers(coefficients)

    def to_coefficient_weights(self, weights: Tensor) -> Tensor:
        return self.equations.numbers_transposed(weights)

    def to_point_weights(self, weights: Tensor) -> Tensor:
        return self.equations.transposed(weights)

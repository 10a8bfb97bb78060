"""What calling one of our kernels returns."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from gpytorch.utils.memoize import cached
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..._hooks import require_hooks
from .base import exact_root_method

require_hooks(LazyEvaluatedKernelTensor, "_diagonal", "_mul_constant", "_mul_matrix", "_choose_root_method")


class LazyKernel(LazyEvaluatedKernelTensor):
    """The library's lazy kernel matrix, but evaluated without touching any setting, and closed under a factor.

    An ExactGP asks the kernel for its prediction strategy only if the covariance is still lazy. So a constant factor
    is kept among the `params`, which every slice and copy inherits.
    """

    def __init__(self, x1: Tensor, x2: Tensor, kernel: Any, last_dim_is_batch: bool = False, **params: Any) -> None:
        super().__init__(x1, x2, kernel, last_dim_is_batch, **params)
        # The library turns the setting off while it evaluates a sum or product that this kernel is part of.
        self._is_part = settings.lazily_evaluate_kernels.off()

    def evaluate_anew(self) -> LinearOperator:
        """The operator at the current parameters and grad mode."""
        params = dict(self.params)
        factor = params.pop("constant_factor", None)
        operator = to_linear_operator(self.kernel.forward(self.x1, self.x2, **params))
        return operator if factor is None else operator.mul(factor)

    @cached(name="kernel_eval")
    @recall_grad_state
    def _evaluated(self) -> LinearOperator:
        return self.evaluate_anew()

    def evaluate_kernel(self) -> LinearOperator:
        # A part is evaluated by the library, so it gets a working copy, which warns if it is made dense.
        return self._evaluated().evaluate_kernel() if self._is_part else self._evaluated()

    def to_dense(self) -> Tensor:
        return self._evaluated().to_dense()

    def _diagonal(self) -> Tensor:
        return super()._diagonal() * self.params.get("constant_factor", 1.0)

    @recall_grad_state
    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if torch.as_tensor(other).dim():
            return self.evaluate_kernel().mul(other[..., None, None])
        factor = torch.as_tensor(other) * self.params.get("constant_factor", 1.0)
        return LazyKernel(self.x1, self.x2, kernel=self.kernel, **{**self.params, "constant_factor": factor})

    def _mul_matrix(self, other: Any) -> LinearOperator:
        return self.evaluate_kernel()._mul_matrix(other)

    def __add__(self, other: Any) -> LinearOperator:
        return super().__add__(other) if isinstance(other, DiagLinearOperator) else self._evaluated() + other

    def _choose_root_method(self) -> str:
        return exact_root_method(self, self.kernel.solver) or super()._choose_root_method()

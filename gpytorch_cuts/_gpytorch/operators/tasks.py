"""The covariance of tasks that are mixtures of independent processes."""

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .base import BatchedOperator, check_dense


class TaskPosteriorOperator(BatchedOperator):
    """The interleaved covariance of f @ mixing, where the T columns of f have the covariances ... x T x m x m."""

    def __init__(self, independent: LinearOperator, mixing: Tensor) -> None:
        super().__init__(independent, mixing)
        self._independent = independent
        self._mixing = mixing

    def _size(self) -> torch.Size:
        size = self._independent.shape[-1] * self._mixing.shape[-1]
        return torch.Size((*self._mixing.shape[:-2], size, size))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return (self._independent._diagonal().mT @ self._mixing.square()).flatten(-2)

    def to_dense(self) -> Tensor:
        check_dense(self.shape, "Ask for fewer points at once, or for variances alone.")
        parts = self._independent.to_dense()
        return torch.einsum("...kij,...ks,...kt->...isjt", parts, self._mixing, self._mixing).reshape(self.shape)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _choose_root_method(self) -> str:
        return "cholesky"

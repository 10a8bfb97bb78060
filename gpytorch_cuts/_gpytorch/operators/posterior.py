"""The posterior covariance of many points, of which usually only the diagonal is wanted."""

from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Generator, Tensor

from ..._posterior.batch import Batch, deviations_of
from ..contexts import outside_inference
from .base import BatchedOperator, check_dense

#: The joint covariance of up to this many points is always formed.
FEW_POINTS = 64
_TOO_MANY = (
    "Ask for variances alone, or for samples with rsample(). In BoTorch, CutsSingleTaskGP(train_X, train_Y, "
    "covar_module=...) samples one output at any number of points; any other model needs a short X_baseline."
)


class PosteriorOperator(BatchedOperator):
    def __init__(self, x: Tensor, members: Tensor, posterior: Batch, memory: list[Tensor] | None = None) -> None:
        # The library rebuilds operators for every product; `memory` lets the copies share one dense matrix.
        self._memory = [] if memory is None else memory
        super().__init__(x, members, posterior=posterior, memory=self._memory)
        self._x = x
        self._members = members
        self._posterior = posterior

    def _flat(self) -> tuple[Tensor, Tensor]:
        members = self._members.detach().flatten().long()
        return members, self._x.reshape(len(members), *self._x.shape[-2:]).to("cpu", torch.float64)

    def _size(self) -> torch.Size:
        return torch.Size((*self._x.shape[:-1], self._x.shape[-2]))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    @outside_inference()
    def _diagonal(self) -> Tensor:
        return self._posterior.variance(*self._flat()).view(self.shape[:-1]).to(self._x)

    @outside_inference()
    def to_dense(self) -> Tensor:
        members, x = self._flat()
        if not x.requires_grad and self._memory and all(map(torch.equal, (members, x), self._memory)):
            return self._memory[2].view(self.shape).to(self._x, copy=True)
        check_dense(self.shape, _TOO_MANY)
        dense = self._posterior.covariance(members, x, x)
        dense = (dense + dense.mT) / 2
        if not x.requires_grad:
            self._memory[:] = members, x.clone(), dense.clone()
        return dense.view(self.shape).to(self._x)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    @outside_inference()
    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x, members = self._x[batch_indices], self._members[batch_indices]
        left, right = (
            PosteriorOperator(x[..., index, :], members, self._posterior) for index in (row_index, col_index)
        )
        if torch.equal(left._x, right._x):
            return left
        shape = torch.Size((*left.shape[:-1], right.shape[-1]))
        check_dense(shape)
        return DenseLinearOperator(self._posterior.covariance(*left._flat(), right._flat()[1]).view(shape).to(x))

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = self.draws(num_samples)
        return super().zero_mean_mvn_samples(num_samples) if draws is None else draws

    @outside_inference()
    def draws(self, count: int, generator: Generator | None = None) -> Tensor | None:
        """Zero-mean samples by Matheron's rule, or None if a root of the matrix is the better way."""
        if self.shape[-1] <= FEW_POINTS or (self._x.requires_grad and torch.is_grad_enabled()):
            return None
        draws = []
        for member, x in zip(*self._flat(), strict=True):
            if (own := deviations_of(self._posterior, int(member), x.detach(), count, generator)) is None:
                return None
            draws.append(own.T)
        return torch.stack(draws, 1).view(count, *self.shape[:-1]).to(self._x)

    def _choose_root_method(self) -> str:
        # The default for large matrices is a Lanczos root of rank 100, whose samples are too smooth.
        return "cholesky"

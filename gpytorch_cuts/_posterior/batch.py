"""Batches of posteriors, and posteriors given a few more observations."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Generator, Tensor

from .bounds import ACCURACY, Bounds
from .draws import deviations
from .posterior import Posterior

_BOUNDS = Bounds(ACCURACY, 0.0)


class Batch(Protocol):
    """A batch of posteriors. Points are B x q x D in float64, and `members` says whose each of the B sets is."""

    batch_shape: torch.Size

    def mean(self, members: Tensor, x: Tensor) -> Tensor: ...
    def variance(self, members: Tensor, x: Tensor) -> Tensor: ...
    def covariance(self, members: Tensor, x1: Tensor, x2: Tensor) -> Tensor: ...


class PosteriorBatch:
    """A batch of single posteriors behind the `Batch` protocol. With `is_quick`, a variance may be an upper bound."""

    def __init__(self, members: Sequence[Posterior], batch_shape: torch.Size, is_quick: bool = False) -> None:
        self._variance = Posterior.quick_variance if is_quick else Posterior.variance
        self.members = members
        self.batch_shape = batch_shape
        self.iterates = any(member.iterates for member in members)

    def mean(self, members: Tensor, x: Tensor) -> Tensor:
        return self._each(lambda one, x: one.mean_at(x.flatten(0, 1)).view(x.shape[:2]), members, x)

    def variance(self, members: Tensor, x: Tensor) -> Tensor:
        return self._each(lambda one, x: self._variance(one, x.flatten(0, 1)).view(x.shape[:2]), members, x)

    def covariance(self, members: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        if x1 is not x2:
            return self._each(lambda one, left, right: one.covariance(left, right), members, x1, x2)
        if x1.shape[1] == 1:
            return self.variance(members, x1)[..., None]
        return self._each(lambda one, x: one.covariance(x, x), members, x1)

    def _each(self, function: Callable[..., Tensor], members: Tensor, *points: Tensor) -> Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(x.requires_grad for x in points)):
            if len(self.members) == 1:
                return function(self.members[0], *points)
            parts = [
                function(self.members[member], *(x[members == member] for x in points)) for member in members.unique()
            ]
            return torch.cat(parts)[members.argsort(stable=True).argsort()]


class FantasyBatch:
    """A posterior after a few more observations, which may differ from member to member of a batch."""

    def __init__(self, parent: Batch, x: Tensor, residuals: Tensor, noise: Tensor) -> None:
        shape = torch.broadcast_shapes(parent.batch_shape, x.shape[:-2], noise.shape[:-1])
        self.batch_shape = torch.broadcast_shapes(shape, residuals.shape[:-1])
        count, width = x.shape[-2:]
        # Fantasies share their points, so everything but the weights is kept once per set of points.
        self._parent = parent
        self._parents = member_numbers(parent.batch_shape, shape).flatten()
        self._sets = member_numbers(shape, self.batch_shape).flatten()
        self._x = x.expand(*shape, -1, -1).reshape(shape.numel(), count, width)
        noise = noise.expand(*shape, count).reshape(shape.numel(), count)
        self._factor = torch.linalg.cholesky(parent.covariance(self._parents, self._x, self._x) + noise.diag_embed())
        residuals = residuals.expand(*self.batch_shape, count).reshape(len(self._sets), count)
        surprise = residuals - parent.mean(self._parents, self._x)[self._sets]
        self._whitened = torch.linalg.solve_triangular(self._factor[self._sets], surprise[..., None], upper=False)

    def _loadings(self, members: Tensor, x: Tensor) -> Tensor:
        sets = self._sets[members]
        covariance = self._parent.covariance(self._parents[sets], self._x[sets], x)
        return torch.linalg.solve_triangular(self._factor[sets], covariance, upper=False)

    def mean(self, members: Tensor, x: Tensor) -> Tensor:
        update = (self._loadings(members, x) * self._whitened[members]).sum(1)
        return self._parent.mean(self._parents[self._sets[members]], x) + update

    def variance(self, members: Tensor, x: Tensor) -> Tensor:
        before = self._parent.variance(self._parents[self._sets[members]], x)
        return _BOUNDS.variances(before, self._loadings(members, x).square().sum(1))

    def covariance(self, members: Tensor, x1: Tensor, x2: Tensor) -> Tensor:
        left = self._loadings(members, x1)
        right = left if x1 is x2 else self._loadings(members, x2)
        before = self._parent.covariance(self._parents[self._sets[members]], x1, x2)
        return _BOUNDS.covariances(before, left.mT @ right) if x1 is x2 else before - left.mT @ right


def deviations_of(batch: Batch, member: int, x: Tensor, count: int, generator: Generator | None) -> Tensor | None:
    """m x count draws of one member less their mean, if there is a quicker route than a factor of their covariance."""
    return deviations(batch.members[member], x, count, generator) if isinstance(batch, PosteriorBatch) else None


def member_numbers(batch_shape: torch.Size, shape: torch.Size) -> Tensor:
    """The flat number of each member of a batch, broadcast to `shape`."""
    return torch.arange(batch_shape.numel()).view(batch_shape).expand(shape)

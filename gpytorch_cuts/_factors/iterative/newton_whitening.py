"""The whitening for an additive or a product kernel on a general grid, with any extra rows."""

import math

import torch
from torch import Tensor

from ..._contractions.autograd import slices
from ..._memory import require_memory
from ..._operators.bordered import BorderedOperator
from ..._operators.general import GeneralAdditiveOperator, GeneralOperator
from ..._operators.operator import Operator
from ..cholesky import EXTRA_SINGULAR, Cholesky
from ..minres import COLUMNS, rademacher
from ..observed import Observed
from .newton_preconditioner import Preconditioner
from .whitening import Whitening

#: The core has this many points per root of N, so that a step spends about as long on it as on the sparse parts.
_CORE_PER_ROOT = 20.0
#: Its factor then takes 0.5 GB.
_LARGEST_CORE = 8000


class NewtonWhitening(Whitening):
    """From each extra row the preconditioner's prediction is taken off, and what is left is whitened exactly.

    So a whitened vector is one of the preconditioner's pairs, and under it the extra rows.
    """

    extra_factor: Cholesky

    def __init__(self, operator: Operator, noise: Tensor) -> None:
        grid = operator.grid
        assert isinstance(grid, GeneralOperator)
        self.observed = Observed(operator, noise)
        self._grid = grid
        self._length = length = grid.size
        self._num_extra = count = operator.size - length
        self._on_grid = Observed(grid, noise[:length])
        core_size = min(int(_CORE_PER_ROOT * math.sqrt(length)), _LARGEST_CORE)
        self._preconditioner = Preconditioner(grid, noise[:length], core_size)
        self._top = length + len(self._preconditioner.core)
        require_memory(
            32.0 * self._top * count,
            f"Adding {count:,} off-grid points to a grid of {length:,}",
            "Keep fewer of the off-grid points.",
        )
        self._columns = noise.new_empty(length, count)
        self._covariance = noise[length:].diag()
        self._predictors, errors = noise.new_empty(2, self._top, count)
        if isinstance(operator, BorderedOperator):
            self._covariance += operator.covariance
            for block in slices(count, COLUMNS):
                self._columns[:, block] = columns = self._on_grid.values(operator.border(block))
                self._predictors[:, block] = predictors = self._preconditioner.pairs(columns)
                errors[:, block] = -self._excess(predictors)
        left_open = self._covariance - self._predictors.T @ (self._predictors + errors)
        self.extra_factor = Cholesky(left_open, EXTRA_SINGULAR)
        self._coupling = self.extra_factor.whiten(errors.T)
        self.logdet = self._preconditioner.logdet + self.extra_factor.logdet
        extra = f" and {count:,} extra points" if count else ""
        self.description = (
            f"{self._on_grid.count:,} points of a general grid{extra}, preconditioned with a dense core of "
            f"{len(self._preconditioner.core):,}"
        )

    def _excess(self, pairs: Tensor) -> Tensor:
        """P^-1 C - I on the grid's pairs."""
        preconditioner = self._preconditioner
        if not isinstance(self._grid, GeneralAdditiveOperator):
            return preconditioner.project_(preconditioner.excess(pairs))
        # Only the whole product is at hand. Its core magnifies what lies off the pairs, on the way in and out.
        inside = preconditioner.project_(pairs.clone())
        return preconditioner.pairs(self._on_grid.multiply(preconditioner.weights(inside))).sub_(inside)

    def multiply(self, vectors: Tensor) -> Tensor:
        """What rounding has moved off the pairs is kept as it is, so that it cannot grow."""
        pairs, extra = vectors[: self._top], vectors[self._top :]
        excess = self._excess(pairs)
        if len(extra):
            excess = torch.cat([excess.addmm_(self._coupling.T, extra), self._coupling @ pairs])
        return excess.add_(vectors)

    def whiten(self, values: Tensor) -> Tensor:
        pairs = self._preconditioner.pairs(values[: self._length])
        surprise = values[self._length :] - self._predictors.T @ pairs
        return torch.cat([pairs, self.extra_factor.whiten(surprise)])

    def point_weights(self, vectors: Tensor) -> Tensor:
        extra = self.extra_factor.whiten_transposed(vectors[self._top :])
        pairs = self._preconditioner.project_((vectors[: self._top] - self._predictors @ extra).contiguous())
        return torch.cat([self._preconditioner.weights(pairs), extra])

    def covariance_times(self, weights: Tensor) -> Tensor:
        grid, extra = weights[: self._length], weights[self._length :]
        on_grid = self._on_grid.multiply(grid).addmm_(self._columns, extra)
        return torch.cat([on_grid, self._columns.T @ grid + self._covariance @ extra])

    def probes(self, count: int) -> Tensor:
        length = self._length
        # Each coefficient has signs of its own, so that the estimate barely moves when one enters or leaves the core.
        signs = rademacher(2 * length + self._num_extra, count)
        points, coefficients, extra = signs.split([length, length, self._num_extra])
        probes = torch.cat([points * self._on_grid.mask, coefficients[self._preconditioner.core], extra])
        self._preconditioner.project_(probes[: self._top])
        return probes.mul_(math.sqrt(self.observed.count * count) / probes.norm().clamp_min(1e-300))

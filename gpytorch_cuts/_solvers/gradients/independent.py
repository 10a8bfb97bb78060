"""The solver for equations that are independent, as they are without noise."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..solver import SolverInfo
from ..steady import JITTER, steady_factor
from ..triangular.gaps import GapSystem
from .equations import Equations
from .extra import ExtraNumbers

#: The first filling starts from zeros and loses digits, which the second restores. A projection is repeated likewise.
_PASSES = 2
#: Seeded draws of the missing numbers' errors. Their effect on a fit is small, so a few suffice.
DRAWS = 8


class MissingNumbers:
    """Those of the grid that are not observed but have an equation. They are unknowns with a flat prior."""

    def __init__(self, equations: Equations, is_observed: Tensor, variances: Tensor) -> None:
        structure = equations.structure
        self._equations = equations
        self.places = np.flatnonzero(structure.is_kept & ~is_observed[: structure.size].numpy())
        self.system = None
        if len(self.places):
            columns = scipy.sparse.diags_array(structure.is_kept.astype(float)) @ equations.columns(self.places)
            self.system = GapSystem(columns, variances.numpy())

    @property
    def logdet(self) -> float:
        return self.system.logdet if self.system else 0.0

    def filled(self, numbers: Tensor) -> Tensor:
        """A copy of n x 1 numbers, with the missing ones at their likeliest."""
        numbers = numbers.clone()
        for _ in range(_PASSES):
            if self.system is not None:
                equations = self._equations.of(numbers)[: self._equations.structure.size]
                numbers.numpy()[self.places] += self.system.fill(equations.numpy())[1]
        return numbers

    def draws(self) -> Tensor:
        """Columns of numbers whose outer products estimate the covariance that the missing ones keep."""
        numbers = torch.zeros(self._equations.structure.size, DRAWS if self.system else 0, dtype=torch.float64)
        if self.system is not None:
            signs = np.random.default_rng(0).integers(2, size=numbers.shape) * 2.0 - 1
            numbers.numpy()[self.places] = self.system.fill(signs * self.system.deviations)[1] / DRAWS**0.5
        return numbers

    def projected(self, whitened: Tensor) -> Tensor:
        """Whitened equations, less all that the missing numbers could account for."""
        for _ in range(_PASSES):
            if self.system is not None:
                columns = self.system.whitened
                whitened = whitened - torch.from_numpy(columns @ self.system.solve(columns.T @ whitened.numpy()))
        return whitened


class IndependentSystem:
    """Vectors are as `Equations.of` gives them.

    Args:
        variances: of the grid's equations.
        is_observed: one per number.
        floors: a further variance for every equation. It can stand in for noise, which in truth correlates them.
    """

    def __init__(
        self, equations: Equations, variances: Tensor, extra: ExtraNumbers, is_observed: Tensor, floors: Tensor
    ) -> None:
        structure = equations.structure
        self.equations = equations
        self.extra = extra
        self.floors = floors
        self._is_observed = is_observed
        self._is_kept = torch.from_numpy(structure.is_kept)
        self._totals = torch.where(self._is_kept, variances + floors[: structure.size], 1.0)
        self.variances = variances
        self.scales = (self._is_kept * self._totals.rsqrt())[:, None]
        self._loadings = variances[:, None] * self.scales
        self.missing = MissingNumbers(equations, is_observed, self._totals)
        #: Of the extra numbers' covariance, given the grid.
        self.extra_factor = steady_factor(self._open())

    def _open(self) -> Tensor:
        extra, gaps = self.extra, self.missing.system
        covariance = extra.covariance - extra.gram(self._loadings[:, 0].square())
        if gaps is not None and len(covariance):
            loadings = extra.sparse_transposed(scipy.sparse.diags_array(self._loadings[:, 0].numpy()) @ gaps.whitened)
            covariance += loadings @ torch.from_numpy(gaps.solve(loadings.T.numpy()).copy())
        return covariance + (JITTER * extra.covariance.diagonal() + self.floors[extra.places]).diag()

    def equations_of(self, numbers: Tensor) -> Tensor:
        """Of n x 1 numbers that are 0 where they are missing."""
        return self.equations.of(self.missing.filled(numbers))

    def whiten(self, vectors: Tensor) -> Tensor:
        """R vectors, where R' R is the inverse covariance."""
        result, places = torch.zeros_like(vectors), self.extra.places
        result[: len(self.scales)] = top = self.missing.projected(vectors[: len(self.scales)] * self.scales)
        if len(places):
            surprises = vectors[places] - self.extra.transposed(top * self._loadings)
            result[places] = torch.linalg.solve_triangular(self.extra_factor, surprises, upper=False)
        return result

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        result, places, top = torch.zeros_like(vectors), self.extra.places, vectors[: len(self.scales)]
        if len(places):
            result[places] = weights = torch.linalg.solve_triangular(self.extra_factor.T, vectors[places], upper=True)
            top = top - self.extra.times(weights) * self._loadings
        result[: len(top)] = self.missing.projected(top) * self.scales
        return result

    def solve(self, vectors: Tensor) -> Tensor:
        return self.whiten_transposed(self.whiten(vectors))

    @property
    def logdet(self) -> float:
        """Of the observed numbers' covariance."""
        is_counted = torch.cat([self._is_kept, self._is_observed[len(self._is_kept) :]])
        roots = self.equations.logdet(is_counted) + self.extra_factor.diagonal().log().sum()
        return float(2 * roots + self._totals.log().sum()) + self.missing.logdet

    def info(self) -> SolverInfo:
        structure = self.equations.structure
        largest = max((size for _, size in structure.blocks.shapes), default=1)
        parts = [f"{structure.is_kept.sum():,} values and slopes in blocks of at most {largest:,}"]
        if len(self.missing.places):
            parts.append(f"{len(self.missing.places):,} missing ones filled in")
        if len(self.extra.places):
            parts.append(f"{len(self.extra.places):,} off the grid conditioned on")
        return SolverInfo("direct", "; ".join(parts), 0.0)

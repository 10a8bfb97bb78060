"""The factor for equations that are independent, as those of values and slopes are without noise."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._operators.bordered import BorderedOperator
from ..._operators.hermite.bordered import BorderedHermiteOperator
from ..._operators.hermite.equations import Equations
from ..._operators.hermite.operator import HermiteOperator
from ..factor import Factor, Solved, SolverInfo
from ..gaps import GapSystem

#: The first filling starts from zeros and loses digits, which the second restores. A projection is repeated likewise.
_PASSES = 2
#: Seeded draws of the missing numbers' errors. Their effect on a fit is small, so a few suffice.
DRAWS = 8


class MissingNumbers:
    """Those of the grid that are not observed but have an equation. They are unknowns with a flat prior."""

    def __init__(self, equations: Equations, is_observed: Tensor, variances: Tensor) -> None:
        structure = equations.structure
        self._equations = equations
        self.places = np.flatnonzero(structure.is_kept & ~is_observed.numpy())
        self.system = None
        if len(self.places):
            columns = scipy.sparse.diags_array(structure.is_kept.astype(float)) @ equations.columns(self.places)
            self.system = GapSystem(columns, variances.numpy())

    @property
    def logdet(self) -> float:
        return self.system.logdet if self.system else 0.0

    def filled(self, numbers: Tensor) -> Tensor:
        """A copy of n x k numbers, with the missing ones at their likeliest."""
        numbers = numbers.clone()
        for _ in range(_PASSES):
            if self.system is not None:
                numbers.numpy()[self.places] += self.system.fill(self._equations.of(numbers).numpy())[1]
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


class HermiteFactor(Factor):
    """Exact without noise. A noise adds its share to each equation's variance, but the correlations are ignored.

    Attributes:
        noise_shares: those shares.
        scales: n x 1, each equation's inverse deviation, or zero if it is not kept.
    """

    operator: HermiteOperator

    def __init__(self, operator: HermiteOperator, noise: Tensor) -> None:
        self.operator = operator
        equations, finite = operator.equations, noise.nan_to_num(posinf=0.0)
        is_kept = torch.from_numpy(equations.structure.is_kept)
        self.noise_shares = equations.variances(finite[:, None])[:, 0] if finite.any() else finite
        self._totals = torch.where(is_kept, operator.variances + self.noise_shares, 1.0)
        self.scales = (is_kept * self._totals.rsqrt())[:, None]
        self.missing = MissingNumbers(equations, noise.isfinite(), self._totals)

    def coefficients_of(self, values: Tensor) -> Tensor:
        return self.operator.to_coefficients(self.missing.filled(values))

    def whiten(self, coefficients: Tensor) -> Tensor:
        """R coefficients, where R'R is their inverse covariance."""
        return self.missing.projected(coefficients * self.scales)

    def whiten_transposed(self, whitened: Tensor) -> Tensor:
        return self.missing.projected(whitened) * self.scales

    def solve(self, coefficients: Tensor) -> Solved:
        whitened = self.whiten(coefficients)
        return Solved(self.whiten_transposed(whitened), whitened.square().sum(0))

    def explained(self, bordered: BorderedOperator) -> Tensor:
        assert isinstance(bordered, BorderedHermiteOperator)
        explained, gaps = bordered.border_gram(self.scales[:, 0]), self.missing.system
        if gaps is None:
            return explained
        loadings = bordered.sparse_border_transposed(
            scipy.sparse.diags_array(self.scales[:, 0].numpy()) @ gaps.whitened
        )
        return explained - loadings @ torch.from_numpy(gaps.solve(loadings.T.numpy()).copy())

    @property
    def logdet(self) -> float:
        return float(2 * self.operator.equations.logdet() + self._totals.log().sum()) + self.missing.logdet

    def info(self) -> SolverInfo:
        structure = self.operator.equations.structure
        largest = max((size for _, size in structure.blocks.shapes), default=1)
        detail = f"{structure.is_kept.sum():,} values and slopes in blocks of at most {largest:,}"
        if len(self.missing.places):
            detail += f"; {len(self.missing.places):,} missing ones filled in"
        return SolverInfo("direct", detail, 0.0)

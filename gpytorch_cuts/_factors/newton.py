"""The factor for values without noise on any downward-closed grid: triangular sweeps, with no iteration."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._contractions.autograd import in_pieces, linear, plain_tensors, slices
from .._contractions.cross import column_blocks
from .._contractions.lines import sweep
from .._contractions.series import Series, basis_products, sum_of_terms
from .._operators.bordered import BorderedOperator
from .._operators.newton import NewtonOperator
from .._operators.newton_basis import NewtonBasis
from .._operators.operator import GridOperator, Parameters, added
from .factor import Factor, Solved, SolverInfo
from .gaps import Gaps, GapSystem
from .observed import relative_size

#: The gradient of the missing points' log-determinant is exact while it sweeps no more numbers than this.
_EXACT_ENTRIES = 4_000_000
#: Beyond that its error is about sqrt(missing) / N for each seeded probe, so very few are needed.
_PROBE_ENTRIES = 500_000
#: The first filling starts from zeros and loses digits, which the second restores.
_FILLINGS = 2
#: Numbers held at once for the pairs of points in one block.
PAIR_ENTRIES = 1 << 20


class NewtonFactor(Factor):
    """The Newton coefficients are independent, so a solve is a division. Missing values are filled in, or left out.

    Args:
        noise: zero at each point, or infinite where it is missing.
        rounding: a variance of errors in the values, of which each coefficient gains its share. They are taken to stay
            independent. Only models from files of version 2 have any.
    """

    operator: NewtonOperator

    def __init__(self, plain: GridOperator, noise: Tensor, rounding: float = 0.0) -> None:
        if not plain.variances.min() + rounding > 0:
            raise NotPSDError("Without noise, every cut of the grid needs a positive variance. Add a small noise.")
        missing = np.flatnonzero(noise.isinf().numpy())
        self.gaps = gaps = Gaps(plain.layout, missing) if len(missing) else None
        #: The missing points that have no coefficient.
        self.dropped = torch.from_numpy(missing if gaps is None else gaps.dropped)
        shares = _shares_of_rounding(plain).index_fill_(0, self.dropped, 0.0) * rounding if rounding else None
        self.operator = operator = NewtonOperator(plain, shares)
        #: N x 1: the inverse of each coefficient's variance.
        self.precision = operator.spectrum.reciprocal().index_fill_(0, self.dropped, 0.0)[:, None]
        self.gap_system = None
        if gaps is not None and len(gaps.positions):
            columns = gaps.columns(operator.basis.from_values.numpy())
            self.gap_system = GapSystem(columns, operator.spectrum.numpy()[gaps.affected])
        #: The latest values and their coefficients, whose residual is found only if it is asked for.
        self._latest: tuple[Tensor, Tensor] | None = None

    def coefficients_of(self, values: Tensor) -> Tensor:
        if self.gaps is not None and self.gap_system is not None:
            values = values.clone()
            for _ in range(_FILLINGS):
                affected = self.operator.to_coefficients(values).numpy()[self.gaps.affected]
                values.numpy()[self.gaps.positions] += self.gap_system.fill(affected)[1]
        self._latest = latest = values, self.operator.to_coefficients(values)
        return latest[1]

    def solve(self, coefficients: Tensor) -> Solved:
        if self.gaps is not None and self.gap_system is not None:
            coefficients = coefficients.clone()
            table = coefficients.numpy()
            table[self.gaps.affected] = self.gap_system.fill(table[self.gaps.affected])[0]
        weights = coefficients * self.precision
        return Solved(weights, torch.linalg.vecdot(weights, coefficients, dim=0))

    @property
    def _slot_counts(self) -> Tensor:
        """D x width: how many of the points that have a coefficient have each slot."""
        dropped = 0.0 if self.gaps is None else self.gaps.dropped_slots
        return torch.from_numpy(self.operator.layout.slot_counts - dropped)

    @cached_property
    def logdet(self) -> float:
        pivots = self.operator.basis.lower.diagonal(dim1=1, dim2=2).log()
        whole = self.operator.spectrum.log().index_fill_(0, self.dropped, 0.0).sum()
        return float(whole + 2 * (self._slot_counts * pivots).sum()) + (
            self.gap_system.logdet if self.gap_system else 0
        )

    def logdet_gradient(self) -> Parameters:
        operator = self.operator
        by_base = operator.basis.base_gradient(-2 * self._slot_counts.diag_embed())
        gradient: Parameters = by_base, operator.by_cut(self.precision[:, 0])
        # The missing points' log-determinant changes as the quadratic forms of their uncertain parts do.
        for weights in self._uncertain_weights() if self.has_exact_gradient else self._uncertain_draws():
            gradient = added(gradient, operator.coefficient_gradient(weights, weights), -1.0)
        return gradient

    def inverse_diagonal(self) -> Tensor:
        operator = self.operator
        diagonal = sweep(operator.layout, operator.basis.from_values.square(), self.precision, transpose=True)[:, 0]
        for weights in self._uncertain_weights():
            diagonal -= operator.to_point_weights(weights).square_().sum(1)
        return diagonal

    @property
    def has_exact_gradient(self) -> bool:
        return self.gaps is None or len(self.gaps.positions) * self.operator.size <= _EXACT_ENTRIES

    def _uncertain_weights(self) -> Iterator[Tensor]:
        """Blocks of weights whose outer products sum to what the missing values take off diag(precision)."""
        if self.gaps is not None and self.gap_system is not None:
            for block in column_blocks(self.operator.size, len(self.gaps.positions)):
                yield self._as_weights(self.gap_system.root(block))

    def _uncertain_draws(self) -> Iterable[Tensor]:
        """A few seeded columns whose outer products have the same expectation."""
        assert self.gaps is not None and self.gap_system is not None
        count = max(1, _PROBE_ENTRIES // self.operator.size)
        signs = np.random.default_rng(0).integers(2, size=(len(self.gaps.affected), count)) * 2.0 - 1
        return [self._as_weights(self.gap_system.uncertain_parts(signs) / np.sqrt(count))]

    def _as_weights(self, affected: np.ndarray) -> Tensor:
        assert self.gaps is not None
        columns = torch.zeros(self.operator.size, affected.shape[1], dtype=torch.float64)
        columns.numpy()[self.gaps.affected] = affected
        return columns.mul_(self.precision)

    def explained(self, bordered: BorderedOperator) -> Tensor:
        cross = bordered.cross[None]
        return Explained(self, self.operator.variances).between(cross, cross)[0]

    def info(self) -> SolverInfo:
        detail = f"no noise, so triangular sweeps over {self.operator.size:,} points"
        if self.gaps is not None:
            detail += f"; {len(self.dropped):,} missing points left out and {len(self.gaps.positions):,} filled in"
        return SolverInfo("direct", detail, 0.0, self._residual())

    def _residual(self) -> float:
        """How far the latest coefficients are from giving back the observed values, relative to those."""
        if self._latest is None:
            return float("nan")
        values, coefficients = self._latest
        errors = (
            self.operator.from_coefficients(self.solve(coefficients).weights * self.operator.spectrum[:, None]) - values
        )
        if self.gaps is not None:
            errors[self.gaps.missing] = 0.0
        return relative_size(errors, values)


def _shares_of_rounding(plain: GridOperator) -> Tensor:
    """N: the variance of each coefficient if the values are independent, with unit variance."""
    gains = NewtonBasis(plain.layout, plain.base).from_values.square().sum(2)
    return sweep(plain.layout, gains.diag_embed(), gains.new_ones(plain.size, 1))[:, 0]


class Explained:
    """The part of the prior covariance between points that the grid's values take away, without a solve.

    The values fix the coefficients, so that is the sum of the basis functions' products, each times its variance, less
    what the missing values leave uncertain.

    Args:
        variances: the factor's own, or those of a part of the kernel that keeps each cut's term whole or not at all.
    """

    def __init__(self, factor: NewtonFactor, variances: Tensor) -> None:
        self._factor = factor
        self._variances = variances
        operator = factor.operator
        #: Whether the sum over a cut's coefficients is a product of sums over its modes.
        self._splits_by_cut = operator.layout.is_cut_grid and not len(factor.dropped)

    @cached_property
    @plain_tensors()
    def _series(self) -> Series:
        operator = self._factor.operator
        return Series(operator.layout, operator.on_points(self._variances).index_fill_(0, self._factor.dropped, 0.0))

    def between(self, cross1: Tensor, cross2: Tensor, other: "Explained | None" = None) -> Tensor:
        """B x q1 x q2, from two B x q x D x width sets of points. At the second, the function is `other`'s if given."""
        left, left_backgrounds = self._functions(cross1)
        right, right_backgrounds = (left, left_backgrounds) if cross1 is cross2 else self._functions(cross2)
        rows = slices(left.shape[1], PAIR_ENTRIES // max(right.numel(), 1))
        explained = in_pieces(lambda rows, a, b: self._known(a[:, rows], b), rows, 1, [left, right])
        if (system := self._factor.gap_system) is not None:
            cardinal = self._cardinal(left)
            solved = cardinal if cross1 is cross2 and other is None else (other or self)._cardinal(right)
            solve = _on_tensors(system.solve)
            explained = explained - cardinal @ linear(solve, solve, solved.flatten(0, 1).T).T.view(solved.shape).mT
        return left_backgrounds[:, :, None] * right_backgrounds[:, None] * explained

    def _functions(self, cross: Tensor) -> list[Tensor]:
        parts = self._factor.operator.factored_functions(cross.flatten(0, 1))
        return [part.unflatten(0, cross.shape[:2]) for part in parts]

    def _known(self, left: Tensor, right: Tensor) -> Tensor:
        if self._splits_by_cut:
            factors = torch.einsum("bidj,bkdj->dbik", left[..., 1:], right[..., 1:])
            return sum_of_terms(self._factor.operator.layout.family, self._variances.reshape(-1, 1, 1, 1), factors)
        products = left[:, :, None] * right[:, None]
        return self._series.at(products.flatten(0, 2)).view(products.shape[:3])

    def _cardinal(self, functions: Tensor) -> Tensor:
        """B x q x missing points: how the mean depends on each missing value, in the scale of the gaps' system."""
        gaps, system, layout = self._factor.gaps, self._factor.gap_system, self._factor.operator.layout
        assert gaps is not None and system is not None
        scale = system.deviations * (self._variances > 0).numpy()[layout.cut_of(gaps.affected), None]
        forward = _on_tensors(lambda products: system.whitened.T @ (scale * products))
        transpose = _on_tensors(lambda values: scale * (system.whitened @ values))

        def block(rows: slice, points: Tensor) -> Tensor:
            return linear(forward, transpose, basis_products(layout, points[rows], gaps.affected).T).T

        points = functions.flatten(0, 1)
        blocks = column_blocks(len(gaps.affected), len(points))
        return in_pieces(block, blocks, 0, [points]).unflatten(0, functions.shape[:2])


def _on_tensors(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    return lambda vectors: torch.from_numpy(function(vectors.numpy()).copy())

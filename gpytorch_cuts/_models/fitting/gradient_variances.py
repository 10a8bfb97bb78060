"""The variances and the noises for values and slopes, from equations that are taken as independent."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._factors.hermite.factor import MissingNumbers
from ..._kernels.slopes import form_of
from ..._posterior.numbers import Numbers
from ..._threads import in_slices
from ..gradient_regression import GradientRegression
from ..recipes import CUT_FACTOR_RANGE, NOISE_FLOOR, set_noise
from .variance_fit import is_white

#: The variances and the noises are improved in turn this many times.
_ROUNDS = 6
#: A cut's variance is drawn towards its order's as by this many equations. A cut above the grid's shows only its
#: first degree in the new mode, which symmetry can make vanish, so its own few equations must not rule it out.
_PRIOR_EQUATIONS = 0.5


class Variances:
    """Improves whichever are free and have no prior, for the shapes that the kernel has."""

    @torch.no_grad()
    def __init__(self, regression: GradientRegression, numbers: Numbers, rows: np.ndarray) -> None:
        self._regression = regression
        self._kernel = regression.kernel
        self._numbers = numbers
        form = form_of(self._kernel.uncalibrated())
        self._equations = numbers.equations(form)
        self._is_kept = torch.from_numpy(numbers.structure.is_kept)
        self._terms = numbers.terms(form)
        #: One for each cut, or one for all.
        self._num_terms = len(form.variances())
        self._with_priors = regression.parameters_with_priors()
        noise = regression.noise_table(rows)[..., None].repeat(1, 1, 2)
        noise[:, 1:, 0] = noise[:, 0, 1] = 0.0
        #: n x 2: the variance that each equation gets from a level of 1 of the values' noise, and of the slopes'.
        self._gains = self._equations.variances(noise.flatten(0, 1)).div_(self._noise_levels().clamp_min(1e-300))
        #: Without missing numbers, the equations' squares do not depend on the variances.
        is_whole = not (self._is_kept & ~numbers.is_observed).any()
        self._fixed_squares = self._equations.of(numbers.vector).square_() if is_whole else None

    @torch.no_grad()
    def fit_orders(self) -> None:
        """Each order's variance, and one factor for its cuts that the grid lacks, which a design leaves smaller."""
        kernel, family = self._kernel, self._kernel.family
        groups = torch.from_numpy(2 * family.orders + (family.numbers_in(self._regression.data.grid.layout.family) < 0))
        groups = groups[: self._num_terms]
        for _ in range(_ROUNDS if self._is_free(kernel.raw_order_variances) else 0):
            by_term, before = self._sums()[0], kernel.order_variances
            sums = by_term.new_zeros(2, 2 * max(family.level + 1, len(before))).index_add_(1, groups, by_term)
            bounds, of_orders = kernel.raw_order_variances_constraint, _ratios(sums.unflatten(1, (-1, 2)).sum(2))
            kernel.order_variances = (before * of_orders[: len(before)]).clamp(
                2 * bounds.lower_bound, bounds.upper_bound / 2
            )
            self._set_factors(kernel.cut_factors * (_ratios(sums) / of_orders.repeat_interleave(2))[groups])

    @torch.no_grad()
    def fit_cuts_and_noises(self) -> None:
        centres = self._kernel.cut_factors
        for _ in range(_ROUNDS):
            (squares, counts), by_noise = self._sums()
            self._scale_noises(_ratios(by_noise))
            self._set_factors(
                (self._kernel.cut_factors * squares + _PRIOR_EQUATIONS * centres) / (counts + _PRIOR_EQUATIONS)
            )

    def _set_factors(self, factors: Tensor) -> None:
        if self._num_terms > 1 and self._is_free(self._kernel.raw_cut_factors):
            self._kernel.cut_factors = factors.log().clamp(1 - CUT_FACTOR_RANGE, CUT_FACTOR_RANGE - 1).exp()

    def _is_free(self, raw: Tensor) -> bool:
        return raw.requires_grad and all(raw is not other for other in self._with_priors)

    @torch.no_grad()
    def has_white_noise(self) -> bool:
        """Whether either noise is above its floor, and the equations that it explains show it to be real."""
        likelihood, (shares, squares, counts) = self._regression.likelihood, self._standardiser()(slice(None))
        levels = (
            likelihood.noise.mean() / self._kernel.output_scale**2,
            (likelihood.slopes.variances / likelihood.slopes.unit).mean(),
        )
        weights = [
            counts * own.square() for own, level in zip(shares[1:], levels, strict=True) if level > 2 * NOISE_FLOOR
        ]
        return any(is_white(squares.numpy(), one.numpy()) for one in weights)

    def _noise_levels(self) -> Tensor:
        """Each noise changes by one factor for all its numbers."""
        likelihood = self._regression.likelihood
        return torch.stack([likelihood.noise.mean(), likelihood.slopes.of_rows(likelihood.slopes.variances).mean()])

    def _sums(self) -> tuple[Tensor, Tensor]:
        """For each term and for either noise: the sum of the standardised squares that it explains, and their count."""
        standardised = self._standardiser()

        def of_piece(piece: slice) -> Tensor:
            shares, squares, counts = standardised(piece)
            both = torch.stack([squares, counts])
            by_term = both.new_zeros(2, self._num_terms).index_add_(1, self._terms[piece], both * shares[0])
            return torch.cat([by_term, both @ shares[1:].T], 1)

        sums = torch.stack(in_slices(of_piece, len(self._terms))).sum(0)
        return sums[:, :-2], sums[:, -2:]

    def _standardiser(self) -> Callable[[slice], tuple[Tensor, Tensor, Tensor]]:
        """For some equations: the term's and the two noises' shares in a variance, the square over that, the count."""
        variances, levels = form_of(self._kernel.uncalibrated()).variances(), self._noise_levels()

        def parts_and_totals(piece: slice) -> tuple[Tensor, Tensor]:
            parts = torch.stack([variances[self._terms[piece]], *map(torch.mul, self._gains[piece].T, levels)])
            return parts, torch.where(self._is_kept[piece], parts.sum(0), 1.0)

        all_squares = self._fixed_squares
        if all_squares is None:
            missing = MissingNumbers(self._equations, self._numbers.is_observed, parts_and_totals(slice(None))[1])
            columns = torch.cat([missing.filled(self._numbers.vector), missing.draws()], 1)
            all_squares = self._equations.of(columns).square_()

        def standardised(piece: slice) -> tuple[Tensor, Tensor, Tensor]:
            parts, totals = parts_and_totals(piece)
            squares = all_squares[piece] / totals[:, None]
            # A number that was filled in uses up part of the equations that it enters.
            counts = (1 - squares[:, 1:].sum(1)).clamp_min(0)
            return parts * (self._is_kept[piece] / totals), squares[:, 0], counts

        return standardised

    def _scale_noises(self, ratios: Tensor) -> None:
        likelihood, slopes = self._regression.likelihood, self._regression.likelihood.slopes
        if self._regression.is_noise_free:
            return
        if any(map(self._is_free, likelihood.parameters())):
            set_noise(likelihood, float(likelihood.noise * ratios[0]), float(self._kernel.output_scale) ** 2)
        if not slopes.is_known:
            slopes.variances.copy_((slopes.variances * ratios[1]).maximum(NOISE_FLOOR * slopes.unit))


def _ratios(sums: Tensor) -> Tensor:
    """The factors on some variances that their squares and counts ask for. Without any, a factor is 1."""
    return (sums[0] + 1) / (sums[1] + 1)

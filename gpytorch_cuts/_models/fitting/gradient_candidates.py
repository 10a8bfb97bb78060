"""The candidates for data with gradients: an additive polynomial kernel, and a product of envelopes.

Each is fitted with a noise on the values and one on the slopes, and is then judged with those and without.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import torch
from linear_operator.utils.errors import NotPSDError

from ..gradient_regression import GradientRegression
from ..optimiser.methods import optimise
from ..optimiser.result import Outcome
from ..optimiser.search import Search
from .candidates import Candidates, loosened
from .gradient_likelihood import GradientLikelihood
from .gradient_variances import Variances
from .hermite_fit import Degrees
from .selection import Candidate, Standings, for_shortfall

#: The noises' first guess, as a share of their units. From far below, the likelihood would not feel a true noise.
_FIRST_NOISE = 1e-4
#: The product's envelopes have nearly no warp. Their length scales start at this over their count of nodes, within the
#: limits that follow.
_WARP = 0.2
_FIRST_LENGTHSCALE = 9.0
_NODE_COUNTS = 3, 65
#: Under a real noise, free degrees would bend the equations to suit its correlations, which the likelihood ignores.
_FREEDOM_UNDER_NOISE = 0.2
#: Well inside the bounds of an order's variance.
_LEAST_START = 1e-10


class GradientCandidates(Candidates):
    _regression: GradientRegression
    #: The additive kernel's log likelihood per number.
    _additive_objective = -math.inf

    @torch.no_grad()
    def _with_likely_noises(self, standings: Standings) -> Iterator[Candidate]:
        likelihood, summary = self._regression.likelihood, self._summary
        slopes, noise = likelihood.slopes, float(likelihood.noise.mean())
        is_told = (not self._is_learned and noise > 1.001 * self._floor) or (slopes.is_known and slopes.variances.any())
        self._is_noise_certain = is_told or summary.scatter > self._floor * summary.repeats or not self._allows_none()
        #: Whether either noise is still to be found.
        self._is_open = self._is_learned or not slopes.is_known
        if not slopes.is_known:
            slopes.variances.zero_()
        if self._is_learned:
            noise = max(min(summary.noise_bound / 4, _FIRST_NOISE * self._unit), 2 * self._floor)
        yield from self._families(max(noise, self._floor), standings)

    def _without_noise(self, best: Candidate) -> Iterator[Candidate]:
        """That was done for each candidate."""
        return iter(())

    def _can_flatter_lines(self) -> bool:
        """These shapes have too little freedom for that."""
        return False

    def _additive(self, noise: float, standings: Standings) -> Iterator[Candidate]:
        with suppress(NotPSDError):
            outcome = self._fit(self._polynomials(1.0))
            if self._is_noise_certain:
                outcome = self._fit(self._polynomials(_FREEDOM_UNDER_NOISE))
            self._additive_objective = outcome.result.objective
            yield from self._with_and_without_noise(outcome, 0)

    def _polynomials(self, freedom: float) -> Degrees:
        """A fresh start, with the noises as they are. Each order's terms together start weaker than the last's."""
        kernel, regression = self._kernel, self._regression
        kernel.reset("additive")
        degrees = Degrees(kernel, regression.data, regression.numbers(with_extra=False)[0].nodes, freedom)
        kernel.polynomial_roots.copy_(degrees.roots)
        kernel.polynomial_gains.copy_(degrees.gains())
        if kernel.raw_order_variances.requires_grad:
            counts = torch.tensor(
                [float(math.comb(len(degrees.roots), order)) for order in range(kernel.max_order + 1)]
            )
            kernel.order_variances = (kernel.order_variances / counts).clamp_min(_LEAST_START)
        return degrees

    def _product(self, noise: float, standings: Standings) -> Iterator[Candidate]:
        base, counts = self._kernel.base_kernel, torch.from_numpy(self._regression.data.grid.layout.sizes + 1)
        if base.raw_warp.requires_grad:
            base.warp = _WARP
        if base.raw_lengthscale.requires_grad:
            base.lengthscale = (_FIRST_LENGTHSCALE / counts.clamp(*_NODE_COUNTS)).double()[:, None, None]
        with suppress(NotPSDError):
            outcome = self._fit(None)
            yield from self._with_and_without_noise(
                outcome, 1 + float(for_shortfall(self._additive_objective - outcome.result.objective))
            )

    def _fit(self, degrees: Degrees | None) -> Outcome:
        regression, slopes = self._regression, self._regression.likelihood.slopes
        if not slopes.is_known and not slopes.variances.any():
            slopes.variances.copy_(slopes.unit * _FIRST_NOISE)
        outcome = self._fit_shapes(degrees)
        variances = Variances(regression, *regression.numbers(with_extra=False))
        variances.fit_orders()
        variances.fit_cuts_and_noises()
        self._is_noise_certain |= self._is_open and variances.has_white_noise()
        return outcome

    def _with_and_without_noise(self, outcome: Outcome, assumptions: float) -> Iterator[Candidate]:
        if self._is_noise_certain or self._is_open:
            yield self._candidate(outcome, assumptions + 1)
        if not self._is_noise_certain:
            self._set_noise(0.0)
            self._regression.likelihood.slopes.variances.zero_()
            yield self._candidate(outcome, assumptions)

    def _fit_shapes(self, degrees: Degrees | None) -> Outcome:
        regression, kernel, base = self._regression, self._kernel, self._kernel.base_kernel
        likelihood = GradientLikelihood(regression, degrees)
        Variances(regression, likelihood.numbers, likelihood.rows).fit_orders()
        # With a growth and a warp, an envelope would fit the few numbers of a short line exactly.
        held = [kernel.raw_cut_factors, base.raw_growth, base.raw_warp, *([base.raw_lengthscale] if degrees else [])]
        parameters = [one for one in regression.free_parameters() if all(one is not other for other in held)]
        parameters += [likelihood.raw_slope_noise, *(degrees.parameters if degrees else ())]
        search = Search(likelihood, parameters, self._bar, work=likelihood.numbers.structure.size)
        outcome = optimise(search, loosened(self._options))
        likelihood.store()
        return outcome

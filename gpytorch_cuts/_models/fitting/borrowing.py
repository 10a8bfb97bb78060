"""Of many outputs, most can take the kernel that was fitted to a similar one."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from linear_operator.utils.errors import NotPSDError

from ..optimiser.result import FitResult, Outcome
from ..recipes import NOISE_FLOOR, set_noise
from .default_fit import DefaultFit
from .variance_fit import fit_variances

#: A kernel serves an output whose held-out error, over its spread, is within this factor of the lender's own.
_SERVES = 1.5


class Lender:
    """An output that has had a fit of its own, on the same rows as those that may borrow from it."""

    def __init__(self, fit: DefaultFit, result: FitResult, name: str) -> None:
        self._fit = fit
        kernel = fit.regression.kernel
        self._state = {key: value.clone() for key, value in kernel.state_dict().items() if key != "output_scale"}
        self._noise = float(fit.regression.likelihood.noise.detach().mean() / kernel.output_scale**2)
        self._result = replace(result, message=f"it has the kernel of {name}", steps=0, evaluations=0, history=())

    def lend_to(self, fit: DefaultFit) -> Outcome | None:
        """The outcome of that fit, if the kernel serves it. Otherwise its regression stays as it was."""
        # Held-out values would hardly object to a noise that they do not have, but the model would miss its own.
        if self._noise and self._noise * float(fit.regression.kernel.output_scale) ** 2 > fit.summary.noise_bound:
            return None
        before = fit.regression.state()
        if self._loss_of(fit) <= self._own_loss + math.log(_SERVES) < math.inf:
            return Outcome(self._result, [])
        fit.regression.restore(before)
        return None

    @cached_property
    def _own_loss(self) -> float:
        fitted = self._fit.regression.state()
        try:
            return self._loss_of(self._fit)
        finally:
            self._fit.regression.restore(fitted)

    @torch.no_grad()
    def _loss_of(self, fit: DefaultFit) -> float:
        """With this kernel's form and shapes, and with the cuts' variances that its own values give."""
        kernel, likelihood = fit.regression.kernel, fit.regression.likelihood
        unit = float(kernel.output_scale) ** 2
        is_learned = any(parameter.requires_grad for parameter in likelihood.parameters())
        if is_learned or (not self._noise and likelihood.noise.max() <= 1.001 * NOISE_FLOOR * unit):
            set_noise(likelihood, self._noise * unit, unit)
        kernel.load_state_dict(self._state | {"output_scale": kernel.output_scale})
        kernel.calibration.fill_(1.0)
        try:
            if kernel.family_name == "additive":
                fit_variances(kernel, fit.summary, float(likelihood.noise.mean()), learn=False)
            return fit.relative_loss()
        except NotPSDError:
            return math.inf

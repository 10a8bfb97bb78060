"""The marginal likelihood by the structured solver, where the library's own route would miss it."""

import math
from typing import Any

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .._hooks import require_hooks
from .contexts import outside_inference
from .operators.noisy import NoisyCutsOperator
from .strategy import observed_rows, with_evaluated_tasks
from .structure import Structured, evaluated, structured
from .wrapper import with_wrapped_kernel

require_hooks(ExactMarginalLogLikelihood, "_add_other_terms")


@outside_inference()
def log_likelihood(covariance: Structured, residuals: Tensor) -> Tensor:
    quadratic, logdet = covariance.inv_quad_logdet(residuals[..., None], logdet=True)
    return -0.5 * (quadratic + logdet + residuals.shape[-1] * math.log(2 * math.pi))


class StructuredNormal(MultivariateNormal):
    """A normal distribution whose density uses the structured solver even where fast_computations is off."""

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = structured(evaluated(self.lazy_covariance_matrix))
        return super().log_prob(value) if covariance is None else log_likelihood(covariance, value - self.loc)


class StructuredMultitaskNormal(MultitaskMultivariateNormal, StructuredNormal):
    """The same for several tasks. The first base flattens the values, and hands them to the second."""


class CutsMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """`ExactMarginalLogLikelihood` for the cases in which the stock class bypasses the structured solver.

    Those are NaN targets, which count as missing here, several tasks, and a process that has imported botorch.
    """

    @outside_inference()
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        output = self.likelihood(with_evaluated_tasks(with_wrapped_kernel(function_dist)), *params, **kwargs)
        covariance = structured(evaluated(output.lazy_covariance_matrix))
        flat = target.flatten(-len(output.event_shape))
        observed = observed_rows(flat)
        if covariance is None or not getattr(output, "_interleaved", True):
            return super().forward(function_dist, target, *params, **kwargs)
        residuals = flat - output.loc
        if not observed.all():
            if not isinstance(covariance, NoisyCutsOperator):
                return super().forward(function_dist, target, *params, **kwargs)
            covariance = covariance.subset(observed)
            residuals = residuals[..., observed]
        return self._add_other_terms(log_likelihood(covariance, residuals), params) / len(observed)

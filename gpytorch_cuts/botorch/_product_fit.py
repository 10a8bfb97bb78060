"""Fitting the product family as `SingleTaskGP` is fitted: with its priors, bounds and starting values."""

import math
import time
from typing import Any

import numpy as np
import scipy.optimize
import torch
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._gpytorch.diagnosis import solver_info
from .._gpytorch.structure import evaluated
from .._gpytorch.two_families import log_normal
from .._hooks import require_hooks
from .._models import fitting
from .._solvers.system import SolverInfo

require_hooks(GaussianLikelihood, "_shaped_noise_covar")

#: `SingleTaskGP`'s shortest length scale, its least noise, and the log-normal prior of its noise.
_SHORTEST = 0.025
_LEAST_NOISE = 1e-4
_NOISE_LOCATION = -4.0
_NOISE_WIDTH = 1.0
#: The noise at which that prior is highest, and where a fit starts.
STARTING_NOISE = math.exp(_NOISE_LOCATION - _NOISE_WIDTH**2)
RAW_NOISE = "likelihood.noise_covar.raw_noise"
#: No mode matters at this length scale. The bound only keeps trial steps finite.
_LONGEST = 1e5
_UNBOUNDED = -math.inf, math.inf
#: Up to this many rows a Cholesky factor is quicker than the structured solver.
_DENSE_ROWS = 600
_MAX_STEPS = 500
#: The relative gain in a step at which the search ends.
_TOLERANCE = 1e-7


def fit_product(model: Any, has_default_noise: bool, options: dict[str, Any]) -> fitting.FitResult:
    """Fit a model in training mode whose kernel uses the product family throughout. `options` go to L-BFGS-B."""
    began = time.perf_counter()
    parameters, bounds = _parameters(model, has_default_noise)
    search = fitting.Search(lambda: _objective(model, has_default_noise), parameters)

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        point = search.evaluate(position)
        assert search.best is not None
        if point is None:
            return 1.0 - search.best.value, np.zeros_like(position)
        return -point.value, -point.gradient

    try:
        start = search.start.clip(bounds.lb, bounds.ub)
        loss(start)
        assert search.best is not None
        # No line search can resolve less than the error of an estimated log-determinant.
        options = {"maxiter": _MAX_STEPS, "ftol": max(_TOLERANCE, search.best.error / 10), **options}
        outcome = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    finally:
        search.settle()
    # A line search that fails has met the objective's rounding error. Only the limit on the steps ends a fit early.
    converged = outcome.status != 1
    message = "the objective has stopped improving" if converged else f"it reached the limit of {outcome.nit} steps"
    search.steps = outcome.nit
    result, complaints = fitting.conclude(search, converged, message, began)
    # BoTorch, too, is silent when it reaches a limit that the user has set.
    fitting.report(complaints if outcome.nit >= _MAX_STEPS else search.best.complaints)
    return result


def _parameters(model: Any, has_default_noise: bool) -> tuple[list[Tensor], scipy.optimize.Bounds]:
    """The raw parameters that the product family learns, and their bounds."""
    limits: dict[str, Any]
    free, limits = get_parameters_and_bounds(model, requires_grad=True)
    free = {name: parameter for name, parameter in free.items() if not name.startswith("covar_module.")}
    free["lengthscale"] = model.covar_module.raw_product_lengthscale
    limits["lengthscale"] = math.log(_SHORTEST), math.log(_LONGEST)
    if has_default_noise:
        limits[RAW_NOISE] = raw_noise(model, _LEAST_NOISE), math.inf
    ends: list[Any] = [limits.get(name, _UNBOUNDED) for name in free]
    shapes = [parameter.shape for parameter in free.values()]
    sides = [
        np.concatenate([np.broadcast_to(end[side], shape).ravel() for end, shape in zip(ends, shapes, strict=True)])
        for side in (0, 1)
    ]
    return list(free.values()), scipy.optimize.Bounds(*sides)


def raw_noise(model: Any, noise: float) -> float:
    """The raw parameter at which the default likelihood has this noise."""
    constraint = model.likelihood.noise_covar.raw_noise_constraint
    return float(constraint.inverse_transform(torch.tensor(noise, dtype=torch.float64)))


def training_prior(model: Any) -> MultivariateNormal:
    """The prior at the training inputs with its kernel evaluated, so that its users share one evaluation."""
    prior = model(*model.train_inputs)
    return type(prior)(prior.mean, evaluated(prior.lazy_covariance_matrix))


def _objective(model: Any, has_default_noise: bool) -> tuple[Tensor, float, SolverInfo]:
    (train_x,), targets = model.train_inputs, model.train_targets
    x, count = model.transform_inputs(train_x), targets.shape[-1]
    if count <= _DENSE_ROWS:
        value = _dense_log_likelihood(model, x)
        info = SolverInfo("direct", f"a Cholesky factor of {count:,} rows", 0.0)
    else:
        marginal = model.likelihood(training_prior(model), x)
        value = marginal.log_prob(targets).sum()
        info = solver_info(marginal.lazy_covariance_matrix)
    value = value + model.covar_module.product_log_prior()
    if has_default_noise:
        value = value + log_normal(model.likelihood.noise.log(), _NOISE_LOCATION, _NOISE_WIDTH)
    for _, module, prior, value_of, _ in model.named_priors():
        value = value + prior.log_prob(value_of(module)).sum()
    return value / count, info.logdet_error / (2 * count), info


def _dense_log_likelihood(model: Any, x: Tensor) -> Tensor:
    """With first derivatives only, which come from the inverse at a third of the cost of autograd's."""
    targets = model.train_targets
    residuals = (targets - model.mean_module(x)).double()[..., None]
    noise = model.likelihood._shaped_noise_covar(targets.shape, x).diagonal(dim1=-1, dim2=-2).double()
    scaled = (x - x.detach().mean(-2, keepdim=True)).double() / model.covar_module.lengthscale
    halves = scaled.square().sum(-1, keepdim=True) / 2
    kernel = (scaled @ scaled.mT - halves - halves.mT).exp()
    with torch.no_grad():
        factor, failed = torch.linalg.cholesky_ex(kernel + noise.diag_embed())
        if failed.any():
            raise NotPSDError("The covariance is numerically singular. Raise the noise, or train_Yvar.")
        inverse = torch.cholesky_inverse(factor)
        weights = torch.cholesky_solve(residuals, factor)
        slope = (weights * weights.mT - inverse) / 2
        logdet = 2 * factor.diagonal(dim1=-1, dim2=-2).log().sum()
        value = -((weights * residuals).sum() + logdet + targets.numel() * math.log(2 * math.pi)) / 2
    linear = (slope * kernel).sum() + (slope.diagonal(dim1=-1, dim2=-2) * noise).sum() - (weights * residuals).sum()
    return value + (linear - linear.detach())

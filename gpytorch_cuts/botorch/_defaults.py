"""The priors, bounds and starting values of each family. Those of the product family are `SingleTaskGP`'s.

As there, a constraint replaces a parameter's bounds, and a `lengthscale_prior` or `noise_prior` replaces its prior.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor
from torch.distributions import LogNormal, Normal

from .._gpytorch.two_families import STOCK_WIDTH, KeepsValues, Logarithmic, TwoFamilyKernel
from .._kernels.constraints import LogInterval

#: The bounds of the additive family's length scales, in node spacings.
_ADDITIVE_LENGTHS = 0.5, 1e3
#: The product family's, in the kernel's units. No mode matters at the upper one, which only keeps trial steps finite.
_PRODUCT_LENGTHS = 0.025, 1e5
_PRODUCT_LEAST_NOISE = 1e-4
_NOISE_PRIOR = LogNormal(-4.0, 1.0)
#: Below this many node spacings, the additive family's length scales pay a log-normal penalty. A few nodes cannot tell
#: a polynomial from noise, and taking it for noise makes no use of them between the nodes.
_SMOOTH = 3.0
_ROUGHNESS_PRIOR = Normal(0.0, 0.5)
#: So does a variance of order 0 below this. The constant mean can stand in for it, but must then be right to within
#: the noise, and that one stiff direction stalls the optimiser.
_LEAST_OFFSET = 0.1
_OFFSET_PRIOR = Normal(0.0, 1.0)
#: Off-grid points may move the remainder from its predicted size and decay by a few natural logarithms.
_REMAINDER_PRIOR = Normal(0.0, 3.0)
#: A scale within this factor of its constraint has a gradient that all but vanishes, and would stay there for good.
NEAR_BOUND = 1.1


class _Noise(KeepsValues, HomoskedasticNoise):
    pass


class DefaultLikelihood(GaussianLikelihood):
    """The model's own likelihood, whose prior and floor depend on the family."""

    def __init__(self, batch_shape: torch.Size) -> None:
        super().__init__(batch_shape=batch_shape)
        self.noise_covar = _Noise(noise_constraint=LogInterval(1e-6, 1e6), batch_shape=batch_shape)
        self.noise = _NOISE_PRIOR.mode


def restart(model: Any, members: Tensor) -> None:
    """Give these members of the batch the noise and the constant mean that a new model has."""
    if isinstance(model.likelihood, DefaultLikelihood):
        noise = model.likelihood.noise_covar
        start = noise.raw_noise_constraint.inverse_transform(_NOISE_PRIOR.mode)
        if start.isfinite().all():  # the user's constraint may exclude it
            noise.raw_noise.data[members] = start.to(noise.raw_noise)
    constant = getattr(model.mean_module, "raw_constant", None)
    if constant is not None and constant.shape == members.shape:
        constant.data[members] = 0.0


def is_stock(model: Any) -> bool:
    """Whether every output has the default kernel's product family, which is that of `SingleTaskGP`."""
    kernel = model.covar_module
    return isinstance(kernel, TwoFamilyKernel) and bool(kernel.is_product.all())


def default_priors(model: Any) -> Iterator[tuple[Any, ...]]:
    """Those of the family in use, in the form of `named_priors`."""
    kernel, likelihood = model.covar_module, model.likelihood
    if not isinstance(kernel, TwoFamilyKernel):
        return
    is_product = is_stock(model)
    if not _has_prior(kernel, "lengthscale_prior"):
        stock = LogNormal(kernel.stock_location, STOCK_WIDTH), _lengths, _set_lengths
        yield "lengthscale_prior", kernel, *(stock if is_product else (_ROUGHNESS_PRIOR, _roughness, _set_roughness))
    if not is_product:
        yield "offset_prior", kernel, _OFFSET_PRIOR, _offset_shortfall, _set_offset_shortfall
        yield "remainder_prior", kernel, _REMAINDER_PRIOR, lambda module: module.raw_remainder, _set_remainder
    elif isinstance(likelihood, DefaultLikelihood) and not _has_prior(likelihood, "noise_prior"):
        yield "noise_prior", likelihood, _NOISE_PRIOR, lambda module: module.noise, _set_noise


def default_bounds(model: Any) -> dict[Tensor, tuple[Tensor, Tensor]]:
    """The bounds, in the family in use, of each raw parameter that still has the model's own constraint."""
    is_product = is_stock(model)
    bounds = {}
    for path, raw in model.named_parameters():
        owner, _, name = path.rpartition(".")
        module = model.get_submodule(owner)
        constraint = getattr(module, f"{name}_constraint", None)
        if isinstance(constraint, Logarithmic):
            unit, lengths = (module.units, _PRODUCT_LENGTHS) if is_product else (module.spacing, _ADDITIVE_LENGTHS)
            low, high = (length * unit for length in lengths)
        elif isinstance(constraint, LogInterval):
            low, high = constraint.lower_bound * NEAR_BOUND, constraint.upper_bound / NEAR_BOUND
            if is_product and name == "raw_noise":
                low = low.clamp_min(_PRODUCT_LEAST_NOISE)
        else:
            continue
        bounds[raw] = constraint.inverse_transform(low), constraint.inverse_transform(high)
    return bounds


def _has_prior(module: Any, name: str) -> bool:
    return any(path.endswith(name) for path, *_ in module.named_priors())


def _lengths(kernel: TwoFamilyKernel) -> Tensor:
    return kernel.lengthscale / kernel.units.to(kernel.raw_lengthscale)


def _set_lengths(kernel: TwoFamilyKernel, value: Tensor) -> None:
    kernel.lengthscale = value * kernel.units


def _roughness(kernel: TwoFamilyKernel) -> Tensor:
    return (_SMOOTH * kernel.spacing.to(kernel.raw_lengthscale) / kernel.lengthscale).log().clamp_min(0)


def _set_roughness(kernel: TwoFamilyKernel, value: Tensor) -> None:
    kernel.lengthscale = _SMOOTH * kernel.spacing / value.exp()


def _offset_shortfall(kernel: TwoFamilyKernel) -> Tensor:
    return (math.log(_LEAST_OFFSET) - kernel.order_variances[..., :1].log()).clamp_min(0)


def _set_offset_shortfall(kernel: TwoFamilyKernel, value: Tensor) -> None:
    variances = kernel.order_variances.detach().clone()
    variances[..., :1] = _LEAST_OFFSET / value.exp()
    kernel.order_variances = variances


def _set_remainder(kernel: TwoFamilyKernel, value: Tensor) -> None:
    kernel.initialize(raw_remainder=value)


def _set_noise(likelihood: DefaultLikelihood, value: Tensor) -> None:
    likelihood.noise = value

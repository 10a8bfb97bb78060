"""The kernels, noise models, starting values and priors that `CutsGP` offers.

Hyperparameters are those of standardised data, but the modules take and return the user's units.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor, nn

from .._gpytorch.additive import CutsAdditiveKernel, falling_variances, mean_spacing
from .._grid.grid import IncompleteGrid
from .._kernels.constraints import LogInterval
from .._kernels.envelope import EnvelopeKernel
from .._kernels.function import KernelFunction

RECIPES = ("default", "paper")
#: The least noise, as a share of the data's variance. Below it float64 cannot tell noise from rounding.
NOISE_FLOOR = 1e-10
_PAPER_NOISE = 1e-3
_CUT_FACTOR_WIDTH = 3.0


class StandardisingKernel(CutsAdditiveKernel):
    """output_scale^2 * k((x - shift) / scale, (x' - shift) / scale)."""

    has_fixed_grid = True

    def __init__(self, grid: IncompleteGrid, shift: Tensor, scale: Tensor, output_scale: float, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self.double()
        self.register_buffer("input_shift", shift)
        self.register_buffer("input_scale", torch.where(torch.from_numpy(grid.layout.sizes > 0), scale, 1.0))
        self.register_buffer("output_scale", torch.tensor(output_scale, dtype=torch.float64))

    def mode_values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        a, b = ((side - self.input_shift[:, None]) / self.input_scale[:, None] for side in (a, b))
        return super().mode_values(a, b, paired)

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        function = super().function(nodes)
        return replace(function, order_variances=function.order_variances * self.output_scale**2)

    def penalty(self) -> Tensor:
        """What is taken off the log likelihood, beside any GPyTorch priors."""
        return self.output_scale.new_zeros(())


class AdaptiveKernel(StandardisingKernel):
    """The default recipe: an `EnvelopeKernel` per mode, and a factor on each cut's variance."""

    def __init__(self, grid: IncompleteGrid, output_scale: float, **kwargs: Any) -> None:
        reach = (grid.slots - grid.slots[:, :1]).abs().amax(1)
        base, bounds = EnvelopeKernel(batch_shape=torch.Size([grid.num_modes])), LogInterval(1e-12, 1e6)
        super().__init__(
            grid, grid.reference, reach, output_scale, base_kernel=base, order_variance_constraint=bounds, **kwargs
        )
        self.order_variances = falling_variances(self.max_order)
        self.raw_cut_factors = nn.Parameter(torch.zeros(len(grid.layout.family), dtype=torch.float64))
        self.register_buffer("calibration", torch.ones((), dtype=torch.float64))
        self._starts = [parameter.detach().clone() for parameter in base.parameters()]

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        function = super().function(nodes)
        terms = function.layout.family, (15 * torch.tanh(self.raw_cut_factors / 15)).exp()
        return replace(function, terms=terms, calibration=float(self.calibration))

    def penalty(self) -> Tensor:
        """Minus the log density of weak normal priors on the raw parameters, which keep small fits steady."""
        pairs = zip(self.base_kernel.parameters(), self._starts, strict=True)
        shifts = sum((parameter - start).square().sum() for parameter, start in pairs)
        return (shifts + (self.raw_cut_factors / _CUT_FACTOR_WIDTH).square().sum()) / 2


def build_kernel(recipe: str, grid: IncompleteGrid, output_scale: float, **options: Any) -> StandardisingKernel:
    return (_paper_kernel if recipe == "paper" else AdaptiveKernel)(grid, output_scale, **options)


def _paper_kernel(grid: IncompleteGrid, output_scale: float, **options: Any) -> StandardisingKernel:
    shares = torch.from_numpy(grid.layout.frequencies)
    shifts = grid.slots - grid.slots[:, :1]
    centre = (shares * shifts).sum(1)
    spread = (shares * (shifts - centre[:, None]).square()).sum(1).sqrt()
    kernel = StandardisingKernel(
        grid,
        grid.reference + centre,
        spread,
        output_scale,
        order_variance_constraint=Positive(torch.exp, torch.log),
        lengthscale_constraint=Positive(torch.exp, torch.log),
        order_variance_prior=GammaPrior(*torch.tensor([1.0, 0.1], dtype=torch.float64)),
        **options,
    )
    kernel.order_variances = [1e-4] + [0.5**order for order in range(kernel.max_order, 0, -1)]
    kernel.lengthscale = 2 * mean_spacing(grid) / kernel.input_scale
    # The density is over log(lengthscale). LogNormalPrior's Jacobian would drag every length scale down.
    centre_and_width = [math.sqrt(2) + math.log(2 * max(grid.cut_level, 1)) / 2, math.sqrt(3)]
    prior = NormalPrior(*torch.tensor(centre_and_width, dtype=torch.float64))
    kernel.register_prior("log_lengthscale_prior", prior, _log_lengthscale, _set_log_lengthscale)
    return kernel


def _log_lengthscale(kernel: CutsAdditiveKernel) -> Tensor:
    return kernel.lengthscale.log()


def _set_log_lengthscale(kernel: CutsAdditiveKernel, value: Tensor) -> None:
    kernel.lengthscale = value.exp()


def build_likelihood(recipe: str, known: Tensor | None, output_scale: float) -> Any:
    """Known noise is held fixed, and so is the paper's. Otherwise it is learned."""
    unit = output_scale**2
    if known is not None and known.min() < known.max():
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(known))
        # Set afterwards: the constructor rounds noise up to 1e-6, whatever the units.
        likelihood.noise = known.clamp_min(NOISE_FLOOR * unit)
        return likelihood
    if known is None and recipe != "paper":
        likelihood = GaussianLikelihood(noise_constraint=LogInterval(NOISE_FLOOR, 10.0, unit)).double()
        likelihood.noise = torch.tensor(1e-6 * unit, dtype=torch.float64)
        return likelihood
    likelihood = GaussianLikelihood(noise_constraint=Positive(torch.exp, torch.log)).double()
    fixed = _PAPER_NOISE * unit if known is None else max(float(known[0]), NOISE_FLOOR * unit)
    likelihood.noise = torch.tensor(fixed, dtype=torch.float64)
    return likelihood.requires_grad_(False)

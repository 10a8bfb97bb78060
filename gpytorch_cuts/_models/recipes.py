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
from .._gpytorch.matern_forms import Form, MaternForms, WithMaternForms
from .._gpytorch.placement import Placement
from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._kernels.constraints import LogInterval
from .._kernels.envelope import EnvelopeKernel
from .._kernels.function import KernelFunction, Modes
from .._kernels.peak import with_peak
from .._kernels.polynomial import with_polynomials
from .._kernels.product import product_function
from .._kernels.remainder import Remainder
from .table import Table

RECIPES = ("default", "paper")
FAMILIES = ("auto", "additive", "product", "radial")
#: The least noise, as a share of the data's variance. Below it float64 cannot tell noise from rounding.
NOISE_FLOOR = 1e-10
_PAPER_NOISE = 1e-3
CUT_FACTOR_WIDTH = 3.0
#: A cut's variance stays within this many natural logarithms of its order's, so that an empty cut's has a floor.
CUT_FACTOR_RANGE = 15.0
#: At long length scales a base matrix's small eigenvalues are rounding error, and a fit would chase them.
NUGGET = 1e-13
STARTING_NOISE = 1e-6
#: The shape of the envelope kernel, for which the product family's loops are compiled.
_ALPHA = 8.0
#: A raw noise whose exponential is exactly zero in float64.
_RAW_ZERO = -1000.0
_LATER_BUFFERS = (
    "is_anchored",
    "rounding",
    "remainder_variances",
    "remainder_decay",
    "polynomial_roots",
    "polynomial_gains",
)


class StandardisingKernel(CutsAdditiveKernel):
    """output_scale^2 * k((x - shift) / scale, (x' - shift) / scale)."""

    has_fixed_grid = True

    def __init__(self, grid: IncompleteGrid, shift: Tensor, scale: Tensor, output_scale: float, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self.double()
        self.register_buffer("input_shift", shift)
        self.register_buffer("input_scale", torch.where(scale > 0, scale, 1.0))
        self.register_buffer("output_scale", torch.tensor(output_scale, dtype=torch.float64))

    def mode_values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return super().mode_values(self.standard(a), self.standard(b), paired)

    def standard(self, coordinates: Tensor) -> Tensor:
        """... x D x n coordinates as the base kernels take them."""
        return (coordinates - self.input_shift[:, None]) / self.input_scale[:, None]

    def function(self, nodes: Tensor | None = None) -> KernelFunction:
        function = super().function(nodes)
        return replace(function, order_variances=function.order_variances * self.output_scale**2)

    @property
    def has_all_terms(self) -> bool:
        """A kernel that lacks the highest terms must take them for noise."""
        assert self.grid is not None
        return self.max_order >= self.grid.cut_level

    def uncalibrated(self, nodes: Tensor | None = None) -> KernelFunction:
        """The kernel whose likelihood on the grid a fit maximises."""
        return self.function(nodes)

    def penalty(self) -> Tensor:
        """What is taken off the log likelihood, beside any GPyTorch priors."""
        return self.output_scale.new_zeros(())


class AdaptiveKernel(WithMaternForms, StandardisingKernel):
    """The default recipe: an `EnvelopeKernel` per mode, and a factor on each cut's variance.

    A fit may give a mode a polynomial kernel instead, which keeps only the envelope's amplitude. Or it may choose the
    product family: order_variances[0] * prod((1 + k_d) / (1 + amplitude[d]) for every mode d). For a table
    it may also choose a form of `matern`.
    """

    def __init__(self, table: Table, output_scale: float, reach: Tensor, family: CutFamily, **kwargs: Any) -> None:
        grid = table.data.grid
        base, bounds = EnvelopeKernel(_ALPHA, batch_shape=torch.Size([grid.num_modes])), LogInterval(1e-12, 1e6)
        super().__init__(
            grid, grid.reference, reach, output_scale, base_kernel=base, order_variance_constraint=bounds, **kwargs
        )
        #: The cuts that have a term.
        self.family = family
        self.order_variances = falling_variances(self.max_order)
        self.raw_cut_factors = nn.Parameter(torch.zeros(len(family), dtype=torch.float64))
        self._starts = [parameter.detach().clone() for parameter in base.parameters()]
        # These are set by a fit, and are no parameters of the likelihood on the grid.
        self.register_buffer("calibration", torch.ones((), dtype=torch.float64))
        self.register_buffer("is_anchored", torch.tensor(False))
        self.register_buffer("is_product", torch.tensor(False))
        self.register_buffer("has_peak", torch.tensor(False))
        # Only files of version 2 have a variance of rounding in the grid's solve.
        self.register_buffer("rounding", torch.zeros((), dtype=torch.float64))
        self.register_buffer("jitter", torch.zeros((), dtype=torch.float64))
        self.register_buffer("polynomial_roots", torch.zeros_like(grid.slots))
        self.register_buffer("polynomial_gains", torch.zeros_like(grid.slots))
        self.matern = MaternForms(table.spacings())
        with torch.no_grad():
            function = StandardisingKernel.function(self)
            guess = Remainder.predicted(self.order_variances[: family.level + 1], function.typical(), family.level)
        self.register_buffer("remainder_variances", guess.variances)
        self.register_buffer("remainder_decay", guess.decay)

    @property
    def has_envelope(self) -> bool:
        """Whether the base kernel is still of the recipe's own kind."""
        base = self.base_kernel
        return type(base) is EnvelopeKernel and base.alpha == _ALPHA

    @property
    def has_all_terms(self) -> bool:
        return self.max_order >= self.family.level

    @property
    def cut_factors(self) -> Tensor:
        return (CUT_FACTOR_RANGE * torch.tanh(self.raw_cut_factors / CUT_FACTOR_RANGE)).exp()

    @cut_factors.setter
    def cut_factors(self, value: Tensor) -> None:
        self.raw_cut_factors.data.copy_(CUT_FACTOR_RANGE * torch.atanh(value.log() / CUT_FACTOR_RANGE))

    def matern_variance(self) -> Tensor:
        return self.matern.variance * (self.output_scale * self.calibration) ** 2

    @property
    def family_name(self) -> str:
        if self.matern.is_in_use:
            return "radial" if self.matern.is_radial else "product"
        return "product" if self.is_product else "additive"

    @property
    def num_fitted_to_extra_rows(self) -> int:
        """How many of its parameters. The additive family's are all fitted to the grid."""
        return sum(parameter.numel() for parameter in self.base_kernel.parameters()) if self.is_product else 0

    def smooth_function(self, nodes: Tensor | None) -> KernelFunction:
        """With the remainder, and with `calibration`, a factor on the standard deviation."""
        function, calibration = self.uncalibrated(nodes), float(self.calibration)
        if not self.is_product:
            remainder = Remainder(self.remainder_variances * self.output_scale**2, self.remainder_decay)
            function = replace(function, remainder=remainder)
        if self.is_anchored:
            return replace(function, order_variances=function.order_variances * calibration**2)
        # Models with noise in files of versions 1 and 2 scale only what is open between the nodes.
        return replace(function, calibration=calibration)

    def uncalibrated(self, nodes: Tensor | None = None) -> KernelFunction:
        assert self.grid is not None
        nodes, nugget = self.grid.slots if nodes is None else nodes, 0.0 if self.has_peak else NUGGET
        modes, variances = self._bound_modes(), self.order_variances[: self.family.level + 1] * self.output_scale**2
        if self.is_product:
            return replace(product_function(self._factors_of(modes), variances[0], self.grid, nodes), nugget=nugget)
        terms, anchor = (self.family, self.cut_factors), bool(self.is_anchored)
        return KernelFunction(modes, variances, terms, self.grid, nodes, self.center, anchor=anchor, nugget=nugget)

    def _factors_of(self, modes: Modes) -> Modes:
        """Those of the product family."""
        divisors = 1 + self.base_kernel.amplitude[..., 0]
        return lambda a, b, paired: (1 + modes(a, b, paired)) / (divisors if paired else divisors[..., None])

    def check_training_rows(self, placement: Placement) -> None:
        """The remainder has a term for every row."""

    def _bound_modes(self) -> Modes:
        """`mode_values` with the parameters' constraints applied once, which is most of a single prediction's time."""
        if type(self.base_kernel) is not EnvelopeKernel:
            return self.mode_values
        values, shift, scale = self.base_kernel.bound(), self.input_shift[:, None], self.input_scale[:, None]
        if self.has_peak:
            values = with_peak(values)
        if self.polynomial_gains.any():
            amplitudes = self.base_kernel.amplitude.flatten()
            values = with_polynomials(values, self.polynomial_roots, self.polynomial_gains, amplitudes)
        return lambda a, b, paired: values((a - shift) / scale, (b - shift) / scale, paired)

    def standard_nodes(self) -> Tensor:
        """D x width: the grid's coordinates by slot, as the base kernels take them."""
        assert self.grid is not None
        return self.standard(self.grid.slots)

    def free_shapes(self) -> list[Tensor]:
        """The base kernel's parameters that are to be fitted, but for the envelope's amplitude."""
        named = self.base_kernel.named_parameters()
        return [parameter for name, parameter in named if parameter.requires_grad and name != "raw_amplitude"]

    @torch.no_grad()
    def reset(self, family: str) -> None:
        """Where the fit of either family starts, whatever came before. Frozen parameters stay."""
        self.matern.reset(Form.NONE)
        self.is_product.fill_(family == "product")
        self.is_anchored.fill_(True)
        self.has_peak.fill_(False)
        self.calibration.fill_(1.0)
        self.rounding.zero_()
        self.polynomial_gains.zero_()
        if self.raw_order_variances.requires_grad:
            self.order_variances = falling_variances(self.max_order)
        if self.raw_cut_factors.requires_grad:
            self.raw_cut_factors.zero_()
        for parameter, start in zip(self.base_kernel.parameters(), self._starts, strict=False):
            if self.has_envelope and parameter.requires_grad:
                parameter.copy_(start)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "calibration" in state_dict and prefix + "is_product" not in state_dict:
            state_dict[prefix + "is_product"] = torch.tensor(False)
            state_dict[prefix + "jitter"] = torch.zeros_like(self.jitter)
            if prefix + "is_noise_free" in state_dict:
                # In version 2 only a model without noise was anchored on a cut grid.
                state_dict[prefix + "is_anchored"] = state_dict.pop(prefix + "is_noise_free")
            else:
                # A state of version 1 is of a model with noise and the peak, and has no remainder.
                state_dict[prefix + "has_peak"] = torch.tensor(True)
                state_dict.update({prefix + name: torch.zeros_like(getattr(self, name)) for name in _LATER_BUFFERS})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def penalty(self) -> Tensor:
        """Minus the log density of weak normal priors on the raw parameters, which keep small fits steady."""
        if self.matern.is_in_use:
            return self.matern.penalty()
        return self.base_penalty() + (self.raw_cut_factors / CUT_FACTOR_WIDTH).square().sum() / 2

    def base_penalty(self) -> Tensor:
        """The base kernels' share of `penalty`. The modes may differ in amplitude as much as the cuts do."""
        if not self.has_envelope:
            return self.output_scale.new_zeros(())
        pairs = zip(self.base_kernel.named_parameters(), self._starts, strict=True)
        shifts = [(one - start) / (CUT_FACTOR_WIDTH if name == "raw_amplitude" else 1) for (name, one), start in pairs]
        return torch.stack(shifts).square().sum() / 2


def build_kernel(recipe: str, table: Table, output_scale: float, **options: Any) -> StandardisingKernel:
    grid = table.data.grid
    if recipe == "paper":
        return _paper_kernel(grid, output_scale, **options)
    reach = (grid.slots - grid.slots[:, :1]).abs().amax(1)
    return AdaptiveKernel(table, output_scale, reach, grid.layout.family, **options)


def check_family(family: str, kernels: list[StandardisingKernel]) -> None:
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}; got {family!r}.")
    if family == "product" and not all(isinstance(one, AdaptiveKernel) and one.has_envelope for one in kernels):
        raise ValueError(
            'family="product" needs the default recipe with its own base kernel. For any other base kernel, use '
            "CutsProductKernel in an ExactGP."
        )
    if family == "radial" and not all(type(one) is AdaptiveKernel for one in kernels):
        raise ValueError('family="radial" needs the default recipe, and values without gradients.')


def _paper_kernel(grid: IncompleteGrid, output_scale: float, **options: Any) -> StandardisingKernel:
    shares = torch.from_numpy(grid.layout.frequencies)
    shifts = grid.slots - grid.slots[:, :1]
    centre = (shares * shifts).sum(1)
    spread = (shares * (shifts - centre[:, None]).square()).sum(1).sqrt()
    kernel = StandardisingKernel(
        grid,
        grid.reference + centre,
        spread * torch.from_numpy(grid.layout.sizes > 0),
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
    if known is not None and known.max() > known.min().clamp_min(NOISE_FLOOR * unit):
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(known))
        # Set afterwards: the constructor rounds noise up to 1e-6, whatever the units.
        likelihood.noise = known.clamp_min(NOISE_FLOOR * unit)
        return likelihood
    if known is None and recipe != "paper":
        likelihood = GaussianLikelihood(noise_constraint=LogInterval(NOISE_FLOOR, 10.0, unit)).double()
        likelihood.noise = torch.tensor(STARTING_NOISE * unit, dtype=torch.float64)
        return likelihood
    likelihood = GaussianLikelihood(noise_constraint=Positive(torch.exp, torch.log)).double()
    fixed = _PAPER_NOISE * unit if known is None else max(float(known[0]), NOISE_FLOOR * unit)
    likelihood.noise = torch.tensor(fixed, dtype=torch.float64)
    return likelihood.requires_grad_(False)


def allows_no_noise(likelihood: Any, unit: float) -> bool:
    """Whether the noise has neither a prior nor a bound above the floor. `unit` is the data's variance."""
    constraint = getattr(likelihood.noise_covar, "raw_noise_constraint", None)
    is_unbounded = constraint is not None and bool(constraint.lower_bound <= NOISE_FLOOR * unit)
    return is_unbounded and not any(likelihood.named_priors())


def set_noise(likelihood: GaussianLikelihood, variance: float, unit: float) -> None:
    """Exactly zero, or as near to `variance` as its bounds allow."""
    constraint = likelihood.noise_covar.raw_noise_constraint
    if not variance:
        constraint.lower_bound.zero_()
        likelihood.raw_noise.data.fill_(_RAW_ZERO)
        return
    constraint.lower_bound.clamp_(min=NOISE_FLOOR * unit)
    inside = 1.01 * constraint.lower_bound, 0.99 * constraint.upper_bound
    likelihood.noise = torch.tensor(variance, dtype=torch.float64).clamp(*inside)

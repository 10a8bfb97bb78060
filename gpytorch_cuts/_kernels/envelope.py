"""The default base kernel: rational quadratic on a warped axis, inside an envelope."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

from .mode_slopes import Features


class _Envelope(NamedTuple):
    """An `EnvelopeKernel`'s parameters, past their constraints. Each is ... x 1."""

    deviation: Tensor
    growth: Tensor
    warp: Tensor
    stretch: Tensor

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        square = x.square()
        capped = torch.where(square <= 1, square, 1 + torch.tanh(square - 1))
        return torch.asinh(self.warp * x) * self.stretch, self.deviation * torch.exp(self.growth * capped)

    def with_slopes(self, x: Tensor) -> Features:
        place, deviation = self(x)
        pace = self.stretch * self.warp * (1 + (self.warp * x).square()).rsqrt()
        rise = 2 * self.growth * x * (1 - (x.square() - 1).clamp_min(0).tanh().square())
        return Features(
            x.new_zeros(*x.shape, 2, 0), torch.stack([deviation, deviation * rise], -1), torch.stack([place, pace], -1)
        )


class EnvelopeKernel(Kernel):
    r"""A one-dimensional kernel for smooth functions that may grow steeply away from a reference point.

    .. math::
        k(x, x') = a \, e^{\gamma (s(x) + s(x'))} \left(1 + \frac{(u(x) - u(x'))^2}{2 \alpha \ell^2}\right)^{-\alpha},
        \qquad u(x) = \frac{\operatorname{asinh}(c x)}{\operatorname{asinh}(c)}

    Inputs are ``... x n x 1``, with the reference at 0 and the outermost node at distance 1. Up to that distance
    :math:`s(x) = x^2`; beyond it :math:`s(x) = 1 + \tanh(x^2 - 1)`, so the variance levels off. The kernel is mirror
    symmetric, :math:`k(-x, -x') = k(x, x')`, and is evaluated in the dtype of its inputs.

    Four parameters are learned, each of shape ``batch_shape x 1 x 1``:

    - ``amplitude`` (:math:`a`): the variance at the reference.
    - ``lengthscale`` (:math:`\ell`): measured along the warped axis.
    - ``growth`` (:math:`\gamma`): the log of the ratio of standard deviations at distances 1 and 0.
    - ``warp`` (:math:`c`): near 0 the axis is unchanged; larger values resolve finer detail near the reference.

    Args:
        alpha: the fixed shape. Smaller values give rougher functions, and the RBF kernel is the limit of large ones.
        **kwargs: passed to :class:`gpytorch.kernels.Kernel`, such as ``batch_shape`` or ``lengthscale_prior``.
    """

    has_lengthscale = True

    def __init__(self, alpha: float = 8.0, **kwargs: Any) -> None:
        if not 0 < alpha < math.inf:
            raise ValueError(f"alpha must be positive and finite; got {alpha!r}.")
        # Well below its upper bound an Interval is an exponential, so scales are optimised by their logarithms.
        if kwargs.get("lengthscale_constraint") is None:
            kwargs["lengthscale_constraint"] = Interval(0.05, 10.0, initial_value=0.7)
        super().__init__(**kwargs)
        # Not learned: on energy surfaces the likelihood picks tails so heavy that interpolation gets worse.
        self.alpha = alpha
        for name, constraint in (
            ("raw_amplitude", Interval(1e-6, 1e4, initial_value=1.0)),
            ("raw_growth", Interval(-3.0, 3.0, initial_value=0.0)),
            ("raw_warp", Interval(0.01, 10.0, initial_value=1.0)),
        ):
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1)))
            self.register_constraint(name, constraint)

    @property
    def is_stationary(self) -> bool:
        # GPyTorch takes any kernel with a length scale for stationary.
        return False

    @property
    def amplitude(self) -> Tensor:
        return self._constrained("raw_amplitude")

    @amplitude.setter
    def amplitude(self, value: Tensor | float) -> None:
        self._assign("raw_amplitude", value)

    @property
    def growth(self) -> Tensor:
        return self._constrained("raw_growth")

    @growth.setter
    def growth(self, value: Tensor | float) -> None:
        self._assign("raw_growth", value)

    @property
    def warp(self) -> Tensor:
        return self._constrained("raw_warp")

    @warp.setter
    def warp(self, value: Tensor | float) -> None:
        self._assign("raw_warp", value)

    def _constrained(self, name: str) -> Tensor:
        return getattr(self, f"{name}_constraint").transform(getattr(self, name))

    def _assign(self, name: str, value: Tensor | float) -> None:
        raw = getattr(self, name)
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        self.initialize(**{name: getattr(self, f"{name}_constraint").inverse_transform(value)})

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("EnvelopeKernel does not take last_dim_is_batch; use batch_shape=[D] on D x n x 1 inputs.")
        if x1.shape[-1] != 1 or x2.shape[-1] != 1:
            raise ValueError(
                f"EnvelopeKernel is one-dimensional: expected inputs of shape ... x n x 1; got {tuple(x1.shape)} and "
                f"{tuple(x2.shape)}. Pick a column with active_dims, or use batch_shape=[D] on D x n x 1 inputs."
            )
        return self.bound(x1.dtype)(x1[..., 0], x2[..., 0], diag)

    def features(self, dtype: torch.dtype = torch.float64) -> _Envelope:
        """At the current parameters, the function that gives each input's warped position and prior deviation."""
        amplitude, lengthscale, growth, warp = (
            value[..., 0].to(dtype) for value in (self.amplitude, self.lengthscale, self.growth, self.warp)
        )
        stretch = 1 / (torch.asinh(warp) * lengthscale * math.sqrt(2 * self.alpha))
        return _Envelope(amplitude.sqrt(), growth, warp, stretch)

    def features_with_slopes(self, x: Tensor) -> Features:
        """At D x n float64 coordinates, for a kernel whose batch is the D modes."""
        return self.features().with_slopes(x)

    def bound(self, dtype: torch.dtype = torch.float64) -> Callable[[Tensor, Tensor, bool], Tensor]:
        """The kernel at its current parameters, as a plain function of ... x n and ... x m coordinates and `diag`."""
        alpha, features = self.alpha, self.features(dtype)

        def values(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
            left, right = features(x1), features(x2)
            if not diag:
                left, right = (left[0][..., None], left[1][..., None]), (right[0][..., None, :], right[1][..., None, :])
            # Plain subtraction: covar_dist expands the square, which loses the digits that a low-noise solve needs.
            return left[1] * right[1] * (left[0] - right[0]).square().log1p().mul_(-alpha).exp_()

        return values

"""What `fit_gpytorch_mll` does with a `CutsSingleTaskGP`: fit each family, and keep the better one for each output."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch
from botorch import fit as botorch_fit
from torch import Tensor

from .._gpytorch.diagnosis import solver_info
from .._gpytorch.two_families import TwoFamilyKernel
from .._hooks import require_hooks
from .._kernels.constraints import LogInterval
from .._models import fitting
from .._solvers.system import SolverInfo
from ._batches import batched_parameters
from ._choice import Interactions, Trial, additive_suffices, product_holds, product_lead
from ._product_fit import RAW_NOISE, STARTING_NOISE, fit_product, raw_noise, training_prior

require_hooks(botorch_fit, "_fit_fallback")

#: A search that only finds a start, or decides between the families, ends at this gradient or after this many steps.
_ROUGH_TOLERANCE = 0.03
_ROUGH_STEPS = 50
#: The very first search only has to find the size of the variances.
_FIRST_TOLERANCE = 0.1
#: The remainder's own search ends at this gradient of the whole log likelihood, or after this many steps.
_REMAINDER_TOLERANCE = 0.3
_REMAINDER_STEPS = 10
#: A scale within this factor of a bound has a gradient that all but vanishes.
_NEAR_BOUND = 1.1


class ModelFit:
    """One call of `fit_gpytorch_mll`.

    Args:
        family: "additive", "product" or "auto".
        has_default_noise: whether the likelihood is the model's own, whose prior and floor depend on the family.
        options: those of `fit_gpytorch_mll`.
    """

    def __init__(self, mll: Any, family: str, has_default_noise: bool, options: dict[str, Any]) -> None:
        self._mll = mll
        self._model = mll.model
        self._kernel = mll.model.covar_module
        self._family = family
        self._has_default_noise = has_default_noise
        self._options = options
        #: Only BoTorch's optimiser knows its options, and enforces the bounds that no transform does.
        self._needs_botorch = any(value is not None for value in options.values()) or not all(
            constraint.enforced for constraint in mll.constraints()
        )
        #: The parameters that both families use: those of the likelihood, the mean and the transforms.
        self._common = {
            name: parameter
            for name, parameter in self._model.named_parameters()
            if parameter.requires_grad and not name.startswith("covar_module.")
        }

    def run(self) -> fitting.FitResult | None:
        """The outcome, unless BoTorch's optimiser had the last word."""
        self._mll.train()
        kernel = self._kernel
        if not isinstance(kernel, TwoFamilyKernel):
            return self._fit_as_it_is(self._prepare)
        # Someone who holds a parameter of the kernel fixed, or brings their own loss, means the kernel in use.
        is_frozen = not (kernel.raw_lengthscale.requires_grad and kernel.raw_order_variances.requires_grad)
        if is_frozen or self._options.get("closure") is not None:
            return self._fit_as_it_is(self._prepare)
        product_start = self._product_start()
        if self._family == "product":
            return self._fit_product(product_start)
        if self._family == "auto" and kernel.is_product.all():
            result = self._fit_product(product_start)
            if self._product_holds():
                return result
            product_start = self._values()
        kernel.is_product = False
        if self._family == "additive":
            return self._fit_as_it_is(self._prepare)
        return self._fit_both(product_start)

    def _product_holds(self) -> bool:
        """Whether it beats the additive family as last fitted. In a loop, this spares most steps that family's fit."""
        product = Trial.of(self._model)
        self._kernel.is_product = False
        try:
            return bool(product_holds(Trial.of(self._model), product).all())
        finally:
            self._kernel.is_product = True

    def _fit_both(self, product_start: dict[str, Tensor]) -> fitting.FitResult | None:
        model = self._model
        kernel = self._kernel
        if self._needs_botorch:
            self._fit_as_it_is(self._prepare)
        else:
            self._search_roughly(self._prepare())
            self._fit_remainder()
        additive = Trial.of(model)
        interactions = Interactions(model)
        if additive_suffices(model, additive, interactions).all():
            return self._finish_additive()

        additive_values = self._values()
        product_result = self._fit_product(product_start)
        lead = product_lead(additive, Trial.of(model), interactions, interactions.product_size(model))
        if not self._common.keys() <= batched_parameters(model, kernel.batch_shape).keys():
            lead = lead.sum().expand_as(lead)  # a parameter that the members share can suit only one family
        is_product = lead > 0
        if is_product.all():
            return product_result

        product_values = self._values()
        kernel.is_product = False
        self._restore(additive_values)
        result = self._finish_additive()
        if not is_product.any():
            return result
        for name, parameter in self._common.items():
            parameter.detach()[is_product] = product_values[name][is_product]
        kernel.is_product = is_product
        return result if product_result.converged else product_result

    def _values(self) -> dict[str, Tensor]:
        return {name: parameter.detach().clone() for name, parameter in self._common.items()}

    def _restore(self, values: dict[str, Tensor]) -> None:
        for name, parameter in self._common.items():
            parameter.detach().copy_(values[name])

    def _product_start(self) -> dict[str, Tensor]:
        """The common parameters as they are, but with BoTorch's own start for those that the other family has set."""
        values = self._values()
        is_additive = ~self._kernel.is_product
        if self._has_default_noise and RAW_NOISE in values:
            values[RAW_NOISE][is_additive] = raw_noise(self._model, STARTING_NOISE)
        constant = values.get("mean_module.raw_constant")
        if constant is not None and constant.shape == is_additive.shape:
            constant[is_additive] = 0.0
        return values

    def _fit_product(self, start: dict[str, Tensor]) -> fitting.FitResult:
        self._kernel.is_product = True
        self._restore(start)
        learns_noise = self._has_default_noise and RAW_NOISE in self._common
        given = (self._options.get("optimizer_kwargs") or {}).get("options") or {}
        return fit_product(self._model, learns_noise, given)

    def _finish_additive(self) -> fitting.FitResult | None:
        if self._needs_botorch:
            return None
        return self._fit_as_it_is(lambda: [np.eye(sum(parameter.numel() for parameter in self._parameters))])

    def _fit_as_it_is(self, prepare: Callable[[], list[fitting.Basis]]) -> fitting.FitResult | None:
        if not self._needs_botorch:
            result = fitting.fit(self._objective, self._parameters, prepare, progress=False)
            self._fit_remainder()
            return result
        botorch_fit._fit_fallback(mll=self._mll, **self._options).train()
        return None

    @property
    def _parameters(self) -> list[Tensor]:
        return [parameter for parameter in self._mll.parameters() if parameter.requires_grad]

    def _objective(self) -> tuple[Tensor, float, SolverInfo]:
        model = self._model
        count = model.train_targets.shape[-1]
        inputs = [model.transform_inputs(x) for x in model.train_inputs]
        prior = training_prior(model)
        value = self._mll(prior, model.train_targets, *inputs).sum()
        value = value - _saturation(model) / count
        if isinstance(self._kernel, TwoFamilyKernel):
            value = value + self._kernel.additive_log_prior() / count
        info = solver_info(model.likelihood(prior, *inputs).lazy_covariance_matrix)
        return value, info.logdet_error / (2 * count), info

    def _prepare(self) -> list[fitting.Basis]:
        """Fit with each row of equal parameters, such as fresh length scales, moving as one. Returns unit steps.

        While the variances are too small, the steepest mode can only gain variance by shortening its length scale. Left
        free, that falls below the node spacing, where the likelihood is flat and it never returns.
        """
        rows = [row for parameter in self._parameters for row in torch.atleast_2d(parameter).flatten(0, -2)]
        blocks = [np.ones((len(row), 1)) if (row == row[0]).all() else np.eye(len(row)) for row in rows]
        tied = scipy.linalg.block_diag(*blocks)
        if tied.shape[1] < len(tied):
            self._fit_variances()
            self._search_roughly([tied / np.linalg.norm(tied, axis=0)])
        return [np.eye(len(tied))]

    def _fit_variances(self) -> None:
        """Size the orders' variances alone. While they are too small, the noise takes up the signal and keeps it."""
        variances = getattr(self._kernel, "raw_order_variances", None)
        if variances is not None and variances.requires_grad:
            self._search_roughly([np.eye(variances.numel())], [variances], _FIRST_TOLERANCE)

    def _fit_remainder(self) -> None:
        """Only the off-grid points inform it, so per row of a large grid its gradient is below any tolerance."""
        named = self._kernel.named_parameters()
        parameters = [raw for name, raw in named if name.endswith("raw_remainder") and raw.requires_grad]
        count = self._model.train_targets.shape[-1]

        def total() -> tuple[Tensor, float, SolverInfo]:
            value, _, info = self._objective()
            return value * count, 0.0, info  # the grid's log-determinant, and so its error, stays as it is

        if parameters:
            search = fitting.Search(total, parameters)
            try:
                fitting.lbfgs(search, [np.eye(len(search.start))], _REMAINDER_STEPS, _REMAINDER_TOLERANCE)
            finally:
                search.settle()

    def _search_roughly(
        self, stages: list[fitting.Basis], parameters: list[Tensor] | None = None, tolerance: float = _ROUGH_TOLERANCE
    ) -> None:
        search = fitting.Search(self._objective, parameters or self._parameters)
        try:
            fitting.lbfgs(search, stages, _ROUGH_STEPS, tolerance)
        finally:
            search.settle()


def _saturation(model: Any) -> Tensor | float:
    """A penalty on raw parameters that hold a scale against a bound. A long step would leave them there for good."""
    total: Tensor | float = 0.0
    for _, raw, constraint in model.named_parameters_and_constraints():
        if isinstance(constraint, LogInterval):
            lowest = constraint.inverse_transform(constraint.lower_bound * _NEAR_BOUND)
            highest = constraint.inverse_transform(constraint.upper_bound / _NEAR_BOUND)
            total = total + (raw - raw.detach().clamp(lowest.to(raw), highest.to(raw))).square().sum() / 2
    return total

"""What `fit_gpytorch_mll` does with a `CutsSingleTaskGP`: fit each family, and keep the better one for each output."""

from collections.abc import Iterable
from typing import Any

from botorch.utils.context_managers import module_rollback_ctx
from torch import Tensor

from .._gpytorch.two_families import TwoFamilyKernel
from .._models.optimiser.result import FitResult, report
from ._attempts import FamilyFit
from ._batches import batched_parameters
from ._defaults import restart
from ._scores import product_lead, scores_of, suffices

#: A fit's result, and what to warn of.
Outcome = tuple[FitResult, list[str]]


class ModelFit:
    """One call of `fit_gpytorch_mll`.

    Args:
        family: "additive", "product" or "auto".
        options: those of `fit_gpytorch_mll`.
    """

    def __init__(self, mll: Any, family: str, options: dict[str, Any]) -> None:
        self._mll = mll
        self._model = mll.model
        self._kernel = mll.model.covar_module
        self._family = family
        self._has_own_loss = options.get("closure") is not None
        self._fit = FamilyFit(mll, options)
        self._free = set(self._fit.free.values())
        #: The parameters that both families use: those of the likelihood, the mean and the transforms.
        self._common = set(self._model.parameters()) - set(self._kernel.parameters())

    def run(self) -> FitResult:
        """A fit that raises leaves the model as it was."""
        with module_rollback_ctx(self._mll.train()) as checkpoint:
            result, complaints = self._fit_families()
            checkpoint.clear()
        report(complaints)
        return result

    def _fit_families(self) -> Outcome:
        kernel = self._kernel
        if not isinstance(kernel, TwoFamilyKernel):
            return self._fit.run(is_last=True)
        # Someone who holds a parameter of the kernel fixed, or brings their own loss, means the kernel in use.
        keeps_family = self._has_own_loss or not self._free >= {kernel.raw_lengthscale, kernel.raw_order_variances}
        was_product = kernel.is_product
        product_start = self._product_start()
        if self._family == "product" or (self._family == "auto" and was_product.all()):
            is_final = self._family == "product" or keeps_family
            outcome = self._fit_product(product_start, is_final)
            if is_final or self._product_holds():
                return outcome
            product_start = _values(self._common)
        self._use(False)
        is_final = self._family == "additive" or (keeps_family and not was_product.any())
        outcome = self._fit.run(is_final)
        return outcome if is_final else self._compare(outcome, product_start, was_product if keeps_family else None)

    def _product_holds(self) -> bool:
        """Whether it beats the additive family as last fitted. In a loop, this spares most steps that family's fit."""
        product = scores_of(self._model)
        self._use(False)
        additive = scores_of(self._model)
        self._use(True)
        # That family's parameters are out of date, so the product must be clearly ahead.
        return bool((product_lead(additive, product, assumptions=2) > 0).all())

    def _compare(self, outcome: Outcome, product_start: dict[Tensor, Tensor], is_product: Tensor | None) -> Outcome:
        """Given the additive family's fit, fit the product family, and choose unless `is_product` says how."""
        model = self._model
        additive = scores_of(model) if is_product is None else []
        if is_product is None and suffices(additive, model):
            return outcome

        additive_values = _values(self._common | {self._kernel.raw_order_variances, self._kernel.raw_remainder})
        product_outcome = self._fit_product(product_start, is_last=True)
        lead = product_lead(additive, scores_of(model)) if is_product is None else is_product.double() - 0.5
        lead = lead.view(self._kernel.batch_shape)
        if not self._common & self._free <= set(batched_parameters(model, self._kernel.batch_shape).values()):
            lead = lead.sum().expand_as(lead)  # a parameter that the members share can suit only one family
        is_product = lead > 0
        if is_product.all():
            return product_outcome

        product_values = _values(self._common & self._free)
        _restore(additive_values)
        self._use(is_product)
        if not is_product.any():
            return outcome
        for parameter, values in product_values.items():
            parameter.data[is_product] = values[is_product]
        worse = outcome if product_outcome[0].converged else product_outcome
        return worse[0], outcome[1] + product_outcome[1]

    def _product_start(self) -> dict[Tensor, Tensor]:
        """The common parameters as they are, but with a new model's values for those that the other family has set."""
        values = _values(self._common)
        if self._kernel.has_starting_variances:
            return values
        restart(self._model, ~self._kernel.is_product)
        start = values | _values(self._common & self._free)
        _restore(values)
        return start

    def _fit_product(self, start: dict[Tensor, Tensor], is_last: bool) -> Outcome:
        self._use(True)
        _restore(start)
        return self._fit.run(is_last)

    def _use(self, is_product: Tensor | bool) -> None:
        fixed = _values({self._kernel.raw_lengthscale} - self._free)
        self._kernel.is_product = is_product
        _restore(fixed)


def _values(parameters: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    return {parameter: parameter.detach().clone() for parameter in parameters}


def _restore(values: dict[Tensor, Tensor]) -> None:
    for parameter, value in values.items():
        parameter.detach().copy_(value)

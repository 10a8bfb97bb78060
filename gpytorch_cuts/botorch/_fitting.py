"""What `fit_gpytorch_mll` does with a `CutsSingleTaskGP`: fit each family, and keep the better one for each output."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.utils.context_managers import module_rollback_ctx
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from .._gpytorch.placement import LEAST_COVER
from .._gpytorch.two_families import TwoFamilyKernel
from .._models.fitting.held_out import Score
from .._models.fitting.selection import Candidate, Standings, for_shortfall, select
from .._models.optimiser.result import FitResult, Outcome, report
from ._attempts import FamilyFit
from ._batches import batched_parameters
from ._defaults import restart
from ._scores import scores_of, suffices
from ._tables import TableFit, has_default_parts


class _State(NamedTuple):
    """The family in use, and the values of the parameters that it shares with the other."""

    is_product: Tensor
    values: dict[Tensor, Tensor]


class ModelFit:
    """One call of `fit_gpytorch_mll`. It is also the model as `select` takes it.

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
        self._has_options = any(value is not None for value in options.values())
        self._fit = FamilyFit(mll, options)
        self._free = set(self._fit.free.values())
        #: The parameters that both families use: those of the likelihood, the mean and the transforms.
        self._common = set(self._model.parameters()) - set(self._kernel.parameters())

    def run(self) -> FitResult:
        """A fit that raises leaves the model as it was."""
        with module_rollback_ctx(self._mll.train()) as checkpoint:
            outcome = self._fit_families()
            result, complaints = self._beside_matern_forms(outcome) if self._tries_matern_forms() else outcome
            checkpoint.clear()
        report(complaints)
        return result

    def _tries_matern_forms(self) -> bool:
        """They are not fitted by BoTorch's routine, so they could follow none of its options."""
        is_default = isinstance(self._kernel, TwoFamilyKernel) and self._family == "auto" and not self._has_options
        if not is_default or not self._free >= {self._kernel.raw_lengthscale, self._kernel.raw_order_variances}:
            return False
        has_learned_transform = any(one.requires_grad for one in self._transform_parameters())
        return has_default_parts(self._model) and not has_learned_transform

    def _transform_parameters(self) -> set[Tensor]:
        return self._common - {*self._model.likelihood.parameters(), *self._model.mean_module.parameters()}

    def _beside_matern_forms(self, smooth: Outcome) -> Outcome:
        fit = TableFit(self._model)
        return fit.run(smooth) if fit.table.is_table else smooth

    def _fit_families(self) -> Outcome:
        kernel = self._kernel
        if not isinstance(kernel, TwoFamilyKernel):
            return self._fit.run(is_last=True)
        # Someone who holds a parameter of the kernel fixed, or brings their own loss, means the kernel in use.
        keeps_family = self._has_own_loss or not self._free >= {kernel.raw_lengthscale, kernel.raw_order_variances}
        was_product = kernel.is_product
        product_start = self._product_start()
        if self._family == "product" or (self._family == "auto" and was_product.all()):
            is_final = self._family == "product" or keeps_family or self._has_a_thin_grid()
            outcome = self._fit_product(product_start, is_final)
            if is_final or self._product_holds(outcome):
                return outcome
            product_start = _values(self._common)
        self._use(False)
        is_final = self._family == "additive" or (keeps_family and not was_product.any())
        outcome = self._fit.run(is_final)
        if is_final:
            return outcome
        if not keeps_family:
            return _joined([best.outcome for best in select(self, partial(self._families, outcome, product_start))])
        additive = self.state()
        outcomes = [outcome, self._fit_product(product_start, is_last=True)]
        product = self.state()
        self.restore([product if is_product else additive for is_product in was_product.flatten()])
        return _joined(outcomes[1:] if was_product.all() else outcomes)

    def _has_a_thin_grid(self) -> bool:
        """Whether the rows are too few for the cuts of the additive family."""
        return self._model.train_targets.shape[-1] < LEAST_COVER * len(self._kernel.grid)

    def _product_holds(self, outcome: Outcome) -> bool:
        """Whether it beats the additive family as last fitted. In a loop, this spares most steps that family's fit."""

        def as_they_are(_: Standings) -> Iterator[Candidate]:
            self._use(False)
            yield Candidate(outcome, 0)
            self._use(True)
            # The other family's parameters are out of date, so the product must be clearly ahead.
            yield Candidate(outcome, 2)

        select(self, as_they_are)
        return bool(self._kernel.is_product.all())

    def _families(self, additive: Outcome, start: dict[Tensor, Tensor], standings: Standings) -> Iterator[Candidate]:
        """The additive family, which has just been fitted, and the product family from this start."""
        yield Candidate(additive, 0)
        if not (standings.scores and suffices(standings.scores[0], self._model)):
            # On a cut grid the outer test hides a whole order, which the additive family cannot guess but would fit.
            # The likelihood shows what that is worth.
            of_additive = self._likelihoods()
            outcome = self._fit_product(start, is_last=True)
            shortfalls = (of_additive - self._likelihoods()) * self._kernel.grid.layout.is_cut_grid
            yield Candidate(outcome, for_shortfall(shortfalls))

    @torch.no_grad()
    def _likelihoods(self) -> np.ndarray:
        """Per row and with the priors, for each output."""
        model = self._model
        x, y = model.train_inputs[0], model.train_targets
        return ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y, x).flatten().double().numpy()

    @property
    def has_separate_outputs(self) -> bool:
        """A parameter that the outputs share can suit only one family."""
        return self._common & self._free <= set(batched_parameters(self._model, self._kernel.batch_shape).values())

    def scores(self) -> list[Score]:
        return scores_of(self._model)

    def state(self) -> _State:
        """The kernel keeps each family's length scales by itself."""
        own = {self._kernel.raw_order_variances, self._kernel.raw_remainder}
        return _State(self._kernel.is_product, _values((self._common & self._free) | own))

    def restore(self, states: list[_State]) -> None:
        _restore(states[0].values)
        is_product = states[0].is_product.clone()
        for member, state in zip(np.ndindex(*is_product.shape), states, strict=False):
            if state is not states[0]:
                is_product[member] = state.is_product[member]
                for parameter, values in state.values.items():
                    parameter.data[member] = values[member]
        self._use(is_product)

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


def _joined(outcomes: list[Any]) -> Outcome:
    """From that of each output: an unconverged one's result if there is any, and the complaints of all."""
    result = min((outcome.result for outcome in outcomes), key=lambda result: result.converged)
    return Outcome(result, list(dict.fromkeys(complaint for outcome in outcomes for complaint in outcome.complaints)))


def _values(parameters: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    return {parameter: parameter.detach().clone() for parameter in parameters}


def _restore(values: dict[Tensor, Tensor]) -> None:
    for parameter, value in values.items():
        parameter.detach().copy_(value)

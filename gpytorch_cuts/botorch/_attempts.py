"""Fitting the family in use by BoTorch's own routine, which makes the attempts and runs the optimiser."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any
from warnings import WarningMessage

import torch
from botorch import fit as botorch_fit
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.core import OptimizationStatus
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from botorch.optim.utils import get_parameters, get_parameters_and_bounds
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .._gpytorch.diagnosis import solver_info
from .._hooks import require_hooks
from .._models.optimiser.result import Outcome
from .._models.optimiser.search import Search, conclude
from ._defaults import default_bounds
from ._stages import MAX_STEPS, Bounds, Closure, Stages, search_of

require_hooks(botorch_fit, "_fit_fallback")

#: Whoever gives one of these gets BoTorch's own policy: a failed line search fails the attempt.
_RETRY_OPTIONS = {"max_attempts", "pick_best_of_all_attempts", "warning_handler"}


class FamilyFit:
    """The options of one call of `fit_gpytorch_mll`, applied to whichever family is in use."""

    def __init__(self, mll: Any, options: dict[str, Any]) -> None:
        self._mll = mll
        self._options = dict(options)
        self._optimizer = self._options.pop("optimizer", fit_gpytorch_mll_scipy)
        self._given = self._options.pop("optimizer_kwargs", None) or {}
        if isinstance(self._optimizer, partial) and not self._optimizer.args:
            self._given = self._optimizer.keywords | self._given
            self._optimizer = self._optimizer.func
        listed = self._given.get("parameters")
        #: The parameters that the fit may move, by name.
        self.free: dict[str, Tensor] = get_parameters(mll, requires_grad=True) if listed is None else listed
        if not self.free:
            raise ValueError("There is nothing to fit: `parameters` is empty, or every one has requires_grad=False.")
        self._seconds_left = self._given.get("timeout_sec")
        if self._optimizer is fit_gpytorch_mll_scipy:
            self._options["closure"] = options.get("closure") or get_loss_closure_with_grads(mll, self.free)
            if not _RETRY_OPTIONS & options.keys():
                self._options["warning_handler"] = _keeps_a_failed_search
        method = str(self._given.get("method", "L-BFGS-B"))
        self._is_staged = self._optimizer is fit_gpytorch_mll_scipy and method.upper() == "L-BFGS-B"
        self._refuse_ambiguous_bounds()

    def _refuse_ambiguous_bounds(self) -> None:
        own = default_bounds(self._mll.model)
        for name in self._given.get("bounds") or {}:
            raw = name.rpartition(".")[2]
            if raw in ("raw_noise", "raw_lengthscale") and self.free.get(name) in own:
                module = "likelihood.noise_covar" if raw == "raw_noise" else "covar_module"
                raise ValueError(
                    f"Got bounds for {name}, which is a logarithm here but the value itself in SingleTaskGP. Bound the "
                    f'value instead: model.{module}.register_constraint("{raw}", Interval(low, high, transform=None)).'
                )

    def run(self, is_last: bool) -> Outcome:
        """The result, and what to warn of if the family is kept. Unless `is_last`, half of the time left is spared."""
        began = time.perf_counter()
        given = dict(self._given)
        if self._seconds_left is not None:
            given["timeout_sec"] = self._seconds_left if is_last else self._seconds_left / 2
        attempts = []

        def attempt(mll: Any, closure: Any) -> Any:
            bounds = self._bounds()
            self._move_within(bounds)
            if self._optimizer is fit_gpytorch_mll_scipy:
                bounds = {name: (low.flatten(), high.flatten()) for name, (low, high) in bounds.items()}
            if self._is_staged:
                stages = Stages(mll, self.free, closure, given | {"bounds": bounds})
                outcome, search = stages.run(), stages.search
            else:
                outcome, search = self._run_other(closure, given, bounds)
            attempts.append((self._position(), outcome, search))
            return outcome

        botorch_fit._fit_fallback(self._mll, optimizer=attempt, **self._options).train()
        if self._seconds_left is not None:
            self._seconds_left = max(self._seconds_left - (time.perf_counter() - began) / len(attempts), 0.0)
        _, outcome, search = next(one for one in reversed(attempts) if torch.equal(one[0], self._position()))
        return self._conclude(outcome, search, began)

    def _position(self) -> Tensor:
        return parameters_to_vector(self.free.values()).detach()

    def _bounds(self) -> Bounds:
        """The constraints', the family's and the user's, in rising precedence, each in its parameter's shape."""
        stock = get_parameters_and_bounds(self._mll)[1]
        own = default_bounds(self._mll.model)
        given = self._given.get("bounds") or {}
        bounds = {}
        for name, raw in self.free.items():
            low, high = given.get(name) or own.get(raw) or stock.get(name) or (None, None)
            bounds[name] = _like(raw, -math.inf if low is None else low), _like(raw, math.inf if high is None else high)
        return bounds

    def _move_within(self, bounds: Bounds) -> None:
        for name, raw in self.free.items():
            raw.data.clamp_(*bounds[name])

    def _run_other(self, closure: Closure | None, given: dict[str, Any], bounds: Bounds) -> tuple[Any, Search]:
        """The user's optimiser. One of their own making may take no bounds, so they are also imposed after it."""
        if self._optimizer in (fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch):
            given = given | {"bounds": bounds}
        outcome = self._optimizer(self._mll, closure=closure, **given)
        self._move_within(self._bounds())
        search = search_of(self._mll.model, self.free, get_loss_closure_with_grads(self._mll.train(), self.free))
        search.evaluate(search.start)
        search.steps = getattr(outcome, "step", 0)
        return outcome, search

    def _conclude(self, outcome: Any, search: Search, began: float) -> Outcome:
        status = getattr(outcome, "status", OptimizationStatus.STOPPED)
        message = getattr(outcome, "message", None) or "the optimiser gave no reason for stopping"
        converged = status is OptimizationStatus.SUCCESS or "`stopping_criterion`" in message
        if message.startswith("ABNORMAL"):
            message = "the line search failed"
        result, complaints = conclude(search, converged, message, began)
        info = solver_info(self._mll.model)
        result = replace(result, solver=info.name, logdet_error=info.logdet_error, residual=info.residual)
        # BoTorch, too, is silent when it reaches a limit that the user has set.
        is_own_limit = (
            self._is_staged and search.steps >= MAX_STEPS and "maxiter" not in (self._given.get("options") or {})
        )
        is_asked = status is OptimizationStatus.STOPPED and not is_own_limit
        return Outcome(result, complaints[:-1] if is_asked and not converged else complaints)


def _like(raw: Tensor, bound: Any) -> Tensor:
    bound = torch.as_tensor(bound, dtype=raw.dtype, device=raw.device)
    return bound.reshape_as(raw) if bound.numel() == raw.numel() else bound.expand_as(raw)


def _keeps_a_failed_search(warning: WarningMessage) -> bool:
    """At low noise a line search fails from rounding, near the optimum. Further attempts would only throw that away."""
    return "`scipy_minimize` terminated" in str(warning.message) or botorch_fit.DEFAULT_WARNING_HANDLER(warning)

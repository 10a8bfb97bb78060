"""One attempt with BoTorch's L-BFGS-B, in stages that share the user's steps, time and callback."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from botorch.optim.core import OptimizationResult, OptimizationStatus, scipy_minimize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .._factors.system import SolverInfo
from .._gpytorch.diagnosis import solver_info
from .._gpytorch.two_families import TwoFamilyKernel
from .._models.optimiser.search import Search
from ._defaults import is_stock

Bounds = dict[str, tuple[Tensor, Tensor]]
Closure = Callable[..., tuple[Tensor, Any]]

#: L-BFGS-B's options unless the user gives others. The objective, and so each tolerance, is per row.
MAX_STEPS = 500
#: At the least noise the objective is rounded by about 1e-5, and a line search for smaller gains would fail.
_TOLERANCES = {"gtol": 3e-4, "ftol": 1e-5}
#: The stages before and after the main one end at these gradients, or after this share of the steps.
_VARIANCES_TOLERANCE = 0.1
_TIED_TOLERANCE = 0.03
_REMAINDER_TOLERANCE = 0.2  # of the whole log likelihood
_SIDE_SHARE = 0.1
#: The tied stage's trust region: how far the variances' logarithms may rise. The main stage has none.
_TIED_RISE = math.log(1e3)


class _Stop(Exception):
    """Ends a stage, with a status and a message."""


def search_of(model: Any, free: dict[str, Tensor], closure: Closure) -> Search:
    """A record of the evaluations of a BoTorch closure. The solver's error is taken from the first."""
    first_info = cache(partial(solver_info, model))

    def objective() -> tuple[Tensor, float, SolverInfo]:
        loss, gradients = closure()
        # The closure has spent its graph, so this one only carries its gradients.
        pairs = [
            (raw, torch.zeros_like(raw) if g is None else g.clone())
            for raw, g in zip(free.values(), gradients, strict=False)
        ]
        linear = sum(((raw - raw.detach()) * gradient).sum() for raw, gradient in pairs)
        error = first_info().logdet_error / (2 * model.train_targets.shape[-1])
        return -loss.detach() - linear, error, first_info()

    return Search(objective, list(free.values()))


class Stages:
    """`given` holds the keywords of `fit_gpytorch_mll_scipy`, with every bound."""

    def __init__(self, mll: Any, free: dict[str, Tensor], closure: Closure, given: dict[str, Any]) -> None:
        self._mll = mll
        self._kernel = mll.model.covar_module
        self._free = free
        self._given = dict(given)
        self.search = search_of(mll.model, free, partial(closure, **self._given.pop("closure_kwargs", None) or {}))
        options = given.get("options") or {}
        has_tolerance = options.keys() & _TOLERANCES.keys()
        self._options = {"maxiter": MAX_STEPS, "maxcor": 50} | ({} if has_tolerance else _TOLERANCES) | options
        self._began = time.monotonic()
        self._is_interrupted = False

    def run(self) -> OptimizationResult:
        self.search.evaluate(self.search.start)
        # SciPy's count of evaluations cannot be shared out, and the product family is fitted as the stock model is.
        has_side_stages = "maxfun" not in self._options and not is_stock(self._mll.model)
        if has_side_stages:
            self._prepare()
        outcome = self._main_stage()
        if has_side_stages:
            self._size_remainder()
        assert self.search.best is not None
        return replace(outcome, step=self.search.steps, fval=-self.search.best.value)

    def _size_remainder(self) -> None:
        """Only the off-grid points inform it, so per row of a large grid its gradient is below any tolerance."""
        self._side_stage(self._named("raw_remainder"), _REMAINDER_TOLERANCE / self._mll.model.train_targets.shape[-1])

    def _prepare(self) -> None:
        """Size the orders' variances alone. Then fit with each row of equal parameters, such as length scales, as one.

        While the variances are too small, the noise takes up the signal and keeps it. And the steepest mode can only
        gain variance by shortening its length scale, which falls below the node spacing and never returns.
        """
        tied = [name for name, raw in self._free.items() if raw.numel() > 1 and _has_equal_rows(raw)]
        if isinstance(self._kernel, TwoFamilyKernel):
            tied = list(self._named("raw_lengthscale")) if self._kernel.has_starting_variances else []
        if tied:
            self._side_stage(self._named("raw_order_variances"), _VARIANCES_TOLERANCE)
            self._side_stage(self._free, _TIED_TOLERANCE, tied, self._trust_region())

    def _trust_region(self) -> Bounds:
        """While the noise falls, the objective is all but linear, and L-BFGS-B leaps to the bounds of everything.

        At a huge variance, long length scales form a poor optimum of their own, with far too narrow error bars.
        """
        bounds = dict(self._given["bounds"])
        for name, raw in self._named("raw_order_variances").items():
            low, high = bounds[name]
            bounds[name] = low, high.minimum(raw.detach().flatten() + _TIED_RISE)
        return bounds

    def _named(self, ending: str) -> dict[str, Tensor]:
        wanted = {raw for name, raw in self._kernel.named_parameters() if name.endswith(ending)}
        return {name: raw for name, raw in self._free.items() if raw in wanted}

    def _side_stage(self, moved: dict[str, Tensor], tolerance: float, tied: Any = (), bounds: Any = None) -> None:
        most = self._options["maxiter"]
        steps = min(int(_SIDE_SHARE * most), most - self.search.steps)
        if not moved or steps < 1 or self._is_interrupted or self._seconds_left() == 0:
            return
        options = self._options | {"maxiter": steps, "gtol": tolerance, "ftol": 0.0, "maxls": 5}
        closure = partial(self._evaluate, moved, tied)
        with suppress(_Stop):
            scipy_minimize(
                closure,
                moved,
                bounds or self._given["bounds"],
                self._after_step,
                options=options,
                timeout_sec=self._seconds_left(),
            )
        self.search.settle()

    def _main_stage(self) -> OptimizationResult:
        keywords: dict[str, Any] = self._given | {
            "parameters": self._free,
            "options": self._options | {"maxiter": self._options["maxiter"] - self.search.steps},
            "callback": self._after_step,
            "timeout_sec": self._seconds_left(),
        }
        try:
            if self._is_interrupted:
                raise _Stop(OptimizationStatus.STOPPED, "the callback stopped it")
            outcome = fit_gpytorch_mll_scipy(self._mll, closure=partial(self._evaluate, self._free), **keywords)
        except _Stop as stop:
            outcome = OptimizationResult(self.search.steps, np.nan, stop.args[0], message=stop.args[1])
        self.search.settle()
        return outcome

    def _seconds_left(self) -> float | None:
        timeout = self._given.get("timeout_sec")
        return None if timeout is None else max(timeout - (time.monotonic() - self._began), 0.0)

    def _evaluate(self, moved: dict[str, Tensor], tied: Any = ()) -> tuple[Tensor, list[Tensor | None]]:
        """The closure of a stage. A step along a row's mean gradient keeps that row tied."""
        position = parameters_to_vector(self._free.values()).detach().double().numpy()
        point, best = self.search.evaluate(position), self.search.best
        assert best is not None
        if point is None:  # a singular covariance, from which the line search should only step back
            return torch.tensor(1.0 - best.value), [None] * len(moved)
        # An estimated gradient is not exactly that of the estimated objective, so no line search can resolve more.
        change = max(best.value - point.value, abs(best.gradient @ (point.position - best.position)))
        if point is not best and change < point.error:
            raise _Stop(OptimizationStatus.SUCCESS, "the objective changes by less than its standard error")
        parts = torch.from_numpy(-point.gradient).split([raw.numel() for raw in self._free.values()])
        gradients = {name: part.view_as(raw) for (name, raw), part in zip(self._free.items(), parts, strict=True)}
        for name in tied:
            gradients[name].copy_(gradients[name].mean(-1, keepdim=True))
        return torch.tensor(-point.value, dtype=torch.float64), [gradients[name] for name in moved]

    def _after_step(self, _: dict[str, Tensor], progress: OptimizationResult) -> None:
        self.search.steps += 1
        if (callback := self._given.get("callback")) is not None:
            try:
                callback(self._free, replace(progress, step=self.search.steps, runtime=time.monotonic() - self._began))
            except StopIteration:
                self._is_interrupted = True
                raise _Stop(OptimizationStatus.STOPPED, "the callback stopped it") from None


def _has_equal_rows(raw: Tensor) -> bool:
    return raw.shape[-1] > 1 and bool((raw == raw[..., :1]).all())

"""Telling which solver a model or a covariance uses."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import GP, ExactGP
from linear_operator.operators import (
    KroneckerProductAddedDiagLinearOperator,
    LinearOperator,
    SumKroneckerLinearOperator,
)

from .._contractions.autograd import plain_tensors
from .._factors.system import SolverInfo, System
from .contexts import training_set
from .kernel import GridKernel
from .likelihood import StructuredNormal
from .model import CutsExactGP
from .operators.cuts import CutsLinearOperator
from .operators.noisy import NoisyCutsOperator
from .strategy import CutsPredictionStrategy, noisy_covariance, observed_rows
from .structure import structured
from .tasks import TaskCovariance
from .wrapper import with_wrapped_kernel

_WRAP = "CutsKernel around the whole kernel solves it exactly"
_USE_BASE_CLASS = "derive the model from CutsExactGP for the exact solver"


def solver_info(subject: ExactGP | LinearOperator) -> SolverInfo:
    """Which solver an ExactGP, or a covariance with its noise, uses. It factorises if that is still to do."""
    if not isinstance(subject, ExactGP | LinearOperator):
        raise TypeError(f"Expected an ExactGP or a LinearOperator; got a {type(subject).__name__}.")
    with plain_tensors():
        if isinstance(subject, LinearOperator):
            return _of_operator(subject.evaluate_kernel())
        return subject.solver_info() if hasattr(subject, "solver_info") else _of_model(subject)


def _of_model(model: ExactGP) -> SolverInfo:
    strategy = model.prediction_strategy
    if isinstance(strategy, CutsPredictionStrategy) and strategy.is_conditioned:
        return _noted(_least_exact(strategy.systems), "fantasy observations are added exactly")
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("This model has no training data, so nothing is solved. Call set_train_data first.")
    # With gradients, because inputs that need them may lose the structure.
    with torch.enable_grad(), training_set():
        prior = GP.__call__(model, *model.train_inputs)
        if isinstance(model, CutsExactGP):
            prior = with_wrapped_kernel(prior)
        covariance = noisy_covariance(prior, model.likelihood, list(model.train_inputs))
        exact = structured(covariance)
        is_guided = isinstance(model, CutsExactGP) or isinstance(prior, StructuredNormal)
        if exact is not None and not is_guided:
            covariance = model.likelihood(prior, *model.train_inputs).lazy_covariance_matrix.evaluate_kernel()
    observed = observed_rows(model.train_targets.flatten(-len(prior.event_shape)))
    if isinstance(exact, TaskCovariance) and not observed.all():
        return SolverInfo("gpytorch", "tasks with NaN targets are left to the library's solvers, on the fast product")
    if is_guided and isinstance(exact, TaskCovariance):
        return _noted(_of_operator(exact.independent), "one solve per task")
    if not isinstance(covariance, NoisyCutsOperator):
        kernels = [module for module in model.modules() if isinstance(module, GridKernel)]
        info = _of_operator(covariance, " ".join(kernel.fallback_cause for kernel in kernels).strip())
        return info if exact is None or is_guided else _noted(info, _USE_BASE_CLASS)
    info = _of_operator(covariance if observed.all() else covariance.subset(observed))
    if not observed.all():
        info = _noted(info, "with NaN targets, only CutsMarginalLogLikelihood reaches this solver in training")
    if is_guided:
        return info
    if settings.fast_computations.log_prob.off():
        note = "fast_computations is off, so only CutsMarginalLogLikelihood reaches this solver in training"
        info = _noted(info, note)
    if not isinstance(prior.lazy_covariance_matrix, LazyEvaluatedKernelTensor):
        info = _noted(info, f"`forward` alters the matrix, so predictions may run CG: {_USE_BASE_CLASS}")
    return info


def _of_operator(covariance: LinearOperator, cause: str = "") -> SolverInfo:
    if isinstance(covariance, NoisyCutsOperator):
        return _least_exact([covariance.system(index) for index in np.ndindex(*covariance.batch_shape)])
    if isinstance(covariance, KroneckerProductAddedDiagLinearOperator | SumKroneckerLinearOperator):
        return SolverInfo("dense", "GPyTorch solves a Kronecker product by a dense eigendecomposition of each factor")
    if not _has_fast_product(covariance):
        return SolverInfo("dense", cause or f"no kernel of ours on a grid, or its product with another kernel; {_WRAP}")
    detail = 'the fast product under the library\'s solvers: solver="gpytorch", several tasks, or a sum'
    detail += f" ({_WRAP})"
    if settings.fast_computations.solves.off() or covariance.shape[-1] <= settings.max_cholesky_size.value():
        detail += "; under the present settings they take a dense Cholesky factor"
    return SolverInfo("gpytorch", detail)


def _least_exact(systems: list[System]) -> SolverInfo:
    infos = [system.info() for system in systems]
    return next((info for info in infos if info.name == "iterative"), infos[0])


def _noted(info: SolverInfo, note: str) -> SolverInfo:
    return replace(info, detail=f"{info.detail}; {note}")


def _has_fast_product(operator: Any) -> bool:
    return isinstance(operator, CutsLinearOperator) or any(map(_has_fast_product, getattr(operator, "_args", ())))

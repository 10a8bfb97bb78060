"""Several outputs on one grid are independent models. These join what they return."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch

from .optimiser.result import FitResult

Method = TypeVar("Method", bound=Callable[..., Any])


def for_each_output(method: Method) -> Method:
    """On a model with several `outputs`, call the method on each, and join the results."""

    @functools.wraps(method)
    def wrapper(model: Any, *args: Any, **kwargs: Any) -> Any:
        if model.outputs is None:
            return method(model, *args, **kwargs)
        # An iterator would be used up by the first output.
        args = tuple(tuple(value) if isinstance(value, Iterator) else value for value in args)
        return _joined([method(output, *args, **kwargs) for output in model.outputs])

    return cast(Method, wrapper)


def _joined(results: list[Any]) -> Any:
    """Tensors gain a last axis, also inside tuples and plain dicts. Anything else stays a list."""
    first = results[0]
    if isinstance(first, torch.Tensor):
        return torch.stack(results, -1)
    if isinstance(first, tuple):
        return tuple(_joined(list(parts)) for parts in zip(*results, strict=True))
    if type(first) is dict:
        return {key: _joined([result[key] for result in results]) for key in first}
    return results


def joined_results(results: list[FitResult]) -> FitResult:
    failures = [f"output {number}: {result.message}" for number, result in enumerate(results) if not result.converged]
    return FitResult(
        converged=not failures,
        message="; ".join(failures) or "every output converged",
        steps=sum(result.steps for result in results),
        evaluations=sum(result.evaluations for result in results),
        objective=sum(result.objective for result in results),
        gradient_norm=max(result.gradient_norm for result in results),
        solver="direct" if all(result.solver == "direct" for result in results) else "iterative",
        logdet_error=max(result.logdet_error for result in results),
        residual=max(result.residual for result in results),
        seconds=sum(result.seconds for result in results),
        history=tuple(value for result in results for value in result.history),
        model="noise-free" if all(result.model == "noise-free" for result in results) else "noisy",
        family=results[0].family if len({result.family for result in results}) == 1 else "mixed",
        tolerance=max(result.tolerance for result in results),
        outputs=tuple(results),
        outliers=tuple(sorted({row for result in results for row in result.outliers})),
    )

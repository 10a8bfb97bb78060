"""The order in which many outputs are fitted, and which of them offer each one their kernels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._progress import progress_bar
from .fitting.borrowing import Lender
from .fitting.default_fit import DefaultFit
from .optimiser.result import FitOptions, FitResult
from .recipes import AdaptiveKernel
from .regression import Regression

#: So many outputs, as unlike as can be, have fits of their own in any case.
_LEAST_OWN_FITS = 8
#: Each other one tries the kernels of this many, the most similar first.
_MOST_OFFERS = 3


class Output(NamedTuple):
    regression: Regression
    is_fitted: bool
    fit: Callable[[FitOptions, Sequence[Lender]], FitResult]


def fit_outputs(outputs: Sequence[Output], values: Tensor, options: FitOptions) -> list[FitResult]:
    """For N x k `values`."""
    alike = [number for number, output in enumerate(outputs) if _may_borrow(output, values[:, number])]
    if len(alike) <= _LEAST_OWN_FITS:
        return [output.fit(options, ()) for output in outputs]
    likeness, quiet = torch.corrcoef(values[:, alike].T).abs(), replace(options, progress=False)
    results: dict[int, FitResult] = {}
    #: By their places in `alike`.
    lenders: dict[int, Lender] = {}
    with progress_bar(options.progress, "Fitting", " outputs", len(outputs)) as bar:
        for place in _least_alike_first(likeness):
            number, nearest = alike[place], sorted(lenders, key=lambda other: -likeness[place, other])
            offers = [lenders[other] for other in nearest[:_MOST_OFFERS]] if len(results) >= _LEAST_OWN_FITS else []
            results[number] = result = outputs[number].fit(quiet, offers)
            if result.evaluations and result.converged and not result.outliers:
                lenders[place] = Lender(DefaultFit(outputs[number].regression, quiet, bar), result, f"output {number}")
            bar.update()
        for number in sorted(set(range(len(outputs))) - set(alike)):
            results[number] = outputs[number].fit(quiet, ())
            bar.update()
    return [results[number] for number in range(len(outputs))]


def _may_borrow(output: Output, values: Tensor) -> bool:
    """Whether it has all the rows, and a new default kernel of which the user has said nothing."""
    kernel = output.regression.kernel
    if output.is_fitted or type(kernel) is not AdaptiveKernel or torch.is_tensor(output.regression.log_priors()):
        return False
    is_free = all(parameter.requires_grad for parameter in kernel.parameters())
    return kernel.has_envelope and is_free and bool(values.std() > 0)


def _least_alike_first(likeness: Tensor) -> list[int]:
    """After the most typical, each is the one that is least like any before it."""
    order = [int(likeness.sum(0).argmax())]
    nearest = torch.zeros_like(likeness[0])
    while len(order) < len(likeness):
        nearest = nearest.maximum(likeness[order[-1]])
        nearest[order[-1]] = torch.inf
        order.append(int(nearest.argmin()))
    return order

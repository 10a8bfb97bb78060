"""Reading a GPyTorch kernel as a sum of products. The terms are differentiable in its parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from .._contractions.autograd import slices
from .._kernels import base_kernels
from .._kernels.parts import Given, SumFunction, Term, UnsupportedKernelError, multiplied_out, unit_term
from .._kernels.standard import RBF, Linear, Matern, RationalQuadratic

Columns = tuple[int, ...]

#: Some kernels make a whole matrix for its diagonal, so no more points than this are paired at once.
_MOST_PAIRED = 512
_STATIONARY = {
    kernels.PeriodicKernel.forward,
    kernels.SpectralMixtureKernel.forward,
    kernels.CosineKernel.forward,
    kernels.PiecewisePolynomialKernel.forward,
}


def terms_of(kernel: Kernel, columns: Columns) -> list[Term]:
    """`kernel(x[..., columns])`."""
    active = kernel.active_dims
    return terms_of_forward(kernel, columns if active is None else tuple(columns[dim] for dim in active.tolist()))


def terms_of_forward(kernel: Any, columns: Columns) -> list[Term]:
    """`kernel.forward`, which no longer looks at `active_dims`. A subclass that overrides it is another kernel."""
    if kernel.ard_num_dims not in (None, 1, len(columns)):
        raise ValueError(f"{_name(kernel)} has ard_num_dims={kernel.ard_num_dims}, but gets {len(columns)} inputs.")
    if hasattr(kernel, "terms_on"):
        return kernel.terms_on(columns)
    forward = type(kernel).forward
    # By name, since importing botorch changes GPyTorch's settings.
    reader = _READERS.get(forward) or _READERS.get(f"{forward.__module__.split('.')[0]}.{forward.__qualname__}")
    return (reader or _as_one_part)(kernel, columns)


def _name(kernel: Kernel) -> str:
    return type(kernel).__name__


def _as_one_part(kernel: Kernel, columns: Columns) -> list[Term]:
    points = torch.zeros(1, len(columns))
    if (outputs := kernel.num_outputs_per_input(points, points)) != 1:
        raise UnsupportedKernelError(
            f"{_name(kernel)} has {outputs} outputs for each point; expected one. For several tasks, put "
            "MultitaskKernel around CutsKernel. For observed derivatives, use CutsProductKernelGrad."
        )
    return [unit_term(Given(_name(kernel), columns, partial(_values, kernel), type(kernel).forward in _STATIONARY))]


def _values(kernel: Kernel, a: Tensor, b: Tensor, paired: bool) -> Tensor:
    if not paired or a.shape[-2] <= _MOST_PAIRED:
        return base_kernels.values(kernel, a, b, paired)
    pieces = slices(a.shape[-2], _MOST_PAIRED)
    return torch.cat([base_kernels.values(kernel, a[..., rows, :], b[..., rows, :], True) for rows in pieces], -1)


def _separable(kernel: Kernel, columns: Columns) -> list[Term]:
    """A product over its inputs. Its own `forward` gives each one's factor, with the other inputs at zero."""
    if len(columns) == 1:
        return _as_one_part(kernel, columns)
    origin = torch.zeros(1, len(columns), dtype=torch.float64)
    weight = _values(kernel, origin, origin, False)[..., 0, 0] ** (1 - len(columns))
    is_stationary = type(kernel).forward in _STATIONARY
    alone = (partial(_values_along, kernel, [place], len(columns)) for place in range(len(columns)))
    parts = (Given(_name(kernel), (column,), own, is_stationary) for column, own in zip(columns, alone, strict=True))
    return [Term(weight, tuple(parts))]


def _values_along(kernel: Kernel, places: list[int], count: int, a: Tensor, b: Tensor, paired: bool) -> Tensor:
    """With all but some of its `count` inputs at zero."""
    spread = torch.eye(count, dtype=torch.float64)[places]
    return _values(kernel, a @ spread, b @ spread, paired)


def _truncated_fidelity(kernel: Any, columns: Columns) -> list[Term]:
    """It is unbiased(x) + bias(fidelities) * biased(x). Its own `forward` at x = 0 gives the bias."""
    others = tuple(column for place, column in enumerate(columns) if place not in kernel.fidelity_dims)
    origin = torch.zeros(1, len(others), dtype=torch.float64)

    def bias(a: Tensor, b: Tensor, paired: bool) -> Tensor:
        unbiased, biased = (
            _values(part, origin, origin, paired) for part in (kernel.covar_module_unbiased, kernel.covar_module_biased)
        )
        return (_values_along(kernel, kernel.fidelity_dims, len(columns), a, b, paired) - unbiased) / biased

    fidelities = unit_term(Given(_name(kernel), tuple(columns[place] for place in kernel.fidelity_dims), bias))
    biased = multiplied_out([[fidelities], terms_of(kernel.covar_module_biased, others)])
    return terms_of(kernel.covar_module_unbiased, others) + biased


def _summed(kernel: Any, columns: Columns) -> list[Term]:
    """A sum of kernels of one and the same input stays one part, so that a product of such sums is a single product."""
    terms = [term for summand in kernel.kernels for term in terms_of(summand, columns)]
    parts = [part for term in terms for part in term.parts]
    used = {column for part in parts for column in part.columns}
    if len(used) != 1:
        return terms
    is_stationary = all(part.is_stationary for part in parts)
    return [unit_term(Given(parts[0].name, tuple(used), partial(_sum_of_one_input, terms), is_stationary))]


def _sum_of_one_input(terms: list[Term], a: Tensor, b: Tensor, paired: bool) -> Tensor:
    count = 1 + next(part for term in terms for part in term.parts).columns[0]
    a, b = (side.expand(*side.shape[:-1], count) for side in (a, b))
    return SumFunction(terms).paired(a, b) if paired else SumFunction(terms).dense(a, b)


def _scaled(kernel: Any, columns: Columns) -> list[Term]:
    return multiplied_out([[Term(kernel.outputscale.double(), ())], terms_of_forward(kernel.base_kernel, columns)])


_READERS: dict[Any, Callable[[Any, Columns], list[Term]]] = {
    kernels.ScaleKernel.forward: _scaled,
    kernels.AdditiveKernel.forward: _summed,
    kernels.ProductKernel.forward: lambda k, c: multiplied_out(terms_of(part, c) for part in k.kernels),
    kernels.ConstantKernel.forward: lambda k, c: [Term(k.constant[..., 0].double(), ())],
    kernels.LinearKernel.forward: lambda k, c: [unit_term(Linear(_name(k), c, k.variance))],
    kernels.RBFKernel.forward: lambda k, c: [unit_term(RBF(_name(k), c, k.lengthscale))],
    kernels.MaternKernel.forward: lambda k, c: [unit_term(Matern(_name(k), c, k.lengthscale, k.nu))],
    kernels.RQKernel.forward: lambda k, c: [unit_term(RationalQuadratic(_name(k), c, k.lengthscale, k.alpha[..., 0]))],
    kernels.PeriodicKernel.forward: _separable,
    kernels.SpectralMixtureKernel.forward: _separable,
    "botorch.CategoricalKernel.forward": _separable,
    "botorch.LinearTruncatedFidelityKernel.forward": _truncated_fidelity,
}

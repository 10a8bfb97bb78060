"""A term on a cut grid or a general one, as the product kernels that the fast product takes."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._grid.grid import IncompleteGrid
from .additive_part import AdditivePart
from .function import KernelFunction, Modes
from .parts import Given, Part, SumFunction, Term, multiplied_out, unit_term
from .product import product_function
from .standard import RBF, with_rbfs_split

#: A kernel is not divided by a variance at the reference that is below this share of its largest.
LEAST_AT_REFERENCE = 1e-6


def own_function(term: Term, grid: IncompleteGrid) -> KernelFunction | None:
    """If the term is an additive kernel that is laid out on this very grid, which has a quicker product of its own."""
    if len(term.parts) == 1 and isinstance(part := term.parts[0], AdditivePart):
        return part.on(grid, term.weight)
    return None


def functions_of(term: Term, grid: IncompleteGrid) -> list[KernelFunction]:
    """A product on a grid is divided by its variances at the reference. A kernel k that has none is (k + c) - c."""
    if own := own_function(term, grid):
        return [own]
    largest, is_vanishing = _variances_at_nodes(term, grid)
    vanishing = is_vanishing.nonzero()[:, 0].tolist()
    sums = [[Term(term.weight, tuple(part for part in term.parts if part.columns[0] not in vanishing))]]
    for mode in vanishing:
        parts = [part for part in term.parts if part.columns == (mode,)]
        raised = Given(parts[0].name, (mode,), partial(_raised, parts, largest[mode]))
        sums.append([unit_term(raised), Term(-largest[mode], ())])
    terms = multiplied_out(sums)
    return [product_function(modes_of(parts, grid.num_modes), weight, grid, grid.slots) for weight, parts in terms]


@torch.no_grad()
def _variances_at_nodes(term: Term, grid: IncompleteGrid) -> tuple[Tensor, Tensor]:
    """For each mode: the largest, and whether that at the reference is all but zero beside it."""
    variances = modes_of(term.parts, grid.num_modes)(grid.slots, grid.slots, True)
    variances = variances.reshape(-1, *variances.shape[-2:])
    largest = variances.amax((0, 2)).clamp_min(1e-100)
    return largest, variances[..., 0].amin(0) <= LEAST_AT_REFERENCE * largest


def has_variance_at_reference(term: Term, grid: IncompleteGrid) -> bool:
    return not _variances_at_nodes(term, grid)[1].any()


def as_one_product(function: SumFunction) -> Term | None:
    """The kernel as a single product of kernels of one input each, if it is one."""
    first, *others = function.terms
    term = with_rbfs_split(first)
    return None if others or any(len(part.columns) > 1 for part in term.parts) else term


def _raised(parts: list[Part], constant: Tensor, a: Tensor, b: Tensor, paired: bool) -> Tensor:
    return constant + math.prod(part.values(a, b, paired) for part in parts)


def modes_of(parts: Sequence[Part], num_modes: int) -> Modes:
    """Parts of one input each, as the base kernels of a product. All the RBF kernels are evaluated together."""
    rates = [torch.zeros(1, 1, dtype=torch.float64)] * num_modes
    for part in parts:
        if isinstance(part, RBF):
            rates[part.columns[0]] = rates[part.columns[0]] + 0.5 / part.scales.square()
    by_mode = torch.cat(torch.broadcast_tensors(*rates), -2)
    others = [part for part in parts if not isinstance(part, RBF)]

    def modes(a: Tensor, b: Tensor, paired: bool) -> Tensor:
        gaps, dim = (a - b, -2) if paired else (a[..., None] - b[..., None, :], -3)
        rbfs = (gaps.square() * -(by_mode if paired else by_mode[..., None])).exp()
        if not others:
            return rbfs
        values = list(rbfs.unbind(dim))
        for part in others:
            mode = part.columns[0]
            values[mode] = values[mode] * part.values(a[..., mode, :, None], b[..., mode, :, None], paired)
        return torch.stack(torch.broadcast_tensors(*values), dim)

    return modes

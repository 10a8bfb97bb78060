"""Draws from the prior of any kernel at given points, made term by term as in `paths.py`."""

import math

import torch
from torch import Generator, Tensor

from .._contractions.autograd import slices
from .._kernels.parts import Part, SumFunction, Term, multiplied_out, unit_term
from .mode_paths import ModePaths, candidates_of

#: The draws in a path, over all its terms. Each term has at least the second number.
_DRAWS, _FEWEST_DRAWS = 256, 8
#: A part needs a factor among the distinct values that it meets in the observations.
_MOST_VALUES = 5000
#: A mixture is resolved to this share of the nodes' spacing, as new points may lie nearer to a node than another does.
_FINEST = 1 / 30
_ENTRIES = 1 << 17


def term_draws(function: SumFunction, x: Tensor, known: int, count: int, generator: Generator | None) -> Tensor | None:
    """len(x) x count draws, if the kernel has the form for it. The first `known` points are the observations'."""
    nodes = [column.unique() for column in x[:known].T]
    nodes = [torch.cat([own[:1] - _FINEST * own.diff().min(), own]) if len(own) > 1 else own for own in nodes]
    terms: list[Term] = []
    for weight, parts in function.terms:
        sums = ((part.splits_everywhere and part.split(nodes)) or [unit_term(part)] for part in parts)
        terms += multiplied_out([[Term(weight, ())], *sums])
    values = {
        columns: _Values(x, columns, known) for columns in {part.columns for term in terms for part in term.parts}
    }
    if any(len(own.known) > _MOST_VALUES for own in values.values()):
        return None
    draws, total = max(_DRAWS // len(terms), _FEWEST_DRAWS), x.new_zeros(len(x), count)
    for weight, parts in terms:
        real, imaginary = torch.randn(2, count, draws, dtype=torch.float64, generator=generator)
        weights = torch.complex(real, imaginary) * (weight / draws).sqrt()
        tables = [
            (values[part.columns].paths(part, count, draws, generator), values[part.columns].codes) for part in parts
        ]
        for rows in slices(len(x), _ENTRIES // (count * draws)):
            total[rows] += math.prod((table[codes[rows]] for table, codes in tables), start=weights).real.sum(-1)
    return total


class _Values:
    """The distinct combinations of some inputs, and the number of each point's."""

    def __init__(self, x: Tensor, columns: tuple[int, ...], known: int) -> None:
        own = x[:, columns]
        distinct, self.codes = own.unique(return_inverse=True, dim=0 if len(columns) > 1 else None)
        self._distinct = distinct.view(-1, len(columns))
        self.codes = self.codes.flatten()
        self.known = self.codes[:known].unique()

    def paths(self, part: Part, count: int, draws: int, generator: Generator | None) -> Tensor:
        """distinct x count x draws: g + iu, where the part is g g' plus the covariance of u."""
        distinct = self._distinct
        variances = part.values(distinct, distinct, True)
        reference = distinct[self.known[variances[self.known].argmax(), None]]
        to_reference = part.values(distinct, reference, False)[:, 0]
        shared = to_reference / part.values(reference, reference, True).clamp_min(1e-300).sqrt()

        def kernels(a: Tensor, b: Tensor) -> Tensor:
            a, b = a[..., 0].long(), b[..., 0].long()
            return (part.values(distinct[a], distinct[b], False) - shared[a, None] * shared[b][..., None, :]).unsqueeze(
                -3
            )

        numbers = torch.arange(len(distinct), dtype=torch.float64)[:, None]
        candidates = candidates_of(numbers[self.known], numbers)
        paths = ModePaths(kernels, candidates, variances.max(), count, draws, is_single_use=True, generator=generator)
        rest = paths.values(paths.basis(numbers), slice(0, count))[0].movedim(-1, 0).contiguous()
        return torch.complex(shared[:, None, None].expand_as(rest), rest)

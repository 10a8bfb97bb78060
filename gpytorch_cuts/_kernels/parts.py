"""Any kernel as a sum of *terms*. A term is a weight times a product of *parts*, each a kernel of some inputs."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, slices

#: Entries of a kernel's matrix that are evaluated together, so as to stay in the cache.
_CACHED_ENTRIES = 1 << 17
#: With gradients each piece is evaluated twice, so a matrix of up to this many entries is kept whole.
_WHOLE_ENTRIES = 5_000_000
#: A product costs one pass over the grid for each term, so a longer sum is no longer quick.
MOST_TERMS = 500


class UnsupportedKernelError(ValueError):
    """A kernel has no fast product on a grid."""


class Part(ABC):
    """A kernel of the inputs in `columns`. Its results start with the broadcast of its and the points' batches.

    Attributes:
        name: that of the user's kernel, for messages.
        is_stationary: whether it is certain to depend on the difference of two points alone.
        splits_everywhere: whether `split` holds off the grid too.
        is_split_for_paths: whether sample paths take its terms, although each costs as much as a whole product.
        is_pure: whether it runs none of the user's code, and so may be evaluated on several threads at once.
    """

    is_stationary = False
    is_pure = False
    splits_everywhere = True
    is_split_for_paths = False

    def __init__(self, name: str, columns: tuple[int, ...]) -> None:
        self.name = name
        self.columns = columns

    @abstractmethod
    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        """... x n (x m unless paired), for float64 points ... x n x c and ... x m x c of its own c inputs."""

    def between(self, x1: Tensor, x2: Tensor, paired: bool = False) -> Tensor:
        """The same for points of all inputs."""
        return self.values(x1[..., self.columns], x2[..., self.columns], paired)

    def split(self, nodes: Sequence[Tensor]) -> "list[Term] | None":
        """Itself as terms whose parts have one input each, if it has such a form where each input has these nodes."""
        return None

    def once_split(self) -> "Part":
        """The function that those terms add up to. It differs only where they are a quadrature."""
        return self

    def member(self, batch_shape: torch.Size, number: int) -> "Part":
        """One member of the batch, which takes points with any batch dimensions of their own."""
        return _Member(self, batch_shape, number)


class Term(NamedTuple):
    weight: Tensor
    parts: tuple[Part, ...]

    def between(self, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        weight = self.weight[..., None] if paired else self.weight[..., None, None]
        return math.prod((part.between(x1, x2, paired) for part in self.parts), start=weight)


def unit_term(*parts: Part) -> Term:
    return Term(torch.ones((), dtype=torch.float64), parts)


def multiplied_out(sums: Iterable[list[Term]]) -> list[Term]:
    """The product of several sums as one."""
    terms = [unit_term()]
    for other in sums:
        if len(terms) * len(other) > MOST_TERMS:
            names = sorted({part.name for term in (*terms, *other) for part in term.parts})
            raise UnsupportedKernelError(
                f"Multiplied out, {' times '.join(names)} is more than {MOST_TERMS} products of kernels of one input. "
                "Put an RBFKernel in the place of one of them."
            )
        terms = [Term(one.weight * two.weight, one.parts + two.parts) for one in terms for two in other]
    return terms


class Given(Part):
    """A part that is only a function of (a, b, paired)."""

    def __init__(
        self,
        name: str,
        columns: tuple[int, ...],
        function: Callable[..., Tensor],
        is_stationary: bool = False,
        is_pure: bool = False,
    ):
        super().__init__(name, columns)
        self._function = function
        self.is_stationary = is_stationary
        self.is_pure = is_pure

    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return self._function(a, b, paired)


def looked_up(kernel: Callable[..., Tensor], a: Tensor, b: Tensor, paired: bool) -> Tensor:
    """A kernel of one input. On a grid that has few values, and to look a pair up is quicker than most kernels."""
    if not (paired or a.requires_grad or b.requires_grad):
        (left, rows), (right, columns) = (side[..., 0].unique(return_inverse=True) for side in (a, b))
        if 4 * len(left) * len(right) < rows.numel() * columns.shape[-1]:
            table = kernel(left[:, None], right[:, None], False)
            if table.dim() == 2:
                return table[rows[..., None], columns[..., None, :]]
    return kernel(a, b, paired)


class _Member(Part):
    def __init__(self, part: Part, batch_shape: torch.Size, number: int) -> None:
        super().__init__(part.name, part.columns)
        self.splits_everywhere = part.splits_everywhere
        self.is_split_for_paths = part.is_split_for_paths
        self.is_pure = part.is_pure
        self._part = part
        self._batch_shape = batch_shape
        self._number = number

    def values(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        return looked_up(self._own, a, b, paired) if len(self.columns) == 1 else self._own(a, b, paired)

    def _own(self, a: Tensor, b: Tensor, paired: bool) -> Tensor:
        own, batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), self._batch_shape
        a, b = (side.reshape(*side.shape[:-2], *[1] * len(batch), *side.shape[-2:]) for side in (a, b))
        values = self._part.values(a, b, paired)
        tail = values.shape[-1 if paired else -2 :]
        return values.expand(*own, *batch, *tail).reshape(*own, batch.numel(), *tail).select(len(own), self._number)

    def split(self, nodes: Sequence[Tensor]) -> list[Term] | None:
        terms = self._part.split(nodes)
        return terms and SumFunction(terms, self._batch_shape).member(self._number).terms


class SumFunction:
    """The sum of the terms, as a float64 function of points. Results start with the broadcast of all batches."""

    #: As in `KernelFunction`. A sum is laid out on none.
    grid = None

    def __init__(self, terms: list[Term], batch_shape: Sequence[int] = ()) -> None:
        self.terms = terms
        self.batch_shape = torch.Size(batch_shape)

    def member(self, number: int, scale: Tensor | float = 1.0) -> "SumFunction":
        """One member of the kernel's batch, which takes points with any batch dimensions of their own."""
        other, shape = copy.copy(self), self.batch_shape
        other.batch_shape = torch.Size()
        other.terms = [
            Term(scale * weight.expand(shape).flatten()[number], tuple(part.member(shape, number) for part in parts))
            for weight, parts in self.terms
        ]
        return other

    @property
    def is_pure(self) -> bool:
        return all(part.is_pure for term in self.terms for part in term.parts)

    def _sum(self, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        batch = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        first, *others = (term.between(x1, x2, paired) for term in self.terms)
        total = sum(others, first)
        batch = torch.broadcast_shapes(batch, total.shape[: -1 if paired else -2])
        return total.expand(*batch, x1.shape[-2], *([] if paired else [x2.shape[-2]]))

    def paired(self, x1: Tensor, x2: Tensor) -> Tensor:
        """k(x1[i], x2[i])."""
        return self._sum(x1, x2, paired=True)

    def dense(self, x1: Tensor, x2: Tensor, rhs: Tensor | None = None) -> Tensor:
        """k(x1, x2), or its product with `rhs`, a few rows at a time."""
        if rhs is None and x2.shape[-2] > max(x1.shape[-2], 1024):
            return self.dense(x2, x1).mT

        def piece(rows: slice) -> Tensor:
            block = self._sum(x1[..., rows, :], x2, paired=False)
            return block if rhs is None else block @ rhs

        row = max(x2.shape[-2] * torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]).numel(), 1)
        step = _WHOLE_ENTRIES // row if torch.is_grad_enabled() else max(_CACHED_ENTRIES // row, 16)
        return in_pieces(piece, slices(x1.shape[-2], step), -2)

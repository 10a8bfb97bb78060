"""A kernel's sum of terms with its first and second derivatives by the modes' factors, in each of which it is linear.

The sum is split in two. One part has a term for every set of modes, with a variance that depends on its order alone,
and is a short recurrence. The other corrects the terms of the kernel's own cuts.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._contractions.cut_sums import cut_products, term_sum_with_slopes
from .._contractions.tangents import ByOrder, term_sum_along, term_sum_at
from .._grid.family import CutFamily
from .remainder import Remainder, lacking_orders


class TermSum:
    """Factors are D x ..., and vanish at the reference.

    The recurrence takes one mode at a time: state += factor * (raising @ state). The sum is weights @ state, and for
    each cut of `family` its correction times its factors.
    """

    def __init__(self, family: CutFamily, by_order: ByOrder, corrections: Tensor | None) -> None:
        self._family = family
        self._by_order = by_order
        self._weights = by_order.weights
        self._raise = torch.ones(len(self._weights) - 1, dtype=torch.float64).diag(-1)
        self._raise[-1, -1] = by_order.decay
        self._corrections = corrections

    @classmethod
    def of(cls, family: CutFamily, variances: Tensor, remainder: Remainder | None) -> "TermSum":
        """A state holds the sums of the terms of each order, and last the decaying sum of all higher ones."""
        weights, decay = torch.zeros(family.level + 2, dtype=torch.float64), 0.0
        if remainder is not None:
            orders, decay = [*lacking_orders(family), family.level + 1], float(remainder.decay)
            weights[orders] = remainder.variances[orders]
        return cls(family, ByOrder(weights, decay), variances - weights[family.orders])

    def at(self, factors: Tensor) -> Tensor:
        """Not differentiable."""
        return term_sum_at(self._family, self._corrections, factors.flatten(1), self._by_order).view(factors.shape[1:])

    def with_first(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The sum, and its D derivatives. Differentiable."""
        flat = factors.flatten(1)
        before, after = self._states(flat)
        total = self._weights @ before[-1]
        firsts = torch.stack([(one * (self._raise @ other)).sum(0) for one, other in zip(after, before, strict=False)])
        if self._corrections is not None:
            own, own_firsts = term_sum_with_slopes(self._family, self._corrections[:, None], flat)
            total, firsts = total + own, firsts + own_firsts
        return total.view(factors.shape[1:]), firsts.view(factors.shape)

    def along(self, factors: Tensor, directions: Tensor) -> tuple[Tensor, ...]:
        """The sum, and its derivative along `directions`. Not differentiable."""
        return term_sum_along(self._family, self._corrections, factors, directions, self._by_order)

    def second(self, factors: Tensor) -> Tensor:
        """D x D x ..."""
        flat, count = factors.flatten(1), len(factors)
        before, after = self._states(flat)
        result = flat.new_zeros(count, count, flat.shape[1])
        # For each earlier mode, the state without that mode's factor.
        lacking = flat.new_empty(count, *before[0].shape)
        for mode in range(count):
            raised = self._raise @ lacking[:mode]
            result[:mode, mode] = (after[mode] * raised).sum(1)
            lacking[:mode].addcmul_(raised, flat[mode])
            lacking[mode] = self._raise @ before[mode]
        for modes, terms in self._terms_without_pairs(flat):
            result.flatten(0, 1).index_add_(0, modes[:, 0] * count + modes[:, 1], terms)
        return (result + result.transpose(0, 1)).view(count, *factors.shape)

    def _states(self, factors: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The state before each mode and after the last; and the weights that the modes after each one give it."""
        before = [torch.eye(len(self._raise), 1, dtype=torch.float64).expand(-1, factors.shape[1])]
        after = [self._weights[:, None].expand_as(before[0])]
        for early, late in zip(factors, factors.flip(0), strict=True):
            before.append(torch.addcmul(before[-1], early, self._raise @ before[-1]))
            after.append(torch.addcmul(after[-1], late, self._raise.T @ after[-1]))
        return before, after[-2::-1]

    def _terms_without_pairs(self, factors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each order and two places in its cuts: the modes there, and the corrections times the other factors."""
        family = self._family
        if self._corrections is None:
            return
        products = cut_products(family, factors, family.level - 2)
        for order in range(2, family.level + 1):
            modes = family.modes(order)
            for first, second in itertools.combinations(range(order), 2):
                rests = family.faces(order - 1)[family.faces(order)[:, second] - family.starts[order - 1], first]
                terms = (
                    self._corrections[family.span(order), None] * products[order - 2][rests - family.starts[order - 2]]
                )
                yield torch.from_numpy(modes[:, [first, second]]).long(), terms

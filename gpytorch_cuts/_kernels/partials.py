"""A kernel's sum of terms with its first and second derivatives by the modes' factors, in each of which it is linear.

The sum is split in two. One part has a term for every set of modes, with a variance that depends on its order alone,
and is a short recurrence. The other corrects the terms of the kernel's own cuts.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._contractions.cut_sums import cut_products, term_sum_with_slopes
from .function import KernelFunction
from .remainder import lacking_orders


class TermSum:
    """Factors are D x ..., and vanish at the reference. A product kernel's are those of `AnchoredForm`."""

    def __init__(self, function: KernelFunction) -> None:
        self._family = family = function.family
        if function.is_product:
            # Every order has the same variance, so one state holds them all.
            self._raise, self._weights, self._corrections = torch.ones(1, 1).double(), function.order_variances, None
            return
        count = family.level + 2
        # A state holds the sums of the terms of each order, and last the decaying sum of all higher ones.
        self._raise = torch.ones(count - 1, dtype=torch.float64).diag(-1)
        self._weights = torch.zeros(count, dtype=torch.float64)
        if function.remainder is not None:
            orders = [*lacking_orders(family), count - 1]
            self._raise[-1, -1] = function.remainder.decay
            self._weights[orders] = function.remainder.variances[orders]
        self._corrections = function.variances - self._weights[family.orders]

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

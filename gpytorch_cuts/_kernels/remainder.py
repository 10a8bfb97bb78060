"""The interactions that a grid has no cut for.

Each is a product of *anchored* base kernels, which vanish at the reference. So it is zero on every cut: it changes
nothing that is fitted to the grid, and gives the points off the cuts a variance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._contractions.series import sum_of_terms
from .._grid.family import CutFamily

#: How far, as natural logarithms, off-grid points may move the size and the decay from their predicted values.
_SIZE_RANGE = 25.0
_DECAY_RANGE = 3.0


@dataclass(frozen=True)
class Remainder:
    """The sum over all sets m of modes that are no cuts, of variance(len(m)) * prod(factors[d] for d in m)."""

    #: ... x (level + 2): the variance of a term of each order, up to one above the cut level.
    variances: Tensor
    #: ...: the variance of a term of any higher order, over that of the order below.
    decay: Tensor

    @classmethod
    def predicted(cls, order_variances: Tensor, typical: Tensor, level: int) -> "Remainder":
        """Carry on the decay of `order_variances`, but never so slowly that the orders' totals would grow.

        Args:
            order_variances: ... x (at most level + 1), from order 0.
            typical: ... x D: a typical value of each mode's factor.
            level: the order of the largest cut.
        """
        top = order_variances.shape[-1] - 1
        steady = torch.ones_like(order_variances[..., 0]) * (top + 1) / typical.sum(-1).clamp_min(1e-100)
        # Order 0 is only an offset, so it tells nothing of the decay.
        seen = order_variances[..., top] / order_variances[..., top - 1].clamp_min(1e-100) if top > 1 else steady
        decay = seen * steady / (seen + steady)
        steps = torch.arange(1, level + 2 - top, device=decay.device)
        beyond = order_variances[..., top:] * decay[..., None] ** steps
        variances = torch.cat([order_variances, beyond], -1)
        return cls(variances, decay)

    def corrected(self, raw: Tensor) -> "Remainder":
        """With the size, at the order above the cut level, and the decay multiplied by about exp(raw), ... x 2."""
        size = (_SIZE_RANGE * torch.tanh(raw[..., :1] / _SIZE_RANGE)).exp()
        decay = (_DECAY_RANGE * torch.tanh(raw[..., 1] / _DECAY_RANGE)).exp()
        orders = torch.arange(1 - self.variances.shape[-1], 1, device=decay.device)
        return Remainder(self.variances * size * decay[..., None] ** orders, self.decay * decay)

    def member(self, number: int, scale: Tensor | float) -> "Remainder":
        """One member of the batch, times `scale`."""
        variances = self.variances.reshape(-1, self.variances.shape[-1])
        return Remainder(variances[number] * scale, self.decay.reshape(-1)[number])

    def total(self, family: CutFamily, factors: Tensor) -> Tensor:
        """From D factors on the first axis, which the batch's dimensions and then any others follow."""
        spare = (..., *[None] * (factors.dim() - 1 - self.decay.dim()))
        variances, decay = self.variances.movedim(-1, 0)[spare], self.decay[spare]
        level = len(variances) - 2
        # The elementary symmetric sums up to the level, and the decaying sum of all later ones. Nothing is subtracted.
        sums = [factors.new_ones(()), *[factors.new_zeros(())] * level]
        beyond = factors.new_zeros(factors.shape[1:])
        for factor in factors:
            beyond = torch.addcmul(beyond, factor, torch.addcmul(sums[level], decay, beyond))
            for order in range(level, 0, -1):
                sums[order] = torch.addcmul(sums[order], factor, sums[order - 1])
        total = variances[level + 1] * beyond
        if family.is_complete and len(family.active) == len(factors):
            return total
        # Only the orders that lack some cuts enter the subtraction, so the lower ones cost it no digits.
        lacking = lacking_orders(family)
        for order in lacking:
            total = total + variances[order] * sums[order]
        is_lacking = torch.isin(torch.from_numpy(family.orders), torch.tensor(lacking, dtype=torch.long))
        own = variances[family.orders] * is_lacking.view(-1, *[1] * decay.dim())
        return total - sum_of_terms(family, own, factors)


def lacking_orders(family: CutFamily) -> list[int]:
    complete = CutFamily.up_to(family.num_modes, family.level).counts
    return [order for order, count in enumerate(family.counts) if count < complete[order]]

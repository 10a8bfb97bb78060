"""The rule that picks a whitening."""

from collections.abc import Iterator

from torch import Tensor

from ..._operators.operator import Operator
from ..._operators.sum import SumOperator
from .eigen_whitening import EigenWhitening
from .newton_whitening import NewtonWhitening
from .vecchia import VecchiaWhitening
from .whitening import Whitening

#: Up to this mismatch a solve takes a few dozen steps, and a dearer whitening would not pay for itself.
_GOOD_MISMATCH = 0.5
_RANKS = 64, 1024
#: A low-rank factor beyond the first has no more entries than this.
_MOST_ENTRIES = 40_000_000


def choose_whitening(operator: Operator, noise: Tensor) -> Whitening:
    """The cheapest that is good, or else the best."""
    if not isinstance(operator.grid, SumOperator):
        return NewtonWhitening(operator, noise)
    tried: list[tuple[float, Whitening]] = []
    for whitening in _by_cost(operator, noise):
        tried = [min([*tried, (whitening.mismatch(), whitening)], key=lambda pair: pair[0])]
        if tried[0][0] <= _GOOD_MISMATCH:
            break
    return tried[0][1]


def _by_cost(operator: Operator, noise: Tensor) -> Iterator[Whitening]:
    if eigen := EigenWhitening.of(operator, noise):
        yield eigen
    count = int(noise.isfinite().sum())
    for rank in _RANKS:
        if rank == _RANKS[0] or rank * count <= _MOST_ENTRIES:
            yield VecchiaWhitening(operator, noise, rank)

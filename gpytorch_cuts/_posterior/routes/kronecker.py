"""Variances and draws on a full grid whose kernel is diagonal in a Kronecker basis."""

import torch
from torch import Generator, Tensor

from ..._contractions.autograd import in_pieces, plain_tensors
from ..._contractions.cross import column_blocks
from ..._contractions.tensors import along_axes, in_grid_order
from ..._factors.kronecker import KroneckerFactor
from ..._factors.system import System
from ..._memory import memory_limit
from ..._operators.kronecker import KroneckerProduct
from ..bounds import ACCURACY
from ..means.kronecker import Lattice, column_sums
from .solved import Route

_EPSILON = torch.finfo(torch.float64).eps
#: An estimated error is taken to be this many times larger.
_MARGIN = 16
#: Beyond this many operations for each, sample paths are quicker.
_MOST_WORK_PER_DRAW = 2e9
#: Per point of a lattice that is sampled on: the draw, and two stages of its product with the roots.
_SAMPLING_BYTES = 3 * 8


class KroneckerRoute(Route):
    """A variance is a weighted sum of squares, plus low-rank corrections for the rows that depart from the grid."""

    core: KroneckerFactor

    def quick_variances(self, x: Tensor) -> Tensor | None:
        if torch.is_grad_enabled() or not (self.masked is None or self.masked.is_direct):
            return None
        with plain_tensors():
            rank = (len(self.masked.positions) if self.masked else 0) + len(self.columns.extra_x)
            return in_pieces(lambda rows: self._without_solve(x[rows]), column_blocks(rank, len(x)))

    def _without_solve(self, x: Tensor) -> Tensor:
        """The variances, or NaN where rounding may have spoilt one more than it would a solve's."""
        function, operator, precision = self.function, self.columns.on_grid, self.core.precision
        prior = function.paired(x, x)
        variance = prior - column_sums(function, operator, x, precision, power=2)[:, 0]
        error = torch.zeros_like(variance)
        if self.masked is not None:
            influences = column_sums(function, operator, x, self.masked.columns)
            multipliers = self.masked.multipliers(influences)
            variance += (multipliers * influences).sum(1)
            # The exceptions' system was rounded among numbers of the size of the largest precision.
            error = _MARGIN * _EPSILON * precision.max() * multipliers.square().sum(1)
        if self.bordered is not None:
            covariances = function.dense(x, self.columns.extra_x) - column_sums(
                function, operator, x, self.bordered.response()
            )
            variance -= (self.bordered.extra_factor.solve(covariances.T).T * covariances).sum(1)
        return torch.where((error <= ACCURACY * variance) & (variance <= prior), variance, torch.nan)

    @plain_tensors()
    def deviations(self, system: System, x: Tensor, count: int, generator: Generator | None) -> Tensor | None:
        """m x count exact draws less their mean, or None if that is dearer than a dense factor of their covariance.

        They are the prior's draws on a lattice through the points and the rows, with Matheron's update.
        """
        function, operator, layout = self.function, self.columns.on_grid, self.function.layout
        if not isinstance(operator, KroneckerProduct):
            return None
        assert function.nodes is not None
        lattice = Lattice.through(
            torch.cat([x, self.columns.extra_x, function.nodes.T]), memory_limit() / _SAMPLING_BYTES / 2
        )
        if lattice is None:
            return None
        lengths = list(map(len, lattice.nodes))
        work = sum(length**3 for length in lengths) + count * lattice.size * sum(lengths)
        if work > min(len(x) ** 2 * (len(x) + layout.num_points), count * _MOST_WORK_PER_DRAW):
            return None
        among_nodes = function.factors(lattice.table(), lattice.table())
        roots = [_root(among_nodes[mode, :length, :length]) for mode, length in enumerate(lengths)]
        at_x, at_extra, _ = lattice.places(list(range(len(lengths)))).split(
            [len(x), len(self.columns.extra_x), layout.width]
        )
        at_grid = torch.zeros(1, dtype=torch.long)
        for slots, length, size in zip(lattice.slots, lengths, layout.sizes, strict=True):
            at_grid = (at_grid[:, None] * length + slots[-layout.width :][: size + 1]).flatten()
        at_rows = system.rows.distribute(torch.cat([in_grid_order(operator.layout, at_grid), at_extra]))

        def piece(block: slice) -> Tensor:
            normal = torch.randn(lattice.size, block.stop - block.start, dtype=torch.float64, generator=generator)
            prior = along_axes(roots, normal).mul_(operator.variances[0].sqrt())
            observed = prior[at_rows]
            observed.addcmul_(
                system.noise.sqrt()[:, None], torch.randn(*observed.shape, dtype=torch.float64, generator=generator)
            )
            return prior[at_x] - self.columns.sum(system.solve(observed).weights).at_points(x)

        return in_pieces(piece, column_blocks(max(lattice.size, len(x)), count), 1)


def _root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt()

"""The additive kernel as a float64 function of points, at its current hyperparameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._contractions.autograd import in_pieces, slices
from .._contractions.cut_sums import order_sum
from .._contractions.series import LEAST_COMPILED, are_compiled, over_backgrounds, sum_of_terms
from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._grid.sparse_layout import AnyLayout
from .._operators.bordered import BorderedOperator
from .._operators.choice import OperatorMaker, additive_operator, anchored_operator
from .._operators.operator import GridOperator, Operator
from .mode_slopes import ModeSlopes
from .partials import TermSum
from .remainder import Remainder

#: modes(a, b, paired): the uncentred base kernels of coordinates ... x D x n and ... x D x m.
Modes = Callable[[Tensor, Tensor, bool], Tensor]
#: A compiled sum of terms holds its factors about this many times over.
_COPIES = 4


@dataclass
class KernelFunction:
    """Results start with the broadcast of the kernel's and the points' batch dimensions."""

    #: Whether the kernel is one product over all modes, and no sum of terms that each have their own.
    is_product: ClassVar[bool] = False

    modes: Modes
    order_variances: Tensor  # ... x (order + 1)
    #: The cuts that may have a term, each with a factor on its order's variance. None: all cuts, with factor 1.
    terms: tuple[CutFamily, Tensor] | None
    grid: IncompleteGrid | None
    nodes: Tensor | None  # the grid's coordinates by slot
    center: bool
    #: A factor on the part of each centred 1-D process that its values at the nodes leave open. It scales the
    #: variances between nodes, and changes neither the grid's covariance nor the mean.
    calibration: float = 1.0
    #: Centre on the reference alone, so that every term vanishes there. A grid that is no cut grid always does.
    anchor: bool = False
    #: The share of its variance that is added to each node's own entry. It holds the small eigenvalues of a very smooth
    #: kernel above rounding, and being no part of the covariance with any other point, it leaves predictions smooth.
    nugget: float = 0.0
    remainder: Remainder | None = None
    #: `modes` with its derivatives, which data with gradients needs.
    slopes: ModeSlopes | None = None
    #: D: the constant in each factor of a product. `slopes` leaves it out, as it would cost a weak mode its digits.
    offsets: Tensor | None = None

    def __post_init__(self) -> None:
        # Computed now, since a value first cached inside a recomputed piece would be missing from its second run.
        if self.grid is not None or self.terms is not None:
            _ = self.variances
        if self.center:
            _ = self._normaliser
        if self.calibration != 1:
            _ = self._node_factor

    def member(self, number: int, scale: Tensor | float = 1.0) -> "KernelFunction":
        """One member of the kernel's batch, which takes points with any batch dimensions of their own."""
        batch_shape = self.order_variances.shape[:-1]
        variances = self.order_variances.reshape(-1, self.order_variances.shape[-1])[number] * scale
        remainder = self.remainder and self.remainder.member(number, scale)
        if not batch_shape:
            return replace(self, order_variances=variances, remainder=remainder)

        def modes(a: Tensor, b: Tensor, paired: bool) -> Tensor:
            own = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
            a, b = (side.reshape(*side.shape[:-2], *[1] * len(batch_shape), *side.shape[-2:]) for side in (a, b))
            values = self.modes(a, b, paired)
            tail = values.shape[-2 if paired else -3 :]
            return (
                values.expand(*own, *batch_shape, *tail)
                .reshape(*own, batch_shape.numel(), *tail)
                .select(len(own), number)
            )

        return replace(self, modes=modes, order_variances=variances, remainder=remainder)

    def with_remainder(self, raw: Tensor, num_modes: int) -> "KernelFunction":
        """With the remainder that the orders' decay predicts, corrected by the ... x 2 learned numbers `raw`."""
        if self.grid is None:
            typical, level = self.order_variances.new_ones(num_modes), self.order_variances.shape[-1] - 1
        else:
            typical, level = self.typical(), self.grid.cut_level
        return replace(
            self, remainder=Remainder.predicted(self.order_variances, typical, level).corrected(raw.double())
        )

    def typical(self) -> Tensor:
        """... x D: the average over the nodes of each mode's factor in the remainder."""
        assert self.nodes is not None
        return self.anchored(self.nodes.T, self.nodes.T, paired=True).sum(-1) / self._is_node.sum(1)

    @property
    def is_anchored(self) -> bool:
        """Whether every base kernel vanishes at the reference."""
        return self.center and (self.anchor or not self.layout.is_cut_grid)

    @property
    def splits_by_cut(self) -> bool:
        """Whether a point on a cut needs only the terms under it, and the cuts hold all combinations of their nodes."""
        return self.is_anchored and self.layout.is_cut_grid

    @property
    def operator_maker(self) -> OperatorMaker:
        return anchored_operator if self.is_anchored else additive_operator

    def over_backgrounds(self, basis: Tensor) -> tuple[Tensor, Tensor]:
        """An m x D x width basis as a `Series` takes it, and the m factors that the series then lacks."""
        return over_backgrounds(basis, has_background=False)

    def operator(self, extra_x: Tensor | None = None) -> Operator:
        """The matrix of an unbatched kernel among the grid's points, and then any extra ones."""
        grid = self.operator_maker(self.layout, self.base, self.variances)
        if extra_x is None or not len(extra_x):
            return grid
        return _BorderedByPoints(grid, self, extra_x)

    @property
    def layout(self) -> AnyLayout:
        assert self.grid is not None
        return self.grid.layout

    @property
    def family(self) -> CutFamily:
        """The cuts that may have a term. On a grid they are its own, and with gradients also those one mode larger."""
        return self.terms[0] if self.terms else self.layout.family

    @cached_property
    def variances(self) -> Tensor:
        """... x cuts: the variance of each cut of `family`."""
        family = self.family
        padded = torch.nn.functional.pad(self.order_variances, (0, family.level + 1))
        return padded[..., family.orders] * (self.terms[1].to(padded.device) if self.terms else 1.0)

    @cached_property
    def _weights(self) -> Tensor:
        """D x width: the measure on each mode's nodes under which centring makes the average zero."""
        weights = self.layout.frequencies
        if self.is_anchored:
            weights = np.eye(1, self.layout.width).repeat(self.layout.num_modes, 0)
        return torch.from_numpy(weights).to(self.order_variances.device)

    @cached_property
    def _is_node(self) -> Tensor:
        """D x width: which slots are no padding."""
        return torch.from_numpy(self.layout.frequencies > 0).to(self.order_variances.device)

    @cached_property
    def _is_free(self) -> Tensor:
        """D x width: the slots at which the base kernel does not vanish."""
        return self._is_node & (self._weights == 0) if self.is_anchored else self._is_node

    @cached_property
    def _among_nodes(self) -> Tensor:
        assert self.nodes is not None
        values = self.modes(self.nodes, self.nodes, False)
        return values * (1 + self.nugget * self._is_free.double().diag_embed()) if self.nugget else values

    @cached_property
    def _normaliser(self) -> Tensor:
        total = (self._weights[:, None] @ self._among_nodes @ self._weights[..., None])[..., 0]
        # A kernel whose functions already average to zero, such as a linear one, needs no centring.
        needed = total > 1e-14 * self._among_nodes.detach().abs().amax((-1, -2))[..., None]
        return torch.where(needed, total, 1.0).rsqrt() * needed

    def _to_nodes(self, coordinates: Tensor) -> Tensor:
        assert self.nodes is not None
        return self.modes(coordinates, self.nodes, False)

    def _average(self, to_nodes: Tensor) -> Tensor:
        """... x D x n: the factor whose outer product centring takes off."""
        return (to_nodes @ self._weights[..., None])[..., 0] * self._normaliser

    def _centred_to_nodes(self, to_nodes: Tensor) -> Tensor:
        if self.center:
            to_nodes = to_nodes - self._average(to_nodes)[..., None] * self._average(self._among_nodes)[..., None, :]
        return to_nodes * self._is_free[:, None]

    @cached_property
    def base(self) -> Tensor:
        """... x D x width x width: the base matrices."""
        assert self.grid is not None
        base = self._centred_to_nodes(self._among_nodes) * self._is_free[..., None]
        mirror, modes = torch.from_numpy(self.grid.mirror), torch.arange(self.layout.num_modes)[:, None, None]
        raw, values = self._among_nodes.detach(), base.detach()
        index = (..., modes, mirror[:, :, None], mirror[:, None])
        # Centring can magnify rounding until it looks like asymmetry, which would cost the solver its blocks.
        symmetric = (raw - raw[index]).abs().amax((-1, -2), True) <= 1e-13 * raw.abs().amax((-1, -2), True)
        return base + symmetric * (values[index] - values) / 2

    def cross(self, x: Tensor) -> Tensor:
        """... x m x D x width: the base kernels between points and nodes."""
        return self._centred_to_nodes(self._to_nodes(x.mT)).transpose(-2, -3)

    def cross_for(self, operator: GridOperator) -> Callable[[Tensor], Tensor]:
        """The function of m x D points that gives `cross` as this operator takes it, in few operations."""
        if operator.cross_map is None:
            return self.cross
        identity = torch.eye(self.layout.width, dtype=torch.float64).expand_as(operator.cross_map)
        whole = self._centred_to_nodes(identity) @ operator.cross_map.mT
        return lambda x: (self._to_nodes(x.T) @ whole).transpose(0, 1)

    @cached_property
    def _node_factor(self) -> Tensor:
        jitter = 1e-14 * self._among_nodes.detach().abs().amax((-1, -2))[..., None] + ~self._is_free
        return torch.linalg.cholesky(self.base + jitter.diag_embed())

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Two ... x D x n x r factors of what centring and calibrating add to calibration^2 times the base kernels."""
        if not self.center:
            return (x.new_zeros(*x.mT.shape, 0),) * 2
        to_nodes = self._to_nodes(x.mT)
        average = self._average(to_nodes)[..., None]
        if self.calibration == 1:
            return -average, average
        known = torch.linalg.solve_triangular(
            self._node_factor.mT, self._centred_to_nodes(to_nodes), upper=True, left=False
        )
        return torch.cat([-(self.calibration**2) * average, (1 - self.calibration**2) * known], -1), torch.cat(
            [average, known], -1
        )

    def own(self, x1: Tensor, x2: Tensor) -> Tensor:
        """... x m x D: the base kernels between paired points."""
        left, right = self._features(x1)
        right = right if x1 is x2 else self._features(x2)[1]
        return (self.calibration**2 * self.modes(x1.mT, x2.mT, True) + (left * right).sum(-1)).mT

    def factors(self, x1: Tensor, x2: Tensor, right: Tensor | None = None) -> Tensor:
        """... x D x n x m: the base kernels between all pairs. `right` saves recomputing the features of x2."""
        values = self.modes(x1.mT, x2.mT, False)
        if not self.center:
            return values
        right = self._features(x2)[1] if right is None else right
        return torch.add(self._features(x1)[0] @ right.mT, values, alpha=self.calibration**2)

    def anchored(self, x1: Tensor, x2: Tensor, paired: bool = False) -> Tensor:
        """... x D x n (x m unless paired): the remainder's factors, the base kernels given zero at the reference.

        Without a grid there is no reference, and they are the base kernels as they are.
        """
        values = self.modes(x1.mT, x2.mT, paired)
        if self.nodes is None:
            return values
        reference = self.nodes[:, :1]
        variance = self.modes(reference, reference, False)
        left, right = (self.modes(x.mT, reference, False) for x in (x1, x2))
        right = right / torch.where(variance > 0, variance, 1.0)
        return values - ((left * right)[..., 0] if paired else left * right.mT)

    def remainder_between(self, x1: Tensor, x2: Tensor, paired: bool = False) -> Tensor | float:
        """... x n (x m unless paired): the remainder's share of the kernel; 0.0 if there is none."""
        if self.remainder is None:
            return 0.0
        tail = 1 if paired else 2
        factors = self.anchored(x1, x2, paired)
        shape = torch.broadcast_shapes(self.remainder.decay.shape, factors.shape[: -tail - 1])
        factors = factors.expand(*shape, *factors.shape[-tail - 1 :]).movedim(-tail - 1, 0)
        remainder = Remainder(self.remainder.variances.expand(*shape, -1), self.remainder.decay.expand(shape))
        if self.grid is None:
            cuts = self.terms[0] if self.terms else CutFamily.up_to(len(factors), remainder.variances.shape[-1] - 2)
            return remainder.total(cuts, factors)
        return remainder.total(self.family, factors)

    def _combine(self, factors: Tensor, tail: int) -> Tensor:
        """The sum of the terms, from factors ... x D followed by `tail` point dimensions."""
        variances = self.variances if self.terms else self.order_variances
        shape = torch.broadcast_shapes(variances.shape[:-1], factors.shape[: -tail - 1])
        factors = factors.expand(*shape, *factors.shape[-tail - 1 :]).movedim(-tail - 1, 0)
        variances = variances.expand(*shape, -1).movedim(-1, 0)[(..., *[None] * tail)]
        if self.terms:
            return sum_of_terms(self.terms[0], variances, factors)
        if self.grid is not None and len(self.layout.family.active) < len(factors):
            factors = factors[self.layout.family.active]
        return order_sum(variances, factors)

    def combined(self, factors: Tensor) -> Tensor:
        """The sum of the terms of an unbatched kernel, with the D x ... `factors` in place of its base kernels."""
        return self._combine(factors, factors.dim() - 1)

    def _depth(self, num_modes: int) -> int:
        """Numbers held per pair of points while the terms are summed."""
        if self.terms and self.variances.dim() == 1 and are_compiled(self.variances):
            return _COPIES * num_modes
        family = self.terms[0] if self.terms else None
        if family is None and self.remainder and self.grid and len(self.layout.family.active) < num_modes:
            family = self.layout.family
        return max(num_modes, len(family) if family else 0)

    def paired(self, x1: Tensor, x2: Tensor) -> Tensor:
        """k(x1[i], x2[i])."""

        def piece(rows: slice) -> Tensor:
            left = x1[..., rows, :]
            right = left if x1 is x2 else x2[..., rows, :]
            return self._combine(self.own(left, right).mT, 1) + self.remainder_between(left, right, paired=True)

        step = (1 << 19) // (self._depth(x1.shape[-1]) * max(x1.shape[:-2].numel(), 1))
        return in_pieces(piece, slices(x1.shape[-2], step), -1)

    def dense(self, x1: Tensor, x2: Tensor, rhs: Tensor | None = None) -> Tensor:
        """k(x1, x2), or its product with `rhs`, a few rows at a time so that no D x n x m tensor arises."""
        count, others = x1.shape[-2], x2.shape[-2]
        if rhs is None and others > max(count, 1024):
            return self.dense(x2, x1).mT
        right, terms = self._features(x2)[1], self._terms_with_remainder(x1, x2)

        def piece(rows: slice) -> Tensor:
            left = x1[..., rows, :]
            factors = self.factors(left, x2, right)
            block = terms.at(factors) if terms else self._combine(factors, 2) + self.remainder_between(left, x2)
            return block if rhs is None else block @ rhs

        row = max(others * torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]).numel(), 1)
        depth = x1.shape[-1] if terms else self._depth(x1.shape[-1])
        # Where a pair holds no more than its factors, a piece can stay in the cache.
        is_light = depth == x1.shape[-1] and not torch.is_grad_enabled()
        entries = 1 << 18 if is_light else min(max(count * row, 1 << 19), 1 << 21)
        return in_pieces(piece, slices(count, entries // (depth * row)), -2)

    def _terms_with_remainder(self, x1: Tensor, x2: Tensor) -> TermSum | None:
        """One compiled sum, if the two share their factors, no gradient is wanted, and there are enough pairs."""
        shares_factors = self.terms and self.grid is not None and self.is_anchored and self.calibration == 1
        is_plain = x1.dim() == x2.dim() == 2 and x1.is_cpu and not torch.is_grad_enabled()
        if not (shares_factors and is_plain and self.variances.dim() == 1):
            return None
        is_large = len(self.family) * len(x1) * len(x2) > LEAST_COMPILED
        return TermSum.of(self.family, self.variances, self.remainder) if is_large else None


class _BorderedByPoints(BorderedOperator):
    """Its extra points are rounded as test points are. Without noise, their weights magnify any difference."""

    def __init__(self, grid: GridOperator, function: KernelFunction, x: Tensor) -> None:
        super().__init__(grid, function.cross(x), function.dense(x, x))
        self._function = function
        self._x = x

    def _cross_for(self, grid: GridOperator) -> Tensor:
        return self._function.cross_for(grid)(self._x)

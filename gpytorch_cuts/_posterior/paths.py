"""Sample paths of a kernel's prior, and Matheron's update that makes them paths of the posterior.

Replace each base kernel in the kernel's formula by a random function with that covariance, and each variance by its
root. The result is a random function whose covariance is the kernel, at the cost of one kernel value per point. A path
is a sum of many such *draws* with normal weights. So its mean and covariance are exact, and it is close to Gaussian.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from .._contractions.autograd import in_pieces, slices
from .._contractions.cross import column_blocks
from .._contractions.cut_sums import order_sum
from .._contractions.series import sum_of_terms
from .._grid.family import CutFamily
from .._grid.grid import IncompleteGrid
from .._kernels.function import KernelFunction
from .._kernels.on_cuts import as_one_product, has_variance_at_reference, modes_of
from .._kernels.parts import Term, UnsupportedKernelError, multiplied_out
from .._kernels.product import product_function
from .._kernels.remainder import Remainder
from .._memory import require_memory
from .mode_paths import Kernels, ModePaths, candidates_around, candidates_of
from .point_columns import PointColumns
from .posterior import Posterior

#: Draws in a path. Among hundreds of paths each has fewer, so that together they have about `_ALL_DRAWS`.
_MOST_DRAWS = 256
_FEWEST_DRAWS = 32
_ALL_DRAWS = 1 << 16
#: Numbers held at once while draws are evaluated.
_ENTRIES = 1 << 20


class PriorPaths:
    """`count` independent paths of a posterior's zero-mean prior.

    If they are wanted `only_at` some points, and there only once, they follow a rough kernel too.
    """

    @torch.no_grad()
    def __init__(
        self, posterior: Posterior, count: int, only_at: Tensor | None = None, generator: Generator | None = None
    ) -> None:
        columns = posterior.columns
        #: The sites, if their values do not come by the structure of the function's grid.
        self._sites = columns.sites if isinstance(columns, PointColumns) else None
        functions = [posterior.function] if self._sites is None else _as_products(columns, splits=only_at is None)
        function = functions[0]
        assert function.nodes is not None and posterior.system is not None
        self._rows = posterior.system.rows
        self._extra_x = posterior.extra_x
        self._count = count
        require_memory(32.0 * self._rows.count * count, f"Drawing {count:,} paths", "Draw fewer at once.")
        coordinates = torch.cat([function.nodes.T, self._extra_x])
        candidates = candidates_around(coordinates) if only_at is None else candidates_of(coordinates, only_at)
        kinds: list[type[_Part]] = [_Product if function.is_product else _CutTerms]
        if function.remainder is not None:
            kinds.append(_RemainderTerms)
        self._parts = [
            kind(one, candidates, count, only_at is not None, generator) for one in functions for kind in kinds
        ]

    def at_points(self, x: Tensor, paths: slice) -> Tensor:
        """m x paths. Differentiable in `x`."""
        return torch.stack([part.at_points(x, paths) for part in self._parts]).sum(0)

    @torch.no_grad()
    def at_sites(self) -> Tensor:
        """sites x count: the values on the grid, by its structure, and at the extra points."""
        if self._sites is not None:
            points = self._sites.points(np.arange(len(self._sites.grid) + len(self._extra_x)))
            return self.at_points(points, slice(0, self._count))
        on_grid = torch.stack([part.on_grid() for part in self._parts]).sum(0)
        return torch.cat([on_grid, self.at_points(self._extra_x, slice(0, self._count))])

    def at_rows(self) -> Tensor:
        return self._rows.distribute(self.at_sites())


def _as_products(columns: Any, splits: bool) -> list[KernelFunction]:
    """A single product of kernels of one input, on the lines through the first observation.

    With `splits`, a kernel that a model may choose for itself is taken apart into several.
    """
    function, points = columns.function, columns.points
    nodes = [column.unique() for column in points.T]
    grid = IncompleteGrid(nodes, points[0], cut_level=1)
    (weight, parts), *others = function.terms
    if splits and not others and len(parts) == 1 and parts[0].is_split_for_paths:
        terms = multiplied_out([[Term(weight, ())], parts[0].split(nodes)])
    elif (term := as_one_product(function)) is not None and has_variance_at_reference(term, grid):
        terms = [term]
    else:
        raise UnsupportedKernelError("Sample paths on this grid need one product of kernels of one input.")
    return [product_function(modes_of(term.parts, grid.num_modes), term.weight, grid, grid.slots) for term in terms]


class PathUpdates:
    """What turns prior paths into the posterior's, given the targets less each path's values: rows x count `errors`."""

    @torch.no_grad()
    def __init__(self, posterior: Posterior, errors: Tensor) -> None:
        system = posterior.system
        assert system is not None
        self._columns = posterior.columns
        self._weights = system.solve(errors - system.noise.sqrt()[:, None] * torch.randn_like(errors)).weights

    def at_points(self, x: Tensor, paths: slice) -> Tensor:
        """m x paths. Differentiable in `x`."""
        return self._columns.sum(self._weights[:, paths]).at_points(x)


class _Part(ABC):
    """The paths of one summand of the kernel."""

    #: Whether the draws are complex, and a path the real part of their sum.
    is_complex = False

    def __init__(
        self, function: KernelFunction, candidates: Tensor, count: int, is_single_use: bool, generator: Generator | None
    ) -> None:
        assert function.nodes is not None
        self.function = function
        self.nodes = function.nodes
        draws = min(max(_ALL_DRAWS // max(count, 1), _FEWEST_DRAWS), _MOST_DRAWS)
        scale = function.modes(self.nodes, self.nodes, True).amax(-1)
        self.modes = ModePaths(self.kernels(), candidates, scale, count, draws, is_single_use, generator)
        real, imaginary = torch.randn(2, count, draws, dtype=torch.float64, generator=generator) / draws**0.5
        self.weights = torch.complex(real, imaginary) if self.is_complex else real

    @abstractmethod
    def kernels(self) -> Kernels:
        """The covariances of the random functions of one coordinate."""

    @abstractmethod
    def draws(self, x: Tensor, values: Tensor) -> Tensor:
        """paths x draws x m, from those functions' D x paths x draws x m values at the points `x`."""

    @abstractmethod
    def on_grid(self) -> Tensor:
        """N x count."""

    def at_points(self, x: Tensor, paths: slice) -> Tensor:
        family = self.function.layout.family
        is_by_order = family.is_complete and len(family.active) == x.shape[1] and not self.function.terms
        per_value = self.weights.shape[1] * max(x.shape[1], 0 if is_by_order else len(family))

        def piece(rows: slice) -> Tensor:
            basis = self.modes.basis(x[rows])
            parts = []
            for block in slices(paths.stop - paths.start, _ENTRIES // (per_value * max(basis.shape[-1], 8))):
                chosen = slice(paths.start + block.start, min(paths.start + block.stop, paths.stop))
                draws = self.draws(x[rows], self.modes.values(basis, chosen))
                parts.append((self.weights[chosen, None] @ draws)[:, 0].real)
            return torch.cat(parts).T

        # A piece is what a backward pass holds at once. It has many points, so that the signs are converted rarely.
        step = max(_ENTRIES // (per_value * max(paths.stop - paths.start, 1)), 32)
        return in_pieces(piece, slices(len(x), step), 0)


class _CutTerms(_Part):
    def kernels(self) -> Kernels:
        return self.function.factors

    def draws(self, x: Tensor, values: Tensor) -> Tensor:
        function = self.function
        if function.terms:
            return sum_of_terms(function.terms[0], function.variances.sqrt()[:, None, None, None], values)
        return order_sum(function.order_variances.sqrt(), values[function.layout.family.active])

    def on_grid(self) -> Tensor:
        function, layout = self.function, self.function.layout
        operator = function.operator_maker(layout, function.base, function.variances.sqrt())
        basis = self.modes.basis(self.nodes.T) * torch.from_numpy(layout.frequencies > 0)[:, None]
        count, draws = self.weights.shape
        increments = basis.new_zeros(layout.num_points, count)
        for paths in column_blocks(layout.num_points * draws, count):
            values = self.modes.values(basis, paths)
            for block in column_blocks(layout.num_points, draws):
                weights = self.weights[paths, block]
                columns = operator.coefficient_columns(values[:, :, block].flatten(1, 2).transpose(0, 1))
                increments[:, paths] += (columns.unflatten(1, weights.shape) * weights).sum(2)
        return operator.from_coefficients(increments)


class _RemainderTerms(_Part):
    """Imaginary factors leave the covariance as it is. They keep a product of many sums 1 + iu near one size, where
    1 + u would give draws with very heavy tails."""

    is_complex = True

    def kernels(self) -> Kernels:
        return self.function.anchored

    def draws(self, x: Tensor, values: Tensor) -> Tensor:
        remainder = self.function.remainder
        assert remainder is not None
        family = self.function.layout.family
        roots = remainder.variances.sqrt()
        every_cut = CutFamily.up_to(len(values), family.level)
        beyond = Remainder(roots, remainder.decay.sqrt()).total(every_cut, 1j * values)
        if len(family) == len(every_cut):
            return beyond
        # The absent cuts of the lower orders have few factors, which may stay real.
        absent = Remainder(torch.cat([roots[:-1], roots.new_zeros(1)]), torch.zeros_like(remainder.decay))
        return beyond + absent.total(family, values)

    def on_grid(self) -> Tensor:
        return self.nodes.new_zeros(self.function.layout.num_points, len(self.weights))


class _Product(_Part):
    """Each base kernel is g g' plus its anchored part, and its random function is g + iu, imaginary as above."""

    is_complex = True

    def kernels(self) -> Kernels:
        return self.function.anchored

    def _factors(self, x: Tensor, values: Tensor) -> Tensor:
        """The random functions, scaled to 1 at the reference."""
        reference = self.nodes[:, :1]
        variance = self.function.modes(reference, reference, False)[..., None]
        known = self.function.modes(reference, x.T, False)[:, None] / variance
        return torch.complex(known.expand_as(values), values / variance.sqrt())

    def draws(self, x: Tensor, values: Tensor) -> Tensor:
        return self.function.variances[0].sqrt() * self._factors(x, values).prod(0)

    def on_grid(self) -> Tensor:
        layout = self.function.layout
        basis = self.modes.basis(self.nodes.T)
        count, draws = self.weights.shape
        result = basis.new_empty(layout.num_points, count)
        for paths in slices(count, _ENTRIES // (draws * layout.num_points)):
            table = self._factors(self.nodes.T, self.modes.values(basis, paths)).movedim(-1, 1).contiguous()
            for rows in slices(layout.num_points, _ENTRIES // table[0, 0].numel()):
                modes, slots = layout.displacements(np.arange(*rows.indices(layout.num_points)))
                terms = self.weights[paths].expand(len(modes), -1, -1)
                for axis in range(modes.shape[1]):
                    terms = terms * table[modes[:, axis], slots[:, axis]]
                result[rows, paths] = terms.sum(2).real
        return self.function.variances[0].sqrt() * result

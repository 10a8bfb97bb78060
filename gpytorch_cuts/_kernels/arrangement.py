"""Arranging a kernel's terms on a grid, so that each has a fast product."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._factors.choice import MOST_DENSE_POINTS
from .._grid.grid import IncompleteGrid
from .._grid.tensor_grid import TensorGrid
from .._memory import require_memory
from .._operators.operator import Operator, Parameters
from .._operators.tensor import AxisMap, Convolution, MatrixMap, TensorOperator
from .additive_part import AdditivePart
from .function import KernelFunction, Modes
from .parts import Given, Part, SumFunction, Term, UnsupportedKernelError, multiplied_out, unit_term
from .product import product_function
from .standard import RBF, Linear, with_rbfs_split

#: The most combinations of nodes among which a part is held as a dense matrix.
MOST_COMBINATIONS = 10_000
#: Nanoseconds per point of a product: for each dense matrix, for each of its rows, and for a transform's padded grid.
_PER_MATRIX, _PER_ROW, _PER_PADDED_POINT = 1.0, 0.05, 8.0
#: About how many terms a mixture has.
_MIXTURE_TERMS = 25
#: A kernel is not divided by a variance at the reference that is below this share of its largest.
LEAST_AT_REFERENCE = 1e-6


class Summand(NamedTuple):
    """An operator for a whole batch. `make` takes one member of each parameter, which has `tails` dimensions."""

    make: Callable[..., Operator]
    parameters: Parameters
    tails: tuple[int, ...]


class Arrangement:
    """A kernel on one grid. Raises `UnsupportedKernelError` at once, and evaluates nothing large until `summands`.

    Attributes:
        grid: as it was given, except that nodes which are taken for even have been made exactly so.
        function: the kernel as the solver has it. A part that is split by quadrature has the quadrature's values.
        terms: on the grid, the same in terms that each have a fast product.
    """

    def __init__(self, function: SumFunction, grid: IncompleteGrid | TensorGrid) -> None:
        self.grid = grid
        self._nodes = _nodes_by_input(grid)
        self.terms: list[Term] = []
        solved = []
        for term in function.terms:
            chosen = self._to_split(term)
            solved.append(Term(term.weight, tuple(p.once_split() if p in chosen else p for p in term.parts)))
            sums = (self._split(part) if part in chosen else [unit_term(part)] for part in term.parts)
            self.terms += multiplied_out([[Term(term.weight, ())], *sums])
        self.function = SumFunction(solved, function.batch_shape)
        if isinstance(grid, TensorGrid):
            groups = (group for term in self.terms for group in groups_of(term.parts, grid))
            convolved = [axes for axes, parts in groups if _quickest_map(grid, axes, parts) is Convolution]
            self.grid = grid.evened(set().union(*convolved))

    def _split(self, part: Part) -> list[Term]:
        if (terms := part.split(self._nodes)) is not None and _holds_on(part, self.grid):
            return terms
        limit = f"only as one factor on a full grid, with at most {MOST_COMBINATIONS:,} combinations of those inputs"
        raise UnsupportedKernelError(
            f"{part.name} of the inputs {list(part.columns)} is no sum of products of kernels of one input, so it is "
            f"solved {limit}, and this is {self.grid}. Give it fewer inputs with active_dims, use one such kernel for "
            "each input as in CutsProductKernel(base_kernel=...), or use an RBF, Matern or RQ kernel."
        )

    def _to_split(self, term: Term) -> list[Part]:
        grid = self.grid
        if isinstance(grid, IncompleteGrid):
            return [] if _own_function(term, grid) else [part for part in term.parts if len(part.columns) > 1]
        spanning = [part for part in term.parts if len(grid.axes_of(part.columns)) > 1]
        chosen: list[Part] = [part for part in spanning if isinstance(part, RBF | Linear)]
        for axes, parts in groups_of([part for part in term.parts if part not in chosen], grid):
            wide = [part for part in parts if part in spanning]
            whole = min(_costs(grid, axes, parts).values(), default=math.inf)
            if wide and whole >= self._cost_if_split(grid, axes, wide):
                chosen += wide
        return chosen

    def _cost_if_split(self, grid: TensorGrid, axes: tuple[int, ...], parts: list[Part]) -> float:
        if not all(type(part).split is not Part.split and _holds_on(part, grid) for part in parts):
            return math.inf
        return _MIXTURE_TERMS ** len(parts) * sum(_PER_MATRIX + _PER_ROW * grid.shape[axis] for axis in axes)

    def summands(self) -> list[Summand]:
        grid = self.grid
        if isinstance(grid, TensorGrid):
            return [_on_tensor_grid(term, grid) for term in self.terms]
        functions = (function for term in self.terms for function in _functions(term, grid))
        return [
            Summand(partial(one.operator_maker, grid.layout), (one.base, one.variances), (3, 1)) for one in functions
        ]


def _on_tensor_grid(term: Term, grid: TensorGrid) -> Summand:
    groups = groups_of(term.parts, grid)
    maps = [_quickest_map(grid, axes, parts)(grid, axes) for axes, parts in groups]
    tables = [_table(one, SumFunction([unit_term(*parts)]), grid) for one, (_, parts) in zip(maps, groups, strict=True)]
    tails = [1 if isinstance(one, Convolution) else 2 for one in maps]
    return Summand(partial(TensorOperator, grid.shape, maps), (term.weight, *tables), (0, *tails))


def _quickest_map(grid: TensorGrid, axes: tuple[int, ...], parts: list[Part]) -> type[AxisMap]:
    if costs := _costs(grid, axes, parts):
        return min(costs, key=costs.__getitem__)
    count = math.prod(grid.shape[axis] for axis in axes)
    raise UnsupportedKernelError(
        f"{parts[0].name} of the inputs {list(parts[0].columns)} meets {count:,} nodes, which is too many for a dense "
        "matrix. So many must be evenly spaced, under an RBF, Matern, RQ or periodic kernel."
    )


def groups_of(parts: Iterable[Part], grid: TensorGrid) -> list[tuple[tuple[int, ...], list[Part]]]:
    """The sets of axes that the parts tie together, each with its parts."""
    groups: list[tuple[tuple[int, ...], list[Part]]] = []
    for part in parts:
        axes = set(grid.axes_of(part.columns))
        met = [group for group in groups if axes & set(group[0])]
        joined = tuple(sorted(axes.union(*(own for own, _ in met)))), [*(one for _, own in met for one in own), part]
        groups = [group for group in groups if not axes & set(group[0])] + [joined]
    return sorted(groups, key=lambda group: group[0])


def _costs(grid: TensorGrid, axes: tuple[int, ...], parts: list[Part]) -> dict[type[AxisMap], float]:
    """Those of the maps that can hold the product of these parts."""
    costs: dict[type[AxisMap], float] = {}
    count = math.prod(grid.shape[axis] for axis in axes)
    if count <= (MOST_COMBINATIONS if count < len(grid) else MOST_DENSE_POINTS):
        costs[MatrixMap] = _PER_MATRIX + _PER_ROW * count
    if all(part.is_stationary for part in parts) and all(grid.axes[axis].even for axis in axes):
        costs[Convolution] = _PER_PADDED_POINT * 2 ** len(axes)
    return costs


def _table(axis_map: AxisMap, function: SumFunction, grid: TensorGrid) -> Tensor:
    if isinstance(axis_map, Convolution):
        lags = axis_map.lags()
        points = lags.new_zeros(len(lags), grid.num_modes)
        points[:, [grid.axes[axis].columns[0] for axis in axis_map.axes]] = lags
        return function.dense(points, torch.zeros_like(points[:1]))[..., 0]
    points = grid.points_of_axes(axis_map.axes)
    # The matrix, its gradient, and the copies that a solve and autograd keep.
    size = 48.0 * len(points) ** 2
    require_memory(size, f"A kernel among {len(points):,} nodes", "Use fewer, or space them evenly.")
    return function.dense(points, points)


def _nodes_by_input(grid: IncompleteGrid | TensorGrid) -> list[Tensor]:
    """Distinct and ascending."""
    if isinstance(grid, IncompleteGrid):
        return [nodes.unique() for nodes in grid.nodes]
    pairs = (pair for axis in grid.axes for pair in zip(axis.columns, axis.nodes.T, strict=True))
    return [nodes.unique() for _, nodes in sorted(pairs, key=lambda pair: pair[0])]


def _holds_on(part: Part, grid: IncompleteGrid | TensorGrid) -> bool:
    return not isinstance(part, AdditivePart) or part.has_no_remainder_on(grid)


def _own_function(term: Term, grid: IncompleteGrid) -> KernelFunction | None:
    """If the term is an additive kernel that is laid out on this very grid, which has a quicker product of its own."""
    if len(term.parts) == 1 and isinstance(part := term.parts[0], AdditivePart):
        return part.on(grid, term.weight)
    return None


def _functions(term: Term, grid: IncompleteGrid) -> list[KernelFunction]:
    """A product on a grid is divided by its variances at the reference. A kernel k that has none is (k + c) - c."""
    if own := _own_function(term, grid):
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

"""Arranging a kernel's terms on a grid, so that each has a fast product."""

import math
from functools import partial

from torch import Tensor

from .._grid.grid import IncompleteGrid
from .._grid.tensor_grid import TensorGrid
from .._operators.tensor import Convolution
from .additive_part import AdditivePart
from .on_axes import MOST_COMBINATIONS, cost_by_axis, groups_of, map_costs, quickest_map, tensor_summand
from .on_cuts import functions_of, own_function
from .parts import Part, SumFunction, Term, UnsupportedKernelError, multiplied_out, unit_term
from .standard import RBF, Linear
from .summand import Summand

#: About how many terms a mixture has.
_MIXTURE_TERMS = 25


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
            convolved = [axes for axes, parts in groups if quickest_map(grid, axes, parts) is Convolution]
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
            return [] if own_function(term, grid) else [part for part in term.parts if len(part.columns) > 1]
        spanning = [part for part in term.parts if len(grid.axes_of(part.columns)) > 1]
        chosen: list[Part] = [part for part in spanning if isinstance(part, RBF | Linear)]
        for axes, parts in groups_of([part for part in term.parts if part not in chosen], grid):
            wide = [part for part in parts if part in spanning]
            whole = min(map_costs(grid, axes, parts).values(), default=math.inf)
            if wide and whole >= self._cost_if_split(grid, axes, wide):
                chosen += wide
        return chosen

    def _cost_if_split(self, grid: TensorGrid, axes: tuple[int, ...], parts: list[Part]) -> float:
        if not all(type(part).split is not Part.split and _holds_on(part, grid) for part in parts):
            return math.inf
        return _MIXTURE_TERMS ** len(parts) * cost_by_axis(grid, axes)

    def summands(self) -> list[Summand]:
        grid = self.grid
        if isinstance(grid, TensorGrid):
            return [tensor_summand(term, grid) for term in self.terms]
        functions = (function for term in self.terms for function in functions_of(term, grid))
        return [
            Summand(partial(one.operator_maker, grid.layout), (one.base, one.variances), (3, 1)) for one in functions
        ]


def _nodes_by_input(grid: IncompleteGrid | TensorGrid) -> list[Tensor]:
    """Distinct and ascending."""
    if isinstance(grid, IncompleteGrid):
        return [nodes.unique() for nodes in grid.nodes]
    pairs = (pair for axis in grid.axes for pair in zip(axis.columns, axis.nodes.T, strict=True))
    return [nodes.unique() for _, nodes in sorted(pairs, key=lambda pair: pair[0])]


def _holds_on(part: Part, grid: IncompleteGrid | TensorGrid) -> bool:
    return not isinstance(part, AdditivePart) or part.has_no_remainder_on(grid)

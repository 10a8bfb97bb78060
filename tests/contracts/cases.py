"""Every kind of operator, alone and with extra rows, beside a dense matrix made from the kernel's definition."""

from dataclasses import dataclass

import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel

from gpytorch_cuts import CutsKernel, IncompleteGrid
from gpytorch_cuts._operators.operator import Operator

from .. import dense
from ..cases import FIVE, GRIDS, SKEWED, SPARSE_GRIDS
from ..gradients.twin import among_numbers, model_on
from ..solvers.problems import Problem, tilted
from ..twins import dense_twin
from ..wrapper import cases as wrapped

#: Even counts with the reference inside and at an edge, a constant mode, and an asymmetric one.
FULL = IncompleteGrid(
    [[-1.0, 0.3, -0.3, 1.0], [0.5], SKEWED, [-0.5, 0.5], FIVE], [0.3, 0.5, 0.0, 0.5, -1.0], cut_level=4
)
CUT = GRIDS["own cuts"]
GENERAL = SPARSE_GRIDS["ragged with a constant mode"]
WITH_SLOPES = IncompleteGrid([FIVE, SKEWED, [0.0, 0.7]], cut_level=2)

with_and_without_extra_rows = pytest.mark.parametrize("extra", [0, 3])


@dataclass
class Case:
    """`matrix` is the dense twin of `operator`, and both are differentiable in `leaves`."""

    operator: Operator
    matrix: torch.Tensor
    leaves: list
    mirror: object = None

    @property
    def fixed(self):
        """The operator as factors get it."""
        if not self.leaves:
            return self.operator
        return self.operator.with_parameters([part.detach() for part in self.operator.parameters])

    def assert_gradient(self, gradient, expected, tolerance=1e-8):
        """`gradient` is for the operator's parameters, and is that of the dense scalar `expected`."""
        linear = sum((part * slope).sum() for part, slope in zip(self.operator.parameters, gradient, strict=True))
        found, wanted = (torch.autograd.grad(value, self.leaves, retain_graph=True) for value in (linear, expected))
        dense.assert_close(*(torch.cat([part.flatten() for part in parts]) for parts in (found, wanted)), tolerance)


def of_values(grid, kind, extra=0, lengthscale=0.7, base=tilted):
    problem = Problem(grid, kind, lengthscale, extra=extra, base=base)
    operator = problem.function().operator(problem.extra_x)
    return Case(operator, problem.twin(problem.x, problem.x), problem.parameters[:2], grid.reflection)


def of_slopes(grid, family, extra=0):
    """Nothing here is differentiated: a fit takes these gradients by autograd."""
    model = model_on(grid, family, extra=extra)
    columns = model._posterior().columns
    numbers = columns.numbers
    x = torch.cat([IncompleteGrid.from_slots(numbers.nodes, numbers.layout).points(), numbers.extra_x])
    order = numbers.in_order(torch.arange(numbers.table.numel()).view_as(numbers.table))
    return Case(columns.operator, among_numbers(dense_twin(model), x)[order][:, order], [])


class PairOperator(Operator):
    """A kind that the package has never heard of."""

    def __init__(self, first, second):
        self.terms = first, second

    @property
    def size(self):
        return self.terms[0].size

    @property
    def parameters(self):
        return (*self.terms[0].parameters, *self.terms[1].parameters)

    def _split(self, parameters):
        count = len(self.terms[0].parameters)
        return zip(self.terms, (parameters[:count], parameters[count:]), strict=True)

    def with_parameters(self, parameters):
        return PairOperator(*(term.with_parameters(own) for term, own in self._split(parameters)))

    def multiply(self, vectors):
        return sum(term.multiply(vectors) for term in self.terms)

    def gradient(self, left, right):
        return tuple(part for term in self.terms for part in term.gradient(left, right))

    def scale_derivative(self, gradient):
        return sum(term.scale_derivative(own) for term, own in self._split(gradient))


def of_a_sum(grid):
    first, second = of_values(grid, "product"), of_values(grid, "uncentred", lengthscale=0.3)
    return Case(
        PairOperator(first.operator, second.operator), first.matrix + second.matrix, first.leaves + second.leaves
    )


#: Rows and a solver, which give convolutions, Kronecker products, a bordered sum of cut products, and a matrix.
ANY_KERNEL = [
    (lambda: wrapped.lattice(wrapped.even(400), wrapped.even(2)), "iterative"),
    (wrapped.ROWS["stations"], "iterative"),
    (wrapped.ROWS["cuts, untidy"], "iterative"),
    (wrapped.ROWS["cuts"], "direct"),
]


def of_any_kernel(rows, solver):
    base = wrapped.jiggled(ScaleKernel(MaternKernel(active_dims=[0])) * RBFKernel(active_dims=[1]) + LinearKernel())
    operator = CutsKernel(base, solver=solver)(rows()).evaluate_kernel()._member(()).at_sites
    x = operator.grid.sites.points(torch.arange(operator.size).numpy())
    return Case(operator, wrapped.between(base, x, x), list(base.parameters()))

"""The exact posterior given values and slopes."""

import copy
import math
from contextlib import suppress

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._contractions.autograd import in_pieces, plain_tensors
from .._contractions.cross import column_blocks
from .._kernels.function import KernelFunction
from .._kernels.slopes import AnchoredForm
from .._solvers.gradients.independent import IndependentSystem
from .._solvers.gradients.noisy import MOST_DENSE_NUMBERS, DenseSystem, IterativeSystem
from .._solvers.solver import SolverInfo
from .._solvers.steady import JITTER
from .bounds import ACCURACY, with_bounded_diagonal
from .gradient_mean import GradientMean
from .numbers import Numbers
from .solved import SolvedPosterior

#: The method that takes the equations as independent whatever the noise. It is only close, and serves to rank kernels.
ROUGH = "rough"


class GradientPosterior(SolvedPosterior):
    """One zero-mean posterior of an anchored or a product kernel.

    Args:
        noise: a variance for each entry of `numbers.table`, all zero or all positive.
        method: "auto", "direct", "iterative" or `ROUGH`. It matters only with noise.
        jitter: a variance that stands for the rounding in the kernel's values, and is added to that of every point.
    """

    @plain_tensors()
    def __init__(self, function: KernelFunction, numbers: Numbers, noise: Tensor, method: str, jitter: float) -> None:
        self.function = function
        self.numbers = numbers
        self.extra_x = numbers.extra_x
        self._form = AnchoredForm(function)
        self._variances = self._form.variances()[numbers.terms(self._form)]
        self._length = numbers.table.numel()
        self._jitter = jitter
        self._negligible = JITTER * float(function.variances.max())
        self.system = self._system(noise.flatten() * numbers.is_observed, method)
        equations = self.system.equations_of(numbers.vector)
        self._weights = self.system.solve(equations)[:, 0]
        self._quadratic = float(self._weights @ equations[:, 0])
        self.mean = GradientMean(self._form, numbers, self.system.equations, self._weights)

    def _system(self, noise: Tensor, method: str) -> IndependentSystem | DenseSystem | IterativeSystem:
        equations, is_observed = self.numbers.equations(self._form), self.numbers.is_observed
        parts = equations, self._variances, self.numbers.extra(self._form, equations), is_observed
        if not noise.any():
            floors = torch.zeros_like(self.numbers.table)
            floors[self.numbers.layout.num_points :, 0] = self._jitter
            return IndependentSystem(*parts, floors.flatten())
        if method == "direct" or (method == "auto" and is_observed.sum() <= MOST_DENSE_NUMBERS):
            # Where the noise is too faint for a dense factor, the blocks are a nearly exact preconditioner.
            with suppress(NotPSDError):
                return DenseSystem(*parts, noise)
        blocks = IndependentSystem(*parts, equations.variances(noise[:, None])[:, 0])
        return blocks if method == ROUGH else IterativeSystem(blocks, noise)

    def restricted(self, function: KernelFunction) -> "GradientPosterior":
        """The posterior of the part of an anchored kernel that `function` keeps."""
        part = copy.copy(self)
        part.function = function
        part._form = AnchoredForm(function)
        part._variances = part._form.variances()[self.numbers.terms(part._form)]
        part._jitter = 0.0
        part.mean = GradientMean(part._form, self.numbers, self.system.equations, self._weights)
        return part

    def log_likelihood(self) -> float:
        count = int(self.numbers.is_observed.sum())
        return -(self._quadratic + self.system.logdet + count * math.log(2 * math.pi)) / 2

    def info(self) -> SolverInfo:
        return self.system.info()

    @plain_tensors()
    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each extra row's value less its prediction from all other rows, and the variance of that, noise included."""
        places, run = self.system.extra.places, self.numbers.structure.run
        precision = torch.cholesky_inverse(self.system.extra_factor)
        owners = places // run - self.numbers.layout.num_points
        errors, variances = result = precision.new_empty(2, len(self.extra_x))
        for row in range(len(self.extra_x)):
            # A row's value comes before its slopes.
            own = (owners == row).nonzero()[:, 0]
            covariances = torch.linalg.inv(precision[own[:, None], own])[0]
            result[:, row] = torch.stack([covariances @ self._weights[places[own]], covariances[0]])
        background = self.extra_backgrounds()
        return errors * background, variances * background.square()

    @plain_tensors()
    def surprises(self) -> Tensor:
        """N x (D + 1): about how many deviations each of the grid's numbers is from what all the others predict."""
        system, structure = self.system, self.numbers.structure
        assert isinstance(system, IndependentSystem)
        of_equations = torch.nn.functional.pad(system.scales.square(), (0, 0, 0, self._length - structure.size))
        scores = system.equations.transposed(self._weights[:, None]) * system.equations.precisions(of_equations).rsqrt()
        return torch.where(self.numbers.is_observed, scores[:, 0], 0.0)[: structure.size].view(-1, structure.run)

    @plain_tensors()
    def off_the_grid(self) -> tuple[Tensor, Tensor, Tensor]:
        """The extra rows' numbers given the grid: count x 2 rows and columns, their covariance, and their residuals.

        Under a product kernel they are those of the function over `extra_backgrounds`.
        """
        places, factor, structure = self.system.extra.places, self.system.extra_factor, self.numbers.structure
        numbers = torch.stack([(places - structure.size) // structure.run, places % structure.run], 1)
        covariance = factor @ factor.T
        return numbers, covariance, covariance @ self._weights[places]

    def extra_backgrounds(self) -> Tensor:
        return self._form.background(self.extra_x)

    def mean_at(self, x: Tensor) -> Tensor:
        return self.mean.at_points(x)

    def _columns(self, x: Tensor) -> Tensor:
        columns = self.system.equations.features(self.mean.basis(x)) * self._variances[:, None]
        if len(self.extra_x):
            blocks = column_blocks(len(self.extra_x) * self._form.depth, len(x))
            extra = in_pieces(lambda rows, points: self._form.values_with(points[rows], self.extra_x), blocks, 0, [x])
            columns = torch.cat([columns, extra.flatten(1).T])
        return columns * self._form.background(x) if self._form.is_product else columns

    def _solved(self, columns: Tensor) -> Tensor:
        return self.system.solve(columns.contiguous())

    def _reduced(self, prior: Tensor, explained: Tensor, same: bool) -> Tensor:
        if not same:
            return prior - explained
        floors = (JITTER * prior.diagonal(dim1=-2, dim2=-1) + self._jitter).diag_embed()
        return with_bounded_diagonal(prior - explained, prior, ACCURACY, self._negligible + self._jitter) + floors

"""Fitting a Matérn form: the exact likelihood of a table's rows, or of boxes of them, taken as independent."""

import math

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from tqdm import tqdm

from ..._contractions.autograd import with_gradients
from ..._factors.factor import ACCEPTABLE_RESIDUAL, SolverInfo
from ..._gpytorch.matern_forms import Form, MaternForms
from ..._threads import in_parallel
from ..optimiser.methods import optimise
from ..optimiser.result import FitOptions, Outcome
from ..optimiser.search import Search
from ..recipes import NOISE_FLOOR
from ..table import Table
from .pairs import DistinctPairs
from .product_fit import log_density

#: A box's likelihood costs the cube of its rows. All boxes together cost as much as one of this many rows, as long as
#: that leaves each the least number.
_WHOLE_ROWS, _LEAST_BOX_ROWS = 700, 400
_MOST_BOXES = 12
#: The prior of the noise's logarithm, for values of variance 1.
_USUAL_LOG_NOISE, _NOISE_WIDTH = -9.0, 8.0
_EPSILON = torch.finfo(torch.float64).eps
_INFO = SolverInfo("direct", "boxes of rows, by Cholesky's method")


class MaternLikelihood:
    """The log likelihood per row and the log priors, for values of variance about 1.

    Args:
        known: the variance of each row's noise, or of all. If None it is learned.
    """

    def __init__(self, forms: MaternForms, table: Table, y: Tensor, known: Tensor | None) -> None:
        self._forms = forms
        self._y = y
        self._known = known
        self.raw_noise = torch.zeros((), dtype=torch.float64, requires_grad=known is None)
        # Neighbours show how rough the function is, and one box of rows from everywhere shows its long scales.
        size = max(_LEAST_BOX_ROWS, math.isqrt(_WHOLE_ROWS**3 // len(y)))
        scattered, others = np.split(np.random.default_rng(0).permutation(len(y)), [size])
        self._boxes = [torch.from_numpy(scattered), *table.boxes(others, size, _MOST_BOXES)]
        self._pairs = DistinctPairs([table.x[rows] for rows in self._boxes], forms.spacings)
        self.count = sum(map(len, self._boxes))
        self._work = sum(len(rows) ** 2 for rows in self._boxes)

    @property
    def jitter(self) -> Tensor:
        """The least noise. Rounding leaves a solve a relative residual of eps N variance / sqrt(noise)."""
        return NOISE_FLOOR + (_EPSILON * len(self._y) * self._forms.variance / ACCEPTABLE_RESIDUAL).square()

    @property
    def noise(self) -> Tensor:
        if self._known is not None:
            return self._known.maximum(self.jitter)
        return self.jitter + (_USUAL_LOG_NOISE + _NOISE_WIDTH * self.raw_noise).exp()

    def needs_noise(self) -> bool:
        """A learned noise must pay for its parameter, as in Akaike's criterion. So must the jitter."""
        if self._known is not None:
            # A known noise is raised to the floor, and comes back from its logarithm a little above it.
            return bool(self._known.max() > 1.001 * NOISE_FLOOR)
        try:
            return bool(self._log_likelihood(self.noise) - self._log_likelihood(self.jitter / 10) > 1)
        except NotPSDError:
            return True

    def _log_likelihood(self, noise: Tensor) -> Tensor:
        covariances, noise = self._covariances(), noise.expand(len(self._y))
        by_box, with_gradient = covariances.detach().split(self._pairs.counts), torch.is_grad_enabled()
        by_noise = torch.zeros(len(self._y), dtype=torch.float64)

        def of_box(box: int) -> tuple[Tensor, Tensor]:
            rows, numbers, by_pair = self._boxes[box], self._pairs.numbers[box], torch.zeros_like(by_box[box])
            matrix = by_box[box].index_select(0, numbers).view(len(rows), -1)
            value, _, by_matrix = log_density(matrix, noise[rows], self._y[rows], with_gradient)
            if by_matrix is not None:
                by_noise[rows] = by_matrix.diagonal()
                by_pair.index_add_(0, numbers, by_matrix.flatten())
            return value, by_pair

        with torch.no_grad():
            values, by_pair = zip(*in_parallel(of_box, range(len(self._boxes)), self._work), strict=True)
        return with_gradients(torch.stack(values).sum(), (covariances, noise), (torch.cat(by_pair), by_noise))

    def _covariances(self) -> Tensor:
        """One for each distinct pair."""
        forms, shapes = self._forms, self._forms.shapes()
        if forms.is_radial:
            return forms.variance * shapes.mixture(0, self._pairs.by_mode(shapes.squares).sum(0), paired=True)
        return math.prod(self._pairs.by_mode(shapes.factor), start=forms.variance)

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        penalty = self._forms.penalty() + self.raw_noise.square() / 2
        return (self._log_likelihood(self.noise) - penalty) / self.count, 0.0, _INFO

    def maximise(self, form: Form, options: FitOptions, bar: tqdm | None) -> Outcome:
        forms = self._forms
        forms.reset(form)
        self.raw_noise.data.zero_()
        parameters = [forms.raw_modes, forms.raw_variance] + [self.raw_noise] * (self._known is None)
        try:
            return optimise(Search(self, [one.requires_grad_() for one in parameters], bar, self._work), options)
        finally:
            for parameter in parameters:
                parameter.requires_grad_(False)

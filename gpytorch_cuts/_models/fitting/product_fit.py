"""Fitting the product family: the exact likelihood of a few rows, on the grid or off it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compilation import lean_loop
from ..._contractions.autograd import first_order_only, with_gradients
from ..._factors.cholesky import Cholesky
from ..._factors.factor import SolverInfo
from ..regression import Regression

#: Enough rows to fix four numbers per mode, where so simple a model can win. The cost grows as their cube.
MOST_ROWS = 256
#: The share of its variance that is added to each row's, which keeps the likelihood above its rounding error.
_JITTER = 1e-10
_INFO = SolverInfo("direct", "a few rows, by Cholesky's method")


class ProductLikelihood:
    """The log likelihood per row, and the log priors. Rows off the grid are taken first, as they say the most."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        data, generator = regression.data, np.random.default_rng(0)
        on_grid = len(data) - data.num_extra
        extra = generator.permutation(data.num_extra)[:MOST_ROWS]
        gridded = generator.choice(on_grid, min(on_grid, MOST_ROWS - len(extra)), replace=False)
        self._rows = torch.from_numpy(np.concatenate([gridded, on_grid + extra]))
        x = torch.cat([data.grid.points_at(data.positions[gridded]), data.extra_x[extra]])
        self._x = regression.kernel.standard(x.T)
        self._y = data.train_y[self._rows]

    def __call__(self) -> tuple[Tensor, float, SolverInfo]:
        regression = self._regression
        kernel, base = regression.kernel, regression.kernel.base_kernel
        places, deviations = base.features()(self._x)
        constants = 1 / (1 + base.amplitude.flatten())
        matrix = _Products.apply(places, deviations * constants.sqrt()[:, None], constants)
        matrix = matrix * kernel.order_variances[0]
        noise = regression.likelihood.noise.expand(len(regression.data))[self._rows] / kernel.output_scale**2
        y = (self._y - regression.mean.constant) / kernel.output_scale
        noise = noise + _JITTER * matrix.diagonal()
        with torch.no_grad():
            value, by_y, by_matrix = log_density(matrix, noise, y, with_gradient=True)
        assert by_matrix is not None
        value = with_gradients(value, (matrix, noise, y), (by_matrix, by_matrix.diagonal(), by_y))
        penalty = kernel.base_penalty()
        return (value - penalty) / len(self._rows) + regression.log_priors(), 0.0, _INFO


def log_density(matrix: Tensor, noise: Tensor, y: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """Of a zero-mean normal vector, with its gradients by y and by the matrix, which are quickest in closed form."""
    covariance = matrix.diagonal_scatter(matrix.diagonal() + noise)
    factor = Cholesky(covariance, "The product kernel's matrix is singular in float64.")
    weights = factor.solve(y[:, None])[:, 0]
    value = -(y @ weights + factor.logdet + len(y) * math.log(2 * math.pi)) / 2
    return value, -weights, factor.inverse().addr_(weights, weights, beta=-0.5, alpha=0.5) if with_gradient else None


class _Products(torch.autograd.Function):
    """n x n: the product over the modes of a constant plus the envelope kernel, from its D x n features."""

    @staticmethod
    def forward(ctx: Any, *features: Tensor) -> Tensor:
        ctx.features = [part.detach().contiguous().numpy() for part in features]
        ctx.matrix = np.ones((features[0].shape[1],) * 2)
        _products(*ctx.features, ctx.matrix)
        return torch.from_numpy(ctx.matrix)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor, ...]:
        weights = ((adjoint + adjoint.T) * torch.from_numpy(ctx.matrix)).contiguous().numpy()
        gradients = [np.zeros_like(part) for part in ctx.features]
        _product_gradients(*ctx.features, weights, *gradients)
        return tuple(map(torch.from_numpy, gradients))


@lean_loop
def _products(places: np.ndarray, deviations: np.ndarray, constants: np.ndarray, matrix: np.ndarray) -> None:
    count = places.shape[1]
    for row in range(count):
        for mode in range(len(places)):
            place, deviation, constant = places[mode, row], deviations[mode, row], constants[mode]
            for column in range(count):
                gap = place - places[mode, column]
                matrix[row, column] *= constant + deviation * deviations[mode, column] / (1 + gap * gap) ** 8


@lean_loop
def _product_gradients(
    places: np.ndarray,
    deviations: np.ndarray,
    constants: np.ndarray,
    weights: np.ndarray,
    by_place: np.ndarray,
    by_deviation: np.ndarray,
    by_constant: np.ndarray,
) -> None:
    """`weights` is the matrix times the sum of its adjoint and that one's transpose."""
    for row in range(len(weights)):
        for mode in range(len(places)):
            place, deviation, constant = places[mode, row], deviations[mode, row], constants[mode]
            for_place = for_deviation = for_constant = 0.0
            for column in range(len(weights)):
                gap = place - places[mode, column]
                inverse = 1 / (1 + gap * gap)
                rest = deviations[mode, column] * inverse**8
                weight = weights[row, column] / (constant + deviation * rest)
                for_place += weight * rest * inverse * gap
                for_deviation += weight * rest
                for_constant += weight
            by_place[mode, row] = -16 * deviation * for_place
            by_deviation[mode, row] = for_deviation
            by_constant[mode] += for_constant / 2

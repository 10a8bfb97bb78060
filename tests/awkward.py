"""Problems that are awkward for float64, and their answers from dense algebra in extended precision.

`Awkward(seed, ...)` draws a problem, `model` makes it a textbook ExactGP, and a `Judge` compares results with the
answers. `tests/posterior/test_awkward.py` runs each solver through them.
"""

from functools import cached_property

import gpytorch
import numpy as np
import pytest
import torch

from gpytorch_cuts import CutsAdditiveKernel, CutsProductKernel, IncompleteGrid

from .cases import indices_where
from .twins import TextbookGP

needs_extended_precision = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long double is float64 here")

#: Each gives `count` ascending nodes in [0, 1].
SPACINGS = {
    "even": lambda rng, count: np.linspace(0, 1, count),
    "nearly even": lambda rng, count: np.linspace(0, 1, count) + 10 ** rng.uniform(-10, -4) * rng.normal(size=count),
    "geometric": lambda rng, count: rng.choice([2.0, 3.0]) ** np.arange(1 - count, 1),
    "clustered": lambda rng, count: np.append(0, np.cumsum(10 ** rng.uniform(-3.5, 0, count - 1))),
    "random": lambda rng, count: np.sort(rng.random(count)),
}
#: The numbers of nodes, and the cut level.
SHAPES = {
    "cuts": [((11, 9, 7), 1), ((9, 7, 5), 2), ((5, 5, 5, 5), 2), ((7, 5, 3, 2), 3), ((3, 3, 3, 3, 3), 3)],
    "full": [((13,), 1), ((11, 9), 2), ((7, 5, 4), 3)],
    "general": [((9, 9), 8), ((7, 7, 7), 6), ((5, 5, 5, 5), 4)],
}
KINDS = ["product", "centred", "uncentred"]
ROWS = ["plain", "missing", "repeated", "uneven", "extra", "all"]
#: A derivative is the imaginary part of the result after an imaginary step of this size.
_STEP = 1e-40


class Awkward:
    """Uneven nodes in any unit, a reference anywhere, and length scales and noises over many decades.

    `grids` is a key of `SHAPES`. `kind` and `rows` are drawn from `KINDS` and `ROWS` unless they are given.
    """

    def __init__(self, seed, grids="cuts", kind=None, rows=None, noise=None):
        rng = self.rng = np.random.default_rng(seed)
        self.kind, self.rows = kind or str(rng.choice(KINDS)), rows or str(rng.choice(ROWS))
        self.grid = self._draw_grid(grids)
        self.low, self.width = self.grid.slots.amin(1).numpy(), np.ptp(self.grid.slots.numpy(), axis=1)
        self.lengthscales = self.width * 10 ** (rng.uniform(-1.5, 1.5) + rng.uniform(-0.5, 0.5, len(self.width)))
        self.scale = 10 ** rng.uniform(-3, 3)
        self.order_variances = 10 ** (rng.uniform(-2, 0.5) * np.arange(self.grid.cut_level + 1))
        self.level = self.scale * (10 ** rng.uniform(-9, 1) if noise is None else noise)
        self.x, self.noise = self._draw_rows()
        self.test = np.concatenate([self._anywhere(12, 0), self._anywhere(8, 1), self._on_cuts(20), self.x[:4]])
        smooth = self.dense().kernel(self.x, self._anywhere(8, 0)) @ rng.normal(size=8) / self.scale**0.5
        self.y = smooth + self.noise**0.5 * rng.normal(size=len(self.x))

    def __repr__(self):
        reach = np.median(self.lengthscales / self.width)
        sizes = f"length scale {reach:.2g} of the box, noise {self.level / self.scale:.0e} of the scale"
        return f"{self.kind} kernel, {self.rows} rows, {self.spacings} nodes, {self.grid}, {sizes}"

    def _draw_grid(self, grids):
        rng = self.rng
        counts, level = SHAPES[grids][rng.integers(len(SHAPES[grids]))]
        self.spacings = rng.choice(list(SPACINGS), 1 if rng.random() < 0.6 else len(counts)).tolist()
        units = rng.choice([1e-6, 1.0, 1e6], 1 if rng.random() < 0.6 else len(counts))
        is_central = rng.random() < 0.5
        nodes = []
        for mode, count in enumerate(counts):
            values = SPACINGS[self.spacings[mode % len(self.spacings)]](rng, count)
            values = (values - rng.choice([0.0, values[count // 2]])) * units[mode % len(units)]
            first = count // 2 if is_central else rng.choice([0, count - 1, rng.integers(count)])
            nodes.append(np.append(values[first], rng.permutation(np.delete(values, first))))
        if grids == "general":
            return IncompleteGrid.from_indices(nodes, indices_where(counts, lambda row: row.sum() <= level))
        return IncompleteGrid(nodes, [values[0] for values in nodes], cut_level=level)

    def _draw_rows(self):
        rng, x = self.rng, self.grid.points().numpy()
        x = x[rng.permutation(len(x))]
        if self.rows in ("missing", "all"):
            x = x[rng.integers(1, len(x) // 5 + 1) :]
        if self.rows in ("repeated", "all") and self.level:
            x = np.concatenate([x, x[rng.integers(len(x), size=5)]])
        if self.rows in ("extra", "all"):
            x = np.concatenate([self._anywhere(2, 0), self._anywhere(1, 1), x])
        noise = np.full(len(x), self.level)
        if self.rows in ("uneven", "all"):
            some = rng.random(len(x)) < rng.choice([0.1, 1.0])
            noise[some] *= 10 ** rng.uniform(-1, 3, some.sum())
        return x, noise

    def _anywhere(self, count, beyond):
        """Points in the box, widened on each side by `beyond` times its width."""
        return self.low + self.width * self.rng.uniform(-beyond, 1 + beyond, (count, len(self.width)))

    def _on_cuts(self, count):
        points, reference = self.grid.points().numpy(), self.grid.reference.numpy()
        is_displaced = points[self.rng.integers(len(points), size=count)] != reference
        anywhere = np.concatenate([self._anywhere(count - count // 3, 0), self._anywhere(count // 3, 1)])
        return np.where(is_displaced, anywhere, reference)

    def kernel(self, solver="auto"):
        if self.kind == "product":
            inner = CutsProductKernel(self.grid, solver=solver).double()
        else:
            inner = CutsAdditiveKernel(self.grid, center=self.kind == "centred", solver=solver).double()
            inner.order_variances = torch.from_numpy(self.order_variances)
        inner.lengthscale = torch.from_numpy(self.lengthscales)
        kernel = gpytorch.kernels.ScaleKernel(inner).double()
        kernel.outputscale = torch.tensor(self.scale)
        # The constraints' transforms lose digits, and the answers are to be those for the values that the kernel has.
        self.lengthscales, self.scale = inner.lengthscale[0].detach().numpy(), kernel.outputscale.item()
        if self.kind != "product":
            self.order_variances = inner.order_variances.detach().numpy()
        return kernel

    def model(self, solver="auto"):
        with gpytorch.settings.min_fixed_noise(double_value=0.0):
            likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.from_numpy(self.noise))
        x, y = torch.from_numpy(self.x), torch.from_numpy(self.y)
        return TextbookGP(x, y, self.kernel(solver), likelihood, gpytorch.means.ZeroMean())

    def dense(self, dtype=np.float64, seed=None, along=None):
        return Dense(self, dtype, seed, along)


class Dense:
    """The textbook formulas for a problem.

    Args:
        seed: of errors of one rounding in the kernels' values, if there are to be any.
        along: a direction for the logarithms of the length scales, the scale and the noise, or one for the test
            points. Results are then complex, and their imaginary parts are `_STEP` times the derivatives.
    """

    def __init__(self, problem, dtype, seed, along):
        self.problem, self.dtype = problem, dtype
        self.rng = None if seed is None else np.random.default_rng(seed)
        self.test, factors = problem.test.astype(dtype), np.ones(len(problem.width) + 2, dtype)
        if along is not None and along.ndim == 1:
            factors = factors + 1j * _STEP * along
        elif along is not None:
            self.test = self.test + 1j * _STEP * along
        self.lengthscales = problem.lengthscales * factors[:-2]
        self.scale, self.noise = problem.scale * factors[-2], problem.noise * factors[-1]

    def _rounded(self, symmetric):
        if self.rng is None:
            return symmetric
        errors = np.finfo(np.float64).eps * self.rng.normal(size=symmetric.shape)
        return symmetric * (1 + (errors + errors.T) / 2)

    def _factor(self, mode, a, b):
        grid = self.problem.grid
        measure = grid.points()[:, mode] if grid.layout.is_cut_grid else grid.reference[mode, None]
        nodes, counts = (part.numpy().astype(self.dtype) for part in measure.unique(return_counts=True))
        distinct, places = np.unique(np.concatenate([nodes, a, b]), return_inverse=True)
        values = self._rounded(np.exp(-(((distinct[:, None] - distinct) / self.lengthscales[mode]) ** 2) / 2))
        at_nodes, left, right = np.split(places, [len(nodes), len(nodes) + len(a)])
        if self.problem.kind == "centred":
            average = values[:, at_nodes] @ counts
            values = values - np.outer(average, average) / (average[at_nodes] @ counts)
        return values[np.ix_(left, right)]

    def kernel(self, a, b):
        factors = [self._factor(mode, a[:, mode], b[:, mode]) for mode in range(a.shape[1])]
        if self.problem.kind == "product":
            return self.scale * np.prod(factors, 0)
        products = {(): np.ones_like(factors[0])}
        for cut in self.problem.grid.cuts[1:]:
            products[cut] = products[cut[:-1]] * factors[cut[-1]]
        return self.scale * sum(self.problem.order_variances[len(cut)] * term for cut, term in products.items())

    @cached_property
    def _blocks(self):
        """The rows' Cholesky factor, the whitened targets and covariances with the test points, and the prior there."""
        count, points = len(self.problem.x), np.concatenate([self.problem.x, self.test])
        whole = self._rounded(self.kernel(points, points))
        left = np.vstack([whole[:, :count], self.problem.y])
        left[np.arange(count), np.arange(count)] += self.noise
        for column in range(count):
            left[column:, column] -= left[column:, :column] @ left[column, :column]
            left[column:, column] /= np.sqrt(left[column, column])
        return np.tril(left[:count]), left[-1], left[count:-1], whole[count:, count:]

    def likelihood(self):
        factor, targets, _, _ = self._blocks
        return -(targets @ targets + len(targets) * np.log(2 * np.pi)) / 2 - np.log(factor.diagonal()).sum()

    def mean(self):
        return self._blocks[2] @ self._blocks[1]

    def prior(self):
        return self._blocks[3].diagonal()

    def covariance(self):
        _, _, cross, prior = self._blocks
        return prior - cross @ cross.T

    def variance(self):
        return self.covariance().diagonal()

    @cached_property
    def _inverse_factor(self):
        factor = self._blocks[0]
        inverse = np.eye(len(factor), dtype=factor.dtype)
        for row in range(len(factor)):
            inverse[row, : row + 1] -= factor[row, :row] @ inverse[:row, : row + 1]
            inverse[row] /= factor[row, row]
        return inverse

    def left_out_variance(self):
        return 1 / (self._inverse_factor**2).sum(0)

    def left_out_residual(self):
        return self._blocks[1] @ self._inverse_factor * self.left_out_variance()


class Judge:
    """Holds each entry of a result to 1e-6, and beyond that only to what float64 leaves of it in dense algebra.

    That allowance is measured: it is `MARGIN` times the largest error of a few dense float64 calculations, each with
    other rounding errors. With `along`, as in `Dense`, the answers are derivatives.
    """

    TOLERANCE = 1e-6
    MARGIN = 100

    def __init__(self, problem, along=None):
        self.problem, self.along = problem, along
        self._exact = problem.dense(np.longdouble, along=along)
        self._rounded = [problem.dense(seed=seed, along=along) for seed in range(4)]

    def _of(self, dense, name):
        value = getattr(dense, name)()
        return value if self.along is None else value.imag / _STEP

    def answer(self, name):
        return np.asarray(self._of(self._exact, name), float)

    def check(self, name, actual, size=0.0):
        """`name` is a method of `Dense`. For entries that pass through zero, `size` is what 1e-6 is a share of."""
        actual, expected = torch.as_tensor(actual).detach().numpy(), self.answer(name)
        rounding = np.max([abs(self._of(dense, name) - expected) for dense in self._rounded], 0)
        allowed = self.TOLERANCE * np.maximum(abs(expected), size) + self.MARGIN * rounding
        assert actual.shape == expected.shape
        excess = abs(actual - expected) / (allowed + 1e-300)
        worst = np.unravel_index(np.argmax(np.nan_to_num(excess, nan=np.inf)), excess.shape)
        assert excess[worst] <= 1, (
            f"{name}{'' if self.along is None else ' derivative'} at {list(map(int, worst))} is {actual[worst]:.9g} "
            f"for {expected[worst]:.9g}, {excess[worst]:.2g} times the allowed error, with a {self.problem}"
        )

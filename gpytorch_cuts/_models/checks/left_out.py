"""Each row's residual from all the others, in closed form.

With P the inverse of the training covariance, row i's residual is (P y)[i] / P[i, i], and its variance is 1 / P[i, i].
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..._contractions.autograd import plain_tensors
from ..._contractions.cross import column_blocks
from ..._contractions.lines import sweep
from ..._contractions.series import basis_products
from ..._errors import FallbackWarning
from ..._memory import require_memory
from ..._posterior.grid import GridPosterior
from ..._posterior.noise_free import NoiseFreePosterior
from ..._solvers.system import System
from ..fitting.gradient_tests import left_out_rows
from ..fitting.held_out import ExtraRows, Residuals
from ..fitting.product_fit import optimism
from ..regression import AnyPosterior, Regression


@plain_tensors()
def leave_one_out(regression: Regression, posterior: AnyPosterior) -> tuple[Tensor, Tensor]:
    """The residuals and their standard deviations, in the order of the rows."""
    if isinstance(posterior, NoiseFreePosterior):
        weights, diagonal = _without_noise(regression, posterior)
        return weights / diagonal, diagonal.rsqrt() * widening(regression, posterior, weights * diagonal.rsqrt())
    assert isinstance(posterior, GridPosterior)
    system = _exact_system(posterior.system)
    weights = system.solve(regression.residuals()[:, None]).values[:, 0]
    diagonal = system.inverse_diagonal()
    return weights / diagonal, diagonal.rsqrt()


@torch.no_grad()
def off_the_grid(regression: Regression) -> Residuals:
    """The same for the extra rows alone, which is cheap on any grid. The errors are as large as new rows' would be."""
    if regression.data.has_gradients:
        residuals = left_out_rows(regression, is_rough=False)
        assert residuals is not None
        return residuals
    rows = slice(regression.count - len(regression.extra_x), None)
    noise = regression.likelihood.noise.expand(regression.count)[rows]
    extra = ExtraRows.of(
        regression.on_grid_alone().posterior(), regression.extra_x, regression.residuals()[rows], noise
    )
    residuals = extra.left_out()
    return residuals._replace(errors=residuals.errors * optimism(regression))


def widening(regression: Regression, posterior: NoiseFreePosterior, scores: Tensor) -> Tensor:
    """The factor on each row's deviation, given the residuals in unwidened deviations.

    A noise-free fit sets the cuts' variances for the error between the nodes. A residual rests on the coefficients
    that are high in all modes, which can be a thousand times larger than those variances allow. So each cut takes
    the size that its coefficients have, and then all rows on the grid enough for the residuals to have that RMS.
    """
    newton, layout = posterior.newton, posterior.function.layout
    precision = newton.variances.reciprocal().index_fill_(0, newton.dropped, 0.0)
    squares = (posterior.grid_mean.coefficients.square() * precision).numpy()
    sums, counts = (
        np.add.reduceat(part, layout.offsets[:-1], dtype=float) for part in (squares, precision.numpy() > 0)
    )
    excess = torch.from_numpy(np.repeat(sums / counts.clip(1), np.diff(layout.offsets))).clamp_min_(1.0)
    both = torch.stack([excess * precision, precision], 1)
    seen, assumed = sweep(layout, newton.factors.from_values.square(), both, transpose=True).T
    factors = regression.rows.distribute((seen / assumed).sqrt(), seen.new_ones(len(posterior.extra_x)))
    on_grid = slice(len(factors) - len(posterior.extra_x))
    factors[on_grid] *= (scores / factors)[on_grid].square().nanmean().sqrt().clamp_min(1.0)
    return factors


def _exact_system(system: System) -> System:
    """An iterative solver only estimates the diagonal, too roughly for single rows."""
    if system.info().name == "direct":
        return system
    direct = System(system.rows, system.kind, system.matrices, system.noise, "direct")
    if direct.info().name != "direct":
        warnings.warn(
            "So many rows are missing or unevenly noisy that the left-out residuals are seeded estimates, good to some "
            "tens of percent.",
            FallbackWarning,
            stacklevel=5,
        )
    return direct


def _without_noise(regression: Regression, posterior: NoiseFreePosterior) -> tuple[Tensor, Tensor]:
    newton, layout, extra_x = posterior.newton, posterior.function.layout, posterior.extra_x
    from_values = newton.factors.from_values
    precision = newton.variances.reciprocal().index_fill_(0, newton.dropped, 0.0)[:, None]

    def on_values(weights: Tensor) -> Tensor:
        return sweep(layout, from_values, weights, transpose=True)

    weights = on_values(posterior.grid_mean.coefficients[:, None] * precision)[:, 0]
    diagonal = sweep(layout, from_values.square(), precision, transpose=True)[:, 0]
    for part in newton.uncertain_roots():
        diagonal -= on_values(part * precision).square_().sum(1)

    extra_weights = extra_diagonal = weights[:0]
    if len(extra_x):
        extra_weights = posterior.mean.extra_weights
        whitening = torch.linalg.solve_triangular(posterior.extra_factor, torch.eye(len(extra_x)).double(), upper=False)
        extra_diagonal = whitening.square().sum(0)
        # The weights on the grid's values that predict each extra point.
        require_memory(8.0 * layout.num_points * len(extra_x), "Leaving out rows", "Keep fewer off-grid points.")
        responses = torch.empty(layout.num_points, len(extra_x), dtype=torch.float64)
        for block in column_blocks(layout.num_points, len(extra_x)):
            basis, background = posterior.mean.factored_basis(extra_x[block])
            products = basis_products(layout, basis, np.arange(layout.num_points)).T * background
            products = products.index_fill(0, newton.dropped, 0.0) - precision * posterior.uncertainty(products)
            responses[:, block] = on_values(products)
        weights -= responses @ extra_weights
        for block in column_blocks(len(extra_x), layout.num_points):
            diagonal[block] += (responses[block] @ whitening.T).square_().sum(1)

    rows = regression.rows
    weights, diagonal = rows.distribute(weights, extra_weights), rows.distribute(diagonal, extra_diagonal)
    if rows.is_plain:
        return weights, diagonal
    # A repeated row is known from its twin, to within the rounding.
    is_repeated = rows.distribute(rows.repeats > 1, torch.zeros(len(extra_x), dtype=torch.bool))
    return weights.masked_fill(is_repeated, 0.0), diagonal.masked_fill(is_repeated, 1 / max(newton.rounding, 1e-300))

"""Joint draws from a posterior at many points, by Matheron's rule. No covariance among those points is formed.

Draw the prior at the observations and at the points together, add noise at the observations, and take off the
posterior mean of that draw. What is left has the posterior's covariance.
"""

import numpy as np
import torch
from torch import Generator, Tensor

from .._contractions.autograd import plain_tensors
from .._contractions.cross import column_blocks
from .._factors.kronecker import KroneckerFactor
from .paths import PriorPaths
from .point_columns import PointColumns
from .posterior import Posterior
from .term_paths import term_draws

#: A dense covariance takes a solve for each point. It serves while points times observations stay below this.
_DENSE_ENTRIES = 2e7
#: How many times dearer a solve is if it iterates.
_PER_ITERATION = 50
_MOST_DENSE_POINTS = 4096


@plain_tensors()
def deviations(posterior: Posterior, x: Tensor, count: int, generator: Generator | None) -> Tensor | None:
    """m x count draws less their mean, or None if a dense factor of their covariance is the better way."""
    system, route = posterior.system, posterior.route
    if system is None or system.is_noise_free:
        return None
    positions = torch.from_numpy(posterior.columns.sites.locate(x))
    is_off = positions < 0
    is_diagonal = isinstance(route.core, KroneckerFactor) and not (is_off.any() or len(posterior.extra_x))
    if not is_diagonal and (on_lattice := route.deviations(system, x, count, generator)) is not None:
        return on_lattice
    work = len(x) * system.rows.count * (_PER_ITERATION if posterior.iterates else 1)
    if len(x) <= _MOST_DENSE_POINTS and not is_diagonal and (work <= _DENSE_ENTRIES or len(x) <= count):
        return None
    operator, result = system.factor.operator, x.new_empty(len(x), count)
    for paths in column_blocks(max(operator.size, len(x)) // 4, count):
        size = paths.stop - paths.start
        prior = (
            _diagonal(route.core, size, generator) if is_diagonal else _by_paths(posterior, x[is_off], size, generator)
        )
        if prior is None:
            return None
        observed = system.rows.distribute(prior[: operator.size])
        noise = torch.randn(observed.shape, dtype=torch.float64, generator=generator)
        weights = system.solve(observed.addcmul(noise, system.noise.sqrt()[:, None])).weights
        if not is_off.all():
            at_sites = prior[: operator.size] - operator.multiply(operator.to_point_weights(weights))
            result[:, paths] = at_sites[positions]
        if is_off.any():
            result[is_off, paths] = prior[operator.size :] - posterior.columns.sum(weights).at_points(x[is_off])
    return result


def _diagonal(factor: KroneckerFactor, count: int, generator: Generator | None) -> Tensor:
    """The prior on a full grid, from its eigenvalues."""
    operator = factor.operator
    normal = torch.randn(operator.size, count, dtype=torch.float64, generator=generator)
    return operator.from_coefficients(normal.mul_(operator.spectrum.sqrt()))


def _by_paths(posterior: Posterior, x: Tensor, count: int, generator: Generator | None) -> Tensor | None:
    """The prior at all sites, and under them at `x`."""
    columns = posterior.columns
    if isinstance(columns, PointColumns):
        size = columns.operator.size
        return term_draws(
            columns.function, torch.cat([columns.sites.points(np.arange(size)), x]), size, count, generator
        )
    paths = PriorPaths(posterior, count, x, generator)
    return torch.cat([paths.at_sites(), paths.at_points(x, slice(0, count))])

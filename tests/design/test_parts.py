"""The design's measures, nodes, lattice and polynomial, against independent calculations."""

import itertools

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as dist

from benchmarks.adaptive_functions import draw, wave, with_noise
from gpytorch_cuts import AdaptiveDesign
from gpytorch_cuts._data.measure import SCORES
from gpytorch_cuts._design.choosing.parity import Parities
from gpytorch_cuts._design.estimating.interpolant import Interpolant
from gpytorch_cuts._design.estimating.noise import estimate_noise
from gpytorch_cuts._design.recording.axis import WIDTH, axes_of_measure
from gpytorch_cuts._design.recording.lattice import Lattice

from .common import NORMAL, grow, polynomial_error

MEASURES = {
    "normal": (dist.Normal(3e5, 0.25), scipy.stats.norm(3e5, 0.25)),
    "uniform": (dist.Uniform(1e-9, 3e-9), scipy.stats.uniform(1e-9, 2e-9)),
    "beta": (dist.Beta(2.0, 5.0), scipy.stats.beta(2, 5)),
    "arcsine": (dist.Beta(0.5, 0.5), scipy.stats.beta(0.5, 0.5)),
    "gamma": (dist.Gamma(0.5, 1e-6), scipy.stats.gamma(0.5, scale=1e6)),
    "log-normal": (dist.LogNormal(0.0, 1.0), scipy.stats.lognorm(1)),
    "Student": (dist.StudentT(3.0, 1e4, 0.01), scipy.stats.t(3, 1e4, 0.01)),
    "Cauchy": (dist.Cauchy(2.0, 1.0), scipy.stats.cauchy(2)),
    "flipped beta": (
        dist.TransformedDistribution(dist.Beta(2.0, 3.0), dist.AffineTransform(10.0, -5.0)),
        scipy.stats.beta(3, 2, 5, 5),
    ),
}


@pytest.mark.parametrize("name", MEASURES)
def test_nodes_follow_the_measure_and_stay_in_its_support(name):
    distribution, twin = MEASURES[name]
    (axis,) = axes_of_measure([distribution], None)
    assert np.abs(twin.cdf(axis.marginal.points) - scipy.stats.norm.cdf(SCORES)).max() < 2e-3
    assert axis.nodes[0] == pytest.approx(2.0 if name == "Cauchy" else twin.mean(), abs=1e-3 * axis.marginal.scale)
    low, high = twin.support()
    assert len(set(axis.nodes)) == WIDTH and low < axis.nodes.min() and axis.nodes.max() < high
    assert 1e-3 < twin.cdf(axis.nodes[1]) < 1 - 1e-3
    # The basis has a mean square of 1, and even the last coefficients lose few digits.
    sample = twin.ppf((np.arange(100_000) + 0.5) / 100_000)
    assert np.mean(axis.basis(sample, 3) ** 2, 0) == pytest.approx(1, rel=0.1)
    assert np.abs(axis.to_coefficients).max() < 1e4


def test_a_symmetric_measure_gets_mirror_pairs_only_about_its_centre():
    centred, shifted = (axes_of_measure([dist.Normal(1.0, 2.0)], reference)[0].nodes for reference in (None, 1.5))
    assert centred[1::2] + centred[2::2] == pytest.approx(2.0)
    assert shifted[0] == 1.5 and shifted[1] + shifted[2] != pytest.approx(3.0, abs=0.1)


def lowered(point):
    return [(*point[:mode], slot - 1, *point[mode + 1 :]) for mode, slot in enumerate(point) if slot]


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, max_size=5))
def test_the_lattice_against_sets_of_tuples(tops):
    lattice = Lattice(4)
    for top in tops:
        assert tuple(lattice.indices(lattice.add(np.array([top])))[0]) == top
    closed = {point for top in tops for point in itertools.product(*(range(slot + 1) for slot in top))}
    assert len(lattice) == len(closed)
    lattice.add_children(np.arange(len(closed)), np.ones(len(closed), bool))
    frontier = {point for point in itertools.product(range(5), repeat=4) if closed.issuperset(lowered(point))}
    points = [tuple(point) for point in lattice.indices(np.arange(len(lattice))).tolist()]
    assert sorted(points) == sorted(frontier)
    for row, point in enumerate(points):
        below = [lower for lower in lattice.below[:, row] if lower >= 0]
        assert [points[lower] for lower in below] == lowered(point) and max(below, default=-1) < row
    assert {points[row] for row in lattice.closure(lattice.find(np.array(tops)))} == closed


def test_the_polynomial_against_a_dense_solve():
    measure = [NORMAL, dist.Uniform(0.0, 2.0), dist.Beta(2.0, 5.0)]
    design = AdaptiveDesign(measure)
    design.tell(x := design.ask(60), wave(x))
    grid, test_x = design.data.grid, draw(measure, 20, seed=0)

    def monomials(points):
        return (points[:, None] ** grid.indices()).prod(2)

    expected = monomials(test_x) @ torch.linalg.solve(monomials(grid.points()), wave(grid.points()))
    assert Interpolant(design._log).at(test_x.numpy()) == pytest.approx(expected.numpy(), abs=1e-8)


def test_missing_values_hardly_harm_the_polynomial():
    whole, holed, test_x = AdaptiveDesign([NORMAL] * 4), AdaptiveDesign([NORMAL] * 4), draw([NORMAL] * 4, 500, seed=0)
    x = grow(whole, wave, 400, batch=100)
    holed.tell(x, wave(x).index_fill(0, torch.arange(0, 400, 13), torch.nan))
    assert holed.data.y[0].isnan()
    assert polynomial_error(holed, wave, test_x) < 30 * polynomial_error(whole, wave, test_x) < 0.01


@pytest.mark.parametrize("deviation", [0.0, 0.05])
def test_noise_is_told_from_small_coefficients(deviation):
    design = AdaptiveDesign([NORMAL] * 5)
    grow(design, with_noise(wave, deviation), 400, batch=80)
    estimate = estimate_noise(design._log.lattice, Interpolant(design._log))
    assert deviation / 4 <= estimate <= 1.5 * deviation + 1e-6


def test_a_sign_symmetry_is_found_and_none_is_invented():
    generator, lattice = np.random.default_rng(0), Lattice(12)
    for _ in range(3):
        lattice.add_children(np.arange(len(lattice)), np.ones(len(lattice), bool))
    points, pattern = np.arange(len(lattice)), np.arange(12) % 3 == 0
    scatter, is_odd = generator.normal(size=len(points)), lattice.indices(points)[:, pattern].sum(1) % 2
    parities = Parities(12)
    parities.learn(lattice, points, scatter)
    assert parities.patterns.shape[1] == 0
    parities.learn(lattice, points, scatter - 2 * is_odd)
    assert (parities.patterns[:, 0] == pattern).all() and (parities.are_odd(lattice, points)[:, 0] == is_odd).all()

"""Inputs as engineers have them: skewed, from scipy.stats, whole numbers and levels; and indices under them."""

import math

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as dist

from benchmarks.adaptive_functions import draw
from benchmarks.engineering import PROBLEMS
from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid

from .. import dense
from .common import NORMAL, Counted, are_distinct, grow, rmse, rows

UNIFORM = dist.Uniform(-1.0, 1.0)
LOG_UNIFORM = scipy.stats.loguniform(1e-4, 1.0)


def model_of(measure, f, budget):
    model = CutsGP(AdaptiveDesign(measure).run(f, budget, progress=False).data)
    model.fit(progress=False)
    return model


def logarithmic(x):
    return x[:, 0].log() * (1 + 0.3 * x[:, 1]) + x[:, 2].sin()


@pytest.fixture(scope="module")
def skewed():
    return model_of([LOG_UNIFORM, UNIFORM, UNIFORM], logarithmic, 150)


def skewed_points(count):
    x = 2 * torch.rand(count, 3, dtype=torch.float64) - 1
    x[:, 0] = 10 ** (2 * x[:, 0] - 2)
    return x


def test_a_log_uniform_input_is_learned_and_no_row_is_blamed(skewed, tmp_path):
    x = skewed_points(500)
    assert rmse(skewed.predict(x) - logarithmic(x)) < 1e-5 and not skewed.fit_result.outliers
    skewed.save(tmp_path / "model")
    assert torch.equal(CutsGP.load(tmp_path / "model").predict(x), skewed.predict(x))


def test_every_result_is_in_the_users_coordinates(skewed):
    x, reference = skewed_points(5).requires_grad_(), skewed.data.grid.reference
    slopes = (torch.autograd.grad(values.sum(), x)[0] * x for values in (skewed.predict(x), logarithmic(x)))
    dense.assert_close(*slopes, 1e-4)
    dense.assert_close(skewed(x).mean, logarithmic(x), 1e-5)
    nodes = [[1e-3, float(reference[0]), 0.5], [-0.5, 0.0], [0.0, 0.7]]
    grid = IncompleteGrid(nodes, reference)
    dense.assert_close(skewed.predict(grid), logarithmic(grid.points()), 1e-5)
    expected = (torch.tensor(nodes[0], dtype=torch.float64) / reference[0]).log()
    dense.assert_close(skewed.increments(nodes)[0,], expected, 1e-5)
    dense.assert_close(skewed.increments({(0,): [nodes[0]]})[0,], expected, 1e-5)
    dense.assert_close(skewed.predict_term((0,), nodes[0]), expected, 1e-5)
    assert skewed.predict([[-1.0, 0.0, 0.0], [0.0, 0.0, 0.0]], True)[1].isfinite().all()


def test_a_function_that_is_simple_in_the_plain_coordinate_keeps_it():
    measure = [dist.LogNormal(0.0, 0.5), UNIFORM]
    x = draw(measure, 500, seed=0)
    model = model_of(measure, lambda x: x[:, 0] ** 2 + x[:, 0] * x[:, 1], 80)
    assert not model.data.coordinates and rmse(model.predict(x) - x[:, 0] ** 2 - x[:, 0] * x[:, 1]) < 1e-6


def test_the_borehole_with_its_log_normal_input():
    f, measure = PROBLEMS["borehole"]
    x = draw(measure, 2000, seed=0)
    assert rmse(model_of(measure, f, 1000).predict(x) - f(x)) < 1e-4 * f(x).std()


@pytest.mark.parametrize(
    "levels",
    [range(5), [0.5, 4.0, 1.0], scipy.stats.randint(0, 5), dist.Binomial(4, 0.5)],
    ids=["range", "list", "scipy", "torch"],
)
def test_a_mode_with_levels_is_asked_for_no_others(levels):
    def f(x):
        return (0.1 * x[:, 0] * (4 + x[:, 2])).exp() + (x[:, 1] + x[:, 2] / 4).sin()

    allowed = torch.tensor(levels if isinstance(levels, list) else range(5), dtype=torch.float64)
    counted = Counted(f)
    model, x = model_of([UNIFORM, UNIFORM, levels], counted, 150), 2 * torch.rand(300, 3).double() - 1
    x[:, 2] = allowed[torch.randint(len(allowed), (300,))]
    assert torch.isin(counted.points[:, 2], allowed).all() and are_distinct(counted.points)
    assert rmse(model.predict(x) - f(x)) < 1e-3


def test_a_design_of_levels_alone_ends_when_it_has_them_all():
    f = Counted(lambda x: (7 * x.prod(1) + x.sum(1)).sin())
    design = AdaptiveDesign([range(4), [1.0, 2.0, 5.0], range(3)]).run(f, 100, progress=False)
    assert len(f.points) == len(rows(f.points)) == len(design) == 36 and design.error == 0


ENTRIES = [
    NORMAL,
    LOG_UNIFORM,
    scipy.stats.weibull_min(2, scale=1e6),
    dist.LogNormal(-9.0, 1.0),
    range(3),
    range(10**9),
]


@settings(max_examples=8)
@given(st.lists(st.sampled_from(ENTRIES), min_size=2, max_size=3), st.booleans())
def test_a_design_that_is_told_its_points_again_repeats_none(measure, is_rough):
    def f(x):
        smooth = x.abs().log1p().sum(1)
        return (50 * smooth).sin() if is_rough else smooth

    first, second = AdaptiveDesign(measure), AdaptiveDesign(measure)
    asked = grow(first, f, 80, batch=20)
    second.tell(asked, f(asked))
    assert len(second) == len(first) == len(asked) and are_distinct(asked, grow(second, f, 40, batch=20))


def test_where_the_grid_does_not_pay_the_points_fill_the_space(tmp_path):
    f, measure = PROBLEMS["robot arm"]
    counted, x = Counted(f), draw(measure, 1000, seed=0)
    for budget in 120, 250:
        design = AdaptiveDesign(measure).run(counted, budget, checkpoint=tmp_path / "run", progress=False)
    model = CutsGP(design.data)
    assert model.fit(progress=False).family == "product" and design.data.num_extra > 125
    assert len(counted.points) == 250 and are_distinct(counted.points)
    error = rmse(model.predict(x) - f(x))
    assert error < 0.75 * f(x).std() and 0.5 < design.error / error < 2


def test_indices_are_under_the_designs_measure_also_after_saving(tmp_path):
    f, measure = PROBLEMS["Ishigami"]
    model_of(measure, f, 200).save(tmp_path / "model")
    indices = CutsGP.load(tmp_path / "model").sobol_indices()
    first, second, joint = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    whole = first + second + joint
    assert indices.total.tolist() == pytest.approx(np.array([first + joint, second, joint]) / whole, abs=1e-4)
    assert indices.variance == pytest.approx(whole, rel=1e-4) and indices.total_error.max() < 1e-4


def test_indices_take_any_measure_and_a_skewed_one_by_default(skewed):
    logs, sine = math.log(1e4) ** 2 / 12, 0.5 - math.sin(2) / 4
    own = [logs, 0.03 * math.log(1e-2) ** 2, sine]
    indices = skewed.sobol_indices()
    assert (indices.first_order * indices.variance).tolist() == pytest.approx(own, rel=1e-3)
    other = skewed.sobol_indices([[0.01, 0.1], ([0.0], [1.0]), None])
    assert (other.first_order * other.variance).tolist() == pytest.approx([math.log(10) ** 2 / 4, 0, sine], abs=1e-4)
    with pytest.raises(ValueError, match="per mode"):
        skewed.sobol_indices([NORMAL])


@pytest.mark.parametrize("budget", [40, 150])
def test_the_error_bars_of_indices_hold_the_truth(budget):
    slopes = torch.tensor([0.9, 0.6, 0.4, 0.2], dtype=torch.float64)
    indices = model_of([UNIFORM] * 4, lambda x: (x @ slopes).exp(), budget).sobol_indices()
    ratios = slopes / slopes.tanh() - 1
    whole = (1 + ratios).prod() - 1
    assert ((indices.first_order - ratios / whole).abs() <= indices.first_order_error).all()
    assert ((indices.total - ratios / (1 + ratios) * (1 + whole) / whole).abs() <= indices.total_error).all()
    assert abs(indices[0, 1] - ratios[0] * ratios[1] / whole) <= indices.errors[0, 1] < (0.1 if budget < 100 else 0.005)


@pytest.mark.parametrize("transform", [lambda one: scipy.stats.truncate(one, -1, 2), scipy.stats.exp, scipy.stats.abs])
def test_a_transformed_scipy_distribution_is_a_measure(transform):
    distribution = transform(scipy.stats.Normal())
    marginal = AdaptiveDesign([distribution, UNIFORM]).run(lambda x: x.sum(1), 20, progress=False).data.measure[0]
    scores = np.array([-2.0, 0.0, 1.0])
    np.testing.assert_allclose(marginal.at_scores(scores), distribution.icdf(scipy.stats.norm.cdf(scores)), rtol=1e-3)


@pytest.mark.parametrize("shift", [0.0, 0.1, 0.3, -0.7, 1 / 3, 1000.1])
def test_a_shifted_discrete_distribution_keeps_every_level(shift):
    design = AdaptiveDesign([scipy.stats.binom(4, 0.5, loc=shift), UNIFORM])
    marginal = design.run(lambda x: x.sum(1), 20, progress=False).data.measure[0]
    np.testing.assert_allclose(marginal.points, np.arange(5) + shift, rtol=1e-12)
    np.testing.assert_allclose(marginal.masses, np.array([1, 4, 6, 4, 1]) / 16, rtol=1e-12)

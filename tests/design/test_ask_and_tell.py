"""A design driven by hand: late, partial, rounded and failed results, the user's own data, and bad input."""

import io
import math
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as dist

from benchmarks.adaptive_functions import draw, wave
from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGrid

from .common import NORMAL, are_distinct, grow, polynomial_error, rows

MIXED = [dist.Normal(1.0, 0.3), dist.Uniform(-1.0, 2.0), dist.Gamma(3.0, 2.0)]


def through_text(x, form):
    text = io.StringIO()
    np.savetxt(text, x, form)
    return np.loadtxt(io.StringIO(text.getvalue()), ndmin=2)


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.integers(1, 3))
def test_any_order_any_part_and_failures(seed, num_modes):
    generator, design = np.random.default_rng(seed), AdaptiveDesign(MIXED[:num_modes])
    asked, waiting, worked = [], torch.zeros(0, num_modes).double(), set()
    for _ in range(5):
        count = int(generator.integers(1, 25))
        asked.append(design.ask(count))
        assert asked[-1].shape == (count, num_modes)
        waiting = torch.cat([waiting, asked[-1]])[generator.permutation(len(waiting) + count)]
        told, waiting = waiting.tensor_split([int(generator.integers(len(waiting) + 1))])
        fails = torch.from_numpy(generator.random(len(told)) < 0.2)
        design.tell(through_text(told, "%.5f") if len(told) else told, told.sum(1).cos().masked_fill(fails, math.nan))
        worked |= rows(told[~fails])
        assert rows(design.pending) == rows(waiting) and len(design) == len(worked)
    assert are_distinct(*asked)
    if worked:
        data = design.data
        assert rows(data.train_x) == worked and torch.allclose(data.train_y, data.train_x.sum(1).cos())


def test_a_pickled_design_goes_on_as_the_original():
    design = AdaptiveDesign(MIXED)
    grow(design, wave, 80)
    x = design.ask(30)
    twin = pickle.loads(pickle.dumps(design))
    design.tell(x, wave(x))
    twin.tell(through_text(x.flip(0), "%.3f"), wave(x.flip(0)))
    assert not len(twin.pending) and torch.equal(design.ask(30), twin.ask(30))


@pytest.mark.parametrize("form", ["%.4f", "%.6g", "float32"])
def test_a_new_design_takes_up_the_rounded_points_of_an_old_one(form):
    old, new = AdaptiveDesign(MIXED), AdaptiveDesign(MIXED)
    x = grow(old, wave, 120, batch=60)
    for part in x[torch.randperm(len(x))].chunk(3):
        new.tell(part.float() if form == "float32" else through_text(part, form), wave(part))
    assert torch.equal(new.data.y, old.data.y) and new.data.num_extra == old.data.num_extra
    assert len(new._schedule.planner.probes.observed) == len(old._schedule.planner.probes.observed)
    assert torch.cdist(new.ask(60), x).min() > 1e-3


def test_the_choices_do_not_depend_on_units_or_on_global_random_states():
    scales, shifts = torch.tensor([2.0**-30, 2.0**20, 1.0]).double(), torch.tensor([0.0, 2.0**24, -8.0]).double()
    measure = [dist.Normal(shift, scale) for shift, scale in zip(shifts, scales, strict=True)]
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    plain = grow(AdaptiveDesign([NORMAL] * 3), wave, 60, batch=20)
    scaled = grow(AdaptiveDesign(measure), lambda x: 1e9 * wave((x - shifts) / scales), 60, batch=20)
    assert torch.cdist((scaled - shifts) / scales, plain).amin(1).quantile(0.9) < 1e-6
    assert torch.equal(states[0], torch.get_rng_state()) and (states[1] == np.random.get_state()[1]).all()


def test_released_points_are_asked_for_again():
    design = AdaptiveDesign(MIXED)
    lost, kept = design.ask(15), design.ask(15)
    design.release(through_text(lost, "%.4f"))
    assert rows(design.pending) == rows(kept)
    assert rows(design.ask(40)) >= rows(lost)


def test_a_later_value_replaces_an_earlier_one_and_a_failure_does_not():
    design = AdaptiveDesign(MIXED)
    x = design.ask(15)
    for value in math.inf, 1.0, 2.0:
        design.tell(x, torch.full((15, 1), value))
    with pytest.warns(RuntimeWarning, match=r"already has a value.*design\.forget"):
        design.tell(x, torch.full((15, 1), math.nan))
    assert design.data.train_y.tolist() == [2.0] * 15


@pytest.mark.parametrize("fails", [lambda x: x[:, 0] > 2.5, lambda x: (x[:, 1:] == 0).all(1) & (x[:, 0].abs() < 2)])
def test_failures_do_not_block_their_branch(fails):
    design, test_x = AdaptiveDesign([NORMAL] * 3), draw([NORMAL] * 3, 500, seed=0)
    x = grow(design, lambda x: wave(x).masked_fill(fails(x), math.nan), 360, batch=30)
    assert are_distinct(x) and 3 <= fails(x).sum() < 60
    assert polynomial_error(design, wave, test_x[test_x[:, 0] < 2]) < 2e-3


@pytest.mark.parametrize("reference", [None, 0.25])
def test_a_design_takes_over_the_users_grid(reference):
    own = IncompleteGrid([[-2.0, -1.0, 0.25, 1.0, 2.0]] * 4, reference=0.25, cut_level=2).points()
    scattered, test_x = draw([NORMAL] * 4, 300, seed=0).tensor_split([5])
    design = AdaptiveDesign([NORMAL] * 4, reference)
    design.tell(x := torch.cat([own, scattered]), wave(x))
    assert (len(design.data.grid), design.data.num_extra) == (len(own), 5)
    before = polynomial_error(design, wave, test_x)
    assert are_distinct(x, grow(design, wave, 200, batch=50))
    assert polynomial_error(design, wave, test_x) < before / 10


def test_a_grid_that_leaves_the_support_lends_no_nodes():
    design, own = (
        AdaptiveDesign([dist.Uniform(-1.0, 1.0)] * 2),
        IncompleteGrid([[-3.0, -0.5, 0, 0.5, 3.0]] * 2).points(),
    )
    design.tell(own, wave(own))
    assert len(design) == len(own) and design.ask(50).abs().max() < 1


def test_scattered_data_is_kept_as_it_is_and_a_far_node_builds_no_grid():
    design = AdaptiveDesign([NORMAL] * 30)
    x = torch.cat([draw([NORMAL] * 30, 20, seed=0), torch.from_numpy(design._log.nodes[None, :, 2])])
    design.tell(x, wave(x))
    assert rows(design.data.extra_x) == rows(x) and design.error == math.inf
    with pytest.raises(ValueError, match="All 21 rows are off the grid.*design.run"):
        CutsGP(design.data)


@pytest.mark.parametrize("on_grid", [1, 2])
def test_scattered_data_with_hardly_a_grid_gives_a_model(on_grid):
    design = AdaptiveDesign([NORMAL] * 3)
    x = torch.cat([draw([NORMAL] * 3, 30, seed=0), torch.zeros(1, 3), AdaptiveDesign([NORMAL] * 3).ask(12)[1:2]])
    design.tell(x[: 30 + on_grid], wave(x[: 30 + on_grid]))
    model = CutsGP(design.data)
    model.fit(progress=False)
    assert len(model.data) - model.data.num_extra == on_grid
    assert (model.predict(x[:30]) - wave(x[:30])).std() < wave(x[:30]).std() / 2


def test_one_mode_runs_out_of_points():
    design = AdaptiveDesign([NORMAL])
    x = design.ask(1000)
    assert 65 < len(x) < 1000 and are_distinct(x) and not len(design.ask(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((dist.Normal(torch.zeros(3), 1.0),), "list with one scalar distribution per mode"),
        (([NORMAL, dist.Normal(torch.zeros(2), 1.0)],), r"measure\[1\] must be a scalar.*shape \(2,\)"),
        (([dist.MultivariateNormal(torch.zeros(2), torch.eye(2))],), "must be a scalar"),
        (([scipy.stats.gamma],), "must be frozen"),
        (([[2.0, 2.0]],), "takes only the value 2"),
        (([dist.VonMises(0.0, 1.0)],), "integrates to 1"),
        (([["low", "high"]],), "must be a torch distribution.*categories as numbers"),
        (([NORMAL, range(5)], 0.5), "mode 1, 0.5, is outside the support"),
        (([],), "measure is empty"),
        ((3,), "must be a list"),
        ((MIXED, [0.0, 0.0]), "one per mode"),
        ((MIXED, -0.5), "mode 2, -0.5, is outside the support"),
        (([dist.TransformedDistribution(dist.Beta(2.0, 2.0), dist.AffineTransform(5.0, 1.0))], 0.5), "outside"),
    ],
)
def test_bad_measures_and_references(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        AdaptiveDesign(*arguments)


def test_a_bad_tell_records_nothing():
    design = AdaptiveDesign(MIXED)
    with pytest.raises(ValueError, match="no values yet"):
        _ = design.data
    x, many = design.ask(15), draw(MIXED, 6000, seed=0)
    for points, values, message in [
        (x[:, :2], wave(x), r"shape \(N, 3\)"),
        (x, wave(x)[1:], "one value per row"),
        (x, x, "one value per row"),
        (x.index_fill(0, torch.tensor(3), math.nan), wave(x), "finite"),
        (torch.cat([x, many]), torch.zeros(6015), "6,000 of the points are off the design's nodes"),
    ]:
        with pytest.raises(ValueError, match=message):
            design.tell(points, values)
        assert not len(design) and rows(design.pending) == rows(x)
    with pytest.raises(ValueError, match="whole number"):
        design.ask(2.5)
    design.tell(x[0], 1.0)
    assert repr(design) == "AdaptiveDesign(3 modes, 1 values, 0 failed, 14 pending)"


def test_results_that_come_early_do_not_turn_the_design_to_filling_space():
    design = AdaptiveDesign([torch.distributions.Normal(0.0, 1.0)] * 3)
    x = design.ask(15)
    early = x[(x != 0).sum(1) != 1]
    design.tell(early, early.square().sum(1))
    assert all(len(column.unique()) < 8 for column in design.ask(12).T)

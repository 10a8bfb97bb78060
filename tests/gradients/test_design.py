"""Designs whose runs give gradients, or several outputs."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch
from torch.distributions import LogNormal, Normal, Uniform

from benchmarks import engineering
from benchmarks.adaptive_functions import draw, wave
from gpytorch_cuts import AdaptiveDesign, CutsGP

from .. import dense
from .twin import surface, with_gradients

CUBE = [Uniform(-1.0, 1.0)] * 3
PROBLEMS = {
    "diffusion": (engineering.diffusion, [Normal(0.0, 0.7)] * 10),
    "wave": (wave, [Normal(0.0, 1.0)] * 12),
    "skewed": (lambda x: (1 + x.log().sum(1) / 9).square() + x[:, 0].sqrt(), [LogNormal(0.0, 1.0)] * 4),
}


def fitted(design):
    model = CutsGP(design.data)
    model.fit(progress=False)
    return model


def missed(name, reason):
    return pytest.param(name, marks=pytest.mark.xfail(strict=True, reason=reason))


@cache
def predictions(name):
    """At so many points that neither chance nor rounding decides a test."""
    f, measure = PROBLEMS[name]
    design = AdaptiveDesign(measure, gradients=True).run(with_gradients(f), 100, progress=False)
    x = draw(measure, 3000, 1)
    return design, f, x, *fitted(design).predict(x, True)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_error_is_honest(name):
    design, f, x, mean, _ = predictions(name)
    assert 0.5 < design.error / (mean - f(x)).square().mean().sqrt() < 2


@pytest.mark.parametrize(
    "name",
    [
        "diffusion",
        "wave",
        missed(
            "skewed", "The error is below the rounding of the kernel's variance, so the intervals cover everything."
        ),
    ],
)
def test_the_error_bars_are_honest(name):
    _, f, x, mean, variance = predictions(name)
    assert 0.88 <= ((mean - f(x)).abs() < 1.96 * variance.sqrt()).double().mean() <= 0.995


def test_a_model_in_other_coordinates_has_the_gradients_that_it_was_given(tmp_path):
    f, measure = PROBLEMS["skewed"]
    design = AdaptiveDesign(measure, gradients=True).run(with_gradients(f), 40, progress=False)
    fitted(design).save(tmp_path / "model")
    data = design.data
    gradients = with_gradients(CutsGP.load(tmp_path / "model").predict)(data.train_x)[1]
    dense.assert_close(gradients, data.train_gradients, 1e-4)


def test_ask_and_tell_with_failures_and_missing_gradients():
    design = AdaptiveDesign(CUBE, gradients=True)
    for _ in range(5):
        x = design.ask(8)
        y, gradients = surface(x)
        y[3], gradients[5] = torch.nan, torch.nan
        design.tell(x, y, gradients=gradients)
    data = design.data
    is_bare = data.train_gradients.isnan().all(1)
    assert (len(design), int(is_bare.sum())) == (35, 5)
    dense.assert_close(data.train_gradients[~is_bare], surface(data.train_x)[1][~is_bare])
    dense.assert_close(fitted(design).predict(data.train_x), data.train_y, 1e-3)


def test_bad_gradients_record_nothing():
    design = AdaptiveDesign(CUBE, gradients=True)
    x = design.ask(4)
    y, gradients = surface(x)
    for bad, words in (None, "got none"), (gradients.T, "shape"), (gradients + torch.inf, "infinity"):
        with pytest.raises(ValueError, match=words):
            design.tell(x, y, gradients=bad)
    assert (len(design), len(design.pending)) == (0, 4)
    with pytest.raises(ValueError, match="gradients=True"):
        AdaptiveDesign(CUBE).tell(x, y, gradients=gradients)


def test_forces_are_noticed_while_the_design_runs():
    with pytest.warns(RuntimeWarning, match="forces"):
        AdaptiveDesign(CUBE, gradients=True).run(lambda x: (surface(x)[0], -surface(x)[1]), 40, progress=False)


def test_a_checkpoint_resumes_without_a_point_twice(tmp_path):
    seen = []

    def f(x):
        seen.extend(map(tuple, x.tolist()))
        y, gradients = surface(x)
        return torch.column_stack([y, x]), gradients

    for budget in 25, 45:
        with ThreadPoolExecutor(2) as pool:
            design = AdaptiveDesign(CUBE, gradients=True, steer=0)
            data = design.run(f, budget, None, pool, tmp_path / "run", progress=False).data
    assert len(seen) == len(set(seen)) == len(data) == 45
    dense.assert_close(data.train_y[:, 1:], data.train_x)
    dense.assert_close(data.output(0).train_gradients, surface(data.train_x)[1])


def test_a_checkpoint_without_gradients_is_refused_and_kept(tmp_path):
    AdaptiveDesign(CUBE).run(dense.surface, 30, checkpoint=tmp_path / "run", progress=False)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="without gradients"):
        AdaptiveDesign(CUBE, gradients=True).run(surface, 40, checkpoint=tmp_path / "run", progress=False)
    assert (tmp_path / "run").read_bytes() == before


def two_outputs(x):
    return torch.stack([(4 * x[:, 0]).sin(), 1e3 * (4 * x[:, 2]).cos()], 1)


def test_an_output_that_is_only_carried_changes_no_point():
    alone = AdaptiveDesign(CUBE).run(lambda x: two_outputs(x)[:, 1], 60, chunk_size=1, progress=False).data
    both = AdaptiveDesign(CUBE, steer=1).run(two_outputs, 60, chunk_size=1, progress=False).data
    assert torch.equal(both.train_x, alone.train_x)
    dense.assert_close(both.train_y, two_outputs(both.train_x))


def test_every_steering_output_is_served():
    design = AdaptiveDesign(CUBE, steer={0: 1.0, 1: 1e3}).run(two_outputs, 90, progress=False)
    x = draw(CUBE, 200, 1)
    errors = (fitted(design).predict(x) - two_outputs(x)).square().mean(0).sqrt()
    assert (errors / torch.tensor([1.0, 1e3])).max() < 1e-4


@pytest.mark.parametrize(("steer", "words"), [(None, "steer=0"), (2, "output 2")])
def test_outputs_that_steer_must_be_named_and_exist(steer, words):
    with pytest.raises(ValueError, match=words):
        AdaptiveDesign(CUBE, steer=steer).run(two_outputs, 40, progress=False)

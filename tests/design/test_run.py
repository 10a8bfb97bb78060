"""A design that evaluates for itself: budgets, tolerances, workers and checkpoints."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import Normal

from benchmarks.adaptive_functions import draw, wave
from gpytorch_cuts import AdaptiveDesign, ConvergenceWarning, CutsGP

from ..sampling.cluster import two_ready_workers
from ..sampling.sources import Logged
from .common import NORMAL, Counted, are_distinct, rmse, rows

MEASURE = [NORMAL] * 4


def test_the_budget_counts_retries_and_earlier_runs():
    def fragile(x):
        if (x[:, 0] * x[:, 1] < -3).any():
            raise ArithmeticError("no convergence")
        return wave(x)

    f, design = Counted(fragile), AdaptiveDesign(MEASURE)
    with pytest.warns(RuntimeWarning, match="f failed at.*no convergence") as caught:
        design.run(f, 150, chunk_size=4, progress=False)
    assert len(f.points) == 150 and len(caught) == 1 and not len(design.pending)
    design.run(more := Counted(wave), 170, progress=False).run(more, 160, progress=False)
    assert len(more.points) == 20


def test_a_run_stops_at_its_tolerance_or_says_that_it_did_not(capsys):
    design, test_x = AdaptiveDesign(MEASURE), draw(MEASURE, 2000, seed=0)
    with pytest.warns(ConvergenceWarning, match="After 30 evaluations.*larger budget"):
        design.run(wave, 30, tolerance=0.01)
    assert "error=" in capsys.readouterr().err
    design.run(wave, 2000, tolerance=0.01, progress=False)
    model = CutsGP(design.data)
    model.fit(progress=False)
    assert design.error <= 0.01 and rmse(model.predict(test_x) - wave(test_x)) < 0.02 and len(design) < 250
    design.run(again := Counted(wave), 2000, tolerance=0.01, progress=False)
    assert not again.batches


def test_a_slow_point_holds_up_no_other_worker():
    finished = threading.Event()

    def slow_at_the_reference(x):
        if not x.any():
            assert finished.wait(120)
        elif len(f.batches) >= 100:
            finished.set()
        return wave(x)

    f, design = Counted(slow_at_the_reference), AdaptiveDesign(MEASURE)
    by_hand = AdaptiveDesign(MEASURE).ask(3)[1:]
    design.release(design.ask(3)[:1])
    with ThreadPoolExecutor(3) as pool:
        design.run(f, 110, executor=pool, chunk_size=1, progress=False)
    assert finished.is_set() and len(design) == 110 and are_distinct(f.points, by_hand)
    assert rows(design.pending) == rows(by_hand)


def test_an_interrupted_run_resumes_from_its_checkpoint(tmp_path):
    def interrupted(x):
        if len(first.batches) > 70:
            raise KeyboardInterrupt
        return wave(x).masked_fill(x[:, 0] * x[:, 1] < 0, math.nan)

    path, first, second = tmp_path / "checkpoint", Counted(interrupted), Counted(wave)
    with pytest.raises(KeyboardInterrupt):
        (design := AdaptiveDesign(MEASURE)).run(first, 120, checkpoint=path, chunk_size=1, progress=False)
    assert not len(design.pending)
    resumed = AdaptiveDesign(MEASURE).run(second, 120, checkpoint=path, progress=False)
    assert len(first.points) + len(second.points) == 120 and are_distinct(first.points[:-1], second.points)
    assert rows(resumed.data.train_x) == rows(design.data.train_x) | rows(second.points)

    content = path.read_bytes()
    for other in (
        AdaptiveDesign([*MEASURE[1:], Normal(0.0, 1.1)]),
        AdaptiveDesign(MEASURE, 0.1),
        AdaptiveDesign([NORMAL]),
    ):
        with pytest.raises(ValueError, match="checkpoint of a different design"):
            other.run(wave, 200, checkpoint=path)
        assert path.read_bytes() == content and not len(other)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (wave, {"budget": 16}, "budget of 16 is too small to start.*need 17"),
        (wave, {"budget": 50.5}, "whole number"),
        (wave, {"tolerance": -1.0}, "tolerance must be"),
        (wave, {"tolerance": math.nan}, "tolerance must be"),
        (lambda x: x[:, :2], {}, "2 values per point, and a design follows one"),
        (lambda x: 1 / 0, {}, "f failed at all"),
    ],
)
def test_a_bad_run_leaves_the_design_as_it_was(f, options, message):
    design = AdaptiveDesign(MEASURE)
    with pytest.raises((ValueError, RuntimeError), match=message):
        design.run(f, progress=False, **options)
    assert repr(design) == "AdaptiveDesign(4 modes, 0 values, 0 failed, 0 pending)"


def test_a_dask_worker_is_killed_in_mid_run(tmp_path):
    node = float(AdaptiveDesign(MEASURE)._log.nodes[0, 3])
    f, design = Logged(tmp_path / "log", dies_once_at=node), AdaptiveDesign(MEASURE)
    with two_ready_workers() as client:
        design.run(f, 70, executor=client.get_executor(), checkpoint=tmp_path / "checkpoint", progress=False)
    data = design.data
    assert f.rows().count(node) >= 2 and 64 <= len(design) < len(f.rows()) <= 70
    assert torch.equal(data.train_y, data.train_x[:, 0] ** 2) and node in data.train_x[:, 0]


@pytest.mark.parametrize("working", [0, 30])
def test_an_outage_spends_no_budget_and_loses_no_point(working, tmp_path):
    def run(f):
        return AdaptiveDesign(MEASURE).run(f, 60, checkpoint=tmp_path / "run", chunk_size=1, progress=False)

    def until_the_outage(x):
        if len(early.batches) > working:
            raise OSError("the licence server is down")
        return wave(x)

    early, late = Counted(until_the_outage), Counted(wave)
    with pytest.warns(RuntimeWarning, match="outage") if working else pytest.raises(RuntimeError, match="licence"):
        run(early)
    design = run(late)
    assert len(late.points) == 60 - working and design.calls == 60 and "60 values, 0 failed" in repr(design)


def test_an_output_that_is_only_carried_may_fail_everywhere():
    with pytest.warns(RuntimeWarning, match="other numbers were kept"):
        design = AdaptiveDesign(MEASURE, steer=1).run(
            lambda x: torch.stack([x[:, 0] * math.nan, wave(x)], 1), 60, progress=False
        )
    assert design.error == AdaptiveDesign(MEASURE).run(wave, 60, progress=False).error
    assert design.data.y[:, 0].isnan().all() and len(design.data.output(1)) == 60
    with pytest.raises(ValueError, match="Output 0 has no observed value"):
        CutsGP(design.data)

"""Replacing and withdrawing a design's values, with and without a checkpoint."""

import copy
import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Uniform

from gpytorch_cuts import AdaptiveDesign, CutsGP
from gpytorch_cuts._sampling.checkpoint import Checkpoint

from .common import Counted, are_distinct

MEASURE = [Uniform(-1.0, 1.0)] * 3


def smooth(x):
    return (0.3 * x.sum(1)).exp()


def values_of(design):
    return dict(zip(map(tuple, design.data.train_x.tolist()), design.data.train_y.tolist(), strict=True))


def resumed(path, design=None):
    """A budget of 0 only reads the file."""
    return (AdaptiveDesign(MEASURE) if design is None else design).run(smooth, 0, checkpoint=path, progress=False)


@settings(max_examples=8)
@given(st.lists(st.sampled_from(["replace", "restore", "forget", "run", "restart", "pickle"]), min_size=4, max_size=9))
def test_the_last_word_holds_through_runs_pickles_and_restarts(tmp_path_factory, steps):
    path, f, budget = tmp_path_factory.mktemp("design") / "checkpoint", Counted(smooth), 20
    design = AdaptiveDesign(MEASURE).run(f, budget, checkpoint=path, progress=False)
    # A point of the grid and a probe.
    points, expected, is_copy = design.data.train_x[[2, -1]], {}, False
    for number, step in enumerate([*steps, "run", "restart"]):
        if step in ("replace", "restore", "forget"):
            values = {"replace": [7.0 + number] * 2, "restore": smooth(points).tolist(), "forget": [None] * 2}[step]
            design.forget(points.float()) if step == "forget" else design.tell(points.float(), values)
            expected = dict(zip(map(tuple, points.tolist()), values, strict=True))
        elif step == "pickle":
            design, is_copy = pickle.loads(pickle.dumps(design)), True
        elif step == "run":
            design, is_copy = design.run(f, budget := budget + 3, checkpoint=path, progress=False), False
        elif not is_copy:
            design = resumed(path)
        assert {point: values_of(design).get(point) for point in expected} == expected
    assert are_distinct(f.points) and len(f.points) == budget


def test_the_newer_of_a_design_and_a_file_wins(tmp_path):
    design = AdaptiveDesign(MEASURE).run(smooth, 20, checkpoint=tmp_path / "first", progress=False)
    stale, x = copy.deepcopy(design), design.data.train_x
    resumed(tmp_path / "second", design)
    design.tell(x[1], 7.0)
    design.forget(x[2])
    assert values_of(resumed(tmp_path / "second", stale)) == values_of(design) and len(design) == 19
    resumed(tmp_path / "first", design)
    assert values_of(resumed(tmp_path / "first")) == values_of(design) == values_of(stale)

    early = AdaptiveDesign(MEASURE)
    early.tell(x[3], 8.0)
    resumed(tmp_path / "first", early)
    assert resumed(tmp_path / "first").data.train_y[1:3].tolist() == [7.0, 8.0]


def test_a_copy_leaves_the_file_alone_and_a_busy_file_is_written_later(tmp_path):
    path = tmp_path / "checkpoint"
    design = AdaptiveDesign(MEASURE).run(smooth, 20, checkpoint=path, progress=False)
    content, point = path.read_bytes(), design.data.train_x[1]
    copy.deepcopy(design).forget(point)
    with Checkpoint(path, design._log.fingerprint, 3), pytest.warns(RuntimeWarning, match="could not be added"):
        design.forget(point)
    assert path.read_bytes() == content
    assert len(resumed(path, design)) == len(resumed(path)) == 19
    path.unlink()
    design.tell(point, 1.0)
    assert not path.exists() and len(design) == 20


def test_the_fit_s_advice_mends_a_design_that_also_has_failures():
    design = AdaptiveDesign(MEASURE)
    design.tell(design.ask(3)[1:2], [math.nan])
    design.release()
    wrong = design.run(smooth, 120, progress=False).data.train_x[[20]]
    design.tell(wrong, smooth(wrong) + 0.5)
    model = CutsGP(design.data)
    with pytest.warns(RuntimeWarning, match=r"design\.forget\(model\.data\.train_x\[list\(result\.outliers\)\]\)"):
        result = model.fit(progress=False)
    design.forget(model.data.train_x[list(result.outliers)])
    model = CutsGP(design.data)
    assert "119 values, 2 failed" in repr(design) and not model.fit(progress=False).outliers
    assert (model.predict(wrong) - smooth(wrong)).abs() < 1e-3


def test_only_points_that_were_told_can_be_forgotten():
    design = AdaptiveDesign(MEASURE).run(smooth, 20, progress=False)
    for stranger in design.ask(1), torch.full((1, 3), 0.123456):
        with pytest.raises(ValueError, match="not been told row 1 of x, so nothing was withdrawn"):
            design.forget(torch.cat([design.data.train_x[:1], stranger]))
    assert len(design) == 20

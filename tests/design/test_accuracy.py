"""What a design finds, and whether its error and the model's error bars are true."""

import functools
from pathlib import Path

import matplotlib.figure
import numpy as np
import pytest
import torch
from ase.build import molecule

from benchmarks.adaptive_functions import FUNCTIONS, draw, wave, with_noise
from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGridData, plots
from gpytorch_cuts.chemistry import Surface

from ..scripts import run
from .common import NORMAL, grow, polynomial_error, rmse


def fitted(data):
    model = CutsGP(data)
    model.fit(progress=False)
    return model


@functools.cache
def outcome(name):
    """The estimated error, the true one, and the coverage of 95% intervals."""
    measure, f, _ = FUNCTIONS[name]
    design, test_x = AdaptiveDesign(measure).run(f, 300, progress=False), draw(measure, 3000, seed=0)
    mean, variance = fitted(design.data).predict(test_x, return_variance=True)
    errors = mean - f(test_x)
    return design.error, rmse(errors), float((errors.abs() <= 1.96 * variance.sqrt()).double().mean())


@pytest.mark.parametrize(("name", "bound"), [("Genz Gaussian", 0.015), ("borehole", 0.1), ("skewed measures", 1e-3)])
def test_the_error_and_the_error_bars_are_true(name, bound):
    estimated, error, coverage = outcome(name)
    assert error < bound and 0.5 < estimated / error < 2 and coverage >= 0.88


def too_wide(name, reason):
    return pytest.param(name, marks=pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))


@pytest.mark.parametrize(
    "name",
    [
        "Genz Gaussian",
        too_wide("borehole", "The intervals hold 99.1%: a few dozen probes fix their scale only roughly."),
        too_wide("skewed measures", "The error is below the root of the rounding, which no error bar can be."),
    ],
)
def test_the_error_bars_are_not_too_wide(name):
    assert outcome(name)[2] <= 0.99


def test_skewed_and_bounded_measures_in_any_units():
    measure, f, _ = FUNCTIONS["skewed measures"]
    design = AdaptiveDesign(measure).run(f, 300, progress=False)
    assert polynomial_error(design, f, draw(measure, 1000, seed=0)) < 1e-4
    assert all(one.support.check(column).all() for one, column in zip(measure, design.data.train_x.T, strict=True))


def test_noise_is_not_chased():
    measure, f = [NORMAL] * 4, with_noise(wave, 0.1)
    design, test_x = AdaptiveDesign(measure), draw(measure, 2000, seed=0)
    errors = [rmse(fitted(design.run(f, n, progress=False).data).predict(test_x) - wave(test_x)) for n in (80, 250)]
    assert errors[1] < min(errors[0], 0.1) and 0.5 < design.error / errors[1] < 2


def test_products_that_vanish_on_every_line_and_plane_are_found_among_many_inputs():
    def f(x):
        return x[:, 5] * x[:, 20] * x[:, 37].sin() + x[:, 0].cos() + x[:, 9] * x[:, 33]

    design = AdaptiveDesign([NORMAL] * 40).run(f, 600, progress=False)
    assert polynomial_error(design, f, draw([NORMAL] * 40, 500, seed=0)) < 0.01


def test_chosen_points_beat_the_lowest_degrees():
    measure = [NORMAL] * 8
    chosen, blind, test_x = AdaptiveDesign(measure), AdaptiveDesign(measure), draw(measure, 1000, seed=0)
    grow(chosen, wave, 400, batch=50)
    grow(blind, wave, 400, batch=400)
    assert polynomial_error(chosen, wave, test_x) < polynomial_error(blind, wave, test_x) / 10


def test_a_constant_has_no_error():
    design = AdaptiveDesign([NORMAL] * 3).run(lambda x: 0 * x[:, 0], 1000, tolerance=1e-9, progress=False)
    assert design.error <= 1e-9 and len(design) < 100


def test_plots_of_a_design_and_of_several_outputs_on_its_grid():
    design, axes = AdaptiveDesign([NORMAL] * 3), iter(matplotlib.figure.Figure().subplots(1, 6))
    with pytest.raises(ValueError, match="no error estimate yet"):
        plots.plot_convergence(design)
    grid = design.run(wave, 80, progress=False).data.grid
    guide, measured = plots.plot_convergence(design, next(axes)).lines
    assert measured.get_xydata().tolist() == [[80, design.error]] and guide.get_ydata()[-1] < guide.get_ydata()[0]
    counts = plots.plot_design(design, next(axes)).images[0].get_array()
    assert counts[0, 2] == (grid.points()[:, [0, 2]] != 0).all(1).sum()

    model = fitted(IncompleteGridData(grid, torch.stack([grid.points()[:, 2], wave(grid.points())], 1)))
    line, training = (torch.tensor(one.get_xydata()) for one in plots.plot_cut(model, 0, next(axes), output=1).lines)
    assert torch.allclose(line[:, 1], model.predict(line[:, :1] * torch.eye(3)[0])[:, 1])
    assert len(training) == len(grid.nodes[0]) and torch.allclose(
        training[:, 1], wave(training[:, :1] * torch.eye(3)[0])
    )
    in_plane = plots.plot_cut_2d(model, (0, 1), next(axes), output=1).lines[0].get_xdata()
    assert len(in_plane) == (grid.points()[:, 2] == 0).sum()
    assert plots.plot_importance(model, next(axes), count=1).get_yticklabels()[0].get_text() == "2"
    history = plots.plot_history(model, next(axes), output=1).lines[0].get_xdata()
    assert len(history) == len(model.fit_result.outputs[1].history)
    with pytest.raises(ValueError, match="from 0 to 1; got 2"):
        plots.plot_cut(model, 0, output=2)


def test_from_a_molecules_name_to_a_requested_accuracy(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "molecule_to_model.py"
    printed = run(tmp_path, script, "H2O", "--accuracy=5", "--out", tmp_path)
    estimated, true = (float(line.split()[-2]) for line in printed.splitlines() if "RMSE" in line)
    assert estimated <= 5 and true < 10
    assert np.isfinite(Surface.load(tmp_path / "H2O_surface.npz").predict(molecule("H2O")))

"""The default recipe on noise-free functions whose cuts are mostly empty."""

import numpy as np
import pytest
import torch

from benchmarks import surfaces
from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData


def bowl(x):
    return (x - 0.3).square().sum(1) + 0.2 * x[:, 0] * x[:, 1]


def wells(x):
    return (1 - (-x).exp()).square().sum(1) + 0.1 * x[:, :3].prod(1)


def errors_and_deviations(function, nodes, modes, recipe="default"):
    grid = IncompleteGrid([np.linspace(-1, 1, nodes)] * modes, cut_level=3)
    model = CutsGP(IncompleteGridData.from_function(grid, function, progress=False), recipe)
    assert model.fit(progress=False).converged
    x = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (300, modes)))
    mean, variance = model.predict(x, return_variance=True)
    return (mean - function(x)).abs(), variance.sqrt()


@pytest.mark.parametrize("function", [bowl, wells])
def test_five_nodes_are_no_worse_than_the_papers_recipe(function):
    default, paper = (errors_and_deviations(function, 5, 8, recipe)[0].norm() for recipe in ("default", "paper"))
    assert default < paper


def test_many_nodes_do_not_drown_in_rounding_error():
    assert errors_and_deviations(surfaces.sines, 11, 6)[0].max() < 2e-4


@pytest.mark.parametrize("function", [surfaces.sines, wells])
def test_error_bars_hold_when_the_top_cuts_are_empty(function):
    errors, deviations = errors_and_deviations(function, 7, 8)
    assert (errors < 1.96 * deviations).double().mean() > 0.9


def test_missing_values_do_not_pass_for_evidence_about_the_error_bars():
    grid = IncompleteGrid([np.linspace(-1, 1, 7)] * 4, cut_level=2)
    y = wells(grid.points())
    y[0] = torch.nan  # every increment depends on the reference
    model = CutsGP(IncompleteGridData(grid, y))
    model.fit(progress=False)
    assert model.covar_module.calibration > 2

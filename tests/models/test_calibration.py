"""The held-out residuals behind the choice of kernel and the error bars, against dense conditioning."""

import math

import pytest
import torch

from gpytorch_cuts import AdaptiveDesign, CutsGP, CutsProductKernel, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.fitting.calibration import optimism, table_scale
from gpytorch_cuts._models.fitting.held_out import HeldOut, Residuals, Score
from gpytorch_cuts._models.fitting.table_tests import LeftOut
from gpytorch_cuts._models.model import extra_residuals
from gpytorch_cuts._models.roughness.along_lines import AlongLines
from gpytorch_cuts._models.roughness.grid_lines import outermost_points
from gpytorch_cuts._models.table import Table

from .. import dense
from ..twins import dense_twin
from .examples import SOME_GRIDS, in_family, untidy_data


def rms(errors):
    return float(errors.square().mean().sqrt())


@pytest.mark.parametrize("noise", [0.0, 0.004])
def test_residuals_along_lines_equal_dense_conditioning(noise):
    grid = IncompleteGrid([torch.linspace(-1, 1, 7), torch.linspace(-1, 1, 5)])
    y, indices = dense.surface(grid.points()), grid.indices()
    base = in_family(IncompleteGridData(grid, y), "additive", 0.0).covar_module.uncalibrated().base.detach()
    wanted = []
    for mode, length in enumerate([7, 5]):
        lines = y.new_zeros(12 - length, length).index_put((indices[:, 1 - mode], indices[:, mode]), y)
        own = base[mode, :length, :length]
        own = own * (lines - lines[:, :1]).square().mean(0).sum() / own.trace()
        # A border of ones leaves the line's level unknown, as in ordinary kriging.
        bordered = torch.nn.functional.pad(own + noise * dense.eye(length), (0, 1, 0, 1), value=1.0)
        bordered[-1, -1] = 0.0
        precision = torch.linalg.inv(bordered)[:-1, :-1]
        errors = (lines @ precision / precision.diagonal()).square().mean(0).sqrt()
        wanted.append(errors[grid.slots[mode, :length].abs() < 1])
    dense.assert_close(AlongLines(grid, y).misses(base, noise).errors, torch.cat(wanted), 1e-10)


@pytest.mark.parametrize("name", ["own cuts", "sparse"])
@pytest.mark.parametrize("family", ["additive", "product"])
@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_the_outer_points_and_the_extra_rows_are_predicted_as_by_dense_algebra(name, family, noise):
    grid = SOME_GRIDS[name]
    data = untidy_data(grid, 0, 5)
    model, count = in_family(data, family, noise), len(grid)
    x, y = data.train_x, data.train_y - model.mean_module.constant
    matrix = (dense_twin(model)(x, x) + noise * dense.eye(len(x))).detach()

    def errors(held, kept):
        return y[held] - matrix[held][:, kept] @ torch.linalg.solve(matrix[kept][:, kept], y[kept])

    is_outer = (grid.indices() > 0).sum(1) == grid.cut_level if name == "own cuts" else outermost_points(grid.layout)
    rows = torch.arange(len(x))
    left_out = torch.cat([errors([row], rows != row) for row in range(count, len(x))])

    regression = model._regression()
    tests, noises = (
        HeldOut(Table(data), model.mean_module.constant.item(), y[:count].detach()),
        model.likelihood.noise.detach(),
    )
    extra = tests.extra_rows(regression.on_grid_alone().posterior(), noises)
    score = tests.score(model.covar_module.function(), noises, extra.left_out())
    dense.assert_close(extra.left_out().errors, left_out, 1e-6)
    dense.assert_close(extra_residuals(model).errors / optimism(regression), left_out, 1e-6)
    assert score.extra == pytest.approx(rms(left_out), rel=1e-6)
    assert score.outer == pytest.approx(rms(errors(rows[:count][is_outer], rows[:count][~is_outer])), rel=1e-6)


def test_a_loss_heeds_neither_a_closer_fit_along_lines_nor_an_error_that_another_dwarfs():
    first = Score(lines=0.1, outer=1e-6, extra=0.2, weights=(5, 5, 40))
    assert first._replace(lines=0.01, outer=1e-12).loss(first) == pytest.approx(first.loss(first), abs=1e-4)
    assert first._replace(extra=0.1).loss(first) == pytest.approx(first.loss(first) - 0.8 * math.log(2))
    assert first.loss(first, assumptions=2) == pytest.approx(first.loss(first) + 0.2)


def test_a_loss_counts_what_the_lines_lose_only_beyond_the_reach_of_the_extra_rows():
    first = Score(lines=1.0, outer=1.0, extra=0.1, weights=(5, 5, 500))
    other = first._replace(lines=5.0, extra=0.08)
    assert other.loss(first) < first.loss(first)
    assert other._replace(unseen=0.4).loss(first) > first._replace(unseen=0.4).loss(first) == first.loss(first)


@pytest.mark.parametrize("unseen", [0.0, 0.4])
def test_a_kernel_that_fails_along_the_lines_has_an_infinite_loss(unseen):
    first = Score(lines=1.0, outer=1.0, extra=0.1, weights=(5, 5, 40), unseen=unseen)
    failed = first._replace(lines=math.inf)
    assert failed.loss(first) == failed.loss(failed) == math.inf


@pytest.mark.parametrize("reach, has_measure, unseen", [(1.0, False, 0.0), (0.5, False, 0.4), (0.5, True, 0.0)])
def test_the_share_of_the_lines_that_the_extra_rows_do_not_reach(reach, has_measure, unseen):
    grid = IncompleteGrid([torch.linspace(-1, 1, 7)] * 3, cut_level=2)
    x = torch.cat([grid.points(), reach * (2 * torch.rand(60, 3, dtype=torch.float64) - 1)])
    data = IncompleteGridData.from_points(x, x.sum(1).sin())
    if has_measure:
        design = AdaptiveDesign([torch.distributions.Uniform(-1.0, 1.0)] * 3)
        design.run(lambda x: x.sum(1), 15, progress=False)
        data = data.with_measure(design.data.measure)
    function = CutsProductKernel(grid).double().function()
    assert HeldOut(Table(data), 0.0, data.y).score(function, torch.tensor([1e-4]).double(), None).unseen == unseen


def test_a_mode_whose_longest_line_is_level_leaves_the_scale_finite():
    indices = [[0, slot] for slot in range(7)] + [[node, slot] for node in (1, 2) for slot in range(3)]
    grid = IncompleteGrid.from_indices([[0.0, 1.0, -1.0], [0.0, 1.0, -1.0, 0.5, -0.5, 0.2, -0.2]], indices)
    x = grid.points()
    model = CutsGP(IncompleteGridData(grid, x[:, 0].sin() * x[:, 1].exp()))
    model.fit(progress=False)
    assert 0 < model.covar_module.calibration < 100 and model.predict(x / 3, True)[1].isfinite().all()


@pytest.mark.parametrize("count", [3, 25, 200])
def test_the_grid_s_tests_only_add_to_what_the_extra_rows_ask_for(count):
    def residuals(size, count, weight):
        ones = torch.ones(count).double()
        return Residuals(size * torch.linspace(-2, 2, count).double(), ones, 0 * ones, weight)

    extra = residuals(1.5, count, count)
    alone = table_scale(LeftOut(extra, residuals(1, 0, 0), {}))
    calm, wild = (table_scale(LeftOut(residuals(size, 100, 5), extra, {})) for size in (0.1, 20.0))
    assert alone * (1 - 1e-12) <= calm < wild

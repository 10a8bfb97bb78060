"""Terms, increments, Sobol indices and plots of a CutsGP."""

import itertools
import math
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

from benchmarks import surfaces
from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData, plots

from .. import dense
from ..cases import GRIDS
from ..twins import dense_twin, mixed_points, perturbed

matplotlib.use("Agg")
SINDO = Path(__file__).parents[3] / "shared" / "data" / "sindo_formaldehyde.npz"


def model_on(name, extra=0, recipe="default"):
    grid = GRIDS[name]
    x = torch.cat([grid.points(), mixed_points(grid, extra)[:extra]])
    return perturbed(
        CutsGP(IncompleteGridData.from_points(x, dense.surface(x) + 5, grid=grid), recipe), calibration=1.0
    )


@pytest.mark.parametrize(("name", "extra", "recipe"), [("level 2", 0, "paper"), ("own cuts", 3, "default")])
def test_each_terms_posterior(name, extra, recipe):
    model, test = model_on(name, extra, recipe), mixed_points(GRIDS[name], 20)
    x, residual = model.data.train_x, model.data.train_y - model.mean_module.constant
    inverse = torch.linalg.inv(dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x)))
    total = model.predict_term((), test)
    for cut in GRIDS[name].cuts[1:] + ["remainder"] * bool(extra):
        term, (mean, variance) = dense_twin(model, [cut]), model.predict_term(cut, test, return_variance=True)
        cross = term(test, x)
        dense.assert_close(mean, cross @ inverse @ residual, 1e-6)
        dense.assert_close(variance, (term(test, test) - cross @ inverse @ cross.T).diag(), 1e-6)
        if cut != "remainder":
            dense.assert_close(model.predict_term(cut[::-1], test[:, cut[::-1]]), mean)
        total += mean
    dense.assert_close(total, model.predict(test))
    with pytest.raises(ValueError, match="not one of them"):
        model.predict_term((0, 2, 3), test)


@pytest.mark.parametrize("extra", [0, 3])
@pytest.mark.parametrize("count", [3, 4])
def test_increments_at_gauss_hermite_nodes(extra, count):
    model, nodes = model_on("own cuts", extra), torch.from_numpy(np.polynomial.hermite.hermgauss(count)[0] / 2)
    increments = model.increments([nodes] * 6)
    assert list(increments) == GRIDS["own cuts"].cuts
    for cut, term in increments.items():
        expected = 0
        for moved in itertools.product([False, True], repeat=len(cut)):
            x = torch.zeros(count ** len(cut), 6, dtype=torch.float64)
            if cut:
                x[:, cut] = torch.cartesian_prod(*[nodes] * len(cut)).view(len(x), -1) * torch.tensor(moved)
            expected = expected + (-1) ** moved.count(False) * model.predict(x)
        dense.assert_close(term, expected.view(term.shape), 1e-8)
    rebuilt = IncompleteGridData.from_increments([nodes] * 6, increments)
    dense.assert_close(rebuilt.y, model.predict(rebuilt.grid))


@pytest.mark.skipif(not SINDO.exists(), reason="SINDO's surface is GPL-3 and is not distributed with this project")
def test_increments_reproduce_those_of_sindo():
    file, model = np.load(SINDO), CutsGP(surfaces.thinned(SINDO, (1, 3)).data)
    full = IncompleteGridData.from_points(file["x"], file["energy"])
    model.fit(progress=False)
    predicted = model.increments([nodes[nodes != 0] for nodes in full.grid.nodes])
    assert max((predicted[cut] - term).abs().max() for cut, term in full.increments().items()) < 3e-4


@pytest.mark.parametrize(("name", "extra"), [("complete", 0), ("constant mode", 0), ("own cuts", 3)])
def test_sobol_indices_equal_a_brute_force_anova(name, extra):
    model, grid = model_on(name, extra), GRIDS[name]
    points, weights = torch.rand(2, grid.num_modes, 3, dtype=torch.float64)
    indices, weights = model.sobol_indices(list(zip(points, weights, strict=True))), weights / weights.sum(1, True)
    x = torch.cartesian_prod(*points)
    values = (model.predict(x) - model.predict_term("remainder", x)).view([3] * grid.num_modes)

    def average(table, mode):
        return (table.movedim(mode, -1) @ weights[mode]).unsqueeze(mode)

    for cut, share in indices.items():
        term = values
        for mode in range(grid.num_modes):
            term = term - average(term, mode) if mode in cut else average(term, mode)
        term = term.square()
        for mode in cut:
            term = average(term, mode)
        assert share * indices.variance == pytest.approx(term.item(), rel=1e-6, abs=1e-14)
    assert sum(indices.values()) == pytest.approx(1)


def test_ishigami_against_its_known_indices_and_salib():
    grid = IncompleteGrid([np.linspace(-1, 1, 13)] * 3, cut_level=2)
    model = CutsGP(IncompleteGridData.from_function(grid, surfaces.ishigami, progress=False))
    assert model.fit(progress=False).converged
    indices = model.sobol_indices()
    parts = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
    assert [indices[(0,)], indices[(1,)], indices[0, 2]] == pytest.approx(parts / parts.sum(), abs=2e-3)
    assert indices.variance == pytest.approx(parts.sum(), rel=5e-3)
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-1, 1]] * 3}
    sampled = analysis.analyze(problem, model.predict(sampling.sample(problem, 4096, seed=0)).numpy(), seed=0)
    assert indices.first_order.numpy() == pytest.approx(sampled["S1"], abs=0.01)
    assert indices.total.numpy() == pytest.approx(sampled["ST"], abs=0.01)


@pytest.mark.parametrize("measure", [[None], [([0.0], [-1.0])] * 5, [([0.0, 1.0], [1.0])] * 5])
def test_bad_measures(measure):
    with pytest.raises(ValueError, match="measure"):
        model_on("level 2").sobol_indices(measure)


def test_plots_show_the_model():
    model = model_on("own cuts", recipe="paper")
    result, axes = model.fit(progress=False), matplotlib.figure.Figure().subplots(1, 4)
    assert plots.plot_cut(model, 1, axes[0], reference=([0.1], [5.0])) is axes[0]
    line, training, _ = (torch.as_tensor(line.get_xydata()) for line in axes[0].lines)
    dense.assert_close(line[:, 1], model.predict(line[:, :1] * torch.eye(6)[1]))
    dense.assert_close(training[:, 1], dense.surface(training[:, :1] * torch.eye(6)[1]) + 5)
    assert len(training) == 4
    assert len(plots.plot_cut_2d(model, (3, 1), axes[1]).lines[0].get_xdata()) == 12
    widths = sorted(bar.get_width() for bar in plots.plot_importance(model, axes[2], count=3).patches)
    assert widths == sorted(model.sobol_indices().values())[-3:]
    assert len(plots.plot_history(result, axes[3]).lines[0].get_xdata()) == result.evaluations


def test_a_cut_through_another_point_shows_the_data_there():
    model = model_on("level 2", recipe="paper")
    grid, axes = model.data.grid, matplotlib.figure.Figure().subplots(1, 2)
    through = grid.points()[-1]  # displaces the last two modes
    mode = grid.num_modes - 1
    line, training = (
        torch.as_tensor(one.get_xydata()) for one in plots.plot_cut(model, mode, axes[0], through=through).lines
    )

    def along(values):
        return torch.cat([through[:-1].expand(len(values), -1), values[:, :1]], 1)

    dense.assert_close(line[:, 1], model.predict(along(line)))
    dense.assert_close(training[:, 1], dense.surface(along(training)) + 5)
    assert len(training) == len(grid.nodes[mode])
    # Along a third mode, only the point itself is on the grid.
    assert len(plots.plot_cut(model, 0, axes[1], through=through).lines[1].get_xdata()) == 1

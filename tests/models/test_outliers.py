"""A fit names the wrong rows, and no others."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.surfaces import molecule
from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData
from gpytorch_cuts._models.checks.outliers import _Residuals
from gpytorch_cuts._models.roughness.differences import Differences
from gpytorch_cuts._models.roughness.spikes import find_spikes

from .. import dense
from ..twins import dense_twin, perturbed
from .examples import SOME_GRIDS, untidy_data

NODES = np.linspace(-1, 1, 7)
GRID = IncompleteGrid([NODES] * 4)
SPARSE = IncompleteGrid.sparse([[-1] * 3, [1] * 3], 5)


def smooth(x):
    return torch.exp(0.4 * x @ torch.linspace(1, 0.5, x.shape[1]).double()) + torch.sin(x[:, 0] - 0.7 * x[:, -1])


def fitted(data, **options):
    """The model, and the messages of its runtime warnings."""
    model = CutsGP(data, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(progress=False)
    return model, [str(warning.message) for warning in caught if warning.category is RuntimeWarning]


def spikes_after(grid, y, errors):
    y = y.clone()
    y[list(errors)] += torch.tensor(list(errors.values())).double()
    positions, expected = find_spikes(grid, y)
    return dict(zip(positions.tolist(), y.numpy()[positions] - expected, strict=True))


def test_the_warning_names_the_given_row_and_its_advice_works(tmp_path):
    x = GRID.points()[torch.randperm(len(GRID))]
    x = torch.cat([torch.rand(3, 4).double(), x])
    y = smooth(x)
    y[5:40:3] = torch.nan
    y[700] -= 1.5
    model, messages = fitted(IncompleteGridData.from_points(x, y, grid=GRID))
    assert model.fit_result.outliers == (700,)
    assert len(messages) == 1 and "row 700 is 1.5 too low" in messages[0] and "NaN" in messages[0]
    model.save(tmp_path / "model")
    assert CutsGP.load(tmp_path / "model").fit_result.outliers == (700,)
    y[700] = torch.nan
    model, messages = fitted(IncompleteGridData.from_points(x, y, grid=GRID))
    assert not messages and model.fit_result.outliers == ()


def test_several_outputs_say_which():
    grid = IncompleteGrid([NODES] * 3)
    y = smooth(grid.points())[:, None].repeat(1, 2)
    y[3, 1] = torch.nan
    y[200, 1] += 0.5
    model, messages = fitted(IncompleteGridData(grid, y))
    assert [result.outliers for result in (model.fit_result, *model.fit_result.outputs)] == [(200,), (), (200,)]
    assert len(messages) == 1 and "in output 1" in messages[0]


def test_of_two_rows_at_a_point_the_wrong_one_is_named():
    grid = IncompleteGrid([NODES] * 3)
    x = torch.cat([grid.points(), grid.points()[150:151]])
    y = smooth(x)
    y[-1] += 1.0
    assert fitted(IncompleteGridData.from_points(x, y))[0].fit_result.outliers == (len(grid),)


@pytest.mark.parametrize("errors", [{}, {10: 0.15, 100: -0.2, 101: 0.2, 300: 5.0}])
def test_with_noise(errors):
    grid = IncompleteGrid([NODES] * 3)
    y = smooth(grid.points()) + 0.003 * torch.randn(len(grid)).double()
    y[list(errors)] += torch.tensor(list(errors.values())).double()
    model, _ = fitted(IncompleteGridData(grid, y), noise=0.003**2)
    assert model.fit_result.model == "noisy" and model.fit_result.outliers == tuple(errors)


def test_a_row_ten_deviations_out_of_a_learned_noise():
    y = smooth(GRID.points()) + 0.02 * torch.randn(len(GRID)).double()
    y[[300, 301, 900]] += 0.25
    assert not len(find_spikes(GRID, y)[0])
    assert fitted(IncompleteGridData(GRID, y))[0].fit_result.outliers == (300, 301, 900)


@pytest.mark.parametrize("size", [20, 30, 50, 100, 300])
def test_many_rows_far_out_of_a_learned_noise(size):
    data, generator = molecule("formaldehyde").data, np.random.default_rng(0)
    deviation, wrong = 1e-3 * np.ptp(data.y.numpy()), generator.choice(len(data), 20, replace=False)
    y = data.y.numpy() + np.random.default_rng(1).normal(0, deviation, len(data))
    y[wrong] += size * deviation * generator.choice([-1, 1], len(wrong))
    result = fitted(IncompleteGridData(data.grid, y))[0].fit_result
    assert result.model == "noisy" and set(result.outliers) <= set(wrong)
    assert np.isin(wrong, result.outliers).mean() > 0.5


def test_the_terms_that_a_model_lacks_are_no_outliers():
    grid = IncompleteGrid([NODES] * 3)
    x = grid.points()
    assert fitted(IncompleteGridData(grid, smooth(x) + x.prod(1) ** 5), max_order=2)[0].fit_result.outliers == ()


def test_dropping_rows_agrees_with_dense_algebra():
    data = untidy_data(SOME_GRIDS["own cuts"], 9, 3)
    model = perturbed(CutsGP(data), calibration=1.0)
    regression, x = model._regression(), data.train_x
    with torch.no_grad():
        y, matrix = regression.residuals(), dense_twin(model)(x, x) + model.likelihood.noise * dense.eye(len(x))
        residuals, dropped = _Residuals(regression.covariance().system(), y), [7, 0, len(x) - 1, 8]
        for row in dropped:
            residuals.leave_out(row)
    rest = np.delete(np.arange(len(x)), dropped)
    precision = matrix[rest][:, rest].inverse()
    weights = precision @ y[rest]
    errors = y[dropped] - matrix[dropped][:, rest] @ weights
    assert list(residuals.errors().values()) == pytest.approx(errors.tolist(), rel=1e-5)
    assert residuals.scores()[rest] == pytest.approx((weights.abs() / precision.diag().sqrt()).numpy(), abs=1e-5)


@pytest.mark.parametrize(
    "errors",
    [
        {0: 0.01},
        {0: 0.3, 3: -0.02, 40: 1.0, 500: 0.05},
        {500: 0.1, 501: 0.1, 507: -0.1, 560: 0.1},
        {700: -1e6, 300: 0.05},
        {int(row): 0.5 for row in np.linspace(1, 1100, 20)},
    ],
    ids=["reference", "every order", "one cut", "huge", "twenty"],
)
def test_spikes_and_their_sizes(errors):
    assert spikes_after(GRID, smooth(GRID.points()), errors) == pytest.approx(errors, rel=0.02)


def test_the_last_point_in_the_order_of_the_differences():
    errors = {int(Differences(GRID).positions[-1]): 0.05}
    assert spikes_after(GRID, smooth(GRID.points()), errors) == pytest.approx(errors, rel=0.02)


def test_a_sparse_grid():
    errors = {1: 0.3, 150: -0.5}
    assert spikes_after(SPARSE, smooth(SPARSE.points()), errors) == pytest.approx(errors, rel=0.02)


def test_a_molecule_with_wild_corners():
    data = molecule("formaldehyde").data
    assert not len(find_spikes(data.grid, data.y)[0])
    errors = dict.fromkeys(range(20, len(data), 250), 0.3 * float(data.y.max() - data.y.min()))
    assert spikes_after(data.grid, data.y, errors) == pytest.approx(errors, rel=0.2)


ROUGH = {
    "kinks": lambda x: (x - 0.3).abs().sum(1),
    "cone": lambda x: x.norm(dim=1),
    "step": lambda x: (x.sum(1) > 0.3) + x[:, 0],
    "wall": lambda x: torch.exp(3 * x.sum(1)),
    "waves": lambda x: torch.sin(7 * x.sum(1)),
    "noise": lambda x: torch.randn(len(x)).double(),
    "constant": lambda x: 0 * x[:, 0] + 3,
    "last digit": lambda x: 1e-10 * (torch.rand(len(x)) < 0.01).double(),
}


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.parametrize("grid", [GRID, SPARSE, IncompleteGrid([np.linspace(-1, 1, 5)] * 5)], ids=["7", "sparse", "5"])
def test_a_rough_function_has_no_spikes(name, grid):
    assert not len(find_spikes(grid, ROUGH[name](grid.points()))[0])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 7), min_size=1, max_size=4).filter(any), st.integers(1, 3), st.integers(0, 999))
def test_only_a_wrong_value_is_named_on_any_grid(sizes, level, seed):
    generator = np.random.default_rng(seed)
    nodes = [np.append(0.0, generator.permutation(np.linspace(-1, 1.1, size))) for size in sizes]
    grid = IncompleteGrid(nodes, cut_level=min(level, len(sizes)))
    y = smooth(grid.points())
    wrong, *missing = generator.permutation(len(grid))[: 1 + len(grid) // 20].tolist()
    y[missing] = torch.nan
    assert not len(find_spikes(grid, y)[0])
    assert set(spikes_after(grid, y, {wrong: 1.0})) <= {wrong}

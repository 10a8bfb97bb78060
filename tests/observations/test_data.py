"""IncompleteGridData from values and from rows."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._data.data import IncompleteGridData
from gpytorch_cuts._grid.grid import IncompleteGrid
from gpytorch_cuts._recognition.recognition import NotAGridError

from ..cases import GRIDS, grids, sparse_grids

GRID = GRIDS["level 2"]
X = GRID.points()
LINE = IncompleteGrid([[-1, 0, 1]])


def energy(x):
    return (x * torch.arange(1, x.shape[1] + 1)).sum(1).sin()


@given(grids() | sparse_grids())
def test_values_in_the_grids_order(grid):
    y = energy(grid.points())
    y[1] = torch.nan
    data = IncompleteGridData(grid, y)
    torch.testing.assert_close(data.y, y, rtol=0, atol=0, equal_nan=True)
    assert torch.equal(data.train_x, grid.points()[~y.isnan()]) and torch.equal(data.train_y, y[~y.isnan()])
    assert (len(data), data.num_missing, data.num_extra, data.train_noise) == (len(grid) - 1, 1, 0, None)


@given(grids(), st.integers(0, 2**31))
def test_rows_in_any_order_with_failed_values(grid, seed):
    x = torch.tensor(np.random.default_rng(seed).permutation(grid.points()))
    y = energy(x)
    y[1::2] = torch.nan
    data = IncompleteGridData.from_points(x, y, noise=y.abs())
    assert (len(data.grid), data.num_missing) == (len(grid), len(grid) // 2)
    torch.testing.assert_close(data.train_y, energy(data.train_x))
    assert torch.equal(data.train_noise, data.train_y.abs())
    assert torch.equal(data.y[data.positions], data.train_y)


def test_grid_rows_come_first_then_extra_rows_in_the_order_given():
    x, y = [0.5, 1, 0.2, -1, 1, 0.7], [1, 2, np.nan, 4, 5, 6]
    data = IncompleteGridData.from_points(x, y, noise=[0.1, 1, np.nan, 0.4, 2, 0.6], grid=LINE)
    assert data.train_x.tolist() == [[-1], [1], [1], [0.5], [0.7]]
    assert data.train_y.tolist() == [4, 2, 5, 1, 6] and data.train_noise.tolist() == [0.4, 1, 2, 0.1, 0.6]
    assert data.positions.tolist() == [1, 2, 2, -1, -1] and data.extra_x.tolist() == [[0.5], [0.7]]
    assert (len(data), data.num_missing, data.num_extra) == (5, 1, 2)
    assert "5 rows" in repr(data) and "1 missing, 2 extra" in repr(data)


@pytest.mark.parametrize(("noise", "mean"), [(None, 3.5), (0.1, 3.5), ([1, 2], 3), ([0, 2], 2), (0, 3.5)])
def test_repeats_are_averaged_by_precision(noise, mean):
    data = IncompleteGridData.from_points([1, 1], [2, 5], noise, grid=LINE)
    np.testing.assert_allclose(data.y, [np.nan, np.nan, mean])


def test_lists_frames_columns_and_masks():
    pandas = pytest.importorskip("pandas")
    y = energy(X)
    for x, values in [
        (X.tolist(), y.tolist()),
        (X.clone().requires_grad_(), y[:, None].clone().requires_grad_()),
        (X.numpy()[::-1], y.numpy()[::-1]),
        (pandas.DataFrame(X.numpy()), pandas.Series(y.numpy())),
        (pandas.DataFrame(X.numpy()), pandas.DataFrame({"energy": y.numpy()})),
    ]:
        data = IncompleteGridData.from_points(x, values)
        assert torch.equal(data.train_x, X) and torch.equal(data.train_y, y)
    for values in (np.ma.array([1, 2, 3], mask=[0, 1, 0]), [1, None, 3], pandas.Series([1, None, 3], dtype="Float64")):
        assert IncompleteGridData(LINE, values).train_y.tolist() == [1, 3]


def test_inputs_are_copied_and_unchanged():
    x = np.vstack([X, np.full((1, 5), 0.3)])
    inputs = [x, x.sum(1), np.ones(len(x))]
    before = copy.deepcopy(inputs)
    data = IncompleteGridData.from_points(*inputs)
    for array, original in zip(inputs, before, strict=True):
        assert np.array_equal(array, original)
        array[:] = 9
    for tensor, original in zip((data.train_x, data.train_y, data.train_noise), before, strict=True):
        assert np.array_equal(tensor, original)


@pytest.mark.parametrize("first", [1.0, np.nan])
def test_edits_to_what_was_passed_or_returned_change_nothing(first):
    y, noise = torch.tensor([first, 2, 3]).double(), torch.ones(3).double()
    rows = IncompleteGridData.from_points([0, -1, 0.3], y, noise, grid=LINE)
    for data in (IncompleteGridData(LINE, y, noise), rows, rows.with_noise(noise[0]), rows.output(0)):
        names = ("y", "train_x", "train_y", "train_noise", "extra_x", "positions", "given_rows")
        before = copy.deepcopy([getattr(data, name) for name in names])
        for array in (y, noise, *(getattr(data, name) for name in names), *data.increments().values()):
            array += 1
        for name, original in zip(names, before, strict=True):
            np.testing.assert_array_equal(getattr(data, name), original)


def test_complete_values_need_no_index():
    grid = IncompleteGrid([np.arange(11)] * 19)
    y = np.zeros(len(grid))
    tracemalloc.start()
    try:
        data = IncompleteGridData(grid, y, noise=0.1)
        assert data.is_plain and data.num_missing == 0
        assert tracemalloc.get_traced_memory()[1] < y.nbytes / 2
    finally:
        tracemalloc.stop()


@given(grids() | sparse_grids(), st.integers(0, 2**31), st.sampled_from(["none", "row", "value", "output"]))
def test_each_output_is_the_data_that_it_would_be_alone(grid, seed, per):
    rng = np.random.default_rng(seed)
    x = np.vstack([grid.points(), grid.points()[:2], rng.uniform(3, 4, (4, grid.num_modes))])[
        rng.permutation(len(grid) + 6)
    ]
    y = np.where(rng.random((len(x), 3)) < 0.4, np.nan, rng.normal(size=(len(x), 3)))
    y[0] = 1.0
    shape = {"none": None, "row": (len(x), 1), "value": y.shape, "output": (1, 3)}[per]
    noise = shape and rng.random(shape)
    data = IncompleteGridData.from_points(x, y, shape and noise.squeeze(), grid=grid)
    assert data.num_outputs == 3 and len(data) == (~np.isnan(y)).any(1).sum() and "3 outputs" in repr(data)
    np.testing.assert_array_equal(data.train_y, y[data.given_rows])
    np.testing.assert_array_equal(data.train_x, x[data.given_rows])
    stored = IncompleteGridData.from_rows(grid, data.positions, data.train_y, data.extra_x, data.train_noise)
    for index in range(3):
        own_noise = shape and np.broadcast_to(noise, y.shape)[:, index]
        alone = IncompleteGridData.from_points(x, y[:, index], own_noise, grid=grid)
        for name in ("y", "train_x", "train_y", "train_noise", "positions", "num_missing", "num_extra", "num_outputs"):
            np.testing.assert_array_equal(getattr(data.output(index), name), getattr(alone, name))
            np.testing.assert_array_equal(getattr(stored.output(index), name), getattr(alone, name))
        np.testing.assert_array_equal(data.output(index).given_rows, alone.given_rows)
        np.testing.assert_array_equal(data.y[:, index], alone.y)
    with pytest.raises(IndexError, match="3 outputs"):
        data.output(3)


def test_noise_added_later_follows_the_rows_or_is_refused():
    data = IncompleteGridData(LINE, [[1, 2], [np.nan, np.nan], [3, np.nan]])
    assert data.with_noise([1, 2, 3]).train_noise.tolist() == [[1, 1], [3, 3]]
    assert data.with_noise([[1, 2]]).output(1).train_noise.tolist() == [2]
    assert data.output(0).with_noise([1, 2, 3]).train_noise.tolist() == [1, 3]
    with pytest.raises(ValueError, match="unclear which order"):
        IncompleteGridData.from_points([1, 0, -1], [1, 2, 3], grid=LINE).with_noise([1, 2, 3])


def test_pickle_deepcopy_and_rows_round_trip():
    x = torch.cat([X[3:], X[-2:], torch.full((1, 5), 0.3)])
    data = IncompleteGridData.from_points(x, energy(x), 0.1)
    rebuilt = IncompleteGridData.from_rows(data.grid, data.positions, data.train_y, data.extra_x, data.train_noise)
    for twin in (pickle.loads(pickle.dumps(data)), copy.deepcopy(data), rebuilt):
        for name in ("train_x", "train_y", "train_noise"):
            assert torch.equal(getattr(twin, name), getattr(data, name))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: IncompleteGridData(LINE, [1, 2]), r"\(3,\).*got shape \(2,\)"),
        (lambda: IncompleteGridData(LINE, np.ones((2, 3))), r"got shape \(2, 3\)"),
        (lambda: IncompleteGridData(LINE, np.ones((3, 0))), r"got shape \(3, 0\)"),
        (lambda: IncompleteGridData(LINE, [[1, np.nan]] * 3), "Output 1 .*all NaN"),
        (lambda: IncompleteGridData(LINE, np.ones((3, 2)), noise=np.ones((2, 3))), r"per output \(2\)"),
        (lambda: IncompleteGridData(LINE, [np.inf, 2, -np.inf]), "infinity in rows 0, 2"),
        (lambda: IncompleteGridData(LINE, [np.nan] * 3), "all NaN"),
        (lambda: IncompleteGridData(LINE, ["a", "b", "c"]), "real numbers"),
        (lambda: IncompleteGridData(LINE, [1, 2, 3], noise=[1, 2]), "one per value"),
        (lambda: IncompleteGridData(LINE, [1, 2, 3], noise=[1, -2, np.nan]), "rows 1, 2"),
        (lambda: IncompleteGridData.from_points([0, np.nan], [1, 2]), "finite.*row 1"),
        (lambda: IncompleteGridData.from_points(X, [1, 2]), "per row of x"),
        (lambda: IncompleteGridData.from_points(X, energy(X), grid=LINE), r"\(N, 1\)"),
        (lambda: IncompleteGridData.from_points([0], [1], grid=LINE, reference=0), "both"),
        (lambda: IncompleteGridData.from_rows(LINE, [3], [1], np.zeros((0, 1)), None), "-1 to 2"),
        (lambda: IncompleteGridData.from_rows(LINE, [-1], [1], np.zeros((0, 1)), None), "0 extra points"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_rows_in_place_of_a_grid_point_to_from_points():
    with pytest.raises(TypeError, match="from_points"):
        IncompleteGridData(X, energy(X))


def test_rows_off_the_given_grid_are_refused():
    with pytest.raises(NotAGridError, match="Check the units"):
        IncompleteGridData.from_points(X + 0.1, energy(X), grid=GRID)

"""Data with gradients: from a grid, from rows and from a function."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from gpytorch_cuts import IncompleteGrid, IncompleteGridData

from ..cases import FIVE
from .twin import rows_on, surface

GRID = IncompleteGrid([FIVE] * 3, cut_level=2)


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-14, equal_nan=True)


def test_shuffled_rows_keep_their_own_gradients():
    x, y, gradients = rows_on(GRID, missing=3, bare=2, extra=2)
    data = IncompleteGridData.from_points(x, y, gradients=gradients)
    assert (data.has_gradients, data.num_missing, data.num_extra) == (True, 3, 2)
    assert_identical(data.train_gradients, gradients[torch.cdist(data.train_x, x).argmin(1)])


def test_a_row_without_a_value_takes_its_gradient_with_it():
    y, gradients = surface(GRID.points())
    y[5] = torch.nan
    data = IncompleteGridData(GRID, y, gradients=gradients.numpy())
    assert_identical(data.train_gradients, surface(data.train_x)[1])


def test_gradients_belong_to_the_first_outputs():
    y, gradients = surface(GRID.points())
    data = IncompleteGridData(GRID, torch.stack([y, 2 * y, y**2], 1), gradients=torch.stack([gradients] * 2, 1))
    assert [data.output(index).has_gradients for index in range(3)] == [True, True, False]
    assert_identical(data.output(1).train_gradients, gradients)


@pytest.mark.parametrize("spoil", [lambda g: g.T, lambda g: g[:, :2], lambda g: g[1:], torch.flatten])
def test_a_wrong_shape_is_named(spoil):
    y, gradients = surface(GRID.points())
    with pytest.raises(ValueError, match=r"gradients.*61"):
        IncompleteGridData(GRID, y, gradients=spoil(gradients))


def test_an_infinite_gradient_is_named():
    y, gradients = surface(GRID.points())
    gradients[7, 1] = torch.inf
    with pytest.raises(ValueError, match="row 7"):
        IncompleteGridData(GRID, y, gradients=gradients)


def test_from_a_function_through_an_executor_and_a_checkpoint(tmp_path):
    options = {"gradients": True, "checkpoint": tmp_path / "run", "progress": False}
    with ThreadPoolExecutor(2) as pool:
        first = IncompleteGridData.from_function(GRID, surface, executor=pool, chunk_size=7, **options)
    again = IncompleteGridData.from_function(GRID, lambda x: pytest.fail("evaluated twice"), **options)
    for data in first, again:
        assert_identical((data.train_y, data.train_gradients), surface(GRID.points()))


@pytest.mark.parametrize("first", [False, True])
def test_a_checkpoint_of_the_other_kind_is_refused_and_kept(first, tmp_path):
    def run(gradients):
        f = surface if gradients else lambda x: surface(x)[0]
        IncompleteGridData.from_function(GRID, f, gradients=gradients, checkpoint=tmp_path / "run", progress=False)

    run(first)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="gradients"):
        run(not first)
    assert (tmp_path / "run").read_bytes() == before


@pytest.mark.parametrize(
    ("f", "words"), [(lambda x: surface(x)[0], "pair"), (lambda x: (surface(x)[0], x[:, :2]), "shape")]
)
def test_a_function_that_returns_something_else(f, words):
    with pytest.raises((ValueError, TypeError), match=words):
        IncompleteGridData.from_function(GRID, f, gradients=True, progress=False)

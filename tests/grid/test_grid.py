"""The grid, its family of cuts and its layout, against plain enumeration."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given

from gpytorch_cuts._data.data import IncompleteGridData
from gpytorch_cuts._grid.grid import IncompleteGrid
from gpytorch_cuts._recognition.recognition import locate

from ..cases import FIVE, GRIDS, RAGGED, every_grid, grids


def enumerated_points(grid):
    reference = grid.reference.tolist()
    others = [[v for v in nodes.tolist() if v != centre] for nodes, centre in zip(grid.nodes, reference, strict=True)]
    return [
        [dict(zip(cut, values, strict=True)).get(mode, centre) for mode, centre in enumerate(reference)]
        for cut in grid.cuts
        for values in itertools.product(*(others[mode] for mode in cut))
    ]


@given(grids())
def test_points_come_cut_by_cut(grid):
    assert grid.points().tolist() == enumerated_points(grid)
    assert len(grid) == len(grid.points())
    assert grid.cuts == sorted(grid.cuts, key=lambda cut: (len(cut), cut))
    assert torch.equal(grid.points(1, -1), grid.points()[1:-1])


@every_grid
def test_frequencies_are_those_of_the_points(grid):
    shares = (grid.points()[:, :, None] == grid.slots).double().mean(0).numpy()
    real = np.arange(grid.layout.width) <= grid.layout.sizes[:, None]
    np.testing.assert_allclose(grid.layout.frequencies, shares * real)


def test_subsets_of_cuts_are_implied():
    grid = IncompleteGrid(RAGGED, cuts=[(4, 0), (2,)])
    assert grid.cuts == [(), (0,), (2,), (4,), (0, 4)]
    assert len(grid) == 1 + 4 + 1 + 5 + 20


def test_a_constant_mode_is_in_no_cut():
    assert all(1 not in cut for cut in GRIDS["constant mode"].cuts)


def test_mirror_images_are_found_only_about_the_reference():
    grid = IncompleteGrid([FIVE, FIVE], reference=[0.0, 0.4])
    assert grid.mirror.tolist() == [[0, 4, 3, 2, 1], [0, 1, 2, 3, 4]]


def test_add_reference_keeps_sorted_nodes_sorted():
    grid = IncompleteGrid([[-1, 1], [2, 1, -1], [-1, 0, 1]], add_reference=True)
    assert [nodes.tolist() for nodes in grid.nodes] == [[-1, 0, 1], [2, 1, 0, -1], [-1, 0, 1]]


@every_grid
def test_grids_pickle_and_copy(grid):
    for twin in (pickle.loads(pickle.dumps(grid)), copy.deepcopy(grid)):
        assert torch.equal(twin.points(), grid.points())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nodes": []}, "empty"),
        ({"nodes": FIVE}, "one sequence per mode"),
        ({"nodes": [[0, math.nan]]}, "finite"),
        ({"nodes": [[0, 1, 1]]}, "distinct"),
        ({"nodes": [[-1, 1]]}, "add_reference=True"),
        ({"nodes": [FIVE], "reference": [0, 0]}, "one per mode"),
        ({"nodes": [FIVE], "reference": math.nan, "add_reference": True}, "finite"),
        ({"nodes": [FIVE], "cut_level": -1}, "whole number"),
        ({"nodes": [FIVE], "cut_level": 1, "cuts": [(0,)]}, "both"),
        ({"nodes": [FIVE], "cuts": [(0, 1)]}, "from 0 to 0"),
        ({"nodes": [FIVE], "cuts": [0]}, "tuple of mode numbers"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        IncompleteGrid(**arguments)


@pytest.mark.parametrize(
    "use",
    [
        lambda grid: grid.points(),
        lambda grid: grid.points(0, 5),
        lambda grid: grid.layout.groups,
        lambda grid: grid.layout.frequencies,
        lambda grid: locate(grid, torch.zeros(1, 1000)),
        lambda grid: IncompleteGridData(grid, [0.0]),
        lambda grid: IncompleteGridData.from_points(torch.zeros(1, 1000), [0.0], grid=grid),
        lambda grid: IncompleteGridData.from_function(grid, lambda x: x.sum(1)),
        lambda grid: IncompleteGridData.from_increments(grid, {}),
    ],
)
def test_a_grid_past_memory_has_a_length_and_is_refused_with_it(use):
    grid = IncompleteGrid([FIVE] * 1000, cut_level=5)
    assert len(grid) == sum(math.comb(1000, order) * 4**order for order in range(6))
    with pytest.raises(MemoryError, match=f"{len(grid):,} points"):
        use(grid)

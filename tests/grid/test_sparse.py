"""General downward-closed grids: building them, finding their points, and storing any grid."""

import copy
import itertools
import pickle
import re
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._grid.grid import IncompleteGrid
from gpytorch_cuts._grid.location import locate
from gpytorch_cuts._grid.packing import pack_grid, unpack_grid

from ..cases import GRIDS, LEJA, SPARSE_GRIDS, grids, indices_under, indices_where, sparse_grids

seeds = st.integers(0, 2**31)


def rows_of(table):
    return set(map(tuple, np.asarray(table).tolist()))


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, max_size=4), seeds)
def test_the_points_are_those_given_cut_by_cut(corners, seed):
    indices = indices_under(corners)
    nodes = [np.array(LEJA) + mode for mode in range(4)]
    grid = IncompleteGrid.from_indices(nodes, np.random.default_rng(seed).permutation(np.vstack([indices] * 2)))
    wanted = sorted(indices.tolist(), key=lambda row: (np.count_nonzero(row), np.flatnonzero(row).tolist(), row))
    assert grid.indices().tolist() == wanted and grid.indices(1, 3).tolist() == wanted[1:3]
    assert np.array_equal(grid.points(), np.array(LEJA)[wanted] + np.arange(4))
    assert [values.tolist() for values in grid.nodes] == [
        nodes[d][: n + 1].tolist() for d, n in enumerate(indices.max(0))
    ]
    counts = Counter(tuple(np.flatnonzero(row)) for row in wanted)
    assert grid.cuts == list(counts) and np.diff(grid.layout.offsets).tolist() == list(counts.values())
    assert grid.layout.is_cut_grid == all(count == indices.max(0)[list(cut)].prod() for cut, count in counts.items())


@given(grids() | sparse_grids())
def test_slot_counts_and_indices_describe_the_points(grid):
    indices = grid.indices()
    assert torch.equal(grid.slots[torch.arange(grid.num_modes), indices], grid.points())
    counts = [np.bincount(column, minlength=grid.layout.width) for column in indices.T]
    assert np.array_equal(grid.layout.slot_counts, counts)
    np.testing.assert_allclose(grid.layout.frequencies, np.array(counts) / len(grid))


@given(sparse_grids(max_modes=4))
def test_locate_finds_the_points_and_no_other_combination_of_nodes(grid):
    x = torch.cartesian_prod(*grid.nodes)
    places = {tuple(row): place for place, row in enumerate(grid.points().tolist())}
    assert locate(grid, x.float()).tolist() == [places.get(tuple(row), -1) for row in x.tolist()]
    assert not grid.layout.is_cut_grid and (grid.mirror == np.arange(grid.layout.width)).all()


@given(sparse_grids(), seeds)
def test_a_gap_is_named(grid, seed):
    indices = grid.indices().numpy()
    inner = [row for row in indices if ((indices >= row).all(1).sum() > 1)]
    gap = inner[np.random.default_rng(seed).integers(len(inner))]
    with pytest.raises(ValueError, match=re.escape(f"lack the point {tuple(gap.tolist())}")):
        IncompleteGrid.from_indices(grid.nodes, indices[(indices != gap).any(1)])


def test_a_lone_point_of_high_order_is_refused_at_once():
    with pytest.raises(ValueError, match=r"not downward closed.*\{0: 1, 1: 1"):
        IncompleteGrid.from_indices([[0, 1]] * 200, [[0] * 200, [1] * 200])


def test_high_orders_among_many_modes_and_nodes():
    indices = np.zeros((2**10 + 32, 300), np.uint8)
    indices[: 2**10, -10:] = list(itertools.product(range(2), repeat=10))
    indices[2**10 :, -1] = np.arange(2, 34)
    grid = IncompleteGrid.from_indices([np.arange(40)] * 300, indices)
    assert (len(grid), grid.cut_level) == (len(indices), 10) and "orders up to 10" in repr(grid)
    assert np.array_equal(grid.points()[locate(grid, torch.from_numpy(indices))], indices)


@pytest.mark.parametrize(("num_modes", "level"), [(1, 4), (2, 5), (3, 0), (3, 1), (4, 3)])
def test_a_sparse_grid_is_the_union_of_its_tensor_products(num_modes, level):
    rules = [[0.0]] + [np.cos(np.pi * np.arange(2**own + 1) / 2**own) for own in range(1, level + 1)]
    levels = indices_where([level + 1] * num_modes, lambda row: row.sum() == level)
    wanted = np.vstack([list(itertools.product(*(rules[own] for own in row))) for row in levels])
    grid = IncompleteGrid.sparse([[1] * num_modes, [5] * num_modes], level)
    assert rows_of(grid.points().numpy().round(10)) == rows_of((3 + 2 * wanted).round(10))
    assert len(grid) == len(rows_of(wanted.round(10))) and grid.reference.tolist() == [3] * num_modes


def test_sparse_nodes_come_in_lejas_order_and_stay_in_the_box():
    grid = IncompleteGrid.sparse([[-1] * 7 + [0.1, 2], [1] * 7 + [0.7, 2]], 5)
    assert len(grid) == 15_713 and grid.nodes[8].tolist() == [2] and grid.nodes[7][1:3].tolist() == [0.1, 0.7]
    nodes = grid.nodes[0].numpy()
    assert np.array_equal(nodes[1::2], -nodes[2::2])
    for place in range(17, 33, 2):
        products = np.abs(nodes[place:, None] - nodes[:place]).prod(1)
        assert products[0] >= products.max() * (1 - 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: IncompleteGrid.from_indices([LEJA] * 2, [0, 0]), r"\(N, 2\).*got shape \(2,\)"),
        (lambda: IncompleteGrid.from_indices([LEJA] * 2, np.zeros((0, 2))), "at least 1"),
        (lambda: IncompleteGrid.from_indices([LEJA] * 2, [[0, 0], [0, 0.5]]), r"indices\[1, 1\].*got 0.5"),
        (lambda: IncompleteGrid.from_indices([LEJA] * 2, [[0, 0], [np.nan, 0]]), r"indices\[1, 0\]"),
        (lambda: IncompleteGrid.from_indices([LEJA] * 2, [[0, 0], [-1, 0]]), "from 0 to 8; got -1"),
        (lambda: IncompleteGrid.from_indices([LEJA, [0]], torch.tensor([[0, 0], [0, 1]])), "from 0 to 0; got 1"),
        (lambda: IncompleteGrid.from_indices([[0, 1, 1]], [[0]]), "distinct"),
        (lambda: IncompleteGrid.from_indices([], [[]]), "empty"),
        (lambda: IncompleteGrid.sparse([(0, 1)] * 3, 2), "Transpose"),
        (lambda: IncompleteGrid.sparse([[0, 1], [1, 0]], 2), "for mode 1"),
        (lambda: IncompleteGrid.sparse([[0], [np.inf]], 2), "finite"),
        (lambda: IncompleteGrid.sparse([[0], [1]], 2.5), "whole number"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_sparse_grid_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"[\d,]{20,} points"):
        IncompleteGrid.sparse([[0] * 1000, [1] * 1000], 8)


@given(grids() | sparse_grids())
def test_copies_keep_the_nodes_and_share_the_layout(grid):
    unpacked = unpack_grid(*pack_grid(grid), torch.cat(grid.nodes))
    for twin in (unpacked, pickle.loads(pickle.dumps(grid)), copy.deepcopy(grid)):
        assert twin.layout is grid.layout and torch.equal(twin.points(), grid.points())
        assert torch.equal(torch.cat(twin.nodes), torch.cat(grid.nodes))


@pytest.mark.parametrize("grid", [GRIDS["own cuts"], GRIDS["level 2"], SPARSE_GRIDS["smolyak"]], ids=repr)
def test_damaged_tensors_give_a_sound_grid_or_a_value_error(grid):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(200):
        tensors = [*pack_grid(grid), torch.cat(grid.nodes)]
        which = rng.integers(4)
        tensor = tensors[which]
        if tensor.numel() and rng.random() < 0.6:
            tensor.view(-1)[rng.integers(tensor.numel())] = int(rng.choice([-2, -1, 0, 1, 3, 2**31 - 1]))
        else:
            reshaped = [tensor[1:], tensor[None], tensor.flatten(), tensor.float() / 0, tensor.new_zeros(0, 10**9)]
            tensors[which] = reshaped[rng.integers(5)]
        try:
            found = unpack_grid(*tensors)
        except ValueError:
            refused += 1
        else:
            assert np.array_equal(locate(found, found.points()), np.arange(len(found)))
    assert refused > 100


@pytest.mark.parametrize("pattern", [torch.zeros(0, 50, dtype=torch.long), torch.arange(50)[None]])
def test_a_small_pattern_cannot_ask_for_a_vast_grid(pattern):
    slots, sizes, _ = pack_grid(IncompleteGrid([[0, 1]] * 60, cut_level=1))
    with pytest.raises(ValueError, match="too large"):
        unpack_grid(slots, sizes, pattern)
    with pytest.raises(ValueError, match="fewer modes"):
        unpack_grid(slots, sizes, pattern[:, :22], max_points=10**6)

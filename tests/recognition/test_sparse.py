"""Finding general downward-closed grids in rows, and cuts that are sampled on other nodes."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._data.data import IncompleteGridData
from gpytorch_cuts._grid.grid import IncompleteGrid
from gpytorch_cuts._recognition import sparse
from gpytorch_cuts._recognition.closure import _ROW_GAIN, cheapest_closure
from gpytorch_cuts._recognition.recognition import NotAGridError, recognise

from ..cases import FIVE, GRIDS, SPARSE_GRIDS, every_sparse_grid, indices_under, indices_where, sparse_grids, tiered

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeds = st.integers(0, 2**31)
SEVENTEEN = np.random.default_rng(0).permutation(np.linspace(-1, 2, 17) * np.e)
SEVEN = np.polynomial.hermite.hermgauss(7)[0]


def adaptive():
    """Orders up to 8, with modes of two and three nodes."""
    weights = np.array([1, 1.1, 1.2, 1.3, 1.5, 1.6, 2, 2.2])
    indices = indices_where([6, 5, 4, 3, 3, 2, 2, 2], lambda row: weights @ row**1.4 <= 12)
    return IncompleteGrid.from_indices([SEVENTEEN] * 8, indices)


DESIGNS = {
    **{f"smolyak {level}": IncompleteGrid.sparse([[-1] * 8, [1] * 8], level) for level in (2, 3, 4, 5)},
    "smolyak in a plane": IncompleteGrid.sparse([[0, 10], [3, 11]], 6),
    "17, 9, 5": tiered(6, [17, 9, 5], SEVENTEEN),
    "9, 9, 7": tiered(5, [9, 9, 7], SEVENTEEN),
    "longer lines": tiered(8, [17, 9], SEVENTEEN),
    "adaptive": adaptive(),
}
every_design = pytest.mark.parametrize("grid", DESIGNS.values(), ids=DESIGNS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_exact(grid, x, atol=0.0, **options):
    found, positions = recognise(x, **options)
    assert not found.layout.is_cut_grid and sorted(positions) == list(range(len(grid))) and len(found) == len(grid)
    np.testing.assert_allclose(found.points()[positions], x, rtol=0, atol=atol)
    return found


@every_sparse_grid
def test_small_grids(grid, rng):
    assert_exact(grid, rng.permutation(grid.points().numpy()))


@every_design
def test_shuffled_and_rounded_rows(grid, rng):
    x = rng.permutation(grid.points().numpy())
    found = assert_exact(grid, np.where(rng.random(x.shape) < 0.5, x, x.round(6)), atol=1e-5)
    assert found.layout is grid.layout


@pytest.mark.parametrize("share", [0.02, 0.3])
@every_design
def test_absent_and_scattered_rows(grid, share, rng):
    x = rng.permutation(grid.points().numpy())[int(share * len(grid)) :]
    extra = rng.uniform(x.min(0), x.max(0), (min(len(x) // 2, 500), grid.num_modes))
    found, positions = recognise(np.vstack([x, extra]))
    on_grid = positions[: len(x)] >= 0
    assert not found.layout.is_cut_grid and len(found) <= 1.02 * len(grid) and (positions[len(x) :] == -1).all()
    assert on_grid.mean() >= 1 - share / 10
    assert np.array_equal(found.points()[positions[: len(x)][on_grid]], x[on_grid])


def test_strays_on_the_nodes_stay_extra(rng):
    grid = DESIGNS["smolyak 4"]
    extra = np.column_stack([rng.choice(nodes.numpy(), 1000) for nodes in grid.nodes])
    with pytest.warns(RuntimeWarning, match="lacks the cuts"):
        found, positions = recognise(np.vstack([grid.points(), extra]))
    assert found.layout is grid.layout and np.count_nonzero(positions < 0) == 1000


def test_a_scattered_coordinate_beside_a_rare_node_does_not_move_it(rng):
    grid = DESIGNS["smolyak 3"]
    extra = rng.uniform(-1, 1, (2, 8))
    extra[:, 2] = grid.nodes[2][-2:] + torch.tensor([1e-6, -1e-6])
    assert torch.equal(recognise(np.vstack([grid.points(), extra]))[0].slots.sort().values, grid.slots.sort().values)


def test_the_order_of_use_is_that_of_the_constructor(rng):
    grid = DESIGNS["smolyak 4"]
    assert torch.equal(recognise(rng.permutation(grid.points().numpy()))[0].slots, grid.slots)


def test_a_free_choice_of_reference_takes_the_middle_unless_given():
    indices = indices_where([3, 7, 7], lambda row: row[1] + row[2] <= 6)
    grid = IncompleteGrid.from_indices([[1, 2, 3], SEVEN, SEVEN], indices)
    assert assert_exact(grid, grid.points()).reference[0] == 2
    assert assert_exact(grid, grid.points(), reference=grid.reference).reference[0] == 1


@given(sparse_grids(), seeds)
def test_any_grid_keeps_every_row_on_a_cut_or_names_it(grid, seed):
    x = np.random.default_rng(seed).permutation(grid.points().numpy())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, positions = recognise(x)
    assert np.array_equal(found.points().numpy()[positions[positions >= 0]], x[positions >= 0])
    cuts = {tuple(np.flatnonzero(row)) for row in x != found.reference.numpy()}
    assert cuts <= set(found.cuts) or "lacks the cuts" in str(caught[0].message)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.5])
def test_rows_lost_at_random_start_no_search_for_a_general_grid(share, rng, monkeypatch):
    monkeypatch.delattr(sparse, "_fit")
    grid = IncompleteGrid([SEVEN] * 8)
    x = np.vstack([rng.permutation(grid.points().numpy())[int(share * len(grid)) :], rng.normal(size=(50, 8))])
    assert recognise(x)[0].layout is grid.layout


@pytest.mark.parametrize("name", ["level 2", "level 3", "asymmetric", "complete"])
def test_a_cut_grid_stays_one_without_its_corners_or_its_last_rows(name):
    x = GRIDS[name].points().numpy()
    by_energy = x[np.argsort(x**2 @ np.linspace(1, 2, x.shape[1]))]
    for share in (0.01, 0.1, 0.2):
        for rows in (x, by_energy):
            found, positions = recognise(rows[: int((1 - share) * len(x))])
            assert found.layout.is_cut_grid and (positions >= 0).mean() > 0.95


def test_a_scan_along_one_line_is_a_few_extra_rows():
    scan = np.zeros((30, 5))
    scan[:, 1] = np.linspace(0.05, 0.95, 30)
    found, positions = recognise(np.vstack([GRIDS["level 2"].points(), scan]))
    assert found.layout is GRIDS["level 2"].layout and np.count_nonzero(positions < 0) == 30


def test_a_thin_sample_of_a_full_grid_is_still_refused(rng):
    x = IncompleteGrid([FIVE] * 5, cut_level=5).points().numpy()
    with pytest.raises(NotAGridError):
        recognise(rng.permutation(x)[: len(x) // 4])


@given(seeds)
def test_the_closure_is_the_best_of_all(seed):
    box = indices_under([(3, 4)])
    rows = box[np.random.default_rng(seed).random(len(box)) < 0.8]
    is_kept, missing = cheapest_closure(rows + [0, 4], np.array([0, 1, 2, 3, 0, 1, 2, 3, 4]))
    kept = np.vstack([rows[is_kept], missing - [0, 4]])
    assert sorted(map(tuple, kept)) == list(map(tuple, indices_under(kept)))
    staircases = (np.array(heights[::-1]) for heights in itertools.combinations_with_replacement(range(6), 4))
    worths = ((_ROW_GAIN + 1) * (rows[:, 1] < heights[rows[:, 0]]).sum() - heights.sum() for heights in staircases)
    assert _ROW_GAIN * is_kept.sum() - len(missing) == max(worths)


def on_cut(cut, nodes, num_modes):
    x = np.zeros((len(nodes) ** len(cut), num_modes))
    x[:, list(cut)] = list(itertools.product(nodes, repeat=len(cut)))
    return x


PAIRS = IncompleteGrid([SEVEN] * 5, cuts=[cut for cut in itertools.combinations(range(5), 2) if cut != (1, 2)])
OTHER = [-1.3, -0.2, 0.45, 1.1]


@pytest.mark.parametrize(
    ("grid", "cut", "nodes"),
    [
        (PAIRS, (1, 2), OTHER),
        (PAIRS, (1, 2), [0, *OTHER]),
        (PAIRS, (0, 3, 4), OTHER),
        (DESIGNS["smolyak 3"], (0, 3, 4, 7), [-0.9, 0.1, 0.3]),
    ],
)
def test_a_cut_sampled_on_other_nodes_joins_the_grid(grid, cut, nodes):
    x = np.vstack([grid.points(), on_cut(cut, nodes, grid.num_modes)])
    data = IncompleteGridData.from_points(x, x.sum(1))
    assert set(data.grid.cuts) == {*grid.cuts, cut}
    torch.testing.assert_close(data.train_x.sum(1), data.train_y)
    assert len(data) == len(x)


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (on_cut((1, 2), [0.3], 5), {}, r"cuts \(1, 2\), on which x has row 355\."),
        (on_cut((1, 2), OTHER, 5), {"grid": PAIRS}, r"cuts \(1, 2\), on which x has rows 355, 356"),
        (on_cut(range(5), OTHER[:3], 5), {}, r"cuts \(0, 1, 2, 3, 4\)"),
    ],
)
def test_other_rows_without_a_term_are_named(extra, options, message):
    x = np.vstack([PAIRS.points(), extra])
    with pytest.warns(RuntimeWarning, match=message) as caught:
        data = IncompleteGridData.from_points(x, x.sum(1), **options)
    assert data.grid.cuts == PAIRS.cuts and data.num_extra == len(extra) and caught[0].filename == __file__


def test_scattered_rows_and_rows_on_a_cut_of_the_grid_are_ordinary(rng):
    grid = SPARSE_GRIDS["fewer nodes on higher cuts"]
    x = np.vstack([grid.points(), np.clip(rng.normal(size=(60, 4)), -1, 1), on_cut((0, 1), OTHER, 4)])
    assert IncompleteGridData.from_points(x, x.sum(1), grid=grid).num_extra == 76

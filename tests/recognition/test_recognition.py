"""Finding rows in a grid, and finding the grid in rows."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._grid.grid import IncompleteGrid
from gpytorch_cuts._recognition.recognition import MAX_EXTRA_POINTS, NotAGridError, locate, recognise

from ..cases import FIVE, GRIDS, SKEWED, every_grid, grids

seeds = st.integers(0, 2**31)
SEVEN = np.polynomial.hermite.hermgauss(7)[0]
MEDIUM = IncompleteGrid([SEVEN * (mode + 1) + mode for mode in range(6)], reference=range(6), cut_level=2)
ROUNDINGS = {
    "float32": lambda x: x.astype(np.float32).astype(np.float64),
    "6 digits": np.vectorize(lambda value: float(f"{value:.6g}")),
    "6 decimals": lambda x: x.round(6),
}
every_rounding = pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def shuffled(grid, rng):
    return rng.permutation(grid.points().numpy())


def bounds(grid):
    return grid.points().amin(0).numpy(), grid.points().amax(0).numpy()


def assert_found(grid, x, exact=None, num_extra=0, atol=0.0, **options):
    """`x`, which is `exact` but for rounding and ends in extra rows, gives a grid of the same points."""
    found, positions = recognise(torch.as_tensor(x), **options)
    exact, on_grid = x if exact is None else exact, slice(len(x) - num_extra)
    assert len(found) == len(grid) and found.layout.is_cut_grid
    for nodes, wanted in zip(found.nodes, grid.nodes, strict=True):
        np.testing.assert_allclose(nodes, wanted.sort().values, rtol=0, atol=atol)
    assert (positions[on_grid] >= 0).all() and (positions[on_grid.stop :] == -1).all()
    np.testing.assert_allclose(found.points()[positions[on_grid]], exact[on_grid], rtol=0, atol=atol)
    return found


@given(grids(), seeds)
def test_locate_inverts_points(grid, seed):
    order = np.random.default_rng(seed).permutation(len(grid))
    for dtype in (torch.float64, torch.float32, torch.float16):
        positions = locate(grid, grid.points()[order].to(dtype))
        assert positions.dtype == np.int64 and np.array_equal(positions, order)


def test_locate_rejects_rows_off_the_nodes_or_the_cuts():
    grid = IncompleteGrid([FIVE] * 3, cuts=[(0, 1), (2,)])
    off = [[0.4, 0, 0.4], [0.4, 0.4, 0.4], [0.4001, 0, 0], [0, 1e-4, 0], [np.nan, 0, 0], [0, np.inf, 0], [0, 0, -9]]
    assert locate(grid, torch.tensor(off)).tolist() == [-1] * len(off)
    assert locate(grid, torch.tensor([[-1.00001, 1e-5, -0.0]], requires_grad=True)).tolist() == [1]
    assert locate(grid, torch.empty(0, 3)).shape == (0,)
    with pytest.raises(ValueError, match=r"\(N, 3\)"):
        locate(grid, torch.zeros(3, 2))


@every_rounding
def test_locate_allows_for_rounding_only_where_it_shows(rounded):
    nodes = 114.123456789 + 0.0123456789 * np.arange(5)
    grid = IncompleteGrid([nodes] * 3, reference=nodes[2], cut_level=2)
    x = grid.points().numpy()
    assert locate(grid, torch.tensor(rounded(x))).tolist() == list(range(len(grid)))
    assert (locate(grid, torch.tensor(x + 3e-6)) == -1).all()
    rounded_grid = IncompleteGrid([rounded(nodes)] * 3, reference=rounded(nodes)[2], cut_level=2)
    assert locate(rounded_grid, grid.points()).tolist() == list(range(len(grid)))


def test_locate_stays_under_the_node_spacing():
    grid = IncompleteGrid([[0, 1e-8, 1e-7, 1]])
    x = torch.tensor([[1e-7], [5e-8], [1e-8], [5e-9]], dtype=torch.float64)
    assert locate(grid, x).tolist() == [2, -1, 1, -1]


@given(grids(), seeds)
def test_clean_rows_give_their_grid_bit_for_bit(grid, seed):
    assert_found(grid, shuffled(grid, np.random.default_rng(seed)))


@every_grid
def test_cuts_and_reference_are_inferred(grid, rng):
    found = assert_found(grid, shuffled(grid, rng))
    assert found.layout.family == grid.layout.family
    assert torch.equal(found.reference, grid.reference)


@pytest.mark.filterwarnings("ignore:.*lacks the cuts")
@given(grids(min_modes=2), seeds)
def test_any_grid_with_absent_rows_keeps_every_row_in_place(grid, seed):
    x = shuffled(grid, np.random.default_rng(seed))[int(0.3 * len(grid)) :]
    found, positions = recognise(x)
    assert np.array_equal(found.points().numpy()[positions[positions >= 0]], x[positions >= 0])
    assert np.count_nonzero(positions < 0) <= max(2, 0.1 * len(x)) and len(found) <= 1.5 * len(grid)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.5])
@pytest.mark.parametrize("grid", [MEDIUM, GRIDS["level 3"], GRIDS["level 4"], GRIDS["complete"]], ids=repr)
def test_absent_rows(grid, share, rng):
    found = assert_found(grid, shuffled(grid, rng)[int(share * len(grid)) :])
    assert torch.equal(found.reference, grid.reference)


@pytest.mark.parametrize("orders", [[0], [1], [0, 1], [2], [0, 1, 2]], ids=str)
def test_absent_lower_cuts(orders):
    grid = IncompleteGrid([SEVEN] * 6)
    x = grid.points().numpy()
    assert_found(grid, x[~np.isin(np.count_nonzero(x, axis=1), orders)])


def test_a_node_that_lost_most_of_its_rows_is_kept(rng):
    grid = IncompleteGrid([SEVEN] * 7)
    x = grid.points().numpy()
    assert_found(grid, x[(x[:, 0] != SEVEN[0]) | (rng.random(len(x)) < 0.1)])


def test_max_order_restores_absent_cuts_while_half_full():
    x = MEDIUM.points().numpy()[:-72]
    assert recognise(x)[0].cuts == MEDIUM.cuts[:-2]
    assert assert_found(MEDIUM, x, max_order=2).layout.family.is_complete
    assert recognise(x, max_order=3)[0].cuts == MEDIUM.cuts[:-2]
    assert recognise(x, max_order=1)[0].cuts == MEDIUM.cuts[:-2]


def test_max_order_keeps_filled_cuts_above_it():
    grid = IncompleteGrid([FIVE] * 4, cuts=[(0, 1, 2), (0, 3), (1, 3)])
    assert set(recognise(grid.points(), max_order=2)[0].cuts) == {*grid.cuts, (2, 3)}


@given(grids(), seeds)
def test_repeats(grid, seed):
    rng = np.random.default_rng(seed)
    x = shuffled(grid, rng)
    assert_found(grid, np.vstack([x, rng.choice(x, len(x)), np.repeat(x[:1], 5 * len(x), axis=0)]))


def extra_rows(kind, grid, count, rng):
    low, high = bounds(grid)
    reference, free = grid.reference.numpy(), rng.uniform(low, high, (count, grid.num_modes))
    if kind == "clipped":
        x = np.choose(rng.choice(4, free.shape, p=[0.45, 0.25, 0.15, 0.15]), [low, high, reference, free])
    elif kind == "clipped beyond the nodes":
        x = np.clip(5 * (free - reference) + reference, low - 1, high + 1)
    elif kind == "on a cut":
        x = rng.choice(grid.points().numpy(), count)
        x = np.where((x != reference) & (rng.random(x.shape) < 0.6), free, x)
    elif kind == "on nodes":
        x = np.column_stack([rng.choice(nodes.numpy(), count) for nodes in grid.nodes])
    elif kind == "converging":
        x = grid.points(-1).numpy() + rng.normal(size=free.shape) * 10 ** rng.uniform(-4, -1, (count, 1))
    else:
        x = free
    x = x[locate(grid, torch.tensor(x)) < 0]
    return np.vstack([x, x[:5]])


@pytest.mark.filterwarnings("ignore:.*lacks the cuts")
@pytest.mark.parametrize("count", [3, 100, 1000])
@pytest.mark.parametrize("kind", ["off", "clipped", "clipped beyond the nodes", "on a cut", "on nodes", "converging"])
def test_extra_rows_add_no_nodes_or_cuts(kind, count, rng):
    extra = extra_rows(kind, MEDIUM, count, rng)
    for absent in (0, len(MEDIUM) // 4):
        found = assert_found(MEDIUM, np.vstack([shuffled(MEDIUM, rng)[absent:], extra]), num_extra=len(extra))
        assert found.cuts == MEDIUM.cuts and torch.equal(found.reference, MEDIUM.reference)


@given(grids(min_modes=2), seeds)
def test_off_grid_rows_beside_any_grid(grid, seed):
    rng = np.random.default_rng(seed)
    if len(grid) >= 4:
        extra = rng.uniform(*bounds(grid), (len(grid), grid.num_modes))
        assert_found(grid, np.vstack([shuffled(grid, rng), extra]), num_extra=len(extra))


def test_rows_on_the_bounds_do_not_outvote_the_reference(rng):
    grid = IncompleteGrid([FIVE] * 24, cut_level=1)
    extra = np.clip(5 * rng.normal(size=(300, 24)), -1, 1)
    assert_found(grid, np.vstack([grid.points(), extra]), num_extra=300)


def test_a_distant_extra_row_does_not_merge_nodes():
    assert_found(MEDIUM, np.vstack([MEDIUM.points(), np.full((1, 6), 1e7)]), num_extra=1)


def test_the_limits_on_extra_rows(rng):
    grid = IncompleteGrid([SEVEN] * 6)
    x = np.vstack([grid.points(), rng.uniform(3, 4, (MAX_EXTRA_POINTS + 1, 6))])
    assert_found(grid, x[:-1], num_extra=MAX_EXTRA_POINTS)
    with pytest.raises(NotAGridError, match=f"rows {len(grid)}, .*at most 5,000"):
        recognise(x)
    with pytest.raises(NotAGridError):
        recognise(np.vstack([grid.points(0, 100), x[-1000:]]))


@every_rounding
@given(grid=grids(), seed=seeds)
def test_rounded_coordinates(rounded, grid, seed):
    rng = np.random.default_rng(seed)
    x = shuffled(grid, rng)
    assert_found(grid, rounded(x), x, atol=1e-5)
    assert_found(grid, np.where(rng.random(x.shape) < 0.5, x, rounded(x)), x, atol=1e-5)
    assert_found(grid, np.vstack([x, rounded(x)]), np.vstack([x, x]), atol=1e-5)


@pytest.mark.parametrize("size", [1e-15, 1e-10, 1e-6])
@given(grid=grids(), seed=seeds)
def test_last_digits_that_differ_from_row_to_row(size, grid, seed):
    rng = np.random.default_rng(seed)
    x = shuffled(grid, rng)
    assert_found(grid, x + rng.uniform(-size, size, x.shape), x, atol=2 * size)


@pytest.mark.parametrize("size", [1e-11, 1e-9, 1e-7])
def test_repeats_whose_last_digits_differ(size, rng):
    grid = IncompleteGrid([SEVEN] * 10)
    x = np.vstack([grid.points(), grid.points()[::7]])
    assert_found(grid, x * (1 + size * rng.normal(size=x.shape)), x, atol=20 * size)


def test_integers_float32_and_negative_zero(rng):
    grid = IncompleteGrid([[-2, 0, 1, 3]] * 4, cut_level=2)
    x = shuffled(grid, rng)
    for variant in (
        x.astype(np.int64),
        x.astype(np.float32),
        np.where((x == 0) & (rng.random(x.shape) < 0.5), -0.0, x),
    ):
        assert not assert_found(grid, variant, x).reference.signbit().any()


@pytest.mark.parametrize(("num_modes", "level"), [(1, 1), (3, 1), (3, 2), (2, 2)])
@pytest.mark.parametrize(
    "nodes",
    [np.logspace(-9, 0, 10), np.logspace(-8, 0, 33), 1 + np.logspace(-8, 0, 9), [0, 1e-6, 1e-3, 1], 1e6 + np.arange(5)],
    ids=["decades", "quarter decades", "shifted", "thousands", "large offset"],
)
def test_tiny_real_gaps(nodes, num_modes, level, rng):
    for reference in (nodes[0], nodes[-1]):
        grid = IncompleteGrid([nodes] * num_modes, reference, cut_level=level)
        assert_found(grid, shuffled(grid, rng))


def test_tiny_real_gaps_with_rounding_errors(rng):
    grid = IncompleteGrid([np.logspace(-8, 0, 9)] * 3, reference=1e-4, cut_level=2)
    x = shuffled(grid, rng)
    found, positions = recognise(x * (1 + 1e-8 * rng.normal(size=x.shape)))
    assert len(found) == len(grid)
    np.testing.assert_allclose(found.points()[positions], x, rtol=1e-7)


def test_mixed_scales_a_constant_column_and_a_single_other_node(rng):
    grid = IncompleteGrid([1e-6 * SEVEN, 1e6 * SEVEN, [3.7], [0, 1], SEVEN], reference=[0, 0, 3.7, 0, 0], cut_level=2)
    x = shuffled(grid, rng)
    assert assert_found(grid, x).cuts == grid.cuts
    noisy = x.copy()
    noisy[:, 2] += 1e-7 * rng.normal(size=len(x))
    assert_found(grid, noisy, x, atol=1e-6)


def test_one_mode_with_distinct_values_is_a_grid(rng):
    x = rng.normal(size=(3001, 1))
    assert assert_found(IncompleteGrid(x.T, x[0]), x).reference.item() == np.median(x)


def test_a_free_choice_of_reference_takes_the_middle_unless_given():
    grid = IncompleteGrid([FIVE] * 3, reference=[1.0, -0.4, 0.4], cuts=[(0, 1), (0, 2)])
    assert assert_found(grid, grid.points()).reference.tolist() == [0.0, -0.4, 0.4]
    assert assert_found(grid, grid.points(), reference=[1.0, -0.4, 0.4]).reference.tolist() == [1.0, -0.4, 0.4]


def test_butadiene():
    with np.load(Path(__file__).parents[2] / "examples/data/butadiene.npz") as file:
        points, index = file["points"], file["train_index"]
    assert_found(IncompleteGrid(points[:, [0, 2, 4, 5, 6, 8, 10]]), points[np.arange(24), index])


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (2, 2), (3, 2), (10, 5), (100, 2), (1000, 2), (1000, 24)], ids=str)
def test_scattered_rows_are_refused(shape, rng):
    with pytest.raises(NotAGridError):
        recognise(torch.tensor(rng.normal(size=shape)))


@pytest.mark.parametrize("shape", [(1000, 24), (60_000, 24)], ids=str)
@pytest.mark.parametrize("levels", [2, 5, 300])
def test_scattered_whole_numbers_are_refused(levels, shape, rng):
    with pytest.raises(NotAGridError, match="would need about .* points"):
        recognise(rng.integers(levels, size=shape))


def test_a_million_scattered_rows_are_refused_without_a_copy(rng):
    x = rng.random((1_000_000, 3))
    tracemalloc.start()
    try:
        with pytest.raises(NotAGridError, match="scattered.*1e18 points.*grid=grid"):
            recognise(torch.from_numpy(x))
        assert tracemalloc.get_traced_memory()[1] < x.nbytes / 10
    finally:
        tracemalloc.stop()


def test_ambiguous_nodes_are_named_with_their_rows(rng):
    x = IncompleteGrid([SEVEN] * 12).points().numpy()
    with pytest.raises(NotAGridError, match=r"Mode 0 has \S+ in rows \d.* and \S+ in rows \d.*may not be one node"):
        recognise(np.where(rng.random(x.shape) < 0.5, x, x.round(3)))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"reference": 0.1}, "mode 0, 0.1, is in no row"), ({"reference": [0]}, "one per"), ({"max_order": 1.5}, "whole")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        recognise(IncompleteGrid([SKEWED] * 3).points(), **options)

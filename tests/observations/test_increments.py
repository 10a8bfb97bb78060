"""Increments in and out, against the definition of the n-mode expansion."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._data.data import IncompleteGridData
from gpytorch_cuts._grid.grid import IncompleteGrid

from ..cases import grids, sparse_grids

SINDO = Path(__file__).parents[3] / "shared/data/sindo_formaldehyde.npz"
A, B = np.array([2.0, 0.0, -1.0]), np.array([-1.0, 1.0, 0.0, 3.0])
PLANE = IncompleteGrid([A, B])
TERMS = {(0,): A**2, (1,): B, (0, 1): np.outer(A, B**3)}


def plane_energy(x):
    return x[:, 0] ** 2 + x[:, 1] + x[:, 0] * x[:, 1] ** 3


def by_definition(grid, x, y):
    """Inclusion and exclusion, point by point, over non-reference nodes."""
    value = dict(zip(map(tuple, x.tolist()), y.tolist(), strict=True))
    reference = grid.reference.tolist()
    others = [[v for v in nodes.tolist() if v != centre] for nodes, centre in zip(grid.nodes, reference, strict=True)]
    terms = {}
    for cut in grid.cuts:
        terms[cut] = np.zeros([len(others[mode]) for mode in cut])
        for index in np.ndindex(terms[cut].shape):
            for kept in itertools.product([False, True], repeat=len(cut)):
                point = list(reference)
                for mode, place in itertools.compress(zip(cut, index, strict=True), kept):
                    point[mode] = others[mode][place]
                terms[cut][index] += (-1) ** kept.count(False) * value[tuple(point)]
    return terms


@given(grids(), st.integers(0, 2**31))
def test_both_directions_follow_the_definition(grid, seed):
    y = np.random.default_rng(seed).normal(size=len(grid))
    wanted, found = by_definition(grid, grid.points(), y), IncompleteGridData(grid, y).increments()
    assert list(found) == grid.cuts
    for cut in wanted:
        assert found[cut].shape == wanted[cut].shape
        np.testing.assert_allclose(found[cut], wanted[cut], atol=1e-13)
    for terms in (found, {cut[::-1]: array.T for cut, array in wanted.items()}):
        np.testing.assert_allclose(IncompleteGridData.from_increments(grid, terms).y, y, atol=1e-13)


def test_arrays_may_include_the_reference_on_any_axis():
    wanted = plane_energy(PLANE.points())
    assert torch.equal(IncompleteGridData.from_increments(PLANE, TERMS).y, wanted)
    mixed = {(): -114.25, 0: [4, 1], (1,): B, (1, 0): np.outer(B**3, [2, -1])}
    assert torch.equal(IncompleteGridData.from_increments(PLANE, mixed).y, wanted - 114.25)


def test_nodes_without_the_reference():
    nodes = np.polynomial.hermite.hermgauss(4)[0]
    terms = {(0,): nodes**2, (1,): nodes, (0, 1): np.outer(nodes, nodes**3)}
    for grid in ([nodes, nodes], IncompleteGrid([nodes, nodes], add_reference=True)):
        data = IncompleteGridData.from_increments(grid, terms)
        assert len(data) == 25
        torch.testing.assert_close(data.train_y, plane_energy(data.train_x))
        np.testing.assert_allclose(data.increments()[0, 1], terms[0, 1])


def test_a_list_of_nodes_takes_its_cuts_from_the_keys():
    data = IncompleteGridData.from_increments([A + 1, B + 2, B], {**TERMS, (2,): B}, reference=[1, 2, 0])
    assert data.grid.cuts == [(), (0,), (1,), (2,), (0, 1)]
    torch.testing.assert_close(data.train_y, plane_energy(data.train_x - data.grid.reference) + data.train_x[:, 2])


def test_nan_reaches_exactly_the_dependent_points():
    data = IncompleteGridData.from_increments(PLANE, {**TERMS, (0,): [np.nan, 0, 1]})
    assert torch.equal(data.y.isnan(), PLANE.points()[:, 0] == 2)
    y = plane_energy(PLANE.points())
    y[1] = torch.nan
    terms = IncompleteGridData(PLANE, y).increments()
    assert terms[0, 1].isnan().tolist() == [[True] * 3, [False] * 3] and not terms[(1,)].isnan().any()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({(0,): A, (0, 1): np.outer(A, B)}, r"lacks 1 .*\(1,\).*zeros"),
        ({**TERMS, (0,): A + 1}, "zero where mode 0 is at its reference"),
        ({**TERMS, (0, 1): np.outer(B, A)}, r"\(2, 3\).*\(3, 4\).*got shape \(4, 3\)"),
        ({**TERMS, (1, 0): np.outer(B, A)}, "twice"),
        ({**TERMS, (2,): A}, "from 0 to 1"),
        ({**TERMS, (): [1, 2]}, r"got shape \(2,\)"),
        ({**TERMS, (0,): [np.inf, 1]}, "infinity"),
    ],
)
def test_bad_increments_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        IncompleteGridData.from_increments(PLANE, terms)


def test_a_cut_that_the_grid_lacks_is_named():
    with pytest.raises(ValueError, match=r"grid lacks: \(0, 1\)"):
        IncompleteGridData.from_increments(IncompleteGrid([A, B], cut_level=1), TERMS)


@pytest.mark.skipif(not SINDO.exists(), reason="SINDO's surface is GPL-3 and is not part of the project")
def test_sindo_formaldehyde():
    with np.load(SINDO) as file:
        x, energy = file["x"], file["energy"]
    data = IncompleteGridData.from_points(x, energy)
    assert (len(data.grid), data.grid.cut_level, data.num_missing, data.num_extra) == (21_561, 3, 0, 0)
    terms = by_definition(data.grid, x, energy)
    for cut, found in data.increments().items():
        np.testing.assert_allclose(found, terms[cut], atol=1e-13)
    # SINDO's own form runs over all 11 nodes, with zeros at the middle one.
    for cut in terms:
        for axis in range(len(cut)):
            terms[cut] = np.insert(terms[cut], 5, 0.0, axis)
    np.testing.assert_allclose(IncompleteGridData.from_increments(data.grid.nodes, terms).y, data.y, atol=1e-13)


@given(sparse_grids(), st.integers(0, 2**31))
def test_a_sparse_grid_has_the_increments_of_the_cut_grid_around_it(grid, seed):
    around = IncompleteGrid(grid.nodes, grid.reference, cuts=grid.cuts)
    y = np.random.default_rng(seed).normal(size=(len(grid), 2))
    found = IncompleteGridData(grid, y).increments()
    wanted = IncompleteGridData.from_points(grid.points(), y[:, 1], grid=around).increments()
    assert list(found) == grid.cuts
    assert sum(int((~term.isnan()).sum()) for term in found.values()) == y.size
    for cut, term in found.items():
        assert all(not term.select(axis, -1).isnan().all() for axis in range(len(cut)))
        np.testing.assert_allclose(term[..., 1], wanted[cut][tuple(map(slice, term.shape[:-1]))], atol=1e-13)
    np.testing.assert_allclose(IncompleteGridData.from_increments(grid, found).y, y, atol=1e-13)


def test_a_last_axis_holds_outputs():
    terms = {cut: array[..., None] * [1, -2, 0] for cut, array in TERMS.items()}
    data = IncompleteGridData.from_increments(PLANE, {**terms, (): [1, 2, 3]})
    wanted = plane_energy(PLANE.points())[:, None] * torch.tensor([1, -2, 0]) + torch.tensor([1, 2, 3])
    assert torch.equal(data.y, wanted)
    assert data.increments()[()].tolist() == [1, 2, 3] and data.increments()[0, 1].shape == (2, 3, 3)
    with pytest.raises(ValueError, match=r"3 in \(0,\) and 1 in \(1,\)"):
        IncompleteGridData.from_increments(PLANE, {**terms, (1,): B})


@pytest.mark.parametrize("size", [0.0, 1e-17, 1e-15, 1e-11])
def test_a_component_that_is_zero_but_for_rounding(size):
    rng = np.random.default_rng(0)
    noise = {cut: size * rng.normal(size=array.shape) for cut, array in TERMS.items()}
    alone = IncompleteGridData.from_increments(PLANE, noise)
    both = IncompleteGridData.from_increments(PLANE, {cut: np.stack([TERMS[cut], noise[cut]], -1) for cut in TERMS})
    assert torch.equal(both.y[:, 1], alone.y) and alone.y.abs().max() <= 10 * size


@pytest.mark.parametrize("unit", [1e-30, 1e-20, 1e-6, 1e9])
def test_values_in_place_of_increments_are_refused_in_other_units(unit):
    with pytest.raises(ValueError, match="must be zero"):
        IncompleteGridData.from_increments(PLANE, {cut: unit * (array + 1) for cut, array in TERMS.items()})

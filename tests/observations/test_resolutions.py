"""Tables of increments that each have their own nodes."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._data.data import IncompleteGridData


def hermite(count):
    return np.polynomial.hermite.hermgauss(count)[0]


def term(modes, columns):
    """A cubic in each mode that vanishes at the reference, so that any table of four nodes determines it."""
    return np.prod([q + 0.1 * (mode + 1) * q**2 - 0.02 * q**3 for mode, q in zip(modes, columns, strict=True)], 0)


def tabulate(nodes, f=term):
    return {modes: f(modes, np.meshgrid(*axes, indexing="ij")) for modes, axes in nodes.items()}


def rules(num_modes, counts, absent=()):
    cuts = (cut for order in counts for cut in itertools.combinations(range(num_modes), order) if cut not in absent)
    return {cut[::-1]: [hermite(counts[len(cut)]) for _ in cut] for cut in cuts}


def assert_entries_are_kept(data, nodes, tables):
    found = data.increments()
    for modes, axes in nodes.items():
        slots = [
            np.abs(axis[:, None] - data.grid.slots[mode].numpy()).argmin(1)
            for mode, axis in zip(modes, axes, strict=True)
        ]
        padded = np.pad(found[tuple(sorted(modes))], [(1, 0)] * len(modes)).transpose(np.argsort(np.argsort(modes)))
        np.testing.assert_allclose(padded[np.ix_(*slots)], tables[modes], atol=1e-11)


@pytest.mark.filterwarnings("error")
def test_fewer_nodes_on_higher_cuts():
    nodes = rules(4, {1: 11, 2: 9, 3: 7}, absent=[(0, 1), (0, 1, 2), (0, 1, 3)])
    data = IncompleteGridData.from_increments(nodes, {**tabulate(nodes), (): -114.0})
    assert len(data.grid) == 1 + 4 * 24 + 5 * 14**2 + 2 * 6**3 and data.is_plain
    x = data.train_x.numpy()
    np.testing.assert_allclose(data.y, -114 + sum(term(modes, x.T[list(modes)]) for modes in nodes), atol=1e-11)


@pytest.mark.filterwarnings("ignore:The tables of the cuts")
@given(st.integers(0, 2**31))
def test_every_entry_is_a_point_whatever_the_nodes(seed):
    rng = np.random.default_rng(seed)
    choices = [hermite(3), hermite(4), hermite(5)[::-1], np.linspace(-2, 2, 5), np.linspace(-2, 2, 3), np.array([0.7])]
    nodes = {
        tuple(rng.permutation(cut).tolist()): [choices[rng.integers(6)] * (1 + 1e-8 * rng.normal()) for _ in cut]
        for cut in rules(3, {1: 3, 2: 3, 3: 3})
    }
    tables = tabulate(nodes, lambda modes, columns: rng.normal(size=columns[0].shape) * (np.prod(columns, 0) != 0))
    data = IncompleteGridData.from_increments(nodes, tables)
    assert_entries_are_kept(data, nodes, tables)
    assert max(map(len, data.grid.nodes)) <= 16


def test_equal_nodes_give_the_cut_grid_of_a_plain_list():
    nodes = rules(3, {1: 4, 2: 4})
    tables = {modes: table[..., None] * [1, 2] for modes, table in tabulate(nodes).items()}
    data = IncompleteGridData.from_increments({**nodes, (0,): hermite(4)}, tables, num_modes=4)
    plain = IncompleteGridData.from_increments([hermite(4)] * 3 + [[0]], tables)
    assert data.grid.layout is plain.grid.layout and torch.equal(data.train_x, plain.train_x)
    assert torch.equal(data.y, plain.y) and data.num_outputs == 2


def test_a_reference_per_mode():
    nodes = rules(2, {1: 7, 2: 5})
    shifted = {
        modes: [axis + mode + 1 for mode, axis in zip(modes, axes, strict=True)] for modes, axes in nodes.items()
    }
    data = IncompleteGridData.from_increments(shifted, tabulate(nodes), reference=[1, 2, 3])
    x = data.train_x.numpy() - [1, 2, 3]
    np.testing.assert_allclose(data.y, sum(term(modes, x.T[list(modes)]) for modes in nodes), atol=1e-12)


def test_nan_spoils_no_other_entry():
    nodes = rules(2, {1: 7, 2: 5})
    nodes[1, 0] = [hermite(5), hermite(5)]
    nodes |= {(2,): [hermite(7)], (2, 0): [hermite(3), hermite(3)]}
    tables = tabulate(nodes)
    tables[1, 0][0, 0] = np.nan
    data = IncompleteGridData.from_increments(nodes, tables)
    assert_entries_are_kept(data, nodes, tables)
    assert data.num_missing == 3  # the entry, and the two that its line is interpolated at


def test_extrapolation_is_named_unless_the_table_is_zero(recwarn):
    nodes = {(0,): [hermite(5)], (1,): [hermite(9)], (0, 1): [hermite(7), hermite(7)]}
    IncompleteGridData.from_increments(nodes, {**tabulate(nodes), (0,): np.zeros(5)})
    assert not recwarn
    with pytest.warns(RuntimeWarning, match=r"cuts \(0,\) are needed"):
        IncompleteGridData.from_increments(nodes, tabulate(nodes))


NODES = rules(2, {1: 5, 2: 3})
TABLES = tabulate(NODES)


@pytest.mark.parametrize(
    ("nodes", "tables", "message"),
    [
        ({(0,): NODES[0,], (1,): NODES[1,]}, TABLES, r"only one has \(0, 1\)"),
        ({**NODES, (1, 0): [hermite(3)]}, TABLES, "2 sequences"),
        ({**NODES, (1, 0): [hermite(3), hermite(7)]}, TABLES, r"\(3, 7\) with it; got shape \(3, 3\)"),
        ({**NODES, (0,): [[0, 1, 1, 2, 3]]}, TABLES, r"nodes\[\(0,\)\]\[0\] must be distinct"),
        ({**NODES, (0,): [[0]]}, TABLES, "besides the reference"),
        (NODES, {**TABLES, (0,): TABLES[0,] + 1}, "must be zero"),
        (NODES, {(1, 0): TABLES[1, 0]}, r"lacks 2 .*\(0,\), \(1,\)"),
    ],
)
def test_bad_tables_are_named(nodes, tables, message):
    with pytest.raises(ValueError, match=message):
        IncompleteGridData.from_increments(nodes, tables)

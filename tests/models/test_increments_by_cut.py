"""CutsGP.increments on nodes that differ from cut to cut, against differences of predictions."""

import itertools

import numpy as np
import pytest
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData

BOUNDS = [[0.0] * 3, [2.0] * 3]
GRIDS = {"cuts": IncompleteGrid([np.linspace(0, 2, 5)] * 3, 1.0, 2), "sparse": IncompleteGrid.sparse(BOUNDS, 2)}
NODES = {(0,): [[0.3, 1.0, 1.9]], (2, 0): [[0.2, 0.7], [1.5, 0.1, 1.0]], (1, 2): [[1.0], [0.4]], (1,): [[0.4]]}


def model_on(grid):
    x = torch.cat([grid.points(), torch.tensor([[0.3, 1.2, 1.0], [0.4, 0.6, 1.7]])])
    y = torch.stack([x.prod(1).sin(), x.sum(1).exp()], 1)
    return CutsGP(IncompleteGridData.from_points(x, y, 1e-3, grid=grid))


@pytest.mark.parametrize("name", GRIDS)
def test_each_cut_has_its_own_nodes_in_its_key_s_order(name):
    model = model_on(GRIDS[name])
    tables = model.increments(NODES)
    assert tables.keys() == {(), *NODES}
    for modes, axes in {(): [], **NODES}.items():
        coordinates = np.array(list(itertools.product(*axes)))
        expected = 0
        for kept in itertools.product((0, 1), repeat=len(modes)):
            x = np.ones((len(coordinates), 3))
            x[:, list(modes)] = np.where(kept, coordinates, 1.0)
            expected = expected + (-1) ** kept.count(0) * model.predict(x)
        torch.testing.assert_close(tables[modes], expected.reshape(*map(len, axes), 2), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("nodes", "message"), [({(0, 1, 2): [[0.0]] * 3}, "not one of them"), ({(0, 1): [0.0, 1.0]}, "list of 2 sequences")]
)
def test_wrong_nodes(nodes, message):
    with pytest.raises(ValueError, match=message):
        model_on(GRIDS["cuts"]).increments(nodes)

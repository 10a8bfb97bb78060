"""Evaluating on a real dask cluster, on loopback."""

from collections import Counter

import pytest
import torch

from gpytorch_cuts import IncompleteGrid, IncompleteGridData
from gpytorch_cuts._sampling.engine import Evaluation

from .sources import Logged, Tree

distributed = pytest.importorskip("distributed")

GRID = IncompleteGrid([[-1.0, 0.0, 2.0]] * 3)
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


def test_a_worker_is_killed_in_mid_run(tmp_path):
    logged, tree = Logged(tmp_path / "log", dies_once_at=20), Tree(roots=100)
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        evaluation = Evaluation(logged, client.get_executor(), chunk_size=1, budget=60)
        assert evaluation.num_workers == 2
        tree.grow(evaluation)
    # The budget is also charged for a call that died just before f began.
    assert 58 <= len(logged.rows()) <= evaluation.calls == 60 and Counter(logged.rows())[20] == 2
    assert len(tree.values) >= 57 and all(value == x**2 for x, value in tree.values.items())


def test_a_client_serves_as_an_executor_until_it_is_closed():
    with distributed.LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster:
        with distributed.Client(cluster) as client:
            executor = client.get_executor()
            data = IncompleteGridData.from_function(GRID, lambda x: x.sum(1), executor=client, progress=False)
            assert torch.equal(data.y, GRID.points().sum(1))
        with pytest.raises(RuntimeError, match="executor failed.*start a new one"):
            IncompleteGridData.from_function(GRID, lambda x: x.sum(1), executor=executor, progress=False)

"""Evaluating on a real dask cluster, on loopback."""

import os
import signal
import time
from collections import Counter

import numpy as np
import pytest
import torch

from gpytorch_cuts import IncompleteGrid, IncompleteGridData
from gpytorch_cuts._sampling.engine import Evaluation

from .cluster import LOOPBACK, two_ready_workers
from .sources import Logged, Tree

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

GRID = IncompleteGrid([[-1.0, 0.0, 2.0]] * 3)


def test_a_worker_is_killed_in_mid_run(tmp_path):
    logged, tree = Logged(tmp_path / "log", dies_once_at=20), Tree(roots=100)
    with two_ready_workers() as client:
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


def test_calls_that_dask_gives_up_on_are_retried_and_those_that_waited_cost_nothing(tmp_path):
    def dies_once(x):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            time.sleep(0.5)  # for the next call to arrive
            os.kill(os.getpid(), signal.SIGKILL)
        return np.asarray(x)[:, 0] ** 2

    config = {"distributed.scheduler.allowed-failures": 0, "distributed.scheduler.worker-saturation": "inf"}
    with (
        dask.config.set(config),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        tree = Tree(roots=100)
        tree.grow(Evaluation(dies_once, client, chunk_size=1, budget=7))
    assert tree.values == {x: x**2 for x in range(6)}


def test_a_dask_without_the_private_client_is_refused():
    executor = object.__new__(distributed.cfexecutor.ClientExecutor)
    with pytest.raises(ImportError, match=r"relies on _client of distributed\..*pip install"):
        Evaluation(np.sum, executor)

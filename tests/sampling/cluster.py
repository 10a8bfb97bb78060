"""Dask clusters on loopback."""

import importlib
from contextlib import contextmanager

import pytest

from ..scripts import fork_server

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@contextmanager
def two_ready_workers():
    """A client whose workers have imported the package, so that neither holds a call while the other runs ahead."""
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": fork_server().get_start_method()}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(lambda: importlib.import_module("gpytorch_cuts").__name__)
        yield client

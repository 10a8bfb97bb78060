"""The memory limit under control groups, and memory that a fit must give back."""

import gc

import psutil
import pytest
import torch

from gpytorch_cuts import CutsGP, IncompleteGrid, IncompleteGridData, _memory
from gpytorch_cuts._posterior.posterior import Posterior

LIMIT = 200_000_000
NO_LIMIT = 9223372036854771712  # how version 1 spells it
TREES = {
    "container, v2": ("0::/", {"memory.max": LIMIT}),
    "job, v2": ("0::/slurm/job/step", {"slurm/job/memory.max": LIMIT, "slurm/job/step/memory.max": "max"}),
    "tighter child": ("0::/a:b/c", {"a:b/memory.max": 2 * LIMIT, "a:b/c/memory.max": LIMIT}),
    "job, v1": (
        "5:cpu:/other\n4:memory:/job/step\n0::/",
        {
            "memory/job/memory.limit_in_bytes": LIMIT,
            "memory/job/step/memory.limit_in_bytes": NO_LIMIT,
            "memory/other/memory.limit_in_bytes": 1,
        },
    ),
    "container, v1": ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": LIMIT}),
    "hidden ancestor, v1": ("4:memory:/", {"memory/memory.stat": f"rss 1\nhierarchical_memory_limit {LIMIT}\nx 2"}),
    "shared mount, v1": ("4:cpu,memory:/job", {"cpu,memory/job/memory.limit_in_bytes": LIMIT}),
}


def mount(monkeypatch, membership, tree):
    files = {f"/sys/fs/cgroup/{name}": f"{content}\n" for name, content in tree.items()}
    files["/proc/self/cgroup"] = membership
    monkeypatch.setattr(_memory, "_read", lambda path: files.get(path, ""))


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_limit_binds(name, monkeypatch):
    mount(monkeypatch, *TREES[name])
    assert _memory.memory_limit() == LIMIT
    _memory.require_memory(LIMIT, "A table", "")
    with pytest.raises(MemoryError, match=r"A table needs about 0.4 GB, but this process may use 0.2 GB. Shrink"):
        _memory.require_memory(2 * LIMIT, "A table", "Shrink it.")


@pytest.mark.parametrize("tree", [("", {}), ("4:memory:/", {"memory/memory.limit_in_bytes": NO_LIMIT})])
def test_without_a_limit_it_is_the_machine(tree, monkeypatch):
    mount(monkeypatch, *tree)
    assert _memory.memory_limit() == psutil.virtual_memory().total


@pytest.mark.parametrize("num_extra", [0, 5])
@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_a_fit_leaves_no_posterior_to_the_garbage_collector(noise, num_extra):
    grid = IncompleteGrid([torch.linspace(-1, 1, 5)] * 4, cut_level=2)
    x = torch.cat([grid.points(), torch.rand(num_extra, 4, dtype=torch.float64)])
    model = CutsGP(IncompleteGridData.from_points(x, x.sum(1).cos()), noise=noise)
    gc.collect()
    gc.disable()
    try:
        model.fit(progress=False)
        posteriors = [one for one in gc.get_objects() if issubclass(type(one), Posterior)]
    finally:
        gc.enable()
    assert not [one for one in posteriors if one.function.grid is model.data.grid]


def test_the_fit_of_a_table_leaves_no_posterior_either():
    model = CutsGP(IncompleteGridData.from_array(torch.randn(9, 8).cumsum(0).cumsum(1)))
    gc.collect()
    gc.disable()
    try:
        before = sum(issubclass(type(one), Posterior) for one in gc.get_objects())
        model.fit(progress=False)
        after = sum(issubclass(type(one), Posterior) for one in gc.get_objects())
    finally:
        gc.enable()
    assert model.covar_module.matern.is_in_use and after == before

"""The evaluation engine: budgets, sources that grow, and resuming."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_cuts._sampling.checkpoint import Checkpoint
from gpytorch_cuts._sampling.engine import Evaluation

from .sources import Logged, Tree


@given(st.integers(30, 300), st.sampled_from([None, 1, 7]), st.booleans(), st.booleans(), st.integers(3, 60))
def test_every_row_is_counted_and_the_budget_is_spent_exactly(budget, chunk_size, threads, numpy_only, period):
    rows = []

    def fragile(x):
        rows.extend(x[:, 0].tolist())
        if ((x.copy() if numpy_only else x.clone())[:, 0] % period == 2).any():
            raise ArithmeticError("no convergence")
        return x[:, 0] ** 2

    tree = Tree()
    with ThreadPoolExecutor(2) as pool:
        evaluation = tree.grow(Evaluation(fragile, pool if threads else None, chunk_size, budget))
    assert len(rows) == evaluation.calls == budget
    np.testing.assert_equal(tree.values, {x: np.nan if x % period == 2 else x**2 for x in tree.values})
    assert evaluation.num_failed + evaluation.num_succeeded == len(tree.values)


def test_chunks_grow_for_a_fast_function_and_stay_small_for_a_fragile_one():
    sizes = []
    Tree().grow(Evaluation(lambda x: sizes.append(len(x)) or x[:, 0], budget=5000))
    assert sizes[0] == 1 and len(sizes) < 1000
    tree = Tree()
    tree.grow(Evaluation(lambda x: [1 / (row % 50 - 7) for row in x[:, 0].tolist()], budget=2000))
    assert len(tree.values) > 1900


def test_other_workers_go_on_while_one_point_is_slow():
    released = threading.Event()

    def slow_at_one(x):
        if x[0, 0] > 200:
            released.set()
        return x[:, 0] * (x[0, 0] != 1 or released.wait(30))

    tree = Tree()
    with ThreadPoolExecutor(2) as pool:
        tree.grow(Evaluation(slow_at_one, pool, chunk_size=1, budget=300))
    assert tree.values[1] == 1 and list(tree.values).index(1) > 50


def test_a_broken_function_condemns_no_points_and_spares_the_budget(tmp_path):
    tree = Tree(roots=1000)
    with Checkpoint(tmp_path / "run", b"tree", 1) as saved, pytest.raises(RuntimeError, match="all 128 points.*Zero"):
        tree.grow(Evaluation(lambda x: 1 / 0, budget=1000, checkpoint=saved))
    with Checkpoint(tmp_path / "run", b"tree", 1) as saved:
        assert not tree.values and not len(saved.keys) and saved.calls == 0
    with pytest.raises(RuntimeError, match="budget ended before"):
        Tree(roots=50).grow(Evaluation(lambda x: 1 / 0, chunk_size=50, budget=50))


def test_a_failure_at_the_start_does_not_block_the_source():
    tree = Tree()
    tree.grow(Evaluation(lambda x: 1 / x[:, 0], budget=5))
    np.testing.assert_equal(tree.values, {0: np.nan, 1: 1, 2: 1 / 2, 3: 1 / 3, 4: 1 / 4})


def test_a_killed_run_resumes_within_its_budget(tmp_path):
    def run(f):
        with Checkpoint(tmp_path / "run", b"tree", 1) as saved:
            tree = Tree(known=zip(saved.keys[:, 0], saved.values[:, 0], strict=True))
            tree.grow(Evaluation(f, chunk_size=1, budget=60, checkpoint=saved))
        return tree

    logged = Logged(tmp_path / "log", fails_at=5)

    def killed_midway(x):
        values = logged(x)
        if x[0, 0] == 30:
            os.kill(os.getpid(), signal.SIGKILL)
        return values

    first = multiprocessing.get_context("fork").Process(target=run, args=(killed_midway,))
    first.start()
    first.join(60)
    tree = run(logged)
    assert first.exitcode == -signal.SIGKILL and logged.rows() == [*range(31), *range(30, 59)]
    np.testing.assert_equal(tree.values, {x: np.nan if x == 5 else x**2 for x in range(59)})

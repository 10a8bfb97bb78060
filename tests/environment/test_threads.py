"""Splitting work over threads."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import gpytorch
import numpy as np
import pytest
import torch

from benchmarks import surfaces
from benchmarks.adaptive_functions import with_gradients
from benchmarks.timing import threads
from gpytorch_cuts import CutsGP, CutsKernel, IncompleteGrid, IncompleteGridData, _threads
from gpytorch_cuts._contractions.lines import build_lines, point_slots
from gpytorch_cuts._factors.iterative import vecchia
from gpytorch_cuts._threads import in_parallel, run_split, thread_count, threads_at_most, threads_for
from tests.wrapper.cases import Model


def test_the_parts_run_at_once_on_threads_that_are_reused():
    barrier, pieces = threading.Barrier(3, timeout=30), []

    def task(*piece):
        barrier.wait()
        pieces.append(piece)

    run_split(task, 2, 12, 3)
    assert sorted(pieces) == [(0, 2, 5), (1, 5, 8), (2, 8, 12)]
    before = set(threading.enumerate())
    for _ in range(20):
        run_split(task, 0, 3, 3)
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_arrives_after_every_part_has_ended(failing):
    ended = []

    def task(part, low, high):
        ended.append(part)
        return 1 / (part - failing)

    with pytest.raises(ZeroDivisionError):
        run_split(task, 0, 3, 3)
    assert sorted(ended) == [0, 1, 2]


def test_the_caller_does_the_work_when_no_thread_can_start(monkeypatch):
    class Refused(threading.Thread):
        def start(self):
            raise RuntimeError("can't start new thread")

    monkeypatch.setattr(_threads, "Thread", Refused)
    monkeypatch.setattr(_threads, "_idle_helpers", lambda process: [])
    seen = []
    run_split(lambda part, low, high: seen.append((part, threading.get_ident())), 0, 3, 3)
    assert seen == [(part, threading.get_ident()) for part in range(3)]


@pytest.fixture(params=[2, 5])
def team(request):
    with threads(request.param):
        yield request.param


def test_items_keep_their_order_and_get_the_callers_context(team):
    variable, barrier = ContextVar("variable"), threading.Barrier(team, timeout=30)
    variable.set(7)

    def task(item):
        barrier.wait()
        return item, variable.get(), torch.is_grad_enabled(), torch.get_num_threads()

    with torch.no_grad():
        assert in_parallel(task, range(2 * team), work=1e9) == [(item, 7, False, 1) for item in range(2 * team)]
    assert torch.get_num_threads() == team and torch.is_grad_enabled()


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_failure_leaves_the_other_items_undone(team, failure):
    begun = []

    def task(item):
        begun.append(item)
        if not item:
            raise failure
        time.sleep(0.01)

    with pytest.raises(failure):
        in_parallel(task, range(1000), work=1e9)
    assert len(begun) < 1000 and torch.get_num_threads() == team


def test_a_limit_holds_in_its_own_thread_alone(team):
    with ThreadPoolExecutor(1) as pool, threads_at_most(1):
        assert torch.get_num_threads() == 1 and pool.submit(torch.get_num_threads).result() == team
    assert torch.get_num_threads() == team


def test_a_large_step_within_a_stretch_of_small_ones_gets_the_users_threads(team):
    with threads_for(1.0):
        assert torch.get_num_threads() == 1 and thread_count(1e9) == team
        with threads_for(1e9):
            assert torch.get_num_threads() == team
        assert in_parallel(lambda _: thread_count(1e9), range(team), work=1e9) == [1] * team
    with threads_at_most(1), threads_for(1e9):
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == team


class WatchedKernel(gpytorch.kernels.MaternKernel):
    callers = frozenset()

    def forward(self, *arguments, **options):
        self.callers |= {threading.get_ident()}
        return super().forward(*arguments, **options)


@pytest.mark.parametrize("is_own", [False, True])
def test_neighbours_are_conditioned_on_many_threads_but_a_users_code_stays_on_one(is_own, monkeypatch):
    x = torch.cartesian_prod(*[torch.linspace(0, 1, 56, dtype=torch.float64)] * 2)
    x = x[(x - 0.5).abs().amax(1) > 0.28]
    y, base = x.sum(1).sin(), (WatchedKernel if is_own else gpytorch.kernels.MaternKernel)(1.5, active_dims=[0])
    kernel = CutsKernel(base + gpytorch.kernels.MaternKernel(0.5)).double()
    works, share = [], vecchia.in_parallel
    monkeypatch.setattr(vecchia, "in_parallel", lambda *arguments: works.append(arguments[2]) or share(*arguments))
    monkeypatch.setattr(vecchia, "_ENTRIES", 20_000)
    monkeypatch.setattr(vecchia, "_QR_ROWS", 100)
    monkeypatch.setattr(_threads, "_WORK_PER_THREAD", 50)
    with threads(3), torch.no_grad():
        expected = torch.linalg.solve(kernel.base_kernel(x).to_dense() + 0.01 * torch.eye(len(x)).double(), y)
        model = Model(x, y, kernel, 0.01)
        solution = model.likelihood(model(x)).lazy_covariance_matrix.evaluate_kernel().solve(y)
    torch.testing.assert_close(solution, expected, rtol=0, atol=1e-7)
    assert works and (0 in works) == is_own
    assert not is_own or base.callers == {threading.get_ident()}


@pytest.mark.parametrize("kind", ["exact", "noisy", "gradients"])
def test_a_fit_in_many_pieces_on_many_threads_is_the_plain_fit(kind, monkeypatch):
    grid = IncompleteGrid([torch.linspace(-1, 1, 5 if kind == "gradients" else 7)] * 4, cut_level=3)
    y, gradients = with_gradients(surfaces.oscillators(4))(grid.points())
    y = y + 1e-3 * torch.randn(len(y)) * (kind == "noisy")
    x = torch.rand(300, 4, dtype=torch.float64) - 0.5

    def predictions():
        model = CutsGP(IncompleteGridData(grid, y, gradients=gradients if kind == "gradients" else None))
        model.fit(progress=False)
        return build_lines(grid.layout), point_slots(grid.layout), *model.predict(x, return_variance=True)

    with threads(1):
        plain = predictions()
    teams = []
    run_on_openmp = _threads._run_on_openmp
    monkeypatch.setattr(_threads, "_run_on_openmp", lambda jobs: teams.append(len(jobs)) or run_on_openmp(jobs))
    for name, value in {
        "_threads._WORK_PER_THREAD": 50,
        "_threads.PIECE": 100,
        "_contractions.lines._CHUNK": 200,
    }.items():
        monkeypatch.setattr(f"gpytorch_cuts.{name}", value)
    monkeypatch.setattr("gpytorch_cuts._models.fitting.variance_fit.PIECE", 500)
    monkeypatch.setattr("gpytorch_cuts._posterior.routes.newton.PAIR_ENTRIES", 1000)
    with threads(3):
        split = predictions()
    assert 3 in teams or sys.platform != "linux"
    np.testing.assert_equal(split[:2], plain[:2])
    torch.testing.assert_close(split[2], plain[2], rtol=0, atol=1e-6)
    torch.testing.assert_close(split[3], plain[3], rtol=1e-2, atol=0)

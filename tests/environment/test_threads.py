"""Splitting work over threads."""

import threading

import pytest

from gpytorch_cuts import _threads
from gpytorch_cuts._threads import run_split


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

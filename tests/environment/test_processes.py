"""A user's script in which torch has two threads: forked pools, and work after the main thread has ended."""

import os
import signal
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import atexit, multiprocessing, threading
from concurrent.futures import ProcessPoolExecutor
import torch
from gpytorch_cuts import IncompleteGrid, IncompleteGridData
from gpytorch_cuts._threads import run_split

def threaded(x):
    return x.sum(1) * torch.ones(1 << 20, dtype=torch.float64).exp().log().mean()

class Rebuilt:
    __call__ = staticmethod(threaded)

    def __reduce__(self):
        return rebuild, ()

def rebuild():  # as a model does that computes while it is unpickled
    threaded(torch.ones(1, 1))
    return threaded

def split(label):
    barrier = threading.Barrier(2, timeout=60)
    run_split(lambda part, low, high: barrier.wait(), 0, 2, 2)
    print(label, flush=True)

torch.set_num_threads(2)
grid = IncompleteGrid([[-1.0, 0.0, 1.0]] * 3)
expected = threaded(grid.points())
split("main")
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    data = IncompleteGridData.from_function(grid, Rebuilt(), executor=pool, progress=False)
    pool.submit(split, "forked").result()
assert torch.allclose(data.y, expected) and torch.get_num_threads() == 2
atexit.register(split, "atexit")
threading.Thread(target=lambda: (threading.main_thread().join(), split("outliving"))).start()
"""


def test_a_script_with_two_threads():
    environment = os.environ | {"OMP_NUM_THREADS": "2", "PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as script:
        try:
            printed = script.communicate(timeout=180)[0]
        except subprocess.TimeoutExpired:
            os.killpg(script.pid, signal.SIGKILL)
            raise
    assert printed.split() == ["main", "forked", "outliving", "atexit"]

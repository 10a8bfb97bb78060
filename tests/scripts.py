"""Running a user's program in a process of its own, without the seconds that importing torch would take each time."""

import multiprocessing
import os
import runpy
import sys

import torch

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["gpytorch_cuts", "pandas", "torch._dynamo"])


def run(folder, script, *arguments):
    """What it printed."""
    process = _CONTEXT.Process(target=_as_main, args=(folder, [str(script), *map(str, arguments)]))
    process.start()
    process.join()
    assert process.exitcode == 0, (folder / "stderr").read_text(encoding="utf-8")[-3000:]
    return (folder / "stdout").read_text(encoding="utf-8")


def _as_main(folder, command):
    os.chdir(folder)
    os.environ["MPLBACKEND"] = "Agg"
    for name in "stdout", "stderr":
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), getattr(sys, name).fileno())
    multiprocessing.set_start_method(None, force=True)
    torch.manual_seed(0)
    sys.argv = command
    sys.path.insert(0, os.path.dirname(command[0]))
    runpy.run_path(command[0], run_name="__main__")

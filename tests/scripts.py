"""Running a user's program in a process of its own, without the seconds that importing torch would take each time."""

import multiprocessing.forkserver
import os
import runpy
import sys

import torch


def fork_server():
    """A context whose new processes have the package imported already."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpytorch_cuts", "pandas", "torch._dynamo"])
    # Started now, since dask would put its own list of imports in place of this one.
    multiprocessing.forkserver.ensure_running()
    return context


def run(folder, script, *arguments):
    """What it printed."""
    process = fork_server().Process(target=_as_main, args=(folder, [str(script), *map(str, arguments)]))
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

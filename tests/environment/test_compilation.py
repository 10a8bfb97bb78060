"""The disk cache of compiled loops."""

import importlib
import sys

import numba
import pytest

from gpytorch_cuts._compilation import lean_loop

DECORATORS = "from gpytorch_cuts._compilation import *\n"
SOURCES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2\n",
    "unrelated.py": "OTHER = 2\n",
    "helpers/__init__.py": "from .scaling import scaled\n",
    "helpers/scaling.py": DECORATORS + "from .. import constants\n@inlined\ndef scaled(x): return constants.FACTOR * x",
    "loops.py": DECORATORS + "from .helpers import scaled\n@lean_loop\ndef loop(x): return scaled(x) + 1\n",
}


def test_an_edit_recompiles_exactly_the_loops_that_can_see_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run_after(edits):
        for name, source in edits.items():
            path = tmp_path / "edited" / name
            path.parent.mkdir(exist_ok=True)
            path.write_text(source)
        importlib.invalidate_caches()
        loop = importlib.import_module("edited.loops").loop
        outcome = loop(10), bool(loop.stats.cache_hits)
        for name in [name for name in sys.modules if name.partition(".")[0] == "edited"]:
            del sys.modules[name]
        return outcome

    assert run_after(SOURCES) == (21, False)
    assert run_after({"unrelated.py": "OTHER = 3\n"}) == (21, True)
    assert run_after({"constants.py": "FACTOR = 3\n"}) == (31, False)


def test_loops_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    loop = lean_loop(lambda x: x + 1)
    assert loop(1) == 2 and loop.stats.cache_path is None


def test_a_lean_loop_has_no_runtime():
    with pytest.raises(Exception, match="NRT"):
        lean_loop(lambda count: len([0] * count))(3)

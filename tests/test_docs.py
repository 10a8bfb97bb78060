"""The README, the docs and the examples, run as a user would run them."""

import inspect
import re
from functools import reduce
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import gpytorch_cuts
from gpytorch_cuts import botorch, chemistry, io, plots

from .scripts import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
STRICT = """import warnings, gpytorch_cuts
warnings.simplefilter("error", gpytorch_cuts.FallbackWarning)
warnings.simplefilter("error", gpytorch_cuts.ConvergenceWarning)
"""


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_snippets_run_without_our_warnings(page, tmp_path):
    (tmp_path / "page.py").write_text(STRICT + "".join(snippets(page)), encoding="utf-8")
    run(tmp_path, tmp_path / "page.py")


def test_the_chemist_s_queue(tmp_path, monkeypatch, capsys):
    """Its shell loop, without a process for each step."""
    step, job = re.findall(r"^```py\n(.*?)^```", (ROOT / "docs/tutorials/chemist.md").read_text("utf-8"), re.S | re.M)
    monkeypatch.chdir(tmp_path)
    for folder in "jobs", "done":
        Path(folder).mkdir()
    for _ in range(4):
        exec(step, {})
        for path in list(Path("jobs").iterdir()):
            monkeypatch.setattr("sys.argv", ["job.py", str(path), f"done/{path.name}"])
            exec(job, {})
            path.unlink()
    assert float(re.search(r"20 calculations, estimated error (\S+) eV", capsys.readouterr().out)[1]) < 0.01


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_reference_has_every_name_with_its_true_signature():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = {
        name: getattr(module, name)
        for module in (gpytorch_cuts, botorch, chemistry, io, plots)
        for name in module.__all__
    }
    assert all(f"| `{name}" in text for name in public)
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert all(f"gpytorch_cuts.{name}\n" in reference for name in gpytorch_cuts.__all__)
    for name, listed in re.findall(r"`([\w.]+)\(([^`]*)\)`", text):
        first, *rest = name.split(".")
        if first in public and "..." not in listed:
            parameters = inspect.signature(reduce(getattr, rest, public[first])).parameters.values()
            shown = [one.replace(annotation=one.empty) for one in parameters if not re.match("self$|_", one.name)]
            assert str(inspect.Signature(shown)) == f"({listed})"


@pytest.mark.parametrize("flags", [[], ["--paper"]])
def test_demo(tmp_path, flags):
    printed = run(tmp_path, ROOT / "examples" / "butadiene.py", "--molecule", "formaldehyde", *flags)
    assert float(re.search(r"default recipe.*?over the range of the energies: (\S+)\n", printed, re.S)[1]) < 1e-3
    assert ("paper recipe" in printed) == bool(flags)
    assert (tmp_path / "output" / "formaldehyde_cut.png").exists()


@pytest.fixture(scope="module")
def botorch_loop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    printed = run(folder, ROOT / "examples" / "botorch_loop.py", "--modes=4", "--iterations=8", "--stock-size=50")
    return folder, printed


EXPLORES_FIRST = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="The remainder starts far too wide, so the first points go to corners."
)


@pytest.mark.parametrize("iteration", [pytest.param(2, marks=EXPLORES_FIRST), 8])
def test_botorch_loop(botorch_loop, iteration):
    folder, printed = botorch_loop
    best = float(re.search(rf"CutsSingleTaskGP, iteration {iteration}: best (\S+)", printed)[1])
    assert best > -0.05  # the grid has -0.285
    assert (folder / "output" / "botorch_loop.png").exists()


def test_molecule_to_model(tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "molecule_to_model.py", "H2O", "--cut-level=2", "--budget=20")
    assert float(re.search(r"(\S+) 1/cm\n", printed)[1]) < 500
    assert io.read_sindo(tmp_path / "output" / "H2O_tables").grid.cut_level == 2
    assert np.loadtxt(tmp_path / "output" / "H2O_tables" / "q3q1.pot", skiprows=4).shape == (11 * 11, 3)


def test_notebook(monkeypatch):
    monkeypatch.setenv("CUTS_QUICK", "1")
    notebook = nbformat.read(ROOT / "examples" / "exact_against_svgp.ipynb", 4)
    assert "butadiene" in notebook.cells[1].outputs[0].text
    nbclient.execute(notebook, cwd=ROOT / "examples")
    table = notebook.cells[-2].outputs[0].text
    assert [table.count(method) for method in ("exact", "SVGP", "OAK")] == [3, 2, 1]

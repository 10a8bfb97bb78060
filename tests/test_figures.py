"""The manual's measurements are those of the benchmarks' results files."""

import json
import re
import shutil

import pytest
from PIL import Image

import gpytorch_cuts
from benchmarks import BENCHMARKS, records
from benchmarks.publish import pages, plots

README = records.ROOT / "README.md"
ADVICE = "Run `make figures`."


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: str(page.relative_to(records.ROOT)))
def test_a_page_has_the_figures_of_the_results(page):
    text = page.read_text(encoding="utf-8")
    assert text == pages.refreshed(page), ADVICE
    assert text.count("<!-- figures") == len(pages.MARKED.findall(text))


def test_every_block_is_in_the_manual():
    used = {name for page in pages.PAGES for name in pages.MARKED.findall(page.read_text(encoding="utf-8"))}
    assert used == set(pages.BLOCKS)


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: str(page.relative_to(records.ROOT)))
def test_no_table_of_numbers_is_typed_in(page):
    typed = pages.MARKED.sub("", page.read_text(encoding="utf-8"))
    assert not re.findall(r"(?:\| *-?\d[-\d.,e%]* *){2}\|", typed)


@pytest.mark.parametrize("name", plots.PLOTS)
def test_a_plot_was_drawn_from_the_results(name):
    with Image.open(plots.FOLDER / f"{name}.png") as picture:
        assert picture.text[plots.DIGEST_KEY] == plots.digest(name), ADVICE
    assert all(axes.lines for axes in plots.PLOTS[name]().axes)


def test_every_benchmark_has_a_whole_run_of_committed_code():
    assert {path.stem for path in records.FOLDER.iterdir()} == set(BENCHMARKS)
    for name in BENCHMARKS:
        header = records.header(name)
        assert not header["quick"] and header["hardware"] and re.fullmatch("[0-9a-f]{7,}", header["commit"]), name


@pytest.fixture
def change_results(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FOLDER", shutil.copytree(records.FOLDER, tmp_path / "results"))

    def change(benchmark, **values):
        path = records.FOLDER / f"{benchmark}.jsonl"
        header, *rows = map(json.loads, path.read_text(encoding="utf-8").splitlines())
        records.write(path, header, [row | values for row in rows])

    return change


@pytest.mark.parametrize("benchmark, key", [("plugin", "seconds"), ("butadiene", "seconds"), ("convergence", "rmse")])
def test_a_new_result_outdates_the_readme(change_results, benchmark, key):
    change_results(benchmark, **{key: 12_345.0})
    assert "12,345" in pages.refreshed(README) and "12,345" not in README.read_text(encoding="utf-8")


def test_a_rival_that_was_not_installed_is_refused(change_results):
    change_results("convergence", rmse=float("nan"))
    with pytest.raises(ValueError, match="benchmarks extra"):
        pages.refreshed(README)


def test_the_notebook_and_the_changelog_are_of_this_version():
    notebook = json.loads((records.ROOT / "examples" / "exact_against_svgp.ipynb").read_text(encoding="utf-8"))
    assert f"gpytorch_cuts {gpytorch_cuts.__version__}," in "".join(notebook["cells"][1]["outputs"][0]["text"])
    assert f"## {gpytorch_cuts.__version__}\n" in (records.ROOT / "CHANGELOG.md").read_text(encoding="utf-8")

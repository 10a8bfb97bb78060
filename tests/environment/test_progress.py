"""Progress in a log, a terminal and a notebook."""

import io
import sys
from types import SimpleNamespace

import pytest
from torch.distributions import Normal

from gpytorch_cuts import AdaptiveDesign, CutsGP, IncompleteGridData, _progress


def test_a_log_gets_plain_lines_from_everything_that_shows_progress(capsys):
    data = AdaptiveDesign([Normal(0.0, 1.0)] * 2).run(lambda x: x.sum(1).cos(), 30).data
    IncompleteGridData.from_function(data.grid, lambda x: x.sum(1))
    CutsGP(data).fit()
    log = capsys.readouterr().err
    assert log.isascii() and "\r" not in log and "\x1b" not in log
    assert "30/30" in log and f"{len(data.grid)}/{len(data.grid)}" in log and "Fitted" in log


@pytest.mark.parametrize(("total", "least", "most"), [(None, 10, 16), (1440, 15, 22)])
def test_a_day_s_work_takes_a_few_lines(total, least, most, capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(_progress, "time", clock)
    with _progress.progress_bar(True, "Working", "step", total) as bar:
        for minute in range(1440):
            clock.monotonic = lambda minute=minute: 60.0 * minute
            bar.update()
            bar.refresh()
    lines = capsys.readouterr().err.splitlines()
    assert least <= len(lines) <= most and all(line.startswith("Working") for line in lines) and "1440" in lines[-1]


@pytest.mark.parametrize("traits", [{"isatty": lambda self: True}, {"__module__": "ipykernel.iostream"}])
def test_a_terminal_and_a_notebook_keep_their_bar(traits, monkeypatch):
    stream = type("Stream", (io.StringIO,), traits)()
    monkeypatch.setattr(sys, "stderr", stream)
    with _progress.progress_bar(True, "Working", "step", 2) as bar:
        bar.update(2)
    assert "\rWorking: 100%|" in stream.getvalue()


def test_nothing_is_written_unasked_or_without_a_stream(capsys, monkeypatch):
    _progress.progress_bar(False, "Working", "step").close()
    monkeypatch.setattr(sys, "stderr", None)
    _progress.progress_bar(True, "Working", "step").close()
    assert capsys.readouterr() == ("", "")

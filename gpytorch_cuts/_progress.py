"""Showing progress: a bar where it can be redrawn, and a few plain lines in a log."""

import math
import sys
import time
from typing import Any

from tqdm import tqdm

#: The packages whose streams are no terminals, and yet redraw a line.
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel")
_LEAST_SECONDS_BETWEEN_LINES = 10.0
_SHARE_PER_LINE = 0.1


def progress_bar(shown: bool, description: str, unit: str, total: int | None = None, initial: int = 0) -> tqdm:
    """A `tqdm` on the standard error, of the kind that suits it."""
    stream = sys.stderr
    is_terminal = hasattr(stream, "isatty") and stream.isatty()
    is_notebook = any(kind.__module__.partition(".")[0] in _NOTEBOOKS for kind in type(stream).__mro__)
    kind = tqdm if is_terminal or is_notebook else _Lines
    return kind(desc=description, unit=unit, total=total, initial=initial, disable=not shown or stream is None)


class _Lines(tqdm):
    """Writes a line whenever the time has doubled or another tenth is done, and one at the end."""

    def __init__(self, **options: Any) -> None:
        self._began = self._written_at = time.monotonic()
        self._written_count = options["initial"]
        # No columns leave the figures without the bar.
        super().__init__(ncols=0, leave=False, miniters=1, **options)

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        waited = time.monotonic() - self._written_at
        has_doubled = waited >= self._written_at - self._began
        has_advanced = self.n - self._written_count >= _SHARE_PER_LINE * (self.total or math.inf)
        if waited >= _LEAST_SECONDS_BETWEEN_LINES and (has_doubled or has_advanced):
            self._write_line()

    def clear(self, nolock: bool = False) -> None:
        """There is no bar to wipe."""

    def close(self) -> None:
        if not self.disable:
            self._write_line()
        super().close()

    def _write_line(self) -> None:
        self._written_at = time.monotonic()
        self._written_count = self.n
        # Without a recent rate, the line gives the average.
        print(self.format_meter(**{**self.format_dict, "rate": None}), file=self.fp, flush=True)

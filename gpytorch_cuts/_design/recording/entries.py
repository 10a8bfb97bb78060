"""The status and the results of each of a list of points."""

import numpy as np

#: A queued point is a loose one that is to be handed out next. A spare one is a candidate probe that the log also
#: has elsewhere, as happens when every mode is discrete.
FREE, QUEUED, PENDING, TOLD, SPARE = range(5)
#: Told as a value, here and in a checkpoint, it withdraws the earlier one.
WITHDRAWN = np.inf


class Entries:
    """A told row without a finite number is a failure. `results` has one column until a run has succeeded."""

    def __init__(self) -> None:
        self.status = np.zeros(0, np.int8)
        self.results = np.zeros((0, 1))
        self.observed = np.zeros(0, bool)

    @property
    def failed(self) -> np.ndarray:
        """Which points have no value and never will be asked for one."""
        return (self.status >= TOLD) & ~self.observed

    def grow_to(self, size: int) -> None:
        if (added := size - len(self.status)) > 0:
            self.results = np.pad(self.results, ((0, added), (0, 0)), constant_values=np.nan)
            self.status = np.pad(self.status, (0, added), constant_values=FREE)
            self.observed = np.pad(self.observed, (0, added))

    def widen_to(self, width: int) -> None:
        self.results = self.results.repeat(width // self.results.shape[1], 1)

    def put(self, rows: np.ndarray, status: np.ndarray | int, results: np.ndarray) -> None:
        self.status[rows] = status
        self.results[rows] = results
        self.observed[rows] = np.isfinite(results).any(1)

    def tell(self, rows: np.ndarray, results: np.ndarray) -> None:
        """A success or a withdrawal replaces an earlier result; a row of NaN does not."""
        self.status[rows] = TOLD
        is_news = ~np.isnan(results).all(1)
        self.put(rows[is_news], TOLD, results[is_news])

    def delete(self, rows: np.ndarray) -> None:
        self.status = np.delete(self.status, rows)
        self.results = np.delete(self.results, rows, 0)
        self.observed = np.delete(self.observed, rows)

"""Keeping a design and its checkpoint in step, so that neither undoes what the other has learned."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._sampling.checkpoint import Checkpoint
from ..recording.log import EvaluationLog


class Journal:
    """A design's side of its checkpoint, in which the last record of a point holds."""

    def __init__(self, num_modes: int) -> None:
        #: The points whose values were replaced or withdrawn since the last writing.
        self._corrected = np.zeros((0, num_modes))
        #: The path and the fingerprint of the latest run's checkpoint.
        self._latest: tuple[Path, bytes] | None = None

    def merge(self, log: EvaluationLog, checkpoint: Checkpoint) -> None:
        """Give each what only the other knows. Where they differ, the design's value holds unless it is outdated."""
        log.outputs.needed(checkpoint.values)
        points, values = log.told()
        filed = checkpoint.values
        log.tell(checkpoint.keys, filed)
        self._latest = checkpoint.path, checkpoint.fingerprint
        if not len(points):
            return
        values, filed = log.fitted(values), log.fitted(filed)
        names, filed_names = log.names(points), log.names(checkpoint.keys)
        history = set(zip(filed_names.tolist(), _as_bytes(filed), strict=True))
        is_filed = np.array([entry in history for entry in zip(names.tolist(), _as_bytes(values), strict=True)])
        is_filed |= np.isnan(values).all(1) & np.isin(names, filed_names)
        # A correction may restore a value that the file had before.
        is_news = ~is_filed | np.isin(names, log.names(self._corrected))
        log.tell(points[is_news], values[is_news])
        self._write(checkpoint, points[is_news], values[is_news])

    def correct(self, log: EvaluationLog, points: np.ndarray) -> None:
        """Note that these points have new values, and add them to the latest checkpoint if that still exists."""
        self._corrected = np.concatenate([self._corrected, points])
        if not len(points) or self._latest is None or not self._latest[0].exists():
            return
        points, values = log.told()
        is_corrected = np.isin(log.names(points), log.names(self._corrected))
        try:
            with Checkpoint(*self._latest, points.shape[1], "design") as checkpoint:
                self._write(checkpoint, points[is_corrected], values[is_corrected])
        except (OSError, RuntimeError, ValueError) as error:
            _warn_of_unsaved(error)

    def _write(self, checkpoint: Checkpoint, points: np.ndarray, values: np.ndarray) -> None:
        try:
            checkpoint.append(points, values)
        except PermissionError as error:
            _warn_of_unsaved(error)
        else:
            self._corrected = self._corrected[:0]

    def __getstate__(self) -> dict[str, Any]:
        # A copy may be an experiment, so it writes to a file only when it is run on it.
        return {**self.__dict__, "_latest": None}


def _as_bytes(results: np.ndarray) -> list[bytes]:
    """Rows that are equal, NaN included, give equal bytes."""
    return [row.tobytes() for row in np.where(np.isnan(results), np.nan, results + 0.0)]


def _warn_of_unsaved(error: Exception) -> None:
    warnings.warn(
        f"The design has values that could not be added to its checkpoint. {error} The design keeps them, and its "
        "next run with a checkpoint writes them.",
        RuntimeWarning,
        stacklevel=4,
    )

"""An append-only file of function values, for resuming a long evaluation.

The file is a header (magic, format version, SHA-256 of the grid) and then records: a count, that many int64
positions, that many float64 values, and a CRC-32 of the three. Everything is little-endian.
"""

import hashlib
import os
import struct
import zlib
from pathlib import Path

import numpy as np

from .._grid.grid import IncompleteGrid

_MAGIC = b"gpytorch_cuts checkpoint\n"
_VERSION = 1
_WORD = struct.Struct("<I")


class Checkpoint:
    """The values of one function on one grid. Opening it checks the file and cuts off a torn last record."""

    def __init__(self, path: str | os.PathLike[str], grid: IncompleteGrid) -> None:
        self.path = Path(path).expanduser().absolute()
        #: In the grid's order; NaN where there is none yet.
        self.values = np.full(len(grid), np.nan)
        header = _MAGIC + _WORD.pack(_VERSION) + _fingerprint(grid)
        content = self.path.read_bytes() if self.path.exists() else b""
        if header.startswith(content):  # nothing but the header, or a torn part of it
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._write(header[len(content) :])
            return
        self._check_header(content, header, grid)
        end = self._read_records(content, len(header))
        if end < len(content):
            os.truncate(self.path, end)

    def append(self, positions: np.ndarray, values: np.ndarray) -> None:
        """Add one record, and wait until it is on disk."""
        record = _WORD.pack(len(positions)) + positions.astype("<i8").tobytes() + values.astype("<f8").tobytes()
        self._write(record + _WORD.pack(zlib.crc32(record)))

    def _write(self, content: bytes) -> None:
        with self.path.open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def _check_header(self, content: bytes, header: bytes, grid: IncompleteGrid) -> None:
        advice = "It was left as it is; pass another path as checkpoint."
        if not content.startswith(_MAGIC) or len(content) < len(header):
            raise ValueError(f"{self.path} exists and is not a from_function checkpoint. {advice}")
        (version,) = _WORD.unpack_from(content, len(_MAGIC))
        if version != _VERSION:
            raise ValueError(
                f"{self.path} has checkpoint format {version}, but this version of gpytorch_cuts reads format "
                f"{_VERSION}. Upgrade the package, or pass another path as checkpoint."
            )
        if not content.startswith(header):
            raise ValueError(
                f"{self.path} is the checkpoint of a different grid; expected exactly the nodes, reference and cuts "
                f"of {grid}. {advice}"
            )

    def _read_records(self, content: bytes, start: int) -> int:
        """Read the sound records, and return where the last of them ends."""
        sound_end = start
        while start + _WORD.size <= len(content):
            (count,) = _WORD.unpack_from(content, start)
            body, end = start + _WORD.size, start + 2 * _WORD.size + 16 * count
            if not count or end > len(content):
                break
            # A damaged record in the middle costs only its own points.
            if _WORD.unpack_from(content, end - _WORD.size) == (zlib.crc32(content[start : end - _WORD.size]),):
                positions = np.frombuffer(content, "<i8", count, body)
                self.values[positions] = np.frombuffer(content, "<f8", count, body + 8 * count)
                sound_end = end
            start = end
        return sound_end


def _fingerprint(grid: IncompleteGrid) -> bytes:
    layout, family = grid.layout, grid.layout.family
    digest = hashlib.sha256((grid.slots.numpy() + 0.0).astype("<f8").tobytes())
    tables = [family.active] if family.is_complete else [family.modes(order) for order in range(family.level + 1)]
    for table in (layout.sizes, np.array(family.counts), *tables):
        digest.update(table.astype("<i8").tobytes())
    return digest.digest()

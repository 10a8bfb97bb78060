"""An append-only file of function values, for resuming a long evaluation.

The file is a header (magic, format version, SHA-256 of what is being sampled) and then records. Version 1 starts with
a short record and version 2 with a long one, so a grid's single output is still written as the first release wrote it.
"""

import errno
import hashlib
import math
import os
import statistics
import time
import warnings
from io import FileIO
from pathlib import Path
from typing import Self

import numpy as np

from .._files import sync_folder
from . import records
from .gradients import MARK
from .locking import lock, unlock
from .records import NUMBER_BYTES, WORD, Damage, Record

_MAGIC = b"gpytorch_cuts checkpoint\n"
_VERSIONS = (1, 2)
_DIGEST_START = len(_MAGIC) + WORD.size
_HEADER_SIZE = _DIGEST_START + hashlib.sha256().digest_size
# Unrelated digests agree in this many of their 32 bytes once in 10^29 times, so the rest is damage.
_BYTES_THAT_IDENTIFY = 16
# What is written survives the process at once. Waiting for the disk, against a power cut, is too slow for every record.
_SYNC_SECONDS = 1.0
_LEFT_ALONE = "It was left as it is; pass another path as checkpoint."


class Checkpoint:
    """The values of one function on one grid or design. Opening it locks the file and changes nothing in it.

    Args:
        path: the file, which need not exist.
        fingerprint: identifies the grid or design.
        key_width: the number of coordinates that name a point. By default its position in a grid names it, and
            neither failures nor calls are recorded.
        subject: what the fingerprint is of, for messages.

    Attributes:
        keys, values: the n points in the file when it was opened, and their n x k values, NaN where f failed.
        calls: the rows that have been given to f.
    """

    def __init__(
        self, path: str | os.PathLike[str], fingerprint: bytes, key_width: int | None = None, subject: str = "grid"
    ) -> None:
        self.path = Path(path).expanduser().absolute()
        self._by_position = key_width is None
        self._key_type = np.dtype("<i8" if key_width is None else ("<f8", (key_width,)))
        self.fingerprint = fingerprint
        self._digest = hashlib.sha256(fingerprint).digest()
        self._synced_at = -math.inf
        # Values that were ever written, those of them that are lost, and those of these that a warning has named.
        self._num_written = 0
        self._lost = 0
        self._reported = 0
        self._file = _open(self.path)
        try:
            lock(self._file)
            self._file.seek(0)
            content = self._file.readall()
            # A header alone, or a torn part of one, holds nothing.
            self._is_new = any(self._header(version).startswith(content) for version in _VERSIONS)
            if not self._is_new:
                self._check_header(content, subject)
            self._read_records(content)
        except BaseException:
            self._file.close()
            raise

    def charge(self, rows: int) -> None:
        """Count rows before f is given them, so that a killed run keeps to its budget. A negative count refunds."""
        self._require_writable()
        self.calls += rows
        if not self._by_position:
            self._write(Record())

    def append(self, keys: np.ndarray, values: np.ndarray) -> None:
        """Record n keys and their n x k values."""
        if self._by_position:
            worked = ~np.isnan(values[:, 0])
            keys, values = keys[worked], values[worked]
        if len(keys):
            key_bytes = keys.astype(self._key_type.base).tobytes()
            self._write(Record(key_bytes, values.astype("<f8").tobytes(), len(keys), outputs=values.shape[1]))
            if time.monotonic() - self._synced_at > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced_at = time.monotonic()

    def close(self) -> None:
        with self._file as file:
            if file.writable():
                os.fsync(file.fileno())
            unlock(file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _header(self, version: int) -> bytes:
        return _MAGIC + WORD.pack(version) + self._digest

    def _require_writable(self) -> None:
        if not self._file.writable():
            raise PermissionError(f"{self.path} is read-only and incomplete. Resume from a copy that can be written.")

    def _write(self, record: Record) -> None:
        self._require_writable()
        is_short = self._by_position and record.outputs == 1 and self._reported == self._lost
        self._reported = self._lost
        record = record._replace(calls=self.calls, reported=self._reported, before=self._num_written)
        self._num_written += record.rows
        content = records.short(record) if is_short else records.long(record)
        if self._is_new:
            self._file.truncate(0)
            content = self._header(1 if is_short else 2) + content
            self._is_new = False
        while content:
            content = content[self._file.write(content) :]

    def _check_header(self, content: bytes, subject: str) -> None:
        agreeing = sum(a == b for a, b in zip(content[_DIGEST_START:_HEADER_SIZE], self._digest, strict=False))
        is_ours = agreeing >= _BYTES_THAT_IDENTIFY
        if len(content) < _HEADER_SIZE or not (is_ours or content.startswith(_MAGIC)):
            maker = "from_function" if self._by_position else subject
            raise ValueError(
                f"{self.path} exists and is not a {maker} checkpoint, or its first {_HEADER_SIZE} bytes are damaged. "
                + _LEFT_ALONE
            )
        (version,) = WORD.unpack_from(content, len(_MAGIC))
        if version not in _VERSIONS:
            raise ValueError(
                f"{self.path} has checkpoint format {version}, but this version of gpytorch_cuts reads up to format "
                f"{_VERSIONS[-1]}. Upgrade the package, or pass another path as checkpoint."
            )
        has_gradients = self.fingerprint.endswith(MARK)
        other_kind = self.fingerprint.removesuffix(MARK) if has_gradients else self.fingerprint + MARK
        if content[_DIGEST_START:_HEADER_SIZE] == hashlib.sha256(other_kind).digest():
            raise ValueError(
                f"{self.path} was written {'without' if has_gradients else 'with'} gradients, so it resumes only with "
                f"gradients={not has_gradients}. {_LEFT_ALONE}"
            )
        if not is_ours:
            raise ValueError(
                f"{self.path} is the checkpoint of a different {subject}; expected one written for exactly this "
                f"{subject}. {_LEFT_ALONE}"
            )

    def _read_records(self, content: bytes) -> None:
        pieces = list(records.scan(content, _HEADER_SIZE, self._key_type.itemsize))
        sound = [piece for piece in pieces if isinstance(piece, Record)]
        outputs = max((record.outputs for record in sound if record.rows), default=1)
        self.keys = np.frombuffer(bytearray().join(record.keys for record in sound), self._key_type)
        self.values = np.frombuffer(bytearray().join(_widened(record, outputs) for record in sound), "<f8").reshape(
            -1, outputs
        )
        self.calls = sound[-1].calls if sound else 0
        self._reported = max((record.reported for record in sound), default=0)
        row_bytes = self._key_type.itemsize + outputs * NUMBER_BYTES
        usual_rows = statistics.median([record.rows for record in sound if record.rows] or [math.inf])
        for piece in pieces:
            if isinstance(piece, Damage):
                self._num_written += piece.rows(row_bytes, usual_rows, is_short=self._by_position and outputs == 1)
            else:
                self._num_written = piece.rows + (self._num_written if piece.before is None else piece.before)
        self._lost = self._num_written - len(self.keys)
        if self._lost > self._reported:
            warnings.warn(
                f"{self.path} is damaged or was cut short, which cost about {self._lost - self._reported:,} of its "
                f"values; those points will be evaluated again. The other {len(self.keys):,} were read, and nothing "
                "was removed from the file.",
                RuntimeWarning,
                stacklevel=5,
            )


def _widened(record: Record, outputs: int) -> bytes:
    """A failure that was recorded before any success has one column."""
    return record.values if record.outputs == outputs else np.frombuffer(record.values, "<f8").repeat(outputs).tobytes()


def _open(path: Path) -> FileIO:
    real = path.resolve()
    created = [part for part in (real, *real.parents) if not part.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        file = FileIO(str(path), "a+")
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EROFS) or not path.is_file():
            raise
        return FileIO(str(path))  # a finished run needs no more
    for part in created:
        sync_folder(part.parent)
    return file

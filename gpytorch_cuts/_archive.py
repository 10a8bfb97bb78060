"""Saved models, surfaces and set-ups: NumPy archives of plain arrays with a JSON header. Reading executes nothing."""

import hashlib
import json
import math
import os
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._files import replacing
from ._memory import require_memory

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

# The record that ends a zip file: its signature, and the number of members.
_END_RECORD = struct.Struct("<4s6xH10x")
_DEFLATE_BEST_RATIO = 1032
_LARGEST_HEADER = 1 << 24
# Version 1 lists no sizes. Its positions shrink only about sixfold, so a large file never shrinks this much.
_VERSION_1_BEST_RATIO = 100
_VERSION_1_SMALL = 1 << 26


@dataclass(frozen=True)
class Archive:
    """One kind of file, such as "model". It is written in `version`, and read in that and all earlier ones."""

    kind: str
    version: int
    #: What the user may try when a file cannot be read.
    advice: str

    @property
    def _format(self) -> str:
        return f"gpytorch_cuts {self.kind}"

    def write(self, path: str | os.PathLike[str], header: Header, values: dict[str, Any]) -> None:
        """Write the file in one step. The header gains the format, the version, and each array's size and digest."""
        arrays = {name: np.asarray(value) for name, value in values.items()}
        contents = {name: {"bytes": array.nbytes, "sha256": _digest(array)} for name, array in arrays.items()}
        text = json.dumps({"format": self._format, "version": self.version, **header, "contents": contents})
        with replacing(path) as file:
            np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)

    def read(self, path: str | os.PathLike[str]) -> tuple[Header, Arrays]:
        """The header, with the file's own version, and the arrays exactly as they were written."""
        with open(Path(path).expanduser(), "rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    file_size = _check_directory(archive, file)
                    header = _read_header(archive)
                    if header["format"] != self._format:
                        raise ValueError(f"its format is {header['format']!r}")
                    if header["version"] <= self.version:
                        return header, _read_arrays(archive, header, file_size)
            except MemoryError:
                raise
            except Exception as error:  # the readers of zip, deflate, npy and JSON have a dozen kinds between them
                raise self._unreadable(path, error) from error
        raise ValueError(
            f"{path} has format version {header['version']}, but this release reads up to version {self.version}. "
            "Upgrade gpytorch_cuts."
        )

    @contextmanager
    def unpacking(self, path: str | os.PathLike[str]) -> Iterator[tuple[Header, Arrays]]:
        """What `read` gives. Whatever goes wrong in making objects of it is blamed on the file."""
        contents = self.read(path)
        try:
            yield contents
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise self._unreadable(path, error) from error

    def _unreadable(self, path: str | os.PathLike[str], error: Exception) -> ValueError:
        return ValueError(
            f"{path} is truncated, damaged or not a {self._format} ({type(error).__name__}: {error}). {self.advice}"
        )


def _check_directory(archive: zipfile.ZipFile, file: IO[bytes]) -> int:
    """Check the part of a zip file that no checksum covers, and return the file's size."""
    members = archive.infolist()
    file_size = file.seek(-_END_RECORD.size, os.SEEK_END) + _END_RECORD.size
    # One wrong length in the directory hides the members after it, and an optional array would not be missed.
    if _END_RECORD.unpack(file.read()) != (b"PK\x05\x06", len(set(archive.namelist()))):
        raise ValueError("its directory is incomplete")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("it uses an unknown compression")
    if sum(member.file_size for member in members) > _DEFLATE_BEST_RATIO * file_size:
        raise ValueError("it claims more than it can hold")
    return file_size


def _read_header(archive: zipfile.ZipFile) -> Header:
    if "format.npy" in archive.namelist():  # version 1 of surfaces and set-ups
        return {name: _read_array(archive, name, _LARGEST_HEADER).item() for name in ("format", "version")}
    return json.loads(_read_array(archive, "header", _LARGEST_HEADER).tobytes())


def _read_arrays(archive: zipfile.ZipFile, header: Header, file_size: int) -> Arrays:
    names = [name.removesuffix(".npy") for name in archive.namelist() if name != "header.npy"]
    total = sum(member.file_size for member in archive.infolist())
    if header["version"] == 1:
        if total > max(_VERSION_1_BEST_RATIO * file_size, _VERSION_1_SMALL):
            raise ValueError("its arrays are larger than a model's could be")
        return {name: _read_array(archive, name, total) for name in names}

    contents = header.pop("contents")
    if differing := contents.keys() ^ set(names):
        raise ValueError(f"it has gained or lost {', '.join(sorted(differing))}")
    size = min(total, sum(entry["bytes"] for entry in contents.values()))
    require_memory(size, "The saved file", "Load it where there is more.")
    arrays = {name: _read_array(archive, name, contents[name]["bytes"]) for name in names}
    for name, array in arrays.items():
        if _digest(array) != contents[name]["sha256"]:
            raise ValueError(f"{name} has changed")
    return arrays


def _read_array(archive: zipfile.ZipFile, name: str, most_bytes: int) -> np.ndarray:
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        # NumPy allocates whatever shape it reads, so look at that first.
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is not a plain array")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if size > most_bytes or member.tell() + size != info.file_size:
            raise ValueError(f"{name} does not have the size of its shape, {shape}")
        member.seek(0)
        # This reads to the member's end, where its checksum is compared.
        return np.lib.format.read_array(member, allow_pickle=False)


def _digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()

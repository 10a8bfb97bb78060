"""The model file: a NumPy archive of plain arrays with a JSON header. Reading it executes nothing."""

import hashlib
import json
import math
import os
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._files import replacing
from ..._memory import require_memory

FORMAT = "gpytorch_cuts model"
VERSION = 3

# The record that ends a zip file: its signature, and the number of members.
_END_RECORD = struct.Struct("<4s6xH10x")
_DEFLATE_BEST_RATIO = 1032
_LARGEST_HEADER = 1 << 24
# Version 1 lists no sizes. Its positions shrink only about sixfold, so a large file never shrinks this much.
_VERSION_1_BEST_RATIO = 100
_VERSION_1_SMALL = 1 << 26


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write the file in one step. The header gains the format, the version, and each array's size and digest."""
    contents = {name: {"bytes": array.nbytes, "sha256": _digest(array)} for name, array in arrays.items()}
    text = json.dumps({"format": FORMAT, "version": VERSION, **header, "contents": contents})
    with replacing(path) as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, with the file's own version, and the arrays exactly as they were written."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                file_size = _check_directory(archive, file)
                header = json.loads(_read_array(archive, "header", _LARGEST_HEADER).tobytes())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= VERSION:
                    return header, _read_arrays(archive, header, file_size)
        except MemoryError:
            raise
        except Exception as error:  # the readers of zip, deflate, npy and JSON have a dozen kinds between them
            raise unreadable(path, error) from error
    raise ValueError(
        f"{path} has format version {header['version']}, but this release reads up to version {VERSION}. "
        "Upgrade gpytorch_cuts."
    )


def unreadable(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a gpytorch_cuts model ({type(error).__name__}: {error}). "
        "Expected a file written by CutsGP.save; copy it again or refit."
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


def _read_arrays(archive: zipfile.ZipFile, header: dict[str, Any], file_size: int) -> dict[str, np.ndarray]:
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
    require_memory(size, "The saved model", "Load it where there is more.")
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

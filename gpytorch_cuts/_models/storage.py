"""The model file: a NumPy archive of plain arrays with a JSON header. Reading it executes nothing."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "gpytorch_cuts model"
VERSION = 1


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write to a neighbouring file and rename it, so that `path` is never left half written."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist. Create it first.")
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "wb") as file:
            np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                is_newer = header["version"] > VERSION
                arrays = {} if is_newer else dict(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, TypeError, ValueError) as error:
            raise unreadable(path, error) from error
    if is_newer:
        raise ValueError(
            f"{path} has format version {header['version']}, but this release reads up to version {VERSION}. "
            "Upgrade gpytorch_cuts."
        )
    return header, arrays


def unreadable(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a gpytorch_cuts model ({type(error).__name__}: {error}). "
        "Expected a file written by CutsGP.save; copy it again or refit."
    )

"""Writing a file so that it is never left half written."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# What `open` asks for, before the umask.
_DEFAULT_MODE = 0o666


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends without an error.

    As when writing in place, a link is followed, a read-only file is refused, and the permissions stay.
    """
    target = Path(path).expanduser().resolve()
    old = _replaceable(target)
    mode = _DEFAULT_MODE if old is None else stat.S_IMODE(old.st_mode)
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # Created with the old mode, so that a private file's new content is never readable by others.
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, temporary)
        os.replace(temporary, target)
        sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Put the folder's entries on the disk. Until then a power cut can lose a new name, and the file with it."""
    # Windows cannot open a folder, and some network drives cannot sync one. The file itself is written by now.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _replaceable(target: Path) -> os.stat_result | None:
    """The status of the file at `target`, if there is one."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist. Create it first.")
    if not target.exists():
        return None
    if not target.is_file():
        kind = IsADirectoryError if target.is_dir() else OSError
        raise kind(f"Cannot save to {target}: it is not a regular file. Give the name of a file.")
    if not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot save to {target}: it is read-only. Make it writable, or choose another name.")
    return target.stat()


def _copy_access(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        # Any member may keep the group, but only root can keep another's ownership.
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):  # some network and FAT drives have no modes
        os.chmod(path, stat.S_IMODE(old.st_mode))

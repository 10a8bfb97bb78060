"""A lock on an open file. The system holds it, so it ends with the process, however that ends."""

import errno
import os
import sys
import warnings
import weakref
from contextlib import suppress
from io import FileIO

if sys.platform == "win32":
    import msvcrt

    # Windows locks bytes against readers too, so lock one that lies beyond the content.
    _LOCKED_BYTE = 1 << 40

    def _acquire(file: FileIO) -> None:
        file.seek(_LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

    def unlock(file: FileIO) -> None:
        """Closing the file is enough."""

else:
    import fcntl

    _locked: weakref.WeakSet[FileIO] = weakref.WeakSet()

    def _acquire(file: FileIO) -> None:
        _locked.add(file)
        fcntl.flock(file, (fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH) | fcntl.LOCK_NB)

    def unlock(file: FileIO) -> None:
        """Let go at once, even if a child that has only just forked still shares the lock."""
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)

    def _close_inherited() -> None:
        # A forked worker shares the lock, and would keep it after its parent was killed.
        for file in list(_locked):
            file.close()

    os.register_at_fork(after_in_child=_close_inherited)


def lock(file: FileIO) -> None:
    """Keep other runs out of `file` until it is closed."""
    try:
        _acquire(file)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise RuntimeError(
                f"{file.name} is in use by another run, which has it locked. Wait for that run or stop it, or pass "
                "another path as checkpoint."
            ) from None
        warnings.warn(
            f"The file system cannot lock {file.name} ({error.strerror}). Make sure that no other run uses it.",
            RuntimeWarning,
            stacklevel=2,
        )

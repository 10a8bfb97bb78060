"""The guard against allocations that cannot succeed."""

import posixpath
from collections.abc import Iterator

import psutil

_CGROUP_MOUNT = "/sys/fs/cgroup"
# Far less than importing torch takes, so it fits under any limit and is not worth looking one up.
_ALWAYS_FITS = 1 << 24


def memory_limit() -> int:
    """Bytes of memory that this process can hope to use."""
    # A container or a batch job is killed at its own limit, not at the machine's.
    return min([int(psutil.virtual_memory().total), *_cgroup_limits()])


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse, before allocating, anything of `size` bytes that cannot fit."""
    if size <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / 1e9:,.1f} GB, but this process may use {limit / 1e9:,.1f} GB. {advice}"
        )


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control groups and of their ancestors, every one of which binds it."""
    for line in _read("/proc/self/cgroup").splitlines() or ["0::/"]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # version 2
            limits = [_read(f"{folder}/memory.max") for folder in _lineage(_CGROUP_MOUNT, group)]
        elif "memory" in controllers.split(","):
            mount = f"{_CGROUP_MOUNT}/{controllers}"
            limits = [_read(f"{folder}/memory.limit_in_bytes") for folder in _lineage(mount, group)]
            # A container sees its own group as the root, and its ancestors' limits only here.
            limits += _read(f"{mount}/memory.stat").partition("hierarchical_memory_limit")[2].split()[:1]
        else:
            continue
        yield from (int(limit) for limit in limits if limit.strip().isdigit())


def _lineage(mount: str, group: str) -> list[str]:
    """The folders of a group and of all its ancestors."""
    names = [name for name in group.split("/") if name]
    return [posixpath.join(mount, *names[:depth]) for depth in range(len(names) + 1)]


def _read(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="surrogateescape") as file:
            return file.read()
    except OSError:
        return ""

"""The guard against allocations that cannot succeed."""

import psutil


def memory_limit() -> int:
    """Bytes of memory that this process can hope to use."""
    total = int(psutil.virtual_memory().total)
    try:
        # A container or a batch job is killed at its own limit, not at the machine's.
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(total, int(limit.read()))
    except (OSError, ValueError):
        return total


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse, before allocating, anything of `size` bytes that cannot fit."""
    limit = memory_limit()
    if size > limit:
        raise MemoryError(f"{what} needs about {size / 1e9:,.1f} GB, but {limit / 1e9:,.1f} GB is installed. {advice}")

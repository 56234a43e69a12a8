"""The limits that a container or a batch system puts on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
# The limits, the use, and two statistics: in version 2, and in version 1.
_MEMORY_FILES = {
    True: (["memory.max", "memory.high"], "memory.current", "file", "shmem"),
    False: (["memory.limit_in_bytes"], "memory.usage_in_bytes", "total_cache", "total_shmem"),
}


def _folders(controller: str) -> Iterator[tuple[Path, bool]]:
    """The own groups and their ancestors, any of which may set a limit; and if of version 2."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from ((_ROOT / controllers / g, not controllers) for g in (own, *own.parents))


def memory_rooms() -> Iterator[int]:
    """Cached file pages can be reclaimed, but for the shared memory that is counted with them."""
    for folder, is_unified in _folders("memory"):
        limits, usage, cached, shared = _MEMORY_FILES[is_unified]
        for limit in limits:
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield max(0, room + int(counts.get(cached, 0)) - int(counts.get(shared, 0)))


@cache
def cpu_quota() -> int | None:
    """In whole processors. More threads than that would be paused, each waiting for the others."""
    quotas = []
    for folder, is_unified in _folders("cpu"):
        names = ["cpu.max"] if is_unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0:
                quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)

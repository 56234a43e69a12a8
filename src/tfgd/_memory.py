"""Refusing an allocation that cannot fit, before it is made."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_UNCHECKED_BYTES = 1 << 26
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# The limit, the use, and the statistic of cached file pages, which can be reclaimed.
_CGROUP_V2 = ("memory.max", "memory.current", "file")
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache")


def _cgroup_folders() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """This process's memory cgroups and their ancestors, any of which may set a limit."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            yield _CGROUP_ROOT / controllers / group, _CGROUP_V1 if controllers else _CGROUP_V2


def available_bytes() -> int:
    """The memory that this process may still take, container limits included."""
    available = int(psutil.virtual_memory().available)
    for folder, (limit, usage, cache) in _cgroup_folders():
        try:
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            lines = (folder / "memory.stat").read_text().splitlines()
            room += int(dict(line.split() for line in lines).get(cache, 0))
        except (OSError, ValueError):  # no such group, or a limit of "max"
            continue
        available = min(available, room)
    return available


def format_bytes(count: float) -> str:
    for unit, size in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e3:.1f} kB"


def fits_in_memory(nbytes: int) -> bool:
    return nbytes <= _UNCHECKED_BYTES or nbytes <= available_bytes()


def require_memory(nbytes: int, what: str, way_out: str) -> None:
    if not fits_in_memory(nbytes):
        raise MemoryError(
            f"{what} needs {format_bytes(nbytes)}, but only "
            f"{format_bytes(available_bytes())} is available; {way_out}"
        )

"""Refusing an allocation that cannot fit, before it is made."""

import sys
from collections.abc import Iterator

import psutil

from .cgroups import memory_rooms

_UNCHECKED_BYTES = 1 << 26


def _process_rooms() -> Iterator[int]:
    """What is left under `ulimit -v` and `ulimit -d`."""
    if sys.platform != "win32":
        import resource

        for kind, used in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(0, limit - getattr(psutil.Process().memory_info(), used, 0))


def available_bytes() -> int:
    """The memory that this process may still take, within its own and a container's limits."""
    return min([int(psutil.virtual_memory().available), *memory_rooms(), *_process_rooms()])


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

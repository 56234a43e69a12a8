"""Holding the size that a header claims against the file, before anything is allocated."""

from pathlib import Path

from tfgd.host.memory import format_bytes, require_memory

# Deflate, the compression of .npz, .mat and PNG, cannot exceed 1,032 to 1.
MAX_EXPANSION = 1100
ALWAYS_PLAUSIBLE_BYTES = 64_000_000


def require_stored(claimed: int, present: int) -> None:
    if claimed > present:
        raise ValueError(
            f"it is truncated or damaged: its header claims {claimed:,} bytes "
            f"where there are {present:,}"
        )


def require_plausible(path: Path, claimed: int) -> None:
    """Refuse an array that no compressed file of this size holds, or that memory cannot."""
    size = path.stat().st_size
    if claimed > max(ALWAYS_PLAUSIBLE_BYTES, MAX_EXPANSION * size):
        raise ValueError(
            f"its header claims {format_bytes(claimed)}, but the limit is "
            f"{MAX_EXPANSION:,} times the file's size of {format_bytes(size)}"
        )
    require_room(path, claimed)


def require_room(path: Path, nbytes: int) -> None:
    require_memory(nbytes, f"reading {path}", "only an operator in a .npy file may exceed memory")

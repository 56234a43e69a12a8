"""Writing a file so that it is either whole or unchanged."""

import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

StrPath = str | os.PathLike[str]

_TEMPORARY = re.compile(r"\.tfgd-[0-9a-f]{12}(?:-([0-9a-f]{8})-(\d{1,9}))?(\.[^.]*)?")
_ABANDONED_SECONDS = 7 * 24 * 3600


def _machine() -> str:
    """Process numbers mean nothing on another host, or in another container."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _temporary_beside(target: Path, suffix: str = "") -> Path:
    """Also removes those that killed writers have left in the folder."""
    machine = _machine()
    with suppress(OSError), os.scandir(target.parent) as entries:
        for entry in entries:
            if not (found := _TEMPORARY.fullmatch(entry.name)):
                continue
            with suppress(OSError):
                is_old = time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS
                if not psutil.pid_exists(int(found[2])) if found[1] == machine else is_old:
                    (shutil.rmtree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry)
    return target.with_name(f".tfgd-{uuid.uuid4().hex[:12]}-{machine}-{os.getpid()}{suffix}")


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path with the same suffix; it replaces `path` on success."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    temporary = _temporary_beside(target, Path(path).suffix)
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: StrPath) -> Iterator[Path]:
    """Yield a temporary folder, which becomes `path` on success. That must be absent or empty."""
    target = Path(os.path.realpath(path))
    temporary = _temporary_beside(target)
    temporary.mkdir()
    try:
        yield temporary
        if target.exists():
            target.rmdir()
        temporary.rename(target)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)

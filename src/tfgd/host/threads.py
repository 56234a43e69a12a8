"""How many threads run, and keeping BLAS's own pools out of their way."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import threadpoolctl

from .. import _core
from .._checks import integer
from .cgroups import cpu_quota

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MAX_THREADS = 1024


@cache
def _blas_pools() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


# From version 3.8, a limit is per thread where the library allows it. A process-wide one belongs to
# the first thread that sets it, and the calls of others do nothing.
_disown = getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", None)


def _is_per_thread(pool: Any) -> bool:
    layer = pool.internal_api, getattr(pool, "threading_layer", None)
    return _disown is not None and (layer[0] == "mkl" or layer == ("openblas", "openmp"))


def _resize(pool: Any, size: int) -> bool:
    """Whether that changed it."""
    before = pool.get_num_threads() or 1
    if before != size:
        pool.set_num_threads(size)
        if _disown is not None:
            _disown()
    return before != (pool.get_num_threads() or 1)


class _Current(threading.local):
    def __init__(self) -> None:
        self.threads: int | None = None
        self.host_sizes: dict[Any, int] = {}


class _BlasHold:
    """Holds BLAS at one thread while any call is inside; the last one out restores it.

    NumPy's and SciPy's pools would otherwise fight OpenMP for the cores.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders = 0
        self._host_sizes: dict[Any, int] = {}  # of the process-wide pools that were lowered

    def sizes(self) -> list[int]:
        """The pools' sizes as the host program set them."""
        with self.lock:
            held = self._host_sizes | _current.host_sizes
            return [held.get(pool) or pool.get_num_threads() or 1 for pool in _blas_pools()]

    def acquire(self) -> None:
        with self.lock:
            self.holders += 1
            for pool in _blas_pools():
                if (size := pool.get_num_threads() or 1) > 1 and _resize(pool, 1):
                    (_current.host_sizes if _is_per_thread(pool) else self._host_sizes)[pool] = size

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            for sizes in _current.host_sizes, {} if self.holders else self._host_sizes:
                while sizes:
                    _resize(*sizes.popitem())


_blas = _BlasHold()
_current = _Current()
_forked = False


def _after_fork() -> None:
    # OpenMP's threads do not survive a fork, and a parallel region would wait for them.
    global _forked
    _forked = True
    _blas.lock = threading.RLock()
    if _current.threads is not None:
        _current.threads, _blas.holders = 1, 1
    elif _blas.holders:  # held by threads that are gone
        _blas.holders = 1
        _blas.release()


if hasattr(os, "register_at_fork"):
    # A fork waits, or threadpoolctl's own lock could be held in the child.
    os.register_at_fork(
        before=lambda: _blas.lock.acquire(),
        after_in_parent=lambda: _blas.lock.release(),
        after_in_child=_after_fork,
    )


def default_threads() -> int:
    """The least of OpenMP's limit, BLAS's limit, the CPU affinity and a container's quota."""
    if _forked:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A host's limit reaches every pool, while a package may bring a BLAS built without threads.
    blas = max(_blas.sizes(), default=_MAX_THREADS)
    return min(_core.openmp_threads(), cores or 1, blas, cpu_quota() or _MAX_THREADS)


class ThreadScope:
    """Gives the thread count on entry. Scopes inside it inherit that count."""

    def __init__(self, threads: int | None = None) -> None:
        self._outer = _current.threads
        if threads is None:
            self._threads = self._outer or default_threads()
        else:
            threads = integer("threads", threads, 1, _MAX_THREADS)
            self._threads = threads if _core.has_openmp() and not _forked else 1

    def __enter__(self) -> int:
        if self._outer is None:
            _blas.acquire()
        _current.threads = self._threads
        return self._threads

    def __exit__(self, *exception: object) -> None:
        _current.threads = self._outer
        if self._outer is None:
            _blas.release()


class OneThread:
    """A scope for work so small that no BLAS would share it, so none need be told."""

    def __enter__(self) -> None:
        self._outer = _current.threads
        _current.threads = self._outer or 1

    def __exit__(self, *exception: object) -> None:
        _current.threads = self._outer


def current_threads() -> int:
    return _current.threads or default_threads()


@contextmanager
def host_blas() -> Iterator[None]:
    """Give BLAS its threads back while a user's operator runs, unless fewer were asked for."""
    threads = _current.threads
    if threads is None or threads < max(_blas.sizes(), default=1):
        yield
        return
    _current.threads = None
    _blas.release()
    try:
        yield
    finally:
        _blas.acquire()
        _current.threads = threads


def parallel_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], flops_each: float
) -> list[Outcome]:
    """For NumPy work that releases the GIL. The pool ends with the call, so forks are safe."""
    threads = min(current_threads(), len(items))
    if threads <= 1 or flops_each * len(items) < 2e6:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

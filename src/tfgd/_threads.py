"""How many threads run, and keeping BLAS's own pools out of their way."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import threadpoolctl

from . import _core
from ._checks import integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MAX_THREADS = 1024


@cache
def _blas_pools() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasHold:
    """Holds BLAS at one thread while any call is inside; the last one out restores it.

    NumPy's and SciPy's pools would otherwise fight OpenMP for the cores.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders = 0
        self.host_sizes: list[int] = []

    def sizes(self) -> list[int]:
        """The pools' sizes as the host program set them."""
        with self.lock:
            if self.holders:
                return self.host_sizes
            return [pool.get_num_threads() or 1 for pool in _blas_pools()]

    def acquire(self) -> None:
        with self.lock:
            self.host_sizes = self.sizes()
            self.holders += 1
            if self.holders == 1:
                for pool in _blas_pools():
                    pool.set_num_threads(1)

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                for pool, size in zip(_blas_pools(), self.host_sizes, strict=True):
                    pool.set_num_threads(size)


class _Current(threading.local):
    threads: int | None = None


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
    os.register_at_fork(after_in_child=_after_fork)


def default_threads() -> int:
    """The least of OpenMP's limit, BLAS's limit and the CPU affinity."""
    if _forked:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # A host's limit reaches every pool, while a package may bring a BLAS built without threads.
    return min(_core.openmp_threads(), cores or 1, max(_blas.sizes(), default=_MAX_THREADS))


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

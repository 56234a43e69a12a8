"""Running one function over chunks that stay where Dask keeps them."""

import asyncio
import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import psutil

from .._checks import Array
from ..host.memory import fits_in_memory
from ..host.threads import ThreadScope, current_threads

Task = Callable[[list[Array], list[Any], Any], Any]  # (chunks, one argument each, one shared)
_WATCH_SECONDS = 0.5  # a call to a dead worker would wait out Dask's long connection timeout
_RECOUNT_SECONDS = 0.25  # between looks for workers that have joined


def _client() -> Any:
    try:
        from distributed import Client

        return Client.current()
    except (ImportError, ValueError):
        return None


def _would_block(client: Any) -> bool:
    """Whether this thread runs the client's event loop, as it does for an asynchronous one."""
    try:
        return asyncio.get_running_loop() is client.loop.asyncio_loop
    except RuntimeError:
        return False


def _require_local(delayed: Sequence[Any]) -> None:
    from distributed import futures_of

    if futures_of(list(delayed)):
        raise ValueError(
            "A is held by the workers of an asynchronous client, whose event loop this call "
            "would block; expected `await asyncio.to_thread(tfgd.recover, A, y)`"
        )


def _on_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    from distributed import get_worker

    with ThreadScope(get_worker().state.nthreads):
        return function(*arguments)


async def _on_held(
    task: Task, keys: list[Any], arguments: list[Any], shared: Any, dask_worker: Any
) -> bytes | None:
    def work(chunks: list[Array]) -> bytes:
        with ThreadScope(dask_worker.state.nthreads):
            return pickle.dumps(task(chunks, arguments, shared))  # one frame for Dask to pass on

    # Reading spilled chunks back all at once would take more memory than the worker may have.
    if not all(key in getattr(dask_worker.data, "fast", dask_worker.data) for key in keys):
        return None
    try:
        chunks = [dask_worker.data[key] for key in keys]
        return await asyncio.get_running_loop().run_in_executor(dask_worker.executor, work, chunks)
    except (KeyError, ValueError):  # a chunk has moved, or holds a bad entry
        return None


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with ThreadScope(1):
        return function(*arguments)


def _same(chunk: Array) -> Array:
    return chunk


def _worker_room(dask_worker: Any) -> int:
    # Dask starts to spill at 60% of a worker's limit.
    limit = dask_worker.memory_manager.memory_limit or psutil.virtual_memory().total
    return int(0.6 * limit - psutil.Process().memory_info().rss)


class Chunks:
    """Futures on the current client's workers; without a client, Dask's local threads."""

    def __init__(self, delayed: Sequence[Any], nbytes: int) -> None:
        self._client, self._nbytes, self._counted = _client(), nbytes, 0.0
        self._known_groups: dict[str | int, list[int]] | None = None
        if self._client is not None and _would_block(self._client):
            _require_local(delayed)
            self._client = None
        if self._client is not None:
            self._chunks = self._client.compute(list(delayed))
        elif fits_in_memory(2 * nbytes):
            self._chunks = dask.persist(
                *delayed, scheduler="threads", num_workers=current_threads()
            )
        else:
            self._chunks = list(delayed)

    def _wait(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """On the client's own event loop its methods return awaitables, whichever kind it is."""
        from distributed.utils import sync

        async def call() -> Any:
            return await method(*arguments, **keywords)

        return sync(self._client.loop, call)

    def _rooms(self) -> dict[str, int]:
        return dict(self._wait(self._client.run, _worker_room, on_error="ignore"))

    def has_room(self, nbytes: int) -> bool:
        if self._client is None:
            return fits_in_memory(2 * nbytes)
        rooms = self._rooms().values()
        return bool(rooms) and min(rooms) * len(rooms) > nbytes

    def mapped(self, function: Callable[[Array], Array], nbytes: int) -> "Chunks":
        lazy = dask.delayed(_on_one_thread)
        return Chunks([lazy(function, chunk) for chunk in self._chunks], nbytes)

    def run(self, task: Task, arguments: Sequence[Any], shared: Any) -> list[tuple[list[int], Any]]:
        """(indices of chunks, the task's value on them), with one call per worker if it can be."""
        if self._client is not None and (outcomes := self._run_directly(task, arguments, shared)):
            return outcomes
        each = zip(self._chunks, arguments, strict=True)
        if self._client is None:
            lazy = dask.delayed(_on_one_thread)
            calls = [lazy(task, [chunk], [argument], shared) for chunk, argument in each]
            values = dask.compute(*calls, scheduler="threads", num_workers=current_threads())
        else:
            submit = partial(self._client.submit, _on_worker, task, pure=False)
            futures = [submit([chunk], [argument], shared) for chunk, argument in each]
            values = self._wait(self._client.gather, futures)
        return [([index], value) for index, value in enumerate(values)]

    def _run_directly(
        self, task: Task, arguments: Sequence[Any], shared: Any
    ) -> list[tuple[list[int], Any]] | None:
        groups, self._known_groups = self._known_groups or self._groups(), None
        if not all(isinstance(holder, str) for holder in groups) or self._share_out(groups):
            return None
        shares = {
            holder: ([self._chunks[i] for i in group], [arguments[i] for i in group])
            for holder, group in groups.items()
        }
        if (values := self._wait(self._call_holders, task, shares, shared)) is None:
            return None
        self._known_groups = groups
        return list(zip(groups.values(), values, strict=True))

    def _groups(self) -> dict[str | int, list[int]]:
        """By worker; a chunk that none holds yet stands alone, under its index.

        Asked anew after a failed call: a lost worker's chunks are rebuilt elsewhere.
        """
        holders = self._wait(self._client.who_has, self._chunks)
        groups: dict[str | int, list[int]] = defaultdict(list)
        for index, chunk in enumerate(self._chunks):
            groups[min(holders.get(chunk.key) or [index])].append(index)
        return groups

    def _share_out(self, groups: dict[str | int, list[int]]) -> bool:
        """Move chunks to the workers that have none, as far as they fit. Whether any moved."""
        if time.monotonic() < self._counted + _RECOUNT_SECONDS:
            return False
        workers, self._counted = self._wait(self._client.nthreads), time.monotonic()
        idle, moved = workers.keys() - groups.keys(), False
        if not idle or max(map(len, groups.values())) < 2:
            return False
        rooms, count = self._rooms(), len(self._chunks)
        for worker in sorted(idle):
            fitting = rooms.get(worker, 0) * count // self._nbytes
            for _ in range(min(max(1, count // len(workers)), fitting)):
                if len(fullest := max(groups.values(), key=len)) > 1:
                    index, moved = fullest.pop(), True
                    self._chunks[index] = self._client.submit(
                        _same,
                        self._chunks[index],
                        workers=[worker],
                        allow_other_workers=True,
                        pure=False,
                    )
        return moved

    async def _call_holders(
        self, task: Task, shares: dict[str, tuple[list[Any], list[Any]]], shared: Any
    ) -> list[Any] | None:
        """Direct calls skip the scheduler's batched messages, but nothing retries them.

        None if one fails, so that ordinary tasks can recover, or raise the error.
        """
        call = partial(self._client.run, _on_held, task, on_error="ignore")
        replies = asyncio.gather(
            *(
                call([chunk.key for chunk in chunks], arguments, shared, workers=[holder])
                for holder, (chunks, arguments) in shares.items()
            )
        )
        while (await asyncio.wait([replies], timeout=_WATCH_SECONDS))[1]:
            holders = await self._client.who_has(self._chunks)
            if not set(shares) <= set().union(*holders.values()):
                replies.cancel()
                await asyncio.gather(replies, return_exceptions=True)
                return None
        values = [reply.get(holder) for holder, reply in zip(shares, replies.result(), strict=True)]
        return None if None in values else list(map(pickle.loads, values))

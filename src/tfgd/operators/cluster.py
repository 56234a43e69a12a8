"""Running one function over chunks that stay where Dask keeps them."""

import asyncio
import pickle
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import psutil

from .._checks import Array
from .._memory import fits_in_memory
from .._threads import ThreadScope, current_threads

Task = Callable[[list[Array], list[Any], Any], Any]  # (chunks, one argument each, one shared)
_WATCH_SECONDS = 0.5  # a call to a dead worker would wait out Dask's long connection timeout


def _client() -> Any:
    try:
        from distributed import Client

        return Client.current()
    except (ImportError, ValueError):
        return None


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

    try:
        chunks = [dask_worker.data[key] for key in keys]
        return await asyncio.get_running_loop().run_in_executor(dask_worker.executor, work, chunks)
    except (KeyError, ValueError):  # a chunk has moved, or holds a bad entry
        return None


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with ThreadScope(1):
        return function(*arguments)


def _worker_room(dask_worker: Any) -> int:
    # Dask starts to spill at 60% of a worker's limit.
    limit = dask_worker.memory_manager.memory_limit or psutil.virtual_memory().total
    return int(0.6 * limit - psutil.Process().memory_info().rss)


class Chunks:
    """Futures on the current client's workers; without a client, Dask's local threads."""

    def __init__(self, delayed: Sequence[Any], nbytes: int) -> None:
        self._client = _client()
        self._known_groups: dict[str | int, list[int]] | None = None
        if self._client is not None:
            self._chunks = self._client.compute(list(delayed))
        elif fits_in_memory(2 * nbytes):
            self._chunks = dask.persist(*delayed, num_workers=current_threads())
        else:
            self._chunks = list(delayed)

    def has_room(self, nbytes: int) -> bool:
        if self._client is None:
            return fits_in_memory(2 * nbytes)
        rooms = self._client.run(_worker_room, on_error="ignore").values()
        return bool(rooms) and min(rooms) * len(rooms) > nbytes

    def mapped(self, function: Callable[[Array], Array], nbytes: int) -> "Chunks":
        lazy = dask.delayed(_on_one_thread)
        return Chunks([lazy(function, chunk) for chunk in self._chunks], nbytes)

    def run(self, task: Task, arguments: Sequence[Any], shared: Any) -> list[tuple[list[int], Any]]:
        """(indices of chunks, the task's value on them), with one task per worker."""
        if self._client is None:
            lazy = dask.delayed(_on_one_thread)
            calls = [
                lazy(task, [chunk], [argument], shared)
                for chunk, argument in zip(self._chunks, arguments, strict=True)
            ]
            values = dask.compute(*calls, num_workers=current_threads())
            return [([index], value) for index, value in enumerate(values)]
        groups, self._known_groups = self._known_groups or self._groups(), None
        shares = {
            holder: ([self._chunks[i] for i in group], [arguments[i] for i in group])
            for holder, group in groups.items()
        }
        values = None
        if all(isinstance(holder, str) for holder in groups):
            values = self._client.sync(self._call_holders, task, shares, shared)
        if values is not None:
            self._known_groups = groups
        else:
            submit = partial(self._client.submit, _on_worker, task, pure=False)
            values = self._client.gather([submit(*share, shared) for share in shares.values()])
        return list(zip(groups.values(), values, strict=True))

    def _groups(self) -> dict[str | int, list[int]]:
        """By worker; a chunk that none holds yet stands alone, under its index.

        Asked anew after a failed call: a lost worker's chunks are rebuilt elsewhere.
        """
        holders = self._client.who_has(self._chunks)
        groups: dict[str | int, list[int]] = defaultdict(list)
        for index, chunk in enumerate(self._chunks):
            groups[min(holders.get(chunk.key) or [index])].append(index)
        return groups

    async def _call_holders(
        self, task: Task, shares: dict[str, tuple[list[Any], list[Any]]], shared: Any
    ) -> list[Any] | None:
        """Direct calls skip the scheduler's batched messages, but nothing retries them.

        None if one fails, so that ordinary tasks can recover, or raise the error.
        """
        # Here, on the client's own event loop, its methods return awaitables.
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

"""Running one function over chunks that stay where Dask keeps them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import dask
import psutil

from .._checks import Array
from .._memory import fits_in_memory
from .._threads import ThreadScope, current_threads

Task = Callable[[list[Array], list[Any], Any], Any]  # (chunks, one argument each, one shared)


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
        groups = self._groups()
        futures = [
            self._client.submit(
                _on_worker,
                task,
                [self._chunks[index] for index in group],
                [arguments[index] for index in group],
                shared,
                pure=False,
            )
            for group in groups
        ]
        return list(zip(groups, self._client.gather(futures), strict=True))

    def _groups(self) -> list[list[int]]:
        """Asked anew each time: after a worker is lost, its chunks are rebuilt elsewhere."""
        holders = self._client.who_has(self._chunks)
        groups: dict[object, list[int]] = defaultdict(list)
        for index, chunk in enumerate(self._chunks):
            groups[min(holders.get(chunk.key) or [index])].append(index)
        return list(groups.values())

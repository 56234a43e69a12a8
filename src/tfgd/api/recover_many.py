"""tfgd.recover_many."""

import os
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any, Unpack

from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import Shape
from ..host.threads import ThreadScope
from ..priors.low_rank.compiled import CompiledDescents
from ..run.result import Result
from .options import SharedOptions, require_known, shows_shared_options
from .recovery import Recovery

# For each thread, the problems that wait to be solved together: enough that a slow one is rarely
# waited for.
_WAITING, _WAITING_BYTES = 32, 1 << 25


class _Batches:
    """Small problems wait for each other. Others are solved at once, each on all threads."""

    def __init__(self, threads: int, bar: Any) -> None:
        self.results: list[Any] = []
        self.failures: dict[int, Exception] = {}
        self._waiting: dict[int, Recovery] = {}
        self._threads, self._bar, self._nbytes = threads, bar, 0

    def fail(self, index: int, failure: Exception) -> None:
        self.failures[index] = failure
        self._count()

    def _count(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def _finish(self, index: int, recovery: Recovery) -> None:
        try:
            self.results[index] = recovery.finish(f"problem {index}: ")
        except Exception as failure:
            return self.fail(index, failure)
        self._count()

    def add(self, index: int, recovery: Recovery) -> None:
        if recovery.descent is None:
            return self._finish(index, recovery)
        self._waiting[index] = recovery
        self._nbytes += recovery.descent.rows.nbytes
        if max(len(self._waiting) / _WAITING, self._nbytes / _WAITING_BYTES) >= self._threads:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting, self._nbytes = self._waiting, {}, 0
        _core.solve_all([each.descent.solve for each in waiting.values() if each.descent])
        for index, recovery in waiting.items():
            self._finish(index, recovery)


@contextmanager
def _progress_bar(problems: Iterable[Any], is_wanted: bool) -> Iterator[Any]:
    if not is_wanted:
        yield None
        return
    from tqdm.auto import tqdm

    total = len(problems) if isinstance(problems, Sized) else None
    with tqdm(desc="tfgd", total=total, unit=" problems") as bar:
        yield bar


def _pair(problem: Any) -> tuple[Any, Any]:
    if not (isinstance(problem, tuple | list) and len(problem) == 2):
        count = f" of length {len(problem)}" if isinstance(problem, Sized) else ""
        raise TypeError(f"problems holds a {type(problem).__name__}{count}; expected a pair (A, y)")
    return problem[0], problem[1]


def _truth_of(truth: Any, index: int) -> Any:
    if not isinstance(truth, list | tuple):
        return truth
    if index >= len(truth):
        raise ValueError(f"truth has {len(truth)} tensors; expected one for each problem")
    return truth[index]


def _named(failures: dict[int, Exception]) -> Exception:
    """The first failure, with its index and those of the others."""
    first, *others = sorted(failures)
    cause = failures[first]
    message = f"problem {first}: {cause}"
    if others:
        message += (
            f" ({len(others)} more failed: {str(others[:10])[1:-1]}{', ...' * (len(others) > 10)})"
        )
    kinds = (TypeError, ValueError, MemoryError, OSError, Warning)
    kind = next((kind for kind in kinds if isinstance(cause, kind)), RuntimeError)
    failure = (type(cause) if kind is Warning else kind)(message)
    failure.__cause__ = cause
    return failure


@shows_shared_options
def recover_many(
    problems: Iterable[tuple[Any, Any]],
    rank: int | None = None,
    *,
    shape: Shape | None = None,
    order: str = "C",
    real: bool = False,
    truth: ArrayLike | None = None,
    **options: Unpack[SharedOptions],
) -> list[Result]:
    """Solve many problems as `recover` would, with threads across the small ones.

    Parameters
    ----------
    problems : iterable of (A, y)
        An iterator is read only a few problems ahead, and may reuse its arrays.
    rank, shape, order, real
        As in `recover`, for all problems alike.
    truth : array_like or list of array_like, optional
        As in `recover`: one array for all problems, or a list with one for each.
    **options
        The other parameters of `recover`. The bar of ``progress=True`` counts problems, and each
        problem's `checkpoint` has its index as a further suffix.

    Returns
    -------
    list of Result
        One for each problem, in order.

    Notes
    -----
    A problem that fails does not stop the others. Its error is raised at the end, and names its
    index, as a warning does. The error's attribute ``result`` is the list, with None for what was
    not solved. So is that of a `KeyboardInterrupt`, or of an error in the iterator.

    Examples
    --------
    >>> trials = (tfgd.datasets.make_problem((8, 8, 3), 1, m=150, rng=seed) for seed in range(3))
    >>> [result.stop_reason for result in tfgd.recover_many((each.A, each.y) for each in trials)]
    ['exact', 'exact', 'exact']
    """
    require_known(options)
    if not isinstance(problems, Iterable):
        raise TypeError(f"problems is {problems!r}; expected an iterable of pairs (A, y)")
    if (
        isinstance(truth, list | tuple)
        and isinstance(problems, Sized)
        and len(truth) != len(problems)
    ):
        raise ValueError(
            f"truth has {len(truth)} tensors; expected {len(problems)}, one for each problem"
        )
    real, shows = (
        _checks.flag("real", real),
        _checks.flag("progress", options.pop("progress", False)),
    )
    path, shared = options.get("checkpoint"), dict[Any, CompiledDescents]()
    # An iterator may fill one buffer again and again.
    copy = not isinstance(problems, list | tuple)
    with ThreadScope(options.get("threads")) as threads, _progress_bar(problems, shows) as bar:
        batches = _Batches(threads, bar)
        try:
            try:
                for index, problem in enumerate(problems):
                    batches.results.append(None)
                    if isinstance(path, str | os.PathLike):
                        options["checkpoint"] = f"{os.fspath(path)}.{index}"
                    try:
                        (A, y), own = _pair(problem), _truth_of(truth, index)
                        recovery = Recovery(
                            A, y, rank, shape, order, real, options, shared, copy=copy, truth=own
                        )
                    except Exception as failure:
                        batches.fail(index, failure)
                    else:
                        batches.add(index, recovery)
            finally:
                batches.flush()
            if batches.failures:
                raise _named(batches.failures)
        except (KeyboardInterrupt, Exception) as failure:
            failure.result = batches.results  # type: ignore[union-attr]
            raise
    return batches.results

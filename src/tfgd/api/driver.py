"""Running a method on one or more problems, and telling the user how it went."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .._checks import FLOAT64, Array
from ..methods.fgd import solve_fgd
from ..methods.proximal import solve_irtnn
from ..methods.scaled import solve_scaled
from ..methods.tctf import solve_tctf
from ..methods.tnn import solve_tnn
from ..problem.problem import Problem
from ..problem.scaled import ScaledOperator
from ..run.doubts import doubts, empty_slice_notes, too_few
from ..run.outliers import with_outliers
from ..run.report import Given
from ..run.result import Result, warn
from ..run.run import Run
from ..run.truth import checked_truths
from ..selection.select import select
from ..uncertainty.bar import Source, error_bar
from ..uncertainty.noise_map import gain_of, noise_map
from ..uncertainty.undetermined import undetermined

_ONE_AT_A_TIME = {
    "fgd": solve_fgd,
    "scaled": solve_scaled,
    "tnn": solve_tnn,
    "irtnn": solve_irtnn,
    "tctf": solve_tctf,
}


def make_problems(
    scaled: ScaledOperator, y: Array, weights: Array | None, has_complex_values: bool
) -> Iterator[tuple[Problem, Problem]]:
    """For each column of y: as it is solved, and as it was given."""
    noise, operators = scaled.options.noise, dict[bytes, ScaledOperator]()
    if noise and has_complex_values:
        noise /= math.sqrt(2)  # in each part
    for column in [None] if y.ndim == 1 else range(y.shape[1]):
        own = None if weights is None else weights[:, column].ravel()
        given = Problem.of(scaled, y[:, column].ravel().astype(FLOAT64, copy=False), own, noise)
        problem = given.as_entries() if scaled.options.method == "auto" else given
        yield problem.without_missing(operators), given


def make_runs(
    scaled: ScaledOperator, y: Array, weights: Array | None, started: float, truth: Any, **how: Any
) -> list[Run]:
    """One per column of y. `how` are the fields of Given."""
    init, path = scaled.options.init, scaled.options.checkpoint
    problems = make_problems(scaled, y, weights, how["has_complex_values"])
    truths = iter(checked_truths(truth, scaled.options, None if y.ndim == 1 else y.shape[1]))

    def make(init: Any, path: str | None) -> Run:
        problem, given = next(problems)
        return Run(problem, Given(given, truth=next(truths), **how), init, path, started)

    if y.ndim == 1:
        return [make(init, path)]
    inits = [init] * y.shape[1]
    if isinstance(init, list | tuple) and init and isinstance(init[0], Result):
        if len(init) != y.shape[1]:
            raise ValueError(f"init has {len(init)} results; expected one per column of y")
        inits = list(init)
    return [make(init, path and f"{path}.{k}") for k, init in enumerate(inits)]


@contextmanager
def _progress_bar(runs: list[Run]) -> Iterator[None]:
    if not runs or not runs[0].options.progress:
        yield
        return
    from tqdm.auto import tqdm

    with (
        tqdm(desc=f"tfgd {runs[0].options.method}", unit=" iterations") as bar,
        ExitStack() as stack,
    ):

        def show(run: Run) -> None:
            residual, _, rank, *_ = run.history[-1]
            bar.set_postfix(residual=f"{residual:.2e}", rank=rank, refresh=False)
            bar.update()

        for run in runs:
            stack.enter_context(run.watched(show))
        yield


def _result(run: Run) -> Result:
    result = run.earlier if run.earlier and run.was_finished else run.result()
    return with_outliers(result, run.given) if run.problem.loss.is_robust else result


def _so_far(runs: list[Run]) -> list[Result]:
    results = []
    for run in runs:
        if run.running:
            run.stop("interrupted")
        if run.estimate is not None or run.was_finished:
            results.append(run.result() if run.estimate is not None else _result(run))
            with suppress(Exception):  # the operator may be what failed
                results[-1] = _result(run)
    return results


def _as_arranged(run: Run) -> Run:
    """In the layout that made most of the answer, since its gaps are the ones that matter."""
    if run.found.arranged is None:
        return run
    other = Run(run.found.arranged[0])
    other.update(prior=run.found.prior, smooth_axes=run.found.arranged[1])
    other.stop(run.stop_reason)
    return other


def _assess(run: Run, source: Source | None) -> list[str]:
    """Give a finished run its error bar. Returns its warnings."""
    laid = _as_arranged(run)
    free, empty = list(undetermined(laid)), list(empty_slice_notes(laid))
    run.update(gain=gain_of(run))
    run.update(error_bar=error_bar(run, source, free if laid is run else []))
    run.update(noise_map=noise_map(run))
    if run.stop_reason == "exact" and (free or empty):
        run.stop("tol")  # the measurements are fitted exactly, but the answer need not be
    return [*too_few(laid), *doubts(run), *empty, *(each.warning for each in free)]


def drive(
    runs: list[Run],
    *,
    as_list: bool,
    label: str = "",
    source: Callable[[int], Source] | None = None,
) -> list[Result]:
    """Ctrl-C, and any exception during the solve, carries the estimates so far as `result`."""
    method, open_runs = runs[0].options.method, [run for run in runs if not run.was_finished]
    try:
        with _progress_bar(open_runs):
            for scaled in dict.fromkeys(
                run.problem.scaled for run in open_runs if method == "auto"
            ):
                select([run for run in open_runs if run.problem.scaled is scaled])
            for run in open_runs * (method != "auto"):
                _ONE_AT_A_TIME[method](run)
        warnings = [
            run.finished_warnings if run.was_finished else _assess(run, source and source(column))
            for column, run in enumerate(runs)
        ]
        for run, found in zip(runs, warnings, strict=True):
            run.save_as_finished(found)
    except (KeyboardInterrupt, Exception) as failure:
        with suppress(Exception):  # the failure itself matters more
            results = _so_far(runs)
            failure.result = (results if as_list else next(iter(results), None)) or None  # type: ignore[union-attr]
        raise
    for column, found in enumerate(warnings):
        for doubt in found:
            warn(label + f"column {column} of y: " * as_list + doubt)
    return [_result(run) for run in runs]

"""Running a method on one or more problems, and telling the user how it went."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._checks import Array
from ..methods.fgd import solve_fgd
from ..methods.proximal import solve_irtnn
from ..methods.tctf import solve_tctf
from ..methods.tnn import solve_tnn
from ..problem.problem import Problem
from ..problem.scaled import ScaledOperator
from ..run.outliers import with_outliers
from ..run.result import Result, warn
from ..run.run import Run
from ..selection.choice import solve_auto
from ..selection.doubts import doubts

_ONE_AT_A_TIME = {"fgd": solve_fgd, "tnn": solve_tnn, "irtnn": solve_irtnn, "tctf": solve_tctf}


def make_runs(scaled: ScaledOperator, y: Array, started: float) -> list[Run]:
    """One per column of y."""
    init, path = scaled.options.init, scaled.options.checkpoint
    if y.ndim == 1:
        return [Run(Problem(scaled, y), init, path, started)]
    inits = [init] * y.shape[1]
    if isinstance(init, list | tuple) and init and isinstance(init[0], Result):
        if len(init) != y.shape[1]:
            raise ValueError(f"init has {len(init)} results; expected one per column of y")
        inits = list(init)
    return [
        Run(Problem(scaled, y[:, column].copy()), init, path and f"{path}.{column}", started)
        for column, init in enumerate(inits)
    ]


@contextmanager
def _progress_bar(runs: list[Run]) -> Iterator[None]:
    if not runs[0].options.progress:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(desc=f"tfgd {runs[0].options.method}", unit=" iterations") as bar:

        def show(run: Run) -> None:
            residual, _, rank, *_ = run.history[-1]
            bar.set_postfix(residual=f"{residual:.2e}", rank=rank, refresh=False)
            bar.update()

        for run in runs:
            run.on_iteration = show
        yield


def _result(run: Run) -> Result:
    return with_outliers(run.result(), run) if run.options.huber else run.result()


def drive(
    runs: list[Run], *, as_list: bool, auto: Callable[[list[Run]], None] = solve_auto
) -> list[Result]:
    """On Ctrl-C, the KeyboardInterrupt carries the estimates so far as `result`."""
    options = runs[0].options
    try:
        with _progress_bar(runs):
            if options.method == "auto":
                auto(runs)
            else:
                for run in runs:
                    _ONE_AT_A_TIME[options.method](run)
    except KeyboardInterrupt as interrupt:
        for run in runs:
            run.stop_reason = "interrupted" if run.running else run.stop_reason
        results = [_result(run) for run in runs if run.estimate is not None]
        best = results if as_list else next(iter(results), None)
        interrupt.result = best or None  # type: ignore[attr-defined]
        raise
    for column, run in enumerate(runs):
        label = f"column {column} of y: " if as_list else ""
        for doubt in doubts(run):
            warn(label + doubt)
    return [_result(run) for run in runs]

"""Running a method on one or more problems, and telling the user how it went."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._checks import Array
from ..algebra.factors import freedom
from ..methods.fgd import solve_fgd
from ..methods.proximal import solve_irtnn
from ..methods.tctf import solve_tctf
from ..methods.tnn import solve_tnn
from ..problem.measured import Measured
from ..run.result import RecoveryWarning, Result
from ..run.run import Run

Solver = Callable[[list[Run]], None]

_ONE_AT_A_TIME = {"fgd": solve_fgd, "tnn": solve_tnn, "irtnn": solve_irtnn, "tctf": solve_tctf}
_USER_FRAME = 4  # _warn, its caller here, the public function, its caller


def make_runs(measured: Measured, y: Array, started: float) -> list[Run]:
    """One per column of y."""
    init, path = measured.options.init, measured.options.checkpoint
    if y.ndim == 1:
        return [Run(measured, y, init, path, started)]
    inits = [init] * y.shape[1]
    if isinstance(init, list | tuple) and init and isinstance(init[0], Result):
        if len(init) != y.shape[1]:
            raise ValueError(f"init has {len(init)} results; expected one per column of y")
        inits = list(init)
    return [
        Run(measured, y[:, column].copy(), init, path and f"{path}.{column}", started)
        for column, init in enumerate(inits)
    ]


def _warn(message: str) -> None:
    warnings.warn(message, RecoveryWarning, stacklevel=_USER_FRAME)


def warn_if_too_few(measured: Measured) -> None:
    options, (n1, n2, _) = measured.options, measured.shape
    rank = options.rank or 1
    unknowns = freedom(measured.tubes(), n1, n2, rank, options.psd)
    if measured.m >= unknowns:
        return
    _warn(
        f"too few measurements: there are {measured.m}, and a tensor of tubal rank {rank} has "
        f"{unknowns} degrees of freedom; measure more" + ", or lower the rank" * (rank > 1)
    )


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


def drive(runs: list[Run], solve_auto: Solver, *, as_list: bool) -> list[Result]:
    """On Ctrl-C, the KeyboardInterrupt carries the estimates so far as `result`."""
    options = runs[0].options
    try:
        with _progress_bar(runs):
            if options.method == "auto":
                solve_auto(runs)
            else:
                for run in runs:
                    _ONE_AT_A_TIME[options.method](run)
    except KeyboardInterrupt as interrupt:
        for run in runs:
            run.stop_reason = "interrupted" if run.running else run.stop_reason
        results = [run.result() for run in runs if run.factors is not None]
        best = results if as_list else next(iter(results), None)
        interrupt.result = best or None  # type: ignore[attr-defined]
        raise
    for column, run in enumerate(runs):
        label = f"column {column} of y: " if as_list else ""
        asked_for = run.stop_reason == "max_iter" and 0 in (options.tol, options.max_iter)
        if run.stop_reason in ("max_iter", "stalled", "diverged") and not asked_for:
            _warn(label + run.message())
        for note in run.notes:
            _warn(label + note)
    return [run.result() for run in runs]

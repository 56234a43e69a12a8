"""tfgd.recover."""

import time
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from .._atomic import StrPath
from .._checks import FLOAT64, Array, Seed, Shape
from .._threads import ThreadScope
from .._tubes import is_fourier
from ..operators.base import Operator
from ..operators.convert import as_operator
from ..priors.low_rank.solver import solve_auto
from ..problem.measured import Measured
from ..problem.options import Callback, Init, Options
from .driver import drive, make_runs, warn_if_too_few


def _checked_measurements(y: ArrayLike, operator: Operator) -> Array:
    values = _checks.real_array("y", y)
    if values.ndim not in (1, 2) or len(values) != operator.m:
        raise ValueError(
            f"y has shape {values.shape}; expected ({operator.m},) or ({operator.m}, k), "
            "one row for each of A's measurements"
        )
    return _checks.finite_array("y", values, FLOAT64)


def recover(
    A: Any,
    y: ArrayLike,
    rank: int | None = None,
    *,
    psd: bool = False,
    shape: Shape | None = None,
    order: str = "C",
    method: str = "auto",
    step: float | None = None,
    init: Init = None,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    threads: int | None = None,
    rng: Seed = None,
    transform: str | ArrayLike = "fft",
    axis: int = 2,
    loss: str = "squared",
    lam: float | None = None,
    penalty: str | None = None,
    checkpoint: StrPath | None = None,
) -> Any:
    """Recover a tensor X of low tubal rank from measurements y = M(X) + noise.

    Returns a Result, or a list of k of them for y of shape (m, k).

    A: an (m, n1, n2, n3) array, memory-mapped or Dask too; a tfgd operator; or, with
        shape and order, an (m, N) array, sparse matrix or LinearOperator.
    rank: an upper bound, and None lets the data decide. For "fgd", the factors' width.
    psd: X is T-PSD, F * F^T.
    method: "auto"; the paper's "fgd", which takes step; "tnn", which takes lam; or
        "irtnn", which takes penalty: "lp", "scad", "mcp" or "log".
    init: "spectral", "random", a factor or a pair of them, or an earlier Result.
    tol: stop when |X_new - X| <= tol |X|; 0 runs to max_iter. By default "auto" stops
        at the noise level or at rounding error.
    callback: gets a Result after each iteration, and may raise StopIteration.
    transform, axis: "fft", "dct" or an orthogonal matrix, and the axis of the tubes.
    loss: "squared", or "huber" for measurements with outliers.
    checkpoint: a file saved at intervals; the same call goes on from it.

    >>> from tfgd.datasets import make_problem
    >>> problem = make_problem((12, 10, 3), rank=2, rng=0)
    >>> result = recover(problem.A, problem.y)
    >>> result.rank, result.stop_reason
    (2, 'exact')
    """
    started = time.perf_counter()
    with ThreadScope(threads):
        operator = as_operator(A, shape, order)
        values = _checked_measurements(y, operator)
        options = Options.checked(
            operator.shape,
            ("auto", "fgd", "tnn", "irtnn"),
            rank=rank,
            psd=psd,
            method=method,
            step=step,
            init=init,
            tol=tol,
            max_iter=max_iter,
            callback=callback,
            progress=progress,
            rng=rng,
            transform=transform,
            axis=axis,
            loss=loss,
            lam=lam,
            penalty=penalty,
            checkpoint=checkpoint,
        )
        if operator.symmetric and not (psd and options.axis == 2 and is_fourier(options.transform)):
            raise ValueError(
                "A was prepared with symmetric=True and sees only the symmetric part of a "
                "tensor; expected psd=True, with the default transform and axis"
            )
        if method != "auto":
            operator = operator._for_many_reads()
        runs = make_runs(Measured(operator, options), values, started)
        warn_if_too_few(runs[0].measured)
        results = drive(runs, partial(solve_auto, is_unchecked=True), as_list=values.ndim == 2)
    return results if values.ndim == 2 else results[0]

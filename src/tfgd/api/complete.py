"""tfgd.complete."""

import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from .._atomic import StrPath
from .._checks import FLOAT64, Seed
from .._threads import ThreadScope
from ..operators.mask import MaskOperator
from ..problem.measured import Measured
from ..problem.observed import Observed, describe_slices, observed_entries
from ..problem.options import Callback, Init, Options
from ..run.result import RecoveryWarning, Result
from ..run.run import Run
from ..selection.race import solve_completion
from .driver import drive, make_runs, warn_if_too_few


def _doubts(observed: Observed, tube_axis: int, smooth_axes: Sequence[int]) -> Iterator[str]:
    if observed.n_repeats:
        yield (
            f"data stores {observed.n_repeats} entries at positions that it already holds, and "
            "they were added up, as SciPy defines; average them first if they are repeated readings"
        )
    for axis in range(3):
        if (empty := observed.empty_slices(axis)).size:
            outcome = (
                "filled from the neighbours, by smoothness along that axis"
                if axis in smooth_axes
                else "not filled from the neighbours, as no smoothness along that axis was used; "
                "do not rely on the values there"
            )
            yield f"nothing is observed in {describe_slices(empty, axis, tube_axis)}: {outcome}"


def complete(
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    method: str = "auto",
    denoise: bool = False,
    psd: bool = False,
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
) -> Result:
    """Fill in the missing entries of a tensor, an image or a matrix.

    data: an array of shape (n1, n2, n3) or (n1, n2) with NaN where it is missing, a masked
        array, or a scipy.sparse.coo_array, whose stored entries are the observed ones.
    mask: of data's shape, and true or 1 where it is observed. Other values are ignored.
    rank: an upper bound on the factors' rank, and None lets the data decide.
    method: "auto" uses low tubal rank, and smoothness where the data have it, weighed on
        held-out entries. "fgd", "tnn" and "irtnn" are as in `recover`; "tctf" is
        alternating least squares.
    denoise: give the fit at the observed entries too, instead of the observed values.
    loss: "squared", or "huber" for data with outliers; add denoise=True to replace them.

    The other options are those of `recover`. The result is in the data's units and shape.

    >>> import numpy as np
    >>> table = np.outer(np.arange(1.0, 9), [3, 1, 4, 1, 5, 9, 2, 6])
    >>> table[2, 5] = np.nan
    >>> print(complete(table).tensor[2, 5].round(4))
    27.0
    """
    started = time.perf_counter()
    with ThreadScope(threads):
        observed = observed_entries(data, mask)
        options = Options.checked(
            observed.shape,
            ("auto", "fgd", "tnn", "irtnn", "tctf"),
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
        positions, values = observed.positions, observed.values
        operator = MaskOperator._from_positions(observed.shape, positions, values.dtype)
        (run,) = make_runs(Measured(operator, options), values.astype(FLOAT64, copy=False), started)
        run.shape = observed.given_shape
        run.kept = None if _checks.flag("denoise", denoise) else (positions, values)
        smooth_axes: list[int] = []

        def solve(runs: list[Run]) -> None:
            smooth_axes.extend(solve_completion(runs[0], observed))

        (result,) = drive([run], solve, as_list=False)
        if not smooth_axes:  # smoothness needs no count of entries
            warn_if_too_few(run.measured)
    for doubt in _doubts(observed, options.axis, smooth_axes):
        warnings.warn(doubt, RecoveryWarning, stacklevel=2)
    return result

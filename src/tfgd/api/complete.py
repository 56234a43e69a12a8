"""tfgd.complete."""

import time
from typing import Any, Unpack

from .. import _checks
from .._checks import FLOAT64
from .._threads import ThreadScope
from ..operators.mask import MaskOperator
from ..problem.observed import observed_entries
from ..problem.scaled import ScaledOperator
from ..run.result import Result
from .driver import drive, make_runs
from .options import SharedOptions, checked_options, shows_shared_options

_METHODS = ("auto", "fgd", "tnn", "irtnn", "tctf")


@shows_shared_options
def complete(
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    **options: Unpack[SharedOptions],
) -> Result:
    """Fill in the missing entries of a tensor, an image or a matrix.

    data: an array of shape (n1, n2, n3) or (n1, n2) with NaN where it is missing, a masked
        array, or a scipy.sparse.coo_array, whose stored entries are the observed ones.
    mask: of data's shape, and true or 1 where it is observed. Other values are ignored.
    rank: an upper bound on the factors' rank, and None lets the data decide.
    method: "auto" weighs low tubal rank, smoothness and groups of similar patches on
        held-out entries; `prior` names one. "fgd", "tnn" and "irtnn" are as in
        `recover`; "tctf" is alternating least squares.
    denoise: give the fit at the observed entries too, instead of the observed values.
    bounds: (low, high) for the answer. By default, data with no negative value get no
        negative fill, unless an exact fit shows one; (None, None) lifts that.
    loss: "squared", or "huber" for data with outliers; add denoise=True to replace them.

    The other options are those of `recover`. The result is in the data's units and shape.

    >>> import numpy as np
    >>> table = np.outer(np.arange(1.0, 9), [3, 1, 4, 1, 5, 9, 2, 6])
    >>> table[2, 5] = np.nan
    >>> print(complete(table).tensor[2, 5].round(4))
    27.0
    """
    started = time.perf_counter()
    with ThreadScope(options.get("threads")):
        observed = observed_entries(data, mask)
        checked = checked_options(observed.shape, _METHODS, rank, options)
        positions, values = observed.positions, observed.values
        operator = MaskOperator._from_positions(observed.shape, positions, values.dtype)
        scaled = ScaledOperator(operator, checked)
        (run,) = make_runs(scaled, values.astype(FLOAT64, copy=False), started)
        run.shape = observed.given_shape
        run.kept = None if _checks.flag("denoise", denoise) else (positions, values)
        if observed.n_repeats:
            run.notes.append(
                f"data stores {observed.n_repeats} entries at positions that it already holds, "
                "and they were added up, as SciPy defines; average them first if they are "
                "repeated readings"
            )
        return drive([run], as_list=False)[0]

"""tfgd.complete."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from .. import _checks
from .._checks import FLOAT64, Array
from ..host.threads import ThreadScope
from ..operators.mask import MaskOperator
from ..problem.masks import by_labels
from ..problem.observed import observed_entries, warn_of_fill_values
from ..problem.scaled import ScaledOperator
from ..problem.weights import checked_weights
from ..run.result import Result, warn
from ..run.run import Run
from .driver import drive, make_runs
from .options import SharedOptions, checked_options, shows_shared_options

METHODS = ("auto", "fgd", "tnn", "irtnn", "tctf")


def entry_run(
    data: Any,
    mask: Any,
    methods: Sequence[str],
    rank: int | None,
    options: SharedOptions,
    started: float,
    times: Mapping[int, Array] = {},
    *,
    denoise: bool = True,
    splits_exactly: bool = False,
) -> Run:
    observed, weights = observed_entries(data, mask), None
    if (given := options.get("weights")) is not None:
        weights = checked_weights(
            by_labels(given, data, "weights"), observed.given_shape, "data", observed.positions
        )
        observed, weights = observed.chosen(weights > 0), weights[weights > 0]
    values, dtype = observed.values, _checks.compute_dtype(observed.values.dtype)
    operator = MaskOperator._from_positions(observed.shape, observed.positions, dtype)
    if values.dtype.kind == "c":
        operator, values = operator._in_parts(values, False), values.view(dtype)
        weights = None if weights is None else weights.repeat(2)
    operator._given_shape = observed.given_shape
    checked = replace(checked_options(operator, methods, rank, options), times=times)
    y = checked.loss.checked("data", values.astype(FLOAT64, copy=False))
    if not checked.loss.is_robust:
        warn_of_fill_values(observed, warn)
    # Signs are not log-odds, so they cannot stand among them.
    is_exact = checked.noise == 0 and not checked.loss.is_robust
    is_kept = (not denoise or is_exact) and checked.loss.name != "logistic"
    (run,) = make_runs(
        ScaledOperator(operator, checked),
        y,
        weights,
        started,
        is_of_entries=True,
        has_complex_values=operator.has_parts,
        kept=(observed.positions, observed.values) if is_kept else None,
        splits_exactly=splits_exactly,
    )
    if observed.n_repeats:
        run.note(
            f"data stores {observed.n_repeats} entries at positions that it already holds, "
            "and they were added up, as SciPy defines; average them first if they are "
            "repeated readings"
        )
    return run


@shows_shared_options
def complete(
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    **options: Unpack[SharedOptions],
) -> Result:
    """Fill in the missing entries of a tensor, an image, a matrix or a series.

    data: a real or complex array of any order with NaN where it is missing, a masked
        array, or a scipy.sparse.coo_array, whose stored entries are the observed ones.
    mask: of data's shape or of one frame, and true or 1 where it is observed.
    rank: an upper bound on the factors' rank, and None lets the data decide.
    method: "auto" weighs low tubal rank, smoothness and groups of similar patches on
        held-out entries; `prior` names one. "fgd", "tnn" and "irtnn" are as in
        `recover`; "tctf" is alternating least squares.
    denoise: give the fit at the observed entries too, instead of the observed values.
    bounds: (low, high) for the answer. By default, data with no negative value get no
        negative fill, unless an exact fit shows one; (None, None) lifts that.
    loss: "squared", or "huber" for data with outliers; add denoise=True to replace them.
        "poisson" is for counts. "logistic" is for signs, and gives log-odds at every entry.
    weights: inverse variances, which broadcast against data. An entry of weight 0 is a gap.

    The other options are those of `recover`. The result is in the data's units and shape.

    >>> import numpy as np
    >>> table = np.outer(np.arange(1.0, 9), [3, 1, 4, 1, 5, 9, 2, 6])
    >>> table[2, 5] = np.nan
    >>> print(complete(table).tensor[2, 5].round(4))
    27.0
    """
    return complete_at({}, data, mask, rank, denoise=denoise, **options)


def complete_at(
    times: Mapping[int, Array],
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    **options: Unpack[SharedOptions],
) -> Result:
    """`complete`, for data whose ordered axes are sorted and lie at these `Options.times`."""
    started = time.perf_counter()
    with ThreadScope(options.get("threads")):
        denoise = _checks.flag("denoise", denoise)
        run = entry_run(data, mask, METHODS, rank, options, started, times, denoise=denoise)
        return drive([run], as_list=False)[0]

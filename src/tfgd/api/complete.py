"""tfgd.complete."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import FLOAT64, Array
from ..host.threads import ThreadScope
from ..operators.mask import MaskOperator
from ..problem.arrangement import Layouts
from ..problem.masks import by_labels
from ..problem.observed import observed_entries, warn_of_fill_values
from ..problem.scaled import ScaledOperator
from ..problem.weights import checked_weights
from ..run.result import Result, warn
from ..run.run import Run
from .driver import drive, make_runs
from .options import SharedOptions, checked_options, shows_shared_options

METHODS = ("auto", "fgd", "scaled", "tnn", "irtnn", "tctf")


def entry_run(
    data: Any,
    mask: Any,
    methods: Sequence[str],
    rank: int | None,
    options: SharedOptions,
    started: float,
    times: Mapping[int, Array] = {},
    unused: Array | None = None,
    layouts: Layouts | None = None,
    *,
    denoise: bool = True,
    splits_exactly: bool = False,
    truth: ArrayLike | None = None,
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
    checked = replace(checked, unused=unused, layouts=layouts or {})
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
        truth,
        is_of_entries=True,
        measured_shape=observed.given_shape,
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
    truth: ArrayLike | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """Fill in the missing entries of a tensor, an image, a matrix or a series.

    Parameters
    ----------
    data : array_like of any shape
        Real or complex values, with NaN where they are missing. It may also be a masked array,
        or a SciPy sparse array whose stored entries are the observed ones.
    mask : array_like, optional
        True or 1 where an entry is observed. It has the shape of `data`, or of one frame.
    rank : int, optional
        An upper bound on the tubal rank. By default the data decide.
    denoise : bool, default False
        Clean the observed entries too, as `tfgd.denoise` does.
    truth : array_like, optional
        The whole true tensor, in the shape of `data`, for the result's ``true_errors``. The fit
        never looks at it.
    **options
        The other parameters of `recover`, with these differences.

        - `method` may also be ``"tctf"``, which is alternating least squares.
        - Without `bounds`, data with no negative value get no negative fill, unless an exact fit
          shows one. ``bounds=(None, None)`` lifts that rule.
        - `weights` broadcast against `data`, and an entry of weight 0 is a gap.
        - ``loss="huber"`` fits through outliers, and replaces them if `denoise` is true.
        - ``loss="logistic"`` returns log-odds at every entry.

    Returns
    -------
    Result
        Its ``tensor`` has the shape and the units of `data`.

    Warns
    -----
    RecoveryWarning
        If the run does not converge, or the observed entries cannot determine the answer.

    See Also
    --------
    fill : Returns a filled dataframe, labelled array or array, in place of a `Result`.

    Examples
    --------
    >>> table = np.outer(np.arange(1.0, 9), [3, 1, 4, 1, 5, 9, 2, 6])
    >>> table[2, 5] = np.nan
    >>> print(tfgd.complete(table).tensor[2, 5].round(4))
    27.0
    """
    return complete_at({}, data, mask=mask, rank=rank, denoise=denoise, truth=truth, **options)


def complete_at(
    times: Mapping[int, Array],
    data: Any,
    unused: Array | None = None,
    layouts: Layouts | None = None,
    /,
    *,
    mask: Any = None,
    rank: int | None = None,
    denoise: bool = False,
    truth: ArrayLike | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """`complete`, for data whose ordered axes are sorted.

    `times`, `unused` and `layouts` are of Options.
    """
    started = time.perf_counter()
    with ThreadScope(options.get("threads")):
        denoise = _checks.flag("denoise", denoise)
        run = entry_run(
            data,
            mask,
            METHODS,
            rank,
            options,
            started,
            times,
            unused=unused,
            layouts=layouts,
            denoise=denoise,
            truth=truth,
        )
        return drive([run], as_list=False)[0]

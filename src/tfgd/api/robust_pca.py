"""tfgd.robust_pca."""

import time
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..host.threads import ThreadScope
from ..run.result import Result
from .complete import entry_run
from .driver import drive
from .options import SharedOptions, shows_shared_options


@shows_shared_options
def robust_pca(
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    truth: ArrayLike | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """Split data into a low-rank part and outliers.

    For a video from a fixed camera, the two parts are the background and what moves.

    Parameters
    ----------
    data : array_like of any shape
        The values, with any gaps marked as for `complete`.
    mask : array_like, optional
        True or 1 where an entry is observed. It has the shape of `data`, or of one frame.
    rank : int, optional
        An upper bound on the tubal rank. By default the data decide.
    truth : array_like, optional
        The true low-rank part, for the result's ``true_errors``. The fit never looks at it.
    **options
        The other parameters of `recover`. The loss is always ``"huber"``, and the method
        ``"auto"``.

    Returns
    -------
    Result
        Its ``tensor`` and ``outliers`` have the shape of `data`, and add up to it. In a gap,
        ``tensor`` is filled in and ``outliers`` is zero.

    Examples
    --------
    >>> table = np.outer(np.arange(1.0, 31), np.cos(np.arange(30)) + 2)
    >>> table[2, 5] += 100
    >>> print(tfgd.robust_pca(table).outliers[2, 5].round(4))
    100.0
    """
    started = time.perf_counter()
    if options.setdefault("loss", "huber") != "huber":
        raise ValueError(f"loss is {options['loss']!r}; expected 'huber', or a call of complete")
    with ThreadScope(options.get("threads")):
        run = entry_run(
            data, mask, ["auto"], rank, options, started, splits_exactly=True, truth=truth
        )
        return drive([run], as_list=False)[0]

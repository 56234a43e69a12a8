"""tfgd.denoise."""

from typing import Any, Literal, Unpack, overload

from .fill import Container, fill_and_report
from .options import SharedOptions, require_known, shows_shared_options


@overload
def denoise(
    data: Container,
    mask: Any = None,
    rank: int | None = None,
    *,
    columns: Any = None,
    max_gap: Any = None,
    return_error: Literal[False] = False,
    **options: Unpack[SharedOptions],
) -> Container: ...
@overload
def denoise(
    data: Container,
    mask: Any = None,
    rank: int | None = None,
    *,
    columns: Any = None,
    max_gap: Any = None,
    return_error: Literal[True],
    **options: Unpack[SharedOptions],
) -> tuple[Container, Container]: ...
@shows_shared_options
def denoise(
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    columns: Any = None,
    max_gap: Any = None,
    return_error: bool = False,
    **options: Unpack[SharedOptions],
) -> Any:
    """Return a copy of the data with its noise removed and its gaps filled.

    The noise is learned from the data. It may have a level for each band or column, grow with the
    signal, or be shared by neighbours. A cube's stripes and dead lines are removed too.

    Parameters
    ----------
    data : array, dataframe, series, DataArray or Dataset
        Any container that `fill` takes, real or complex. Dask data are cleaned lazily, by chunk.
    mask : array_like, optional
        True where an entry is observed.
    rank : int, optional
        An upper bound on the tubal rank. By default the data decide.
    columns : list of names, optional
        The columns or variables to clean. The others only help. By default all numbers are.
    max_gap : int or timedelta, optional
        A longer run of gaps stays empty.
    return_error : bool, default False
        Also return each entry's expected error.
    **options
        Those of `complete`. `noise`, `weights` and ``loss="poisson"`` fix parts of the noise
        model, and ``loss="huber"`` removes spikes too.

    Returns
    -------
    clean : the type of `data`
        With its labels. Whole numbers are rounded, and clipped to the range of their type.
    error : the type of `data`
        Only with `return_error`. It is the expected root-mean-square distance from the noiseless
        value, before any rounding.

    See Also
    --------
    complete : With ``denoise=True``, the same fit as a `Result`, which has the `noise_map`.

    Examples
    --------
    >>> wave = np.sin(np.linspace(0, 20, 1000))
    >>> noisy = wave + 0.3 * np.random.default_rng(0).standard_normal(1000)
    >>> bool(np.std(tfgd.denoise(noisy) - wave) < 0.1)
    True
    """
    require_known(options)
    return fill_and_report(
        report=None,
        data=data,
        mask=mask,
        rank=rank,
        denoise=True,
        columns=columns,
        max_gap=max_gap,
        return_error=return_error,
        **options,
    )

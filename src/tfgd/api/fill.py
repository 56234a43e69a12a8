"""tfgd.fill."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar, Unpack

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._unwrap import is_from
from ..containers.arrays import merged, with_nan
from ..containers.axes import Filler, Sorting
from ..containers.labelled import fill_xarray
from ..operators.mask import MaskOperator
from ..problem.observed import observed_entries, warn_of_fill_values
from ..run.result import inner_bounds, warn
from .complete import METHODS, complete_at
from .options import SharedOptions, checked_options, shows_shared_options

Container = TypeVar("Container")

_FOR_ONE_RUN = ("init", "callback", "checkpoint")


def _filled(
    gappy: Array,
    coordinates: Mapping[int, Array],
    wanted: tuple[slice, ...] = (),
    *,
    denoise: bool,
    **options: Any,
) -> Array:
    if not denoise and np.isfinite(gappy[wanted]).all():
        warn_of_fill_values(observed_entries(gappy, None), warn)
        entry = MaskOperator(np.ones((1, 1, 1), bool))
        entry = entry._in_parts(gappy, False) if gappy.dtype.kind == "c" else entry
        bounds = checked_options(entry, METHODS, None, {"bounds": options.get("bounds")}).bounds
        return gappy if bounds is None else gappy.clip(*inner_bounds(np.array(bounds), gappy.dtype))
    sorting = Sorting.of(coordinates)
    # The axis that stacks a container's variables is no axis if there is one variable.
    data = sorting.sorted(gappy[..., 0] if gappy.shape[1:][-1:] == (1,) else gappy)
    result = complete_at(sorting.times, data, denoise=denoise, **options)
    return sorting.restored(result.tensor).reshape(gappy.shape)


def _is_lazy(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def _check_for_chunks(options: SharedOptions) -> None:
    """Now, and not when a worker first computes."""
    for name in _FOR_ONE_RUN:
        if options.get(name) is not None:
            raise ValueError(f"{name} was given with lazy data, whose chunks are separate runs")
    of_any_shape: Any = {k: v for k, v in options.items() if k not in ("axis", "transform", "plan")}
    checked_options(MaskOperator(np.ones((1, 1, 1), bool)), METHODS, None, of_any_shape)


def _fill_any(data: Any, mask: Any, filler: Filler) -> Any:
    if is_from(data, "pandas", "Series", "DataFrame"):
        from ..containers.frames import fill_pandas

        return fill_pandas(data, mask, filler)
    if is_from(data, "xarray", "DataArray", "Dataset"):
        return fill_xarray(data, mask, filler)
    if is_from(data, "dask.array", "Array"):
        from ..containers.lazy import fill_lazily

        return fill_lazily([data], [[]], mask, {}, filler)[0]
    if scipy.sparse.issparse(data) or _is_lazy(data):
        raise TypeError(
            f"data is a {type(data).__name__}; expected an array, a pandas or xarray container or "
            "a Dask array. For sparse data, call complete"
        )
    array = _checks.gappy_array("data", data)
    gappy = with_nan(array, mask)
    values = merged(array, gappy, filler(gappy[..., None], {})[..., 0])
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.array(values, mask=np.zeros(values.shape, bool), fill_value=data.fill_value)
    return values


@shows_shared_options
def fill(
    data: Container,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    **options: Unpack[SharedOptions],
) -> Container:
    """`complete`, returning a filled copy of what it was given, with its labels and types.

    data: an array, masked array, Series, DataFrame, DataArray, Dataset or Dask array. Gaps are
        NaN, None, pd.NA, masked entries and declared fill values.

    Columns that are not numbers pass through, and whole numbers stay whole. The levels of a
    MultiIndex become axes, and a Dataset's variables on one grid are filled together. Times and
    other coordinates give the order and spacing. Dask-backed data are filled lazily, by chunk.

    >>> import numpy as np
    >>> fill(np.array([1.0, 2.0, np.nan, 4.0])).round(4)
    array([1., 2., 3., 4.])
    """
    if _is_lazy(data):
        _check_for_chunks(options)
        options = options | {"threads": options.get("threads") or 1}  # Dask fills the cores
    filler = partial(_filled, rank=rank, denoise=_checks.flag("denoise", denoise), **options)
    filled: Container = _fill_any(data, mask, filler)
    return filled

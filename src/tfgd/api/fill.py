"""tfgd.fill."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar, Unpack

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .._unwrap import is_from
from ..containers.arrays import merged, weighed, with_nan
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
    weights: Array | None,
    coordinates: Mapping[int, Array],
    wanted: tuple[slice, ...] = (),
    *,
    denoise: bool,
    **options: Any,
) -> Array:
    if weights is not None and not weights.any():
        raise ValueError("weights is zero wherever data is observed; expected some above zero")
    is_of_signs = options.get("loss") == "logistic"
    if not denoise and np.isfinite(gappy[wanted]).all():
        warn_of_fill_values(observed_entries(gappy, None), warn)
        entry = MaskOperator(np.ones((1, 1, 1), bool))
        entry = entry._in_parts(gappy, False) if gappy.dtype.kind == "c" else entry
        chosen: Any = {k: options[k] for k in ("bounds", "loss", "noise") if k in options}
        checked = checked_options(entry, METHODS, None, chosen)
        checked.loss.checked("data", gappy[~np.isnan(gappy)])
        if checked.bounds is None or is_of_signs:
            return gappy
        return gappy.clip(*inner_bounds(np.array(checked.bounds), gappy.dtype))
    sorting = Sorting.of(coordinates)

    def arranged(array: Array) -> Array:
        """The axis that stacks a container's variables is no axis if there is one variable."""
        return sorting.sorted(array[..., 0] if array.shape[1:][-1:] == (1,) else array)

    options["weights"] = None if weights is None else arranged(weights)
    if is_of_signs:  # they would clip the log-odds
        options["bounds"] = None
    result = complete_at(sorting.times, arranged(gappy), denoise=denoise, **options)
    filled = sorting.restored(result.tensor).reshape(gappy.shape)
    return _likelier_signs(gappy, filled, denoise) if is_of_signs else filled


def _likelier_signs(gappy: Array, log_odds: Array, denoise: bool) -> Array:
    """Written as the data write them."""
    signs = np.where(log_odds >= 0, 1, -1 if (gappy == -1).any() else 0).astype(gappy.dtype)
    return signs if denoise else np.where(np.isnan(gappy), signs, gappy)


def _is_lazy(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def _check_for_chunks(options: SharedOptions) -> None:
    """Now, and not when a worker first computes."""
    for name in _FOR_ONE_RUN:
        if options.get(name) is not None:
            raise ValueError(f"{name} was given with lazy data, whose chunks are separate runs")
    of_any_shape: Any = {k: v for k, v in options.items() if k not in ("axis", "transform", "plan")}
    checked_options(MaskOperator(np.ones((1, 1, 1), bool)), METHODS, None, of_any_shape)


def _fill_any(data: Any, mask: Any, weights: Any, filler: Filler) -> Any:
    if is_from(data, "pandas", "Series", "DataFrame"):
        from ..containers.frames import fill_pandas

        return fill_pandas(data, mask, weights, filler)
    if is_from(data, "xarray", "DataArray", "Dataset"):
        return fill_xarray(data, mask, weights, filler)
    if is_from(data, "dask.array", "Array"):
        from ..containers.lazy import fill_lazily

        return fill_lazily([data], [[]], mask, [weights] * (weights is not None), {}, filler)[0]
    if scipy.sparse.issparse(data) or _is_lazy(data):
        raise TypeError(
            f"data is a {type(data).__name__}; expected an array, a pandas or xarray container or "
            "a Dask array. For sparse data, call complete"
        )
    array = _checks.gappy_array("data", data)
    gappy = with_nan(array, mask)
    spread = weighed(gappy, weights)
    filled = filler(gappy[..., None], None if spread is None else spread[..., None], {})
    values = merged(array, gappy, filled[..., 0])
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
    weights: they broadcast against data, and are aligned by labels as a mask is. 0 is a gap.
    loss: under "logistic", a gap gets the likelier of the data's two values.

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
    others: dict[str, Any] = dict(options)
    weights = others.pop("weights", None)
    filler = partial(_filled, rank=rank, denoise=_checks.flag("denoise", denoise), **others)
    filled: Container = _fill_any(data, mask, weights, filler)
    return filled

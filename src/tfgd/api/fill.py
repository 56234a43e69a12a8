"""tfgd.fill."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar, Unpack, overload

import numpy as np
import scipy.sparse

from .. import _checks
from .._unwrap import declared_fill_values, is_from
from ..containers.arrays import merged, with_nan
from ..containers.attributes import turn_of, units_of, variable_of
from ..containers.axes import Coordinates, readings
from ..containers.frames import fill_frame, is_frame
from ..containers.grid import fill_grid
from ..containers.labelled import fill_xarray
from ..containers.layouts import layouts_of
from ..containers.long_gaps import checked_max_gap
from ..containers.request import Request
from ..containers.variables import Meaning
from ..containers.wrappers import Wrapper
from ..operators.mask import MaskOperator
from .complete import METHODS
from .fill_runs import Report, Runs
from .options import SharedOptions, checked_options, is_given, require_known, shows_shared_options

Container = TypeVar("Container")
Labels = Mapping[int, Coordinates | None]

_OF_ONE_TENSOR = "init", "plan", "psd", "axis", "transform"
_FOR_ONE_RUN = "init", "callback", "checkpoint"


def _is_lazy(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def _checked_columns(columns: Any, data: Any) -> list[Any]:
    is_one = isinstance(columns, str | bytes) or not isinstance(columns, Iterable)
    if isinstance(columns, tuple) and is_from(data, "pandas", "DataFrame"):
        is_one = columns in list(data.columns)
    if not (names := [columns] if is_one else list(columns)):
        raise ValueError("columns is empty; expected at least one name, or None for all numbers")
    return names


def _in_units(data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Bounds and a noise level that are Pint quantities, as numbers in the data's unit."""
    inner = data.data if is_from(data, "xarray", "DataArray") else data
    if not is_from(inner, "pint", "Quantity"):
        return options
    zero, changed = type(inner)(0, inner.units), {}
    if is_from(noise := options.get("noise"), "pint", "Quantity"):
        changed["noise"] = (zero + noise).m_as(inner.units)
    if isinstance(bounds := options.get("bounds"), tuple | list):
        changed["bounds"] = [b.m_as(inner.units) if hasattr(b, "m_as") else b for b in bounds]
    return options | changed


def _fill_array(
    data: Any, meaning: Meaning, mask: Any, weights: Any, request: Request, labels: Labels
) -> tuple[Any, Any]:
    if request.columns is not None:
        raise TypeError(
            f"columns was given with a {type(data).__name__}, which has no named columns; "
            "expected a dataframe or a Dataset"
        )
    if is_from(data, "dask.array", "Array"):
        from ..containers.lazy import Source, fill_lazily

        source, unknown = Source(data, meaning, declared_fill_values(data), weights), [None]
        return fill_lazily([source], mask, unknown * data.ndim, unknown * data.ndim, request)[0]
    if scipy.sparse.issparse(data) or _is_lazy(data) or is_from(data, "polars", "LazyFrame"):
        raise TypeError(
            f"data is a {type(data).__name__}; expected an array, a dataframe in memory, an xarray "
            "container or a Dask array. For sparse data, call complete"
        )
    array = _checks.gappy_array("data", data)
    gappy = with_nan(array, mask)
    has_values = not np.isnan(gappy).all()
    variable = variable_of(meaning, gappy, weights)
    if variable.gaps.all() and has_values and weights is not None:
        raise ValueError("weights is zero wherever data is observed; expected some above zero")
    if variable.gaps.all():
        raise ValueError("data has no observed entries; expected at least one")
    orders = [
        readings(axis, length, labels.get(axis), None, variable.gappy)
        for axis, length in enumerate(array.shape)
    ]
    ((found, error),) = fill_grid([variable], layouts_of(orders), request)
    values = merged(array, variable.gappy, found)
    if isinstance(data, np.ma.MaskedArray):
        return (
            np.ma.array(values, mask=np.isnan(found), fill_value=data.fill_value),
            np.ma.array(error, mask=np.isnan(found)),
        )
    return values, error


def _fill_any(
    data: Any, mask: Any, weights: Any, request: Request, labels: Labels
) -> tuple[Any, Any]:
    if is_frame(data):
        return fill_frame(data, mask, weights, request)
    if is_from(data, "xarray", "DataArray", "Dataset"):
        return fill_xarray(data, mask, weights, request)
    wrapper = Wrapper.of(data)
    mask, weights = (Wrapper.of(each).array for each in (mask, weights))
    meaning = Meaning(turn=turn_of(None, units_of(data)))
    return wrapper.back(*_fill_array(wrapper.array, meaning, mask, weights, request, labels))


def fill_and_report(
    report: Report | None,
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    columns: Any = None,
    max_gap: Any = None,
    return_error: bool = False,
    labels: Labels | None = None,
    **options: Unpack[SharedOptions],
) -> Any:
    """`fill`, which shows `report` the variables and the result of each run that it keeps.

    `labels` gives a bare array the coordinates of some axes.
    """
    given = _in_units(data, dict(options))
    if _is_lazy(data):
        for name in (name for name in _FOR_ONE_RUN if is_given(given, name)):
            raise ValueError(f"{name} was given with lazy data, whose chunks are separate runs")
        given["threads"] = given.get("threads") or 1  # Dask fills the cores
    # Now, and not when a worker first computes.
    of_any_shape: Any = {k: v for k, v in given.items() if k not in _OF_ONE_TENSOR}
    checked = checked_options(MaskOperator(np.ones((1, 1, 1), bool)), METHODS, None, of_any_shape)
    weights, denoise = given.pop("weights", None), _checks.flag("denoise", denoise)
    return_error = _checks.flag("return_error", return_error)
    runs = Runs(given | {"rank": rank, "denoise": denoise}, return_error, report)
    is_of_signs = checked.loss.name == "logistic"
    request = Request(
        solve=runs,
        classify=runs.classify,
        check=runs.check,
        columns=None if columns is None else _checked_columns(columns, data),
        max_gap=None if max_gap is None else checked_max_gap(max_gap),
        return_error=return_error,
        denoise=denoise,
        bounds=(-math.inf, math.inf) if is_of_signs or not checked.bounds else checked.bounds,
        fixes_axes=rank is not None or any(is_given(given, name) for name in _OF_ONE_TENSOR),
        fixes_values=checked.loss.is_likelihood or checked.noise is not None,
    )
    filled, error = _fill_any(data, mask, weights, request, labels or {})
    return (filled, error) if return_error else filled


@overload
def fill(
    data: Container,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    columns: Any = None,
    max_gap: Any = None,
    return_error: Literal[False] = False,
    **options: Unpack[SharedOptions],
) -> Container: ...
@overload
def fill(
    data: Container,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    columns: Any = None,
    max_gap: Any = None,
    return_error: Literal[True],
    **options: Unpack[SharedOptions],
) -> tuple[Container, Container]: ...
@shows_shared_options
def fill(
    data: Any,
    mask: Any = None,
    rank: int | None = None,
    *,
    denoise: bool = False,
    columns: Any = None,
    max_gap: Any = None,
    return_error: bool = False,
    **options: Unpack[SharedOptions],
) -> Any:
    """Return a copy of the data with its gaps filled, and with its labels and types.

    Times and other coordinates give the order and spacing, a long table is unstacked by its keys,
    and categories help to predict the numbers. Where such a reading is in doubt, it competes
    with the bare array on held-out entries.

    Parameters
    ----------
    data : array, dataframe, series, DataArray or Dataset
        From NumPy, pandas, Polars, PyArrow, xarray, Dask, Pint, PyTorch or JAX. Gaps are NaN,
        nulls, masked entries and declared fill values. Dask data are filled lazily, by chunk.
    mask : array_like, optional
        True where an entry is observed. If it has labels, they align it with `data`.
    rank : int, optional
        An upper bound on the tubal rank. By default the data decide.
    denoise : bool, default False
        Clean the observed numbers too, as `tfgd.denoise` does.
    columns : list of names, optional
        The columns or variables to fill. The others only help to predict. By default all numbers
        are filled. Categories, booleans and text are filled only if they are named here.
    max_gap : int or timedelta, optional
        A longer run of gaps stays empty. Runs lie along time, or else along the first axis.
    return_error : bool, default False
        Also return each entry's expected error.
    **options
        Those of `complete`. `weights` are aligned by labels, as `mask` is. Under
        ``loss="logistic"``, a gap gets the likelier of the data's two values.

    Returns
    -------
    filled : the type of `data`
        Whole numbers stay whole.
    error : the type of `data`
        Only with `return_error`. It is the expected root-mean-square error: 0 where a value was
        kept, and NaN where a gap is left. For a class it is the chance that the class is wrong.

    See Also
    --------
    complete : The same fit of an array, as a `Result`.

    Examples
    --------
    >>> tfgd.fill(np.array([1.0, 2.0, np.nan, 4.0])).round(4)
    array([1., 2., 3., 4.])
    """
    require_known(options)
    return fill_and_report(
        report=None,
        data=data,
        mask=mask,
        rank=rank,
        denoise=denoise,
        columns=columns,
        max_gap=max_gap,
        return_error=return_error,
        **options,
    )

"""netCDF through netCDF4. An output is a copy of its input, with one variable's gaps filled."""

import math
import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from tfgd._checks import Array, number_dtype
from tfgd.containers.arrays import quantised
from tfgd.containers.axes import coordinates_of
from tfgd.io.extras import import_extra
from tfgd.io.limits import require_plausible, require_room, require_stored
from tfgd.io.variable import Picture, Variable, beside

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


def netcdf4() -> Any:
    return import_extra("netCDF4", "io", "a netCDF file")


def _opened(path: Path, mode: str = "r") -> Any:
    return netcdf4().Dataset(path.resolve(), mode)


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        if isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf":
            yield prefix + name, variable
    for name, child in group.groups.items():
        yield from _walk(child, f"{prefix}{name}/")


def _require_whole(path: Path) -> None:
    """The C library reads zeros past the end of a classic file. SciPy maps it, and objects."""
    with path.open("rb") as stream:
        if stream.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        stream.seek(0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                scipy.io.netcdf_file(stream, mmap=True).close()
        except (ValueError, TypeError, IndexError, KeyError, MemoryError, OverflowError):
            raise ValueError("it is truncated or damaged: its header does not fit it") from None


def netcdf_variables(path: Path) -> dict[str, Variable]:
    _require_whole(path)
    with _opened(path) as file:
        found = dict(_walk(file))
        if file.file_format.startswith("NETCDF3"):
            claimed = sum(math.prod(v.shape) * v.dtype.itemsize for v in found.values())
            require_stored(claimed, path.stat().st_size)
        # Coordinates and their cells' bounds are read only when they are named.
        others = " ".join(
            str(getattr(v, key, "")) for v in found.values() for key in ("bounds", "coordinates")
        ).split()
        return {
            name: Variable(
                v.shape, partial(_load, path, name), v.name in others or v.dimensions == (v.name,)
            )
            for name, v in found.items()
        }


def _read(path: Path, variable: Any) -> Any:
    require_plausible(path, math.prod(variable.shape) * variable.dtype.itemsize)
    require_room(path, 16 * math.prod(variable.shape))
    return np.ma.asarray(variable[...])


def _load(path: Path, name: str) -> Array:
    with _opened(path) as file:
        return np.asarray(_read(path, file[name]).filled(0))


def _time_axis(dimensions: list[Any], coordinates: list[Any]) -> int:
    for axis, (dimension, variable) in enumerate(zip(dimensions, coordinates, strict=True)):
        if " since " in str(getattr(variable, "units", "")) or dimension.name.lower() == "time":
            return axis
    return 0


def read_netcdf(path: Path, name: str) -> Picture:
    with _opened(path) as file:
        values, dimensions = _read(path, file[name]), list(file[name].get_dims())
        variables = [each.group().variables.get(each.name) for each in dimensions]
        found = {
            axis: coordinates_of(np.ma.filled(_read(path, variable).astype(float), np.nan))
            for axis, variable in enumerate(variables)
            if variable is not None
            and variable.ndim == 1
            and np.dtype(variable.dtype).kind in "iuf"
        }
        time_axis = _time_axis(dimensions, variables) if values.ndim > 2 else None
    observed = ~np.ma.getmaskarray(values)
    return Picture(
        values.astype(number_dtype(values.dtype)).filled(np.nan),
        observed=observed,
        coordinates={axis: places for axis, places in found.items() if places is not None},
        time_axis=time_axis,
        own_suffixes=NETCDF_SUFFIXES,
        rewrite=partial(_rewrite, path, name),
    )


def _packed(variable: Any, values: Array) -> Array:
    """As stored: inside the valid range, and never a value that marks a gap."""
    stored = dtype = variable.dtype.newbyteorder("=")
    if str(getattr(variable, "_Unsigned", "")).lower() == "true" and stored.kind == "i":
        dtype = np.dtype(f"u{stored.itemsize}")

    def attribute(name: str) -> list[Any]:
        given = np.ravel(getattr(variable, name, []))
        return list(given.astype(stored).view(dtype)) if given.dtype.kind in "iuf" else []

    offset, scale = getattr(variable, "add_offset", 0), getattr(variable, "scale_factor", 1)
    is_empty = np.isnan(values)
    raw = np.where(is_empty, 0, (values.astype(float) - offset) / scale)
    low = [*attribute("valid_range")[:1], *attribute("valid_min"), -np.inf][0]
    high = [*attribute("valid_range")[1:], *attribute("valid_max"), np.inf][0]
    wanted = raw.clip(low, high)
    raw = quantised(wanted, dtype)
    if dtype.kind in "iu" and (count := np.count_nonzero(np.abs(raw - wanted) > 1)):
        warnings.warn(
            f"{count} filled value(s) of {variable.name} lie beyond what its {dtype} packing "
            "holds, and were clipped; a .npy output keeps them",
            stacklevel=2,
        )
    marks = attribute("_FillValue") + attribute("missing_value")
    default = np.array(netcdf4().default_fillvals[stored.str[1:]], stored).view(dtype)[()]
    for mark in marks or [default] * (stored.itemsize > 1):
        raw = beside(raw, mark)
    raw[is_empty] = marks[0] if marks else np.nan if dtype.kind == "f" else default
    return np.asarray(raw.view(stored))


def _rewrite(original: Path, name: str, path: Path, tensor: Array, replaced: Array) -> None:
    shutil.copyfile(original, path)
    with _opened(path, "r+") as file:
        variable = file[name]
        variable.set_auto_maskandscale(False)
        raw = variable[...]
        raw[replaced] = _packed(variable, tensor[replaced])
        variable[...] = raw


def write_netcdf(path: Path, tensor: Array, format_version: int) -> None:
    with _opened(path, "w") as file:
        axes = [file.createDimension(f"axis{axis}", n) for axis, n in enumerate(tensor.shape)]
        file.createVariable("X", tensor.dtype, axes, fill_value=np.nan)[...] = tensor
        file.format_version = format_version

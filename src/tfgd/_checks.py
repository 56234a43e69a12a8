"""Checks of what users pass in. Each error names the argument."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _core

Array = NDArray[Any]
Shape = tuple[int, int, int]
Seed = int | np.random.Generator | np.random.SeedSequence | None

# Not a small number: draws from the seed that made a user's data would line up with that data.
OWN_SEED = 0x7F6D_1CE5_9B3A_40D2

FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)


def real_array(name: str, value: object) -> Array:
    """A non-empty array of any real dtype, not copied if it is one already."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a value for every entry")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected a rectangular array") from error
    require_real(name, array.dtype)
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; expected some entries")
    return array


def require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {dtype}; expected real numbers")


def compute_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return FLOAT32 if dtype.kind == "f" and dtype.itemsize == 4 else FLOAT64


def float_dtype(name: str, value: DTypeLike) -> np.dtype[Any]:
    dtype = np.dtype(value)
    if dtype not in (FLOAT32, FLOAT64):
        raise ValueError(f"{name} is {dtype}; expected float32 or float64")
    return dtype


def is_native(array: Array, dtype: np.dtype[Any]) -> bool:
    """Whether a kernel can read the array as it is."""
    return array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned


def native(array: Array, dtype: np.dtype[Any]) -> Array:
    if is_native(array, dtype):
        return array
    with np.errstate(over="ignore"):  # the infinities are reported by the caller
        return np.array(array, dtype, order="C")


def non_finite_error(name: str, index: Sequence[int], value: object) -> ValueError:
    where = ", ".join(str(int(i)) for i in index)
    return ValueError(f"{name}[{where}] is {value}; expected finite values, no NaN or infinity")


def finite_array(name: str, array: Array, dtype: np.dtype[Any]) -> Array:
    """The array as a kernel reads it."""
    converted = native(array, dtype)
    # A sum of squares is the fastest scan, and only an overflow needs a second look.
    if not math.isfinite(_core.row_energy(converted.reshape(1, -1), 1)[0]):
        bad = ~np.isfinite(converted)
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            if np.isfinite(array[index]):
                raise ValueError(f"{name} holds {array[index]}; expected values that fit {dtype}")
            raise non_finite_error(name, [int(i) for i in index], array[index])
    return converted


def tensor(name: str, value: object, axis: int = 2, dtype: np.dtype[Any] | None = None) -> Array:
    """A finite third-order tensor, contiguous, with its tubes moved to the last axis."""
    array = real_array(name, value)
    if array.ndim != 3:
        raise ValueError(f"{name} has shape {array.shape}; expected three axes (n1, n2, n3)")
    dtype = compute_dtype(array.dtype) if dtype is None else dtype
    return native(tubes_last(finite_array(name, array, dtype), axis), dtype)


def tube_axis(axis: object) -> int:
    return integer("axis", axis, -3, 2) % 3


def tubes_last(array: Array, axis: int) -> Array:
    return array if axis == 2 else np.moveaxis(array, axis, 2)


def tubes_back(array: Array, axis: int) -> Array:
    return array if axis == 2 else np.ascontiguousarray(np.moveaxis(array, 2, axis))


def tubes_last_shape(shape: Shape, axis: int) -> Shape:
    n1, n2 = (size for index, size in enumerate(shape) if index != axis)
    return n1, n2, shape[axis]


def integer(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} is {value!r}; expected an integer")
    if value < low or (high is not None and value > high):
        wanted = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} is {value}; expected an integer {wanted}")
    return int(value)


def number(name: str, value: object, *, allow_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}; expected a number")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not allow_zero):
        wanted = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"{name} is {value}; expected a finite number {wanted}")
    return result


def flag(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} is {value!r}; expected True or False")
    return bool(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")
    return value


def tensor_shape(value: Any) -> Shape:
    if np.ndim(value) != 1 or len(value) != 3:
        raise ValueError(f"shape is {value!r}; expected three sizes (n1, n2, n3)")
    n1, n2, n3 = (integer(f"shape[{index}]", size, 1) for index, size in enumerate(value))
    return n1, n2, n3


def require_square(what: str, shape: Sequence[int]) -> None:
    if shape[0] != shape[1]:
        raise ValueError(f"{what} needs square slices, n1 == n2, but the shape is {tuple(shape)}")


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng is {rng!r}; expected a non-negative seed, a numpy Generator or None"
        ) from error

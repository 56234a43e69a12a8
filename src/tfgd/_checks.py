"""Checks of what users pass in. Each error names the argument."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _core
from ._unwrap import unwrapped

Array = NDArray[Any]
Shape = tuple[int, ...]
Seed = int | np.random.Generator | np.random.SeedSequence | None

# Not a small number: draws from the seed that made a user's data would line up with that data.
OWN_SEED = 0x7F6D_1CE5_9B3A_40D2

FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)


def real_array(name: str, value: object) -> Array:
    return number_array(name, value, real=True)


def number_array(name: str, value: object, *, real: bool = False) -> Array:
    """A non-empty array of any real or complex dtype, not copied if it is one already."""
    array = gappy_array(name, value, real=real)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries; expected a value for every entry")
    return np.asarray(array)


def gappy_array(name: str, value: object, *, real: bool = False) -> Array:
    """As `number_array`, but masked where its container marks a gap."""
    try:
        array: Array = unwrapped(value)
    except ValueError as error:
        if not isinstance(value, list | tuple):
            raise
        raise ValueError(f"{name} is ragged; expected a rectangular array") from error
    require_numbers(name, array.dtype, real=real)
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; expected some entries")
    return array


def require_numbers(name: str, dtype: np.dtype[Any], *, real: bool = False) -> None:
    if dtype.kind not in ("biuf" if real else "biufc"):
        raise TypeError(f"{name} has dtype {dtype}; expected {'real ' * real}numbers")


def compute_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Of the real numbers, or of a complex number's parts."""
    return FLOAT32 if dtype.char in "fF" else FLOAT64


def complex_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex64 if dtype.char in "fF" else np.complex128)


def number_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return complex_dtype(dtype) if dtype.kind == "c" else compute_dtype(dtype)


def as_parts(array: Array) -> Array:
    """With a last axis for the real and the imaginary part; a view where that can be."""
    return native(array, complex_dtype(array.dtype))[..., None].view(compute_dtype(array.dtype))


def from_parts(parts: Array) -> Array:
    return np.ascontiguousarray(parts).view(complex_dtype(parts.dtype))[..., 0]


def float_dtype(name: str, value: DTypeLike) -> np.dtype[Any]:
    dtype = np.dtype(value)
    if dtype != number_dtype(dtype):
        raise ValueError(f"{name} is {dtype}; expected float32 or float64, or their complex types")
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
    """The array as a kernel reads it, in this precision. A complex one stays so."""
    converted = native(array, complex_dtype(dtype) if array.dtype.kind == "c" else dtype)
    # A sum of squares is the fastest scan, and only an overflow needs a second look.
    if not math.isfinite(
        _core.row_energy(converted.reshape(1, -1).view(compute_dtype(dtype)), 1)[0]
    ):
        bad = ~np.isfinite(converted)
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            if np.isfinite(array[index]):
                raise ValueError(f"{name} holds {array[index]}; expected values that fit {dtype}")
            raise non_finite_error(name, [int(i) for i in index], array[index])
    return converted


def tensor(name: str, value: object, dtype: np.dtype[Any] | None = None) -> Array:
    """Finite, contiguous, and of three axes or more."""
    array = number_array(name, value)
    if array.ndim < 3:
        raise ValueError(
            f"{name} has shape {array.shape}; expected three axes (n1, n2, n3), or more"
        )
    return finite_array(name, array, compute_dtype(array.dtype) if dtype is None else dtype)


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
    if np.ndim(value) != 1 or len(value) < 3:
        raise ValueError(
            f"shape is {value!r}; expected three sizes (n1, n2, n3), or more; a matrix has n3 = 1"
        )
    return tuple(integer(f"shape[{index}]", size, 1) for index, size in enumerate(value))


def tube_lengths(n3: Any) -> Shape:
    given = n3 if isinstance(n3, tuple | list) and n3 else [n3]
    return tuple(integer("n3", length, 1) for length in given)


def padded(shape: Sequence[int]) -> Shape:
    """That of a series or a matrix as a tensor."""
    return (*shape, 1, 1)[: max(3, len(shape))]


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

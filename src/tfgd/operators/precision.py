"""Operators that compute in the precision of what they are given."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .base import NativeOperator
from .parts import InParts


def both_precisions(array: Array) -> Mapping[str, Array]:
    """Copies of it, by the `char` of any dtype, real or complex, that they are to meet."""
    types = (np.complex64, np.complex128) if array.dtype.kind == "c" else (np.float32, np.float64)
    single, double = (np.array(array, dtype, order="C") for dtype in types)
    return {"f": single, "F": single, "d": double, "D": double}


def in_precision_of(y: Array, whole: NativeOperator, real: bool) -> NativeOperator:
    """A complex operator in parts, which are single precision if y is."""
    whole = copy.copy(whole)
    whole.dtype = _checks.complex_dtype(y.dtype)
    return InParts(whole, real)


class EitherPrecision(NativeOperator):
    """Its private members take single or double precision, whatever `dtype` is, and keep it."""

    def _finite(self, name: str, array: Array) -> Array:
        dtype: np.dtype[Any] = _checks.compute_dtype(array.dtype)
        finite = _checks.finite_array(name, array, dtype)
        if self.dtype.kind == "c":
            return finite.astype(_checks.complex_dtype(dtype), copy=False)
        return finite

    def _in_parts(self, y: Array, real: bool) -> NativeOperator | None:
        return in_precision_of(y, self, real) if self.dtype.kind == "c" else None

"""The way in and out that the algebra's functions share."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import Array
from ..host.threads import OneThread, ThreadScope
from ..tubes.spectra import Tubes, tubes_for
from ..tubes.tubing import Axis, Tubing
from . import slicewise

EPSILON = {dtype: float(np.finfo(dtype).eps) for dtype in (_checks.FLOAT32, _checks.FLOAT64)}
# Multiply-adds that BLAS does on one thread unasked, in about the time that asking takes.
_TINY_WORK = 1 << 17


class Transformed:
    """An argument's spectrum, which is finite and is the function's own to overwrite."""

    def __init__(self, name: str, array: Array, tubes: Tubes) -> None:
        self.tubes = tubes
        self.spectrum = tubes.kernel.forward(tubes.tubing.inward(array, tubes.dtype))
        self._spare = self.spectrum
        self.energy = _core.sum_of_squares(self.spectrum)  # which may underflow, or overflow
        if not math.isfinite(self.energy) and not np.isfinite(self.spectrum).all():
            _checks.finite_array(name, array, tubes.dtype)
            raise ValueError(
                f"{name} holds values of up to {np.abs(array).max():.3g}; "
                f"expected values whose transform fits {tubes.dtype}"
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        n3, n1, n2 = self.spectrum.shape
        return n1, n2, n3

    def normalise(self) -> float:
        """Divides the spectrum by a power of two, which it returns, if powers of it need that."""
        if 1e-8 < self.energy < 1e16:
            return 1.0
        peak = max(self.spectrum.max(), -self.spectrum.min())
        exponent = math.frexp(peak)[1] - 1
        np.ldexp(self.spectrum, -exponent, out=self.spectrum)
        self.energy = _core.sum_of_squares(self.spectrum)
        return math.ldexp(1, exponent)

    def tensor(self, spectrum: Array) -> Array:
        """An answer, in the caller's layout. Neither this spectrum nor X's may be used again.

        Their memory goes to the next answer, since fresh pages cost as much as a transform.
        """
        tensor, self._spare = self.tubes.inverse(spectrum, self._spare), spectrum
        return self.tubes.tubing.outward(tensor)

    def diagonal(self, values: Array, rows: int, columns: int) -> Array:
        """The tensor whose slices have the rows of `values` on their diagonals."""
        tubes, count = self.tubes, values.shape[1]
        spectrum = tubes.zeros(1, count)
        real, pairs = tubes.stacks(spectrum)
        real[:, 0], pairs[:, 0] = values[: tubes.n_real], values[tubes.n_real :]
        tensor = np.zeros((rows * columns, tubes.n), tubes.dtype)
        tensor[:: columns + 1][:count] = tubes.inverse(spectrum)[0]
        return tubes.tubing.outward(tensor.reshape(rows, columns, -1))

    def singular_values(self) -> Array:
        return slicewise.svd(self.tubes, self.spectrum)[1]

    def tolerance(self, tol: float | None) -> float:
        """A relative tolerance; by default the rounding of the transform and an SVD."""
        if tol is not None:
            return _checks.number("tol", tol, allow_zero=True)
        n1, n2, n3 = self.shape
        return max(n1, n2, 8) * max(1, n3.bit_length()) * EPSILON[self.tubes.dtype]


def unscanned(name: str, value: ArrayLike) -> Array:
    """A tensor whose values the caller has yet to check."""
    array = value if type(value) is np.ndarray else _checks.number_array(name, value)
    if array.ndim < 3 or not array.size or array.dtype.kind not in "biufc":
        _checks.tensor(name, array)  # which says what is wrong
    return array


def require_finite(name: str, array: Array, tensor: Array) -> None:
    """`tensor` is a real and contiguous form of the user's array."""
    if not math.isfinite(_core.sum_of_squares(tensor)):
        _checks.finite_array(name, array, tensor.dtype)


def entries(X: ArrayLike, transform: str | ArrayLike, axis: Axis) -> tuple[Tubing, Array, Array]:
    """For what only moves entries: a real tubing, X, and X folded. Complex entries stay whole."""
    array = unscanned("X", X)
    tubing = Tubing.of(array.shape, transform, axis)
    return tubing, array, tubing.inward(array, _checks.number_dtype(array.dtype))


def adjoint_entries(tubing: Tubing, array: Array, tensor: Array) -> Array:
    """The t-transpose of what `entries` gave, which must be finite."""
    n1, n2, n3 = tensor.shape
    out, has_one_axis = np.empty((n2, n1, n3), tensor.dtype), len(tubing.lengths) == 1
    if not _core.transpose(tensor, out, n1, n2, tubing.is_fourier and has_one_axis, True):
        _checks.tensor("X", array)
    return out.take(tubing.negated, axis=2) if tubing.is_fourier and not has_one_axis else out


def paired(
    a: Array, b: Array, side: int, transform: str | ArrayLike, axis: Axis
) -> tuple[Tubing, np.dtype[Any]]:
    """The tubing and precision of A and B, whose rows must match A's rows (0) or columns (1)."""
    is_single = a.dtype.char in "fF" and b.dtype.char in "fF"
    tubing = Tubing.of(a.shape, transform, axis, "c" in (a.dtype.kind, b.dtype.kind))
    rows = a.shape[tubing.order[side]]
    lengths = b.ndim == a.ndim and tuple([b.shape[each] for each in tubing.axes])
    if lengths != tubing.lengths or b.shape[tubing.order[0]] != rows:
        raise ValueError(
            f"B has shape {b.shape}; expected {rows} rows and tubes of length "
            f"{' x '.join(map(str, tubing.lengths))}, to match A of shape {a.shape}"
        )
    return tubing, _checks.FLOAT32 if is_single else _checks.FLOAT64


def threads_for(work: int) -> AbstractContextManager[object]:
    """The scope of a call with about this many multiply-adds."""
    return OneThread() if work <= _TINY_WORK else ThreadScope()


@contextmanager
def transformed(X: ArrayLike, transform: str | ArrayLike, axis: Axis) -> Iterator[Transformed]:
    array = unscanned("X", X)
    tubing = Tubing.of(array.shape, transform, axis, array.dtype.kind == "c")
    with threads_for(array.size * max(tubing.folded_shape(array.shape)[:2])):
        yield Transformed("X", array, tubes_for(tubing, _checks.compute_dtype(array.dtype)))

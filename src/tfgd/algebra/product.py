"""The t-product, with its transpose, identity and inverse."""

import math
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._checks import Array
from ..host.memory import require_memory
from ..host.threads import ThreadScope
from ..tubes.spectra import tubes_for
from ..tubes.tubing import Axis, Tubing, checked_transform, tube_axes
from .arguments import folded, transformed

# Multiply-adds that BLAS does on one thread unasked, in about the time that asking takes.
_TINY_PRODUCT = 1 << 17


def tprod(
    A: ArrayLike,
    B: ArrayLike,
    *,
    transform: str | ArrayLike = "fft",
    axis: Axis = 2,
    threads: int | None = None,
) -> Array:
    """The t-product of A (n1, n2, n3) and B (n2, q, n3), of shape (n1, q, n3).

    Any further axes are transformed too.

    >>> tprod([[[1, 2]]], [[[3, 4]]])  # tubes multiply by circular convolution
    array([[[11., 10.]]])
    """
    a, b = _checks.number_array("A", A), _checks.number_array("B", B)
    dtype = np.promote_types(_checks.compute_dtype(a.dtype), _checks.compute_dtype(b.dtype))
    a, b = _checks.tensor("A", a, dtype), _checks.tensor("B", b, dtype)
    tubing = Tubing.of(a.shape, transform, axis, "c" in (a.dtype.kind, b.dtype.kind))
    n1, n2, n = tubing.folded_shape(a.shape)
    tube_lengths = b.ndim == a.ndim and tuple([b.shape[each] for each in tubing.axes])
    if tube_lengths != tubing.lengths or b.shape[tubing.order[0]] != n2:
        raise ValueError(
            f"B has shape {b.shape}; expected {n2} rows and tubes of length "
            f"{' x '.join(map(str, tubing.lengths))}, to match A of shape {a.shape}"
        )
    left, right = tubing.inward(a, dtype), tubing.inward(b, dtype)
    nbytes = n1 * right.shape[1] * n * dtype.itemsize + left.nbytes + right.nbytes
    require_memory(nbytes, "the t-product", "multiply a few rows of A at a time")
    is_tiny = threads is None and left.size * right.shape[1] <= _TINY_PRODUCT
    with nullcontext() if is_tiny else ThreadScope(threads):
        return tubing.outward(tubes_for(tubing, dtype).kernel.product(left, right))


def ttranspose(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> Array:
    """The conjugate transpose, (n2, n1, n3). For the FFT, slices 1 to n3 - 1 also reverse."""
    tubing, tensor = folded(X, transform, axis)
    return tubing.outward(tubing.transposed(tensor))


def tidentity(
    n: int,
    n3: int | Sequence[int],
    *,
    dtype: DTypeLike = np.float64,
    transform: str | ArrayLike = "fft",
    axis: Axis = 2,
) -> Array:
    """The identity of the t-product, of shape (n, n, n3). `n3` may hold several lengths."""
    n, lengths = _checks.integer("n", n, 1), _checks.tube_lengths(n3)
    kind = _checks.float_dtype("dtype", dtype)
    real, count = _checks.compute_dtype(kind), math.prod(lengths)
    require_memory(n * n * (count + 1) * kind.itemsize, "the identity", "use a smaller n or n3")
    tubing = Tubing(lengths, checked_transform(transform, count), tube_axes(axis, len(lengths) + 2))
    if tubing.is_fourier:
        tube = np.eye(1, count, dtype=real)
    else:
        with ThreadScope():
            tube = tubes_for(tubing, real).inverse(np.ones((count, 1, 1), real))
    return tubing.outward(np.eye(n, dtype=real)[:, :, None] * tube).astype(kind, copy=False)


def tinv(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> Array:
    """The inverse of X (n, n, n3). A singular X raises numpy.linalg.LinAlgError."""
    with transformed(X, transform, axis) as x:
        _checks.require_square("tinv(X)", x.shape)
        values = x.singular_values()
        if values.min() <= 4 * np.finfo(values.dtype).eps * values.max():
            raise np.linalg.LinAlgError(
                f"X is singular, with singular values from {values.max():.3g} down to "
                f"{values.min():.3g}; expected an invertible tensor"
            )
        return x.tensor(x.tubes.decompose(np.linalg.inv, x.spectrum))

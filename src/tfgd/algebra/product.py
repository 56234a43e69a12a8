"""The t-product, with its transpose, identity and inverse."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._checks import Array
from .._memory import require_memory
from .._threads import ThreadScope
from .._tubes import Transform, Tubes, checked_transform, is_fourier, tube_kernel
from .arguments import transformed


def tprod(
    A: ArrayLike,
    B: ArrayLike,
    *,
    transform: str | ArrayLike = "fft",
    axis: int = 2,
    threads: int | None = None,
) -> Array:
    """The t-product of A (n1, n2, n3) and B (n2, q, n3), of shape (n1, q, n3).

    >>> tprod([[[1, 2]]], [[[3, 4]]])  # tubes multiply by circular convolution
    array([[[11., 10.]]])
    """
    axis = _checks.tube_axis(axis)
    a, b = _checks.real_array("A", A), _checks.real_array("B", B)
    dtype = np.promote_types(_checks.compute_dtype(a.dtype), _checks.compute_dtype(b.dtype))
    left, right = _checks.tensor("A", a, axis, dtype), _checks.tensor("B", b, axis, dtype)
    n1, n2, n3 = left.shape
    if right.shape[0] != n2 or right.shape[2] != n3:
        raise ValueError(
            f"B has shape {b.shape}; expected {n2} rows and tubes of length {n3}, "
            f"to match A of shape {a.shape}"
        )
    nbytes = n1 * right.shape[1] * n3 * dtype.itemsize + left.nbytes + right.nbytes
    require_memory(nbytes, "the t-product", "multiply a few rows of A at a time")
    with ThreadScope(threads):
        kernel = tube_kernel(n3, checked_transform(transform, n3), dtype)
        return _checks.tubes_back(kernel.product(left, right), axis)


def transposed(tensor: Array, transform: Transform) -> Array:
    """The transpose of the tensors on the last three axes."""
    swapped = tensor.swapaxes(-3, -2)
    if not is_fourier(transform):
        return swapped.copy()
    return np.take(swapped, -np.arange(tensor.shape[-1]), axis=-1)


def ttranspose(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: int = 2) -> Array:
    """The transpose, of shape (n2, n1, n3). For the FFT, slices 1 to n3 - 1 also reverse."""
    axis = _checks.tube_axis(axis)
    tensor = _checks.tensor("X", X, axis)
    result = transposed(tensor, checked_transform(transform, tensor.shape[2]))
    return _checks.tubes_back(result, axis)


def tidentity(
    n: int,
    n3: int,
    *,
    dtype: DTypeLike = np.float64,
    transform: str | ArrayLike = "fft",
    axis: int = 2,
) -> Array:
    """The identity of the t-product, of shape (n, n, n3)."""
    n, n3 = _checks.integer("n", n, 1), _checks.integer("n3", n3, 1)
    dtype, axis = _checks.float_dtype("dtype", dtype), _checks.tube_axis(axis)
    require_memory(n * n * (n3 + 1) * dtype.itemsize, "the identity", "use a smaller n or n3")
    transform = checked_transform(transform, n3)
    if is_fourier(transform):
        tube = np.eye(1, n3, dtype=dtype)
    else:
        with ThreadScope():
            tube = Tubes(n3, transform, dtype).inverse(np.ones((n3, 1, 1), dtype))
    return _checks.tubes_back(np.eye(n, dtype=dtype)[:, :, None] * tube, axis)


def tinv(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: int = 2) -> Array:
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

"""The t-product, with its transpose, identity and inverse."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._checks import Array
from ..host.memory import require_memory
from ..host.threads import ThreadScope
from ..tubes.spectra import tubes_for
from ..tubes.tubing import Axis, Tubing
from .arguments import adjoint_entries, entries, paired, require_finite, threads_for, unscanned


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
    a, b = unscanned("A", A), unscanned("B", B)
    tubing, dtype = paired(a, b, 1, transform, axis)
    left, right = tubing.inward(a, dtype), tubing.inward(b, dtype)
    columns = right.shape[1]
    nbytes = left.nbytes // len(right) * columns + left.nbytes + right.nbytes
    require_memory(nbytes, "the t-product", "multiply a few rows of A at a time")
    with threads_for(left.size * columns) if threads is None else ThreadScope(threads):
        kernel = tubes_for(tubing, dtype).kernel
        if (product := kernel.product(left, right, True)) is None:
            require_finite("A", a, left)
            require_finite("B", b, right)
            product = kernel.product(left, right)
    return tubing.outward(product)


def ttranspose(X: ArrayLike, *, transform: str | ArrayLike = "fft", axis: Axis = 2) -> Array:
    """The conjugate transpose, (n2, n1, n3). For the FFT, slices 1 to n3 - 1 also reverse."""
    tubing, array, tensor = entries(X, transform, axis)
    return tubing.outward(adjoint_entries(tubing, array, tensor))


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
    tubing = Tubing.of_lengths(lengths, transform, axis)
    identity = np.zeros((n * n, count), kind)
    if tubing.is_fourier:
        identity[:: n + 1, 0] = 1
    else:
        with ThreadScope():
            identity[:: n + 1] = tubes_for(tubing, real).inverse(np.ones((count, 1, 1), real))[0]
    return tubing.outward(identity.reshape(n, n, count))

"""Decompositions of every slice of a finite spectrum, by the compiled loops.

Matrices go in and come out as spectra. Values have a row for each slice, largest first.
"""

import math

import numpy as np
import scipy.linalg

from .. import _core
from .._checks import Array
from ..host.memory import require_memory
from ..host.threads import host_blas
from ..tubes.spectra import Tubes

_SMALL = 1 << 15  # entries of a slice, below which BLAS's own threads gain nothing
_WORKSPACE = 10  # slices for each thread, at most


def _run(
    tubes: Tubes, task: str, a: Array, left: int = 0, right: int = 0, b: Array | None = None
) -> tuple[Array, Array, Array]:
    n, rows, columns = a.shape
    threads, slices = tubes.kernel.threads, tubes.n_slices
    if rows * columns < _SMALL and n < _SMALL:
        return _core.decompose(tubes.kernel, task, a, b, left, right, threads)
    outputs = rows * left + columns * (left if task == "qr" else right)
    nbytes = a.itemsize * n * outputs + _WORKSPACE * a.nbytes * min(threads, slices) // slices
    require_memory(nbytes, "the decomposition", "use float32, or a smaller tensor")
    if 2 * slices > threads:
        return _core.decompose(tubes.kernel, task, a, b, left, right, threads)
    with host_blas():  # too few slices to keep the threads busy
        return _core.decompose(tubes.kernel, task, a, b, left, right, 1)


def _svd_by_qr(tubes: Tubes, a: Array, left: int, right: int) -> tuple[Array, Array, Array]:
    """LAPACK's slower driver, since its divide and conquer fails on a few singular slices."""
    _, rows, columns = a.shape
    U, V = tubes.zeros(rows, left), tubes.zeros(columns, right)
    is_full, values = max(left, right) > min(rows, columns), []
    for own, own_U, own_V in zip(*map(tubes.slices, (a, U, V)), strict=True):
        u, singular, vh = scipy.linalg.svd(own, is_full, check_finite=False, lapack_driver="gesvd")
        own_U[...], own_V[...] = u[:, :left], vh[:right].conj().T
        values.append(singular)
    return U, np.array(values), V


def svd(tubes: Tubes, a: Array, left: int = 0, right: int = 0) -> tuple[Array, Array, Array]:
    """(U, all the values, V), with so many columns: the same number, or all, or none."""
    try:
        return _run(tubes, "svd", a, left, right)
    except np.linalg.LinAlgError:
        return _svd_by_qr(tubes, a, left, right)


def eigh(tubes: Tubes, a: Array, *, vectors: bool = True) -> tuple[Array, Array]:
    """(vectors, values) of the Hermitian part."""
    return _run(tubes, "eigh", a, a.shape[1] * vectors)[:2]


def qr(tubes: Tubes, a: Array, *, full: bool = False) -> tuple[Array, Array]:
    q, _, r = _run(tubes, "qr", a, a.shape[1] if full else min(a.shape[1:]))
    return q, r


def solve(tubes: Tubes, a: Array, b: Array | None = None) -> Array:
    """a^-1 b, or a^-1. Where a pivot is zero, the answer is not finite."""
    return _run(tubes, "solve", a, (a if b is None else b).shape[2], b=b)[0]


def largest_singular_value(tubes: Tubes, a: Array) -> float:
    """Of all the slices, whose squares must be in range."""
    return math.sqrt(_run(tubes, "norm", a)[1].max())


def largest_frobenius_norm(tubes: Tubes, a: Array) -> float:
    squares, first = _core.row_energy(a.reshape(len(a), -1), tubes.kernel.threads), tubes.n_real
    squares[first::2] += squares[first + 1 :: 2]
    return math.sqrt(squares.max())


def leading(tubes: Tubes, a: Array, width: int, scales: Array | None = None) -> Array:
    """The first columns, with column j of slice s times scales[s, j]."""
    if scales is None and width == a.shape[2]:
        return a
    out, first = np.empty((*a.shape[:2], width), a.dtype), tubes.n_real
    (real, pairs), (real_out, pairs_out) = tubes.stacks(a), tubes.stacks(out)
    if scales is None:
        real_out[...], pairs_out[...] = real[:, :, :width], pairs[:, :, :width]
    else:
        np.multiply(real[:, :, :width], scales[:first, None], out=real_out)
        np.multiply(pairs[:, :, :width], scales[first:, None], out=pairs_out)
    return out


def adjoint(tubes: Tubes, a: Array) -> Array:
    out = np.empty((len(a), a.shape[2], a.shape[1]), a.dtype)
    for source, target in zip(tubes.stacks(a), tubes.stacks(out), strict=True):
        np.conjugate(source.swapaxes(1, 2), out=target)
    return out


def beside(tubes: Tubes, a: Array, matrix: Array) -> Array:
    """Each slice, and to its right the same real matrix."""
    width = a.shape[2]
    out = np.empty((*a.shape[:2], width + matrix.shape[1]), a.dtype)
    for source, target in zip(tubes.stacks(a), tubes.stacks(out), strict=True):
        target[:, :, :width], target[:, :, width:] = source, matrix
    return out

"""Measurements that are each a product of two vectors with the tensor."""

import copy
import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._cached import cached_property
from .._checks import Array
from ..algebra.whitening import SeparableMap
from ..host.threads import current_threads
from .base import NativeOperator

_THIN = range(2, 9)  # columns, with which BLAS spends most of its time on copying the vectors


def _vectors(name: str, value: ArrayLike) -> Array:
    array = _checks.number_array(name, value)
    if array.ndim not in (2, 3):
        raise ValueError(f"{name} has shape {array.shape}; expected (m, n), or (m, n, n3)")
    return array


class _Side:
    """The slices of a or of b. The last product is kept, since a gradient needs it again."""

    def __init__(self, slices: Array) -> None:
        self.slices, self._last = slices, (np.empty(0), np.empty(0))

    def project(self, factor: Array, *, keep: bool = True) -> Array:
        """conj(a^H factor) in each slice, as (n3, r, m), from slices (n3, r, n)."""
        last = self._last
        if not np.array_equal(last[0], factor):
            last = factor.copy(), self._images(factor.conj())
        if keep:
            self._last = last
        return last[1]

    def _images(self, vectors: Array) -> Array:
        if vectors.shape[1] not in _THIN:
            return np.asarray(vectors @ self.slices.mT)
        out = np.empty((*vectors.shape[:2], self.slices.shape[1]), self.slices.dtype)
        for rows, x, images in zip(
            self.slices, _checks.native(vectors, out.dtype), out, strict=True
        ):
            _core.read_rows(rows, 0, x, None, None, images, None, current_threads())
        return out

    def sums(self, weights: Array) -> Array:
        """Of the vectors under the conjugates of weights (n3, r, m), as (n3, r, n)."""
        if weights.shape[1] not in _THIN:
            return np.asarray(weights.conj() @ self.slices)
        out = np.zeros((*weights.shape[:2], self.slices.shape[2]), self.slices.dtype)
        for rows, y, total in zip(
            self.slices, _checks.native(weights, out.dtype), out, strict=True
        ):
            _core.read_rows(rows, 0, None, y, None, None, total, current_threads())
        return out.conj()

    def times(self, matrix: Array | None, scales: Array) -> "_Side":
        """With each vector multiplied by a Hermitian matrix, and by its slice's scale."""
        slices = self.slices if matrix is None else self.slices @ matrix.conj()
        return _Side(np.asarray(slices * scales[:, None, None], self.slices.dtype))

    @cached_property
    def energy(self) -> Array:
        """Of each vector in each slice."""
        return np.asarray(np.vecdot(self.slices, self.slices).real, float)


class RankOneOperator(NativeOperator):
    """Rank-one measurements, ``y[i] = a[i]^H X b[i]``.

    With ``psd=True`` that is covariance sketching, and at rank 1 it is phase retrieval. The
    low-rank solver works on the factors, and does not form ``X``. Contiguous float or complex
    matrices are used in place, so do not change them while the operator lives.

    Parameters
    ----------
    a : array_like of shape (m, n1) or (m, n1, n3)
        The left vectors. With tubes, ``y[i]`` is the first entry of the t-product.
    b : array_like of shape (m, n2) or (m, n2, n3), optional
        The right vectors, which are `a` by default.

    Examples
    --------
    >>> tfgd.RankOneOperator([[1, 0], [1, 1]]).forward([[1, 2], [3, 4]])
    array([ 1., 10.])
    """

    _acts_on_factors = True

    def __init__(self, a: ArrayLike, b: ArrayLike | None = None) -> None:
        given = {"a": _vectors("a", a)} | ({} if b is None else {"b": _vectors("b", b)})
        first, last = given["a"], given.get("b", given["a"])
        if (len(last), *last.shape[2:]) != (len(first), *first.shape[2:]):
            expected = ", ".join(map(str, (len(first), "n2", *first.shape[2:])))
            raise ValueError(f"b has shape {last.shape}; expected ({expected}), to match a")
        self._given_shape = (first.shape[1], *last.shape[1:])
        self.shape, self.m = _checks.padded(self._given_shape), len(first)
        self.dtype = np.result_type(*(_checks.number_dtype(v.dtype) for v in given.values()))
        real, sides = _checks.compute_dtype(self.dtype), []
        for name, array in given.items():
            vectors = _checks.finite_array(name, array, real).astype(self.dtype, copy=False)
            slices = self._slices(vectors.reshape(self.m, -1, self.shape[2]))
            sides.append(_Side(np.ascontiguousarray(slices)))
        self._a, self._b = sides[0], sides[-1]
        self._is_hermitian = b is None

    def _slices(self, tensor: Array) -> Array:
        return (scipy.fft.fft(tensor) if self.shape[2] > 1 else tensor).transpose(2, 0, 1)

    def _own(self, array: Array) -> Array:
        return np.ascontiguousarray(array if self.dtype.kind == "c" else array.real)

    def _tensor_of(self, slices: Array) -> Array:
        tensor = slices.transpose(1, 2, 0)
        return self._own(scipy.fft.ifft(tensor) if self.shape[2] > 1 else tensor)

    def _forward(self, tensor: Array) -> Array:
        images = self._b.slices @ self._slices(tensor).mT
        return self._own(np.vecdot(self._a.slices, images).mean(axis=0))

    def _adjoint(self, values: Array) -> Array:
        return self._tensor_of(self._a.slices.mT @ (values[:, None] * self._b.slices.conj()))

    def _forward_factors(self, left: Array, right: Array) -> Array:
        p, q = self._a.project(self._slices(left).mT), self._b.project(self._slices(right).mT)
        return self._own((p.conj() * q).sum(axis=(0, 1)) / self.shape[2])

    def _adjoint_times(self, values: Array, factor: Array, transposed: bool) -> Array:
        near, far = (self._a, self._b) if transposed else (self._b, self._a)
        images = near.project(self._slices(factor).mT, keep=False)
        return self._tensor_of(far.sums(images * (values if transposed else values.conj())).mT)

    def _vectors(self) -> tuple[Array, Array]:
        return self._a.slices, self._b.slices

    def _with_vectors_whitened(self, whitening: SeparableMap) -> NativeOperator:
        roots = np.sqrt(whitening.scales[whitening.tubes.slice_of_frequency])
        a = self._a.times(whitening.sides[0], roots)
        b = a if self._is_hermitian else self._b.times(whitening.sides[1], roots)
        other = copy.copy(self)
        vars(other).update(_a=a, _b=b)
        return other

    def _row_energy(self) -> Array:
        return np.asarray((self._a.energy * self._b.energy).mean(axis=0))

    def _top_image(self) -> Array | None:
        """Of the identity, or else of the constant tensor, where the vectors' means lie."""
        n1, n2, n3 = self.shape
        if self._is_hermitian:
            return np.asarray(self._a.energy.mean(axis=0) / math.sqrt(n1))
        ones = (np.ones((n, 1, n3), self.dtype) for n in (n1, n2))
        return self._forward_factors(*ones) / (n3 * math.sqrt(n1 * n2 * n3))

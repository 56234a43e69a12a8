"""Linear maps that act on each axis of a float32 tensor in turn."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from .._checks import FLOAT32, Array
from ..algebra.modes import multiplied
from ..host.threads import current_threads
from ..tubes.recipe import dct_matrix
from .layout import MOST_CHANNELS

LONGEST_BY_MATRIX = 512  # of an axis with a learned basis
_SHORT = 64  # up to here a matrix product beats a DCT or a filter
_VERY_LONG, _LARGE_PRIME, _MOST_OF_AXIS = 1 << 18, 100, 0.94
_KNOT_RATIO = 2.2
_WIDEST_KNOT_GAP = 5  # a fifth of the axis

AxisFilter = Callable[..., Array]  # of an array and axis=


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Shaped to broadcast along one axis of a tensor."""
    return vector.astype(FLOAT32).reshape([-1 if other == axis else 1 for other in range(ndim)])


def roughness(shape: Sequence[int], axes: Sequence[int]) -> Array:
    """The eigenvalues of the Laplacian over these axes, whose eigenvectors are the DCT's."""
    total = np.zeros((1,) * len(shape), FLOAT32)
    for axis in axes:
        total = total + along(
            2 - 2 * np.cos(np.pi * np.arange(shape[axis]) / shape[axis]), axis, len(shape)
        )
    return total


class _SplitDct:
    """Stands in for a very long DCT whose length has a large prime factor, which is slow.

    It is the DCTs of a fast length and of the rest, merged by frequency, and so orthonormal.
    """

    def __init__(self, length: int) -> None:
        self._first = first = scipy.fft.next_fast_len(int(_MOST_OF_AXIS * length), real=True)
        frequencies = [np.arange(n) / n for n in (first, length - first)]
        self._merged = np.argsort(np.concatenate(frequencies), kind="stable")
        self._apart = np.argsort(self._merged, kind="stable")

    @staticmethod
    def is_faster(length: int) -> bool:
        rest = length
        for factor in range(2, _LARGE_PRIME) if length > _VERY_LONG else ():
            while rest % factor == 0:
                rest //= factor
        return length > _VERY_LONG and rest > 1

    def __call__(self, tensor: Array, axis: int, *, inverse: bool) -> Array:
        transform = scipy.fft.idct if inverse else scipy.fft.dct
        parts = np.split(tensor.take(self._apart, axis) if inverse else tensor, [self._first], axis)
        whole = np.concatenate([transform(part, axis=axis, norm="ortho") for part in parts], axis)
        return np.asarray(whole if inverse else whole.take(self._merged, axis))


class Basis:
    """An orthonormal basis for each axis: the DCT, until it is rotated."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.rotated: set[int] = set()
        self._matrices = {
            axis: dct_matrix(n).astype(FLOAT32) for axis, n in enumerate(shape) if 1 < n <= _SHORT
        }
        self._split = {axis: _SplitDct(n) for axis, n in enumerate(shape) if _SplitDct.is_faster(n)}
        self._long_axes = [a for a, n in enumerate(shape) if n > _SHORT and a not in self._split]

    def _apply(self, tensor: Array, *, inverse: bool) -> Array:
        source = tensor
        for axis, matrix in self._matrices.items():
            tensor = multiplied(matrix.T if inverse else matrix, tensor, axis)
        for axis, transform in self._split.items():
            tensor = transform(tensor, axis, inverse=inverse)
        if not self._long_axes:
            return tensor.copy() if tensor is source else tensor
        # Unlike FFTW's, this DCT is vectorised across lines, whatever their length.
        transformed: Array = (scipy.fft.idctn if inverse else scipy.fft.dctn)(
            tensor,
            axes=self._long_axes,
            norm="ortho",
            overwrite_x=tensor is not source,
            workers=current_threads(),
        )
        return transformed

    def forward(self, tensor: Array) -> Array:
        return self._apply(tensor, inverse=False)

    def inverse(self, coefficients: Array) -> Array:
        return self._apply(coefficients, inverse=True)

    def copy(self) -> "Basis":
        other = copy.copy(self)
        other.rotated, other._matrices = set(self.rotated), dict(self._matrices)
        other._long_axes = list(self._long_axes)
        return other

    def rotate(self, axis: int, rotation: Array) -> None:
        self.rotated.add(axis)
        if axis in self._long_axes:
            self._long_axes.remove(axis)
            self._matrices[axis] = dct_matrix(len(rotation)).astype(FLOAT32)
        self._matrices[axis] = rotation @ self._matrices[axis]


def _filter_pass(length: int, function: AxisFilter, axis: int) -> Callable[[Array], Array]:
    if length > _SHORT:
        return partial(function, axis=axis)
    matrix = np.ascontiguousarray(function(np.eye(length, dtype=FLOAT32), axis=0))
    return partial(multiplied, matrix, axis=axis)


def _channel_mean(array: Array, axis: int) -> Array:
    return np.broadcast_to(array.mean(axis, keepdims=True), array.shape)


class LocalMean:
    def __init__(self, shape: Sequence[int], filters: Sequence[AxisFilter | None]) -> None:
        self._passes = [_filter_pass(shape[a], own, a) for a, own in enumerate(filters) if own]

    @classmethod
    def box(cls, shape: Sequence[int], widths: Sequence[int]) -> "LocalMean":
        return cls(shape, [partial(uniform_filter1d, size=width) for width in widths])

    @classmethod
    def gaussian(cls, shape: Sequence[int], sigma: float, but: int | None = None) -> "LocalMean":
        blur: AxisFilter = partial(gaussian_filter1d, sigma=sigma)
        filters = [_channel_mean if n <= MOST_CHANNELS else blur for n in shape]
        return cls(shape, [None if axis == but else own for axis, own in enumerate(filters)])

    @classmethod
    def gaussian_along(cls, shape: Sequence[int], sigma: float, axes: Sequence[int]) -> "LocalMean":
        blur: AxisFilter = partial(gaussian_filter1d, sigma=sigma, truncate=3)
        return cls(shape, [blur if a in axes and n > 1 else None for a, n in enumerate(shape)])

    def __call__(self, tensor: Array) -> Array:
        for one_pass in reversed(self._passes):
            tensor = one_pass(tensor)
        return tensor


def hat_functions(length: int) -> Array:
    """Linear B-splines over the frequencies, one per row, with knots dense at the low end."""
    knots, widest = [0], max(length // _WIDEST_KNOT_GAP, 2)
    while (last := knots[-1]) < length - 1:
        knots.append(min(max(last + 1, int(last * _KNOT_RATIO)), last + widest, length - 1))
    hats = np.zeros((len(knots), length), FLOAT32)
    hats[-1, -1] = 1
    for row, (first, last) in enumerate(pairwise(knots)):
        rise = np.arange(last - first) / (last - first)
        hats[row : row + 2, first:last] = 1 - rise, rise
    return hats


def pool(tensor: Array, hats: Sequence[Array]) -> Array:
    """Weighted sums around each knot of every axis."""
    for matrix in hats:
        tensor = tensor.reshape(matrix.shape[1], -1).T @ matrix.T
    return tensor.reshape([len(matrix) for matrix in hats])


def interpolate(at_knots: Array, hats: Sequence[Array]) -> Array:
    """The adjoint of pool."""
    for matrix in reversed(hats):
        at_knots = matrix.T @ at_knots.reshape(-1, len(matrix)).T
    return at_knots.reshape([matrix.shape[1] for matrix in hats])

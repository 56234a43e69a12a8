"""Samples of a tensor's Fourier transform along some of its axes, as in MRI.

The transforms are SciPy's. Down the columns of a picture, they were up to ten times as fast as
FFTW's estimated plans.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import _checks
from .._cached import cached_property
from .._checks import Array, Shape
from ..host.threads import current_threads
from .base import NativeOperator
from .frames import Coils, checked_coils
from .mask import checked_mask, shape_as_tensor
from .precision import EitherPrecision, both_precisions

_WORTH_SKIPPING = 0.7  # of the lines; with more, gathering them costs what it saves


def _along(axis: int, array: Array, inverse: bool = False) -> Array:
    """The orthonormal transform, which destroys the array."""
    transform = scipy.fft.ifft if inverse else scipy.fft.fft
    out: Array = transform(array, None, axis, "ortho", True, current_threads())
    return out


def _checked_axes(axes: int | Sequence[int], shape: Shape) -> Shape:
    """From 0, and ascending."""
    given = tuple(axes) if np.iterable(axes) else (axes,)
    ndim = max(len(shape), 2) if given == (0, 1) else len(shape)  # by default, a series is a column
    found = [_checks.integer("an entry of axes", axis, -ndim, ndim - 1) % ndim for axis in given]
    if not found or len(set(found)) < len(found):
        raise ValueError(
            f"axes is {axes!r}; expected one or more distinct axes of mask, of shape {shape}"
        )
    return tuple(sorted(found))


class FourierOperator(EitherPrecision):
    """Samples of the Fourier transform of each frame or volume, as in Cartesian MRI.

    ``M(X)`` is ``fftn(X, axes=axes, norm="ortho")[mask]``, coil by coil. It is complex, so for
    a real ``X``, pass ``real=True`` to `recover`. Single precision is kept.

    Parameters
    ----------
    mask : array_like of bool, of shape (n1, n2, ...)
        True at the sampled frequencies. It has the tensor's shape, so a mask of two axes gives
        a result of shape ``(n1, n2, 1)``.
    axes : int or tuple of int, default (0, 1)
        The axes of `mask` that are transformed, such as ``(0, 1, 2)`` for 3-D k-space. Negative
        ones count from the end, and their order does not matter.
    coils : array_like of shape (c, n1, n2) or (n1, n2, c), optional
        Sensitivity maps. The transform is that of ``X`` times each map in turn. A map has the
        transformed axes, in the tensor's order, so for a volume it is ``(n1, n2, n3)``.
    centered : bool, default False
        Put the origins of the image and of k-space at ``n // 2`` along each transformed axis, as
        in BART and SigPy. Otherwise they are at index 0.

    Notes
    -----
    Without `coils`, `~Operator.solve_normal` has a direct solution.

    Examples
    --------
    >>> tfgd.FourierOperator([[1, 1], [0, 0]]).forward([[1, 2], [3, 4]])
    array([ 5.+0.j, -1.+0.j])
    >>> tfgd.FourierOperator([[0, 0], [0, 1]], centered=True).forward([[1, 2], [3, 4]])
    array([5.+0.j])
    >>> tfgd.FourierOperator(np.ones((1, 1, 4)), axes=(0, 1, 2)).forward([[[2, 0, 0, 0]]]).real
    array([1., 1., 1., 1.])
    """

    dtype = np.dtype(np.complex128)

    def __init__(
        self,
        mask: ArrayLike,
        *,
        axes: int | Sequence[int] = (0, 1),
        coils: ArrayLike | None = None,
        centered: bool = False,
    ) -> None:
        sampled = checked_mask(mask)
        self.shape = shape_as_tensor("mask", sampled.shape)
        axes = _checked_axes(axes, sampled.shape)
        self._centered = _checks.flag("centered", centered)
        if not sampled.any():
            raise ValueError("mask has no sampled frequencies; expected at least one")

        # The transforms see a stack of frames, each of which has the transformed axes.
        others = [axis for axis in range(len(self.shape)) if axis not in axes]
        self._order, frame = (*others, *axes), tuple(self.shape[axis] for axis in axes)
        self._frames = (math.prod(self.shape) // math.prod(frame), *frame)
        self._axes = tuple(range(-len(axes), 0))
        indices = np.nonzero(sampled.reshape(self.shape))
        places = [np.zeros_like(indices[0])]
        for axis in others:
            places[0] = places[0] * self.shape[axis] + indices[axis]
        for axis, n in zip(axes, frame, strict=True):
            places.append((indices[axis] - n // 2) % n if centered else indices[axis])
        self._positions = np.ravel_multi_index(tuple(places), self._frames)
        maps = None if coils is None else self._to_corner(checked_coils(coils, frame))
        self._coils = Coils(maps)
        self.m, self._coil_count = len(self._positions) * self._coils.count, self._coils.count
        self._row_gain = 1.0 if coils is None else None
        self._measured_shape = None if coils is None else (self._coils.count, len(self._positions))

        # Later transforms skip the lines with no sample, so the first goes the way that has most.
        used = {axis: np.bincount(places[axis], minlength=frame[axis]) > 0 for axis in self._axes}
        self._first, *self._later = sorted(used, key=lambda axis: (used[axis].mean(), -axis))
        self._lines, self._pruned = np.flatnonzero(used[self._first]), list(self._frames)
        self._skips_lines = len(self._lines) < _WORTH_SKIPPING * self._frames[self._first]
        self._places = self._positions
        if self._skips_lines:
            places[self._first] = self._lines.searchsorted(places[self._first])
            self._pruned[self._first] = len(self._lines)
            self._places = np.ravel_multi_index(tuple(places), self._pruned)

    def _as_frames(self, tensor: Array) -> Array:
        return tensor.transpose(self._order).reshape(self._frames)

    def _as_tensor(self, frames: Array) -> Array:
        moved = frames.reshape([self.shape[axis] for axis in self._order])
        return np.ascontiguousarray(moved.transpose(np.argsort(self._order)))

    def _to_corner(self, frames: Array) -> Array:
        return np.fft.ifftshift(frames, self._axes) if self._centered else frames

    def _from_corner(self, frames: Array) -> Array:
        return np.fft.fftshift(frames, self._axes) if self._centered else frames

    def _forward(self, tensor: Array) -> Array:
        frames = np.ascontiguousarray(self._to_corner(self._as_frames(tensor)))
        values = np.empty((self._coils.count, len(self._places)), tensor.dtype)
        for batch in self._coils.batches(frames.nbytes):
            half = _along(self._first, self._coils.views(frames, batch))
            if self._skips_lines:
                half = half.take(self._lines, self._first)
            for axis in self._later:
                half = _along(axis, half)
            spectra = half.reshape(len(half), -1)
            spectra.take(self._places, 1, values[batch], "clip")  # "raise" would copy
        return values.ravel()

    def _coils_adjoint(self, samples: Array, batch: slice) -> Array:
        spectra = np.zeros((len(samples), *self._pruned), samples.dtype)
        for spectrum, values in zip(spectra, samples, strict=True):
            spectrum.reshape(-1)[self._places] = values
        half = spectra
        for axis in self._later:
            half = _along(axis, half, inverse=True)
        if self._skips_lines:
            lines, half = half, np.zeros((len(samples), *self._frames), samples.dtype)
            half.swapaxes(self._first, -1)[..., self._lines] = lines.swapaxes(self._first, -1)
        return self._coils.combined(_along(self._first, half, inverse=True), batch)

    def _adjoint(self, values: Array) -> Array:
        samples = values.reshape(self._coils.count, -1)
        batches = self._coils.batches(math.prod(self._frames) * values.itemsize)
        total = reduce(np.add, (self._coils_adjoint(samples[each], each) for each in batches))
        return self._as_tensor(self._from_corner(total))

    @cached_property
    def _sampled(self) -> Array:
        """1 or 0 for each frame's frequencies, with zero at the corner."""
        sampled = np.zeros(self._frames, np.float32)
        sampled.put(self._positions, 1)
        return sampled

    def _solve_normal(self, b: Array, ridge: float) -> Array | None:
        if self._row_gain is None:
            return None
        # M* M is a circular convolution, which is the same wherever the origin is.
        spectra = scipy.fft.fftn(self._as_frames(b), axes=self._axes, workers=current_threads())
        spectra *= 1 / np.add(self._sampled, ridge, dtype=b.real.dtype)
        frames = scipy.fft.ifftn(
            spectra, axes=self._axes, overwrite_x=True, workers=current_threads()
        )
        return self._as_tensor(frames)

    def _row_energy(self) -> Array:
        return self._coils.energy.repeat(len(self._places))

    def _in_parts(self, y: Array, real: bool) -> NativeOperator | None:
        if real and self._row_gain is not None:
            return _HalfSpectrum(self, y)
        return super()._in_parts(y, real)


class _HalfSpectrum(NativeOperator):
    """On a real tensor, by real transforms: frequency -k holds the conjugate of frequency k."""

    def __init__(self, source: FourierOperator, y: Array) -> None:
        self.shape, self.m, self.dtype = source.shape, 2 * source.m, _checks.compute_dtype(y.dtype)
        self._source, self._given_shape = source, source._given_shape
        *sides, last = source._frames
        self._half = (*sides, last // 2 + 1)
        frames, *frequencies = np.unravel_index(source._positions, source._frames)
        signs = np.where(2 * frequencies[-1] > last, -1, 1)
        *rows, columns = (
            signs * k % n for k, n in zip(frequencies, source._frames[1:], strict=True)
        )
        places = 2 * np.ravel_multi_index((frames, *rows, columns), self._half)
        self._places = np.add.outer(places, [0, 1]).ravel()
        self._signs = both_precisions(np.column_stack([np.ones(len(signs)), signs]).ravel())
        # In the columns that are their own mirror, the inverse needs both halves written out.
        own = np.flatnonzero(2 * columns % last == 0)
        opposite = (frames[own], *(-k[own] for k in rows), columns[own])
        mirrors = 2 * np.ravel_multi_index(opposite, self._half, mode="wrap")
        self._mirrored = np.concatenate([2 * own, 2 * own + 1])
        self._all_places = np.concatenate([self._places, mirrors, mirrors + 1])
        self._conjugation = np.repeat([1.0, -1.0], len(own))

    def _spectra(self, frames: Array) -> Array:
        return np.ascontiguousarray(
            scipy.fft.rfftn(
                frames, axes=self._source._axes, norm="ortho", workers=current_threads()
            )
        )

    def _inverse(self, spectra: Array) -> Array:
        frames: Array = scipy.fft.irfftn(
            spectra, self._source._frames[1:], self._source._axes, "ortho", True, current_threads()
        )
        return frames

    def _forward(self, tensor: Array) -> Array:
        spectra = self._spectra(self._source._to_corner(self._source._as_frames(tensor)))
        values: Array = spectra.view(tensor.dtype).take(self._places)
        values *= self._signs[tensor.dtype.char]
        return values

    def _adjoint(self, values: Array) -> Array:
        halves = values * self._signs[values.dtype.char] / 2
        halves = np.concatenate([halves, halves[self._mirrored] * self._conjugation])
        sums = np.bincount(self._all_places, halves, 2 * math.prod(self._half))
        spectra = _checks.from_parts(sums.astype(values.dtype, copy=False).reshape(*self._half, 2))
        return self._source._as_tensor(self._source._from_corner(self._inverse(spectra)))

    @cached_property
    def _sampled(self) -> Array:
        """The mean of the mask at k and at -k."""
        mask, axes = self._source._sampled, self._source._axes
        mean: Array = (mask + np.roll(np.flip(mask, axes), 1, axes))[..., : self._half[-1]] / 2
        return mean

    def _solve_normal(self, b: Array, ridge: float) -> Array:
        spectra = self._spectra(self._source._as_frames(b))
        spectra *= 1 / np.add(self._sampled, ridge, dtype=b.dtype)
        return self._source._as_tensor(self._inverse(spectra))

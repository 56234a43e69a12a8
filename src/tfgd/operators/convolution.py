"""Circular convolution on a grid that is never held whole.

A real FFT along a frame's first axis leaves one independent convolution for each frequency. Those
are made a slab at a time, so each axis is padded only in the cache. For a grid of G points,
a frame costs O(G log G).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from .._checks import Array, Shape
from ..host.threads import current_threads

Resize = Callable[[Array, int], Array]  # of frames (count, ...), along that axis of the array

_SLAB = 1 << 17  # entries; from 2**15 to 2**19 were tried
# A larger spectrum is made again in each slab, which costs one transform beside the other two.
_MOST_STORED, _SMALL = 2.5, 1 << 22  # times the tensor's entries; and entries of the grid


def centred_on_zero(kernel: Array, axis: int, size: int) -> Array:
    """Wrapped onto `size` entries along this axis, in a new array."""
    wrapped = np.zeros((*kernel.shape[:axis], size, *kernel.shape[axis + 1 :]), kernel.dtype)
    source, target = kernel.swapaxes(0, axis), wrapped.swapaxes(0, axis)
    for start in range(len(source) // 2 % -size, len(source), size):
        piece = source[max(start, 0) : start + size]
        target[max(-start, 0) :][: len(piece)] += piece
    return wrapped


def _unchanged(array: Array, axis: int = 0) -> Array:
    return array


def _by_columns(transform: Callable[[Array], Array], frames: Array) -> Array:
    """A transform along axis 1, a few places of axis 2 at a time."""
    if frames.ndim < 3 or frames.size <= 4 * _SLAB:
        return transform(frames)
    count = max(1, 4 * _SLAB * frames.shape[2] // frames.size)
    for start in range(0, frames.shape[2], count):
        piece = transform(frames[:, :, start : start + count])
        if not start:
            out = np.empty((*piece.shape[:2], *frames.shape[2:]), piece.dtype)
        out[:, :, start : start + count] = piece
    return out


class Convolution:
    """With a kernel whose centre is at ``size // 2``, for a tensor of so many `entries`."""

    def __init__(self, kernel: Array, grid: Shape, entries: int) -> None:
        self._kernel, self._grid = kernel, grid
        self._is_stored = math.prod(grid) <= max(_MOST_STORED * entries, _SMALL)
        self._spectra: dict[str, Array] = {}  # for each precision that has been used

    def _across(self, half: Array) -> Array:
        """The kernel's transform along the other axes."""
        for axis, size in enumerate(self._grid[1:], 1):
            half = centred_on_zero(half, axis, size)
            half = scipy.fft.fft(half, axis=axis, overwrite_x=True, workers=current_threads())
        return half

    def _spectrum(self, dtype: np.dtype[np.floating]) -> Array:
        if dtype.char not in self._spectra:
            kernel = centred_on_zero(self._kernel.astype(dtype, copy=False), 0, self._grid[0])
            half = scipy.fft.rfft(kernel, axis=0, workers=current_threads())
            del kernel
            self._spectra[dtype.char] = self._across(half) if self._is_stored else half
        return self._spectra[dtype.char]

    def __call__(
        self,
        frames: Array,
        enter: Resize = _unchanged,
        leave: Resize = _unchanged,
        response: Callable[[Array], Array] = _unchanged,
    ) -> Array:
        """Filter each frame by `response` of the kernel's spectrum.

        `enter` puts an axis on the grid, where zeros fill what it leaves. `leave` takes it off, and
        may destroy its argument.
        """
        grid, threads, spectrum = self._grid, current_threads(), self._spectrum(frames.dtype)
        half = out = _by_columns(
            lambda x: scipy.fft.rfft(enter(x, 1), grid[0], 1, workers=threads), frames
        )
        count = max(1, _SLAB // (len(frames) * math.prod(grid[1:])))
        for start in range(0, len(spectrum), count):
            rows = slice(start, start + count)
            slab = half[:, rows]
            for axis, size in enumerate(grid[1:], 2):
                slab = scipy.fft.fft(enter(slab, axis), size, axis, None, True, threads)
            slab *= response(spectrum[rows] if self._is_stored else self._across(spectrum[rows]))
            for axis in range(len(grid), 1, -1):
                slab = leave(scipy.fft.ifft(slab, None, axis, None, True, threads), axis)
            if slab.shape[2:] != out.shape[2:]:
                out = np.empty((*half.shape[:2], *slab.shape[2:]), half.dtype)
            out[:, rows] = slab
        del half
        return _by_columns(lambda x: leave(scipy.fft.irfft(x, grid[0], 1, workers=threads), 1), out)

"""Samples of each frame's two-dimensional Fourier transform, as in MRI."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import FLOAT64, Array
from .._threads import ThreadScope, current_threads, parallel_map
from .base import NativeOperator
from .complex_rows import joined_parts, stacked_parts
from .mask import checked_mask, three_axes
from .public import Operator

_COMPLEX = np.dtype(np.complex128)


def _transformed(frames: Array, columns: int, dtype: np.dtype[Any], direction: str) -> Array:
    """FFTW's unscaled transform of each frame. It destroys them."""
    import pyfftw

    out = _core.aligned_empty((*frames.shape[:2], columns), dtype)
    # FFTW_MEASURE would make the rounding differ from run to run.
    flags = "FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"
    team = min(current_threads(), len(frames))
    plans = [
        pyfftw.FFTW(source, target, axes=(1, 2), direction=direction, flags=flags)
        for source, target in zip(*(np.array_split(a, team) for a in (frames, out)), strict=True)
    ]
    parallel_map(lambda plan: plan.execute(), plans, 20.0 * frames.size / team)
    return out


def _frames_first(tensor: Array, dtype: np.dtype[Any]) -> Array:
    frames = _core.aligned_empty((tensor.shape[2], *tensor.shape[:2]), dtype)
    frames[...] = tensor.transpose(2, 0, 1)
    return frames


def _checked_numbers(name: str, value: ArrayLike) -> Array:
    array = np.asarray(value)
    for part in (array.real, array.imag):
        _checks.finite_array(name, _checks.real_array(name, part), FLOAT64)
    return array


def _checked_coils(coils: ArrayLike, frame: tuple[int, int]) -> Array:
    maps = _checked_numbers("coils", coils)
    if maps.ndim == 3 and maps.shape[1:] != frame and maps.shape[:2] == frame:
        maps = np.moveaxis(maps, 2, 0)
    if maps.ndim != 3 or maps.shape[1:] != frame:
        raise ValueError(
            f"coils has shape {maps.shape}; expected (c, {frame[0]}, {frame[1]}), a map per coil"
        )
    return np.array(maps, _COMPLEX, order="C")


class FourierOperator(Operator):
    """M(X) = fft2(X, axes=(0, 1), norm="ortho")[mask], with frequency zero at index 0.

    With `coils`, sensitivity maps of shape (c, n1, n2), it is that of X times each map in turn.
    The measurements are complex, so `recover` needs real=True.

    >>> FourierOperator([[1, 1], [0, 0]]).forward([[[1], [2]], [[3], [4]]])
    array([ 5.+0.j, -1.+0.j])
    """

    dtype = _COMPLEX

    def __init__(self, mask: ArrayLike, *, coils: ArrayLike | None = None) -> None:
        sampled = checked_mask(mask)
        n1, n2, n3 = self.shape = three_axes("mask", sampled.shape)
        if not sampled.any():
            raise ValueError("mask has no sampled frequencies; expected at least one")
        rows, columns, frames = np.nonzero(sampled.reshape(self.shape))
        self._positions = np.ravel_multi_index((frames, rows, columns), (n3, n1, n2))
        self._coils = None if coils is None else _checked_coils(coils, (n1, n2))
        self.m = len(rows) * (1 if self._coils is None else len(self._coils))
        self._scale = 1 / math.sqrt(n1 * n2)

    def _checked(self, name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = _checked_numbers(name, value)
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}; this operator expected {shape}")
        return array

    def forward(self, X: ArrayLike) -> Array:
        with ThreadScope():
            return self._forward(self._checked("X", X, self.shape))

    def adjoint(self, y: ArrayLike) -> Array:
        with ThreadScope():
            return np.ascontiguousarray(self._adjoint(self._checked("y", y, (self.m,))))

    def _forward(self, tensor: Array) -> Array:
        frames = _frames_first(tensor, _COMPLEX)
        seen = [frames] if self._coils is None else (frames * coil for coil in self._coils)
        spectra = (_transformed(each, self.shape[1], _COMPLEX, "FFTW_FORWARD") for each in seen)
        values: Array = np.concatenate([each.take(self._positions) for each in spectra])
        return self._scale * values

    def _adjoint(self, values: Array) -> Array:
        n1, n2, n3 = self.shape
        total = np.zeros((n3, n1, n2), _COMPLEX)
        for index, samples in enumerate(values.reshape(-1, len(self._positions))):
            spectra = np.zeros_like(total)
            spectra.put(self._positions, self._scale * samples)
            frames = _transformed(spectra, n2, _COMPLEX, "FFTW_BACKWARD")
            total += frames if self._coils is None else frames * self._coils[index].conj()
        return total.transpose(1, 2, 0)

    @cached_property
    def _stacked(self) -> NativeOperator:
        return _HalfSpectrum(self) if self._coils is None else _Stacked(self)


class _Stacked(NativeOperator):
    """The operator on real tensors, with the real parts of its measurements first."""

    def __init__(self, source: FourierOperator) -> None:
        self._source, self.shape, self.m = source, source.shape, 2 * source.m

    def _forward(self, tensor: Array) -> Array:
        return stacked_parts(self._source._forward(tensor))

    def _adjoint(self, values: Array) -> Array:
        return np.ascontiguousarray(self._source._adjoint(joined_parts(values)).real)


class _HalfSpectrum(_Stacked):
    """The same by real transforms: frequency -k holds the conjugate of frequency k."""

    def __init__(self, source: FourierOperator) -> None:
        super().__init__(source)
        n1, n2, n3 = self.shape
        self._half = n3, n1, n2 // 2 + 1
        frames, rows, columns = np.unravel_index(source._positions, (n3, n1, n2))
        signs = np.where(2 * columns > n2, -1, 1)
        rows, columns = signs * rows % n1, signs * columns % n2
        places = 2 * np.ravel_multi_index((frames, rows, columns), self._half)
        self._places = np.concatenate([places, places + 1])
        self._factors = source._scale * np.concatenate([np.ones(len(signs)), signs])
        # In the columns that are their own mirror, the inverse needs both halves written out.
        own = np.flatnonzero(2 * columns % n2 == 0)
        mirrors = 2 * np.ravel_multi_index((frames[own], -rows[own] % n1, columns[own]), self._half)
        self._mirrored = np.concatenate([own, own + len(signs)])
        self._all_places = np.concatenate([self._places, mirrors, mirrors + 1])
        self._conjugation = np.repeat([1.0, -1.0], len(own))

    def _forward(self, tensor: Array) -> Array:
        frames = _frames_first(tensor, FLOAT64)
        spectra = _transformed(frames, self._half[2], _COMPLEX, "FFTW_FORWARD")
        values: Array = spectra.view(FLOAT64).take(self._places) * self._factors
        return values

    def _adjoint(self, values: Array) -> Array:
        halves = values * self._factors / 2
        halves = np.concatenate([halves, halves[self._mirrored] * self._conjugation])
        sums = np.bincount(self._all_places, halves, 2 * math.prod(self._half))
        spectra = sums.view(_COMPLEX).reshape(self._half)
        frames = _transformed(spectra, self.shape[1], FLOAT64, "FFTW_BACKWARD")
        return np.ascontiguousarray(frames.transpose(1, 2, 0))

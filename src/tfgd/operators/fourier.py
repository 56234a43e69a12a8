"""Samples of each frame's two-dimensional Fourier transform, as in MRI."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import FLOAT64, Array
from ..host.threads import current_threads, parallel_map
from ..tubes.fftw import Plan
from .base import NativeOperator
from .mask import checked_mask, shape_as_tensor
from .parts import InParts

_COMPLEX = np.dtype(np.complex128)


def _transformed(frames: Array, columns: int, dtype: np.dtype[Any], direction: str) -> Array:
    """FFTW's unscaled transform of each frame. It destroys them."""
    out = _core.aligned_empty((*frames.shape[:2], columns), dtype)
    team = min(current_threads(), len(frames))
    shares = zip(*(np.array_split(array, team) for array in (frames, out)), strict=True)
    plans = [Plan(source, target, (1, 2), direction) for source, target in shares]
    parallel_map(Plan.execute, plans, 20.0 * frames.size / team)
    return out


def _frames_first(tensor: Array, dtype: np.dtype[Any]) -> Array:
    tensor = tensor.reshape(*tensor.shape[:2], -1)
    frames = _core.aligned_empty((tensor.shape[2], *tensor.shape[:2]), dtype)
    frames[...] = tensor.transpose(2, 0, 1)
    return frames


def _checked_coils(coils: ArrayLike, frame: tuple[int, int]) -> Array:
    maps = _checks.finite_array("coils", _checks.number_array("coils", coils), _COMPLEX)
    if maps.ndim == 3 and maps.shape[1:] != frame and maps.shape[:2] == frame:
        maps = np.moveaxis(maps, 2, 0)
    if maps.ndim != 3 or maps.shape[1:] != frame:
        raise ValueError(
            f"coils has shape {maps.shape}; expected (c, {frame[0]}, {frame[1]}), a map per coil"
        )
    return np.array(maps, _COMPLEX, order="C")


class FourierOperator(NativeOperator):
    """M(X) = fft2(X, axes=(0, 1), norm="ortho")[mask], with frequency zero at index 0.

    With `coils`, sensitivity maps of shape (c, n1, n2), it is that of X times each map in turn.
    For a real X, give `recover` real=True. Single precision stays so.

    >>> FourierOperator([[1, 1], [0, 0]]).forward([[[1], [2]], [[3], [4]]])
    array([ 5.+0.j, -1.+0.j])
    """

    dtype = _COMPLEX

    def __init__(self, mask: ArrayLike, *, coils: ArrayLike | None = None) -> None:
        sampled = checked_mask(mask)
        self.shape = shape_as_tensor("mask", sampled.shape)
        n1, n2, n3 = *self.shape[:2], math.prod(self.shape[2:])
        self._frames = n3, n1, n2
        if not sampled.any():
            raise ValueError("mask has no sampled frequencies; expected at least one")
        rows, columns, frames = np.nonzero(sampled.reshape(n1, n2, n3))
        self._positions = np.ravel_multi_index((frames, rows, columns), (n3, n1, n2))
        self._coils = None if coils is None else _checked_coils(coils, (n1, n2))
        self.m = len(rows) * (1 if self._coils is None else len(self._coils))
        self._scale = 1 / math.sqrt(n1 * n2)
        self._row_gain = 1.0 if coils is None else None

    def _checked(self, name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
        given = _checks.number_array(name, value)
        return super()._checked(name, given, shape).astype(_checks.complex_dtype(given.dtype))

    def _forward(self, tensor: Array) -> Array:
        dtype = tensor.dtype
        frames = _frames_first(tensor, dtype)
        seen: Any = [frames]
        if self._coils is not None:
            seen = (frames * coil.astype(dtype) for coil in self._coils)
        spectra = (_transformed(each, self.shape[1], dtype, "FFTW_FORWARD") for each in seen)
        values: Array = np.concatenate([each.take(self._positions) for each in spectra])
        return self._scale * values

    def _adjoint(self, values: Array) -> Array:
        total = np.zeros(self._frames, values.dtype)
        for index, samples in enumerate(values.reshape(-1, len(self._positions))):
            spectra = np.zeros_like(total)
            spectra.put(self._positions, self._scale * samples)
            frames = _transformed(spectra, self.shape[1], values.dtype, "FFTW_BACKWARD")
            if self._coils is not None:
                frames *= self._coils[index].conj().astype(values.dtype)
            total += frames
        return np.ascontiguousarray(total.transpose(1, 2, 0)).reshape(self.shape)

    def _in_parts(self, y: Array, real: bool) -> NativeOperator:
        if real and self._coils is None:
            return _HalfSpectrum(self)
        whole = copy.copy(self)
        whole.dtype = _checks.complex_dtype(y.dtype)
        return InParts(whole, real)


class _HalfSpectrum(NativeOperator):
    """On a real tensor, by real transforms: frequency -k holds the conjugate of frequency k."""

    def __init__(self, source: FourierOperator) -> None:
        self.shape, self.m = source.shape, 2 * source.m
        n3, n1, n2 = source._frames
        self._half = n3, n1, n2 // 2 + 1
        frames, rows, columns = np.unravel_index(source._positions, (n3, n1, n2))
        signs = np.where(2 * columns > n2, -1, 1)
        rows, columns = signs * rows % n1, signs * columns % n2
        places = 2 * np.ravel_multi_index((frames, rows, columns), self._half)
        self._places = np.add.outer(places, [0, 1]).ravel()
        self._factors = source._scale * np.column_stack([np.ones(len(signs)), signs]).ravel()
        # In the columns that are their own mirror, the inverse needs both halves written out.
        own = np.flatnonzero(2 * columns % n2 == 0)
        mirrors = 2 * np.ravel_multi_index((frames[own], -rows[own] % n1, columns[own]), self._half)
        self._mirrored = np.concatenate([2 * own, 2 * own + 1])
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
        return np.ascontiguousarray(frames.transpose(1, 2, 0)).reshape(self.shape)

"""How the compiled core is to transform one kind of tube: by a matrix, its own FFT or FFTW."""

import math
from functools import reduce
from typing import Any

import numpy as np

from .. import _core
from .._cached import cached_property
from .._checks import Array
from .fftw import Plan
from .tubing import Tubing

# Up to these many real numbers, a matrix product beats FFTW's scalar transforms.
_LONGEST_BY_MATRIX = {"fft": 12, "dct": 160}
# Beyond this, a vector of tubes is far larger than the L2 cache.
_LONGEST_IN_LANES = 1 << 14


def dct_matrix(n: int) -> Array:
    matrix: Array = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5)) * np.sqrt(2 / n)
    matrix[0] /= np.sqrt(2)
    return matrix


def orthogonal_matrix(tubing: Tubing) -> Array:
    """Of a transform other than the FFT."""
    if isinstance(tubing.transform, str):
        return reduce(np.kron, map(dct_matrix, tubing.lengths))
    return tubing.transform


def _dft_matrix(n: int) -> Array:
    turns = np.outer(np.arange(n), np.arange(n)) % n / n
    matrix: Array = np.exp(-2j * np.pi * turns)
    for part in matrix.real, matrix.imag:
        part[np.abs(part) < 1e-15] = 0
    return matrix


class Recipe:
    """Of a real tensor's conjugate frequencies one is stored, and the real slices come first."""

    def __init__(self, tubing: Tubing) -> None:
        self._tubing, self.n, count = tubing, tubing.n, math.prod(tubing.lengths)
        self._is_halved = tubing.is_fourier and not tubing.is_complex
        self._frequencies = self.slice_of_frequency = every = np.arange(count)
        self.n_real = 0 if tubing.is_complex else count
        self.gain = self.n if tubing.is_fourier else 1 + tubing.is_complex
        self.places, self.mirrors = every.astype(np.int64), np.full(count, -1, np.int64)
        self._output = tubing.lengths
        if self._is_halved:
            self._halve()

    def _halve(self) -> None:
        (*others, last), negated = self._tubing.lengths, self._tubing.negated
        every, kept = self._frequencies, last // 2 + 1
        places = np.where(every % last < kept, every // last * kept + every % last, -1)
        real = every[negated == every]
        pairs = every[(places >= 0) & ((places[negated] < 0) | (every < negated))]
        stored = self._frequencies = np.concatenate([real, pairs])
        self.n_real, self._output = len(real), (*others, kept)
        self.places = places[stored].astype(np.int64)
        self.mirrors = np.append(np.full(len(real), -1), places[negated[pairs]]).astype(np.int64)
        self.slice_of_frequency = np.empty_like(every)
        for frequencies in stored, negated[stored]:
            self.slice_of_frequency[frequencies] = np.arange(len(stored))

    @cached_property
    def matrices(self) -> tuple[Array, Array] | None:
        """From planes to a tube, and back. None where an FFT is faster."""
        tubing = self._tubing
        if isinstance(tubing.transform, str) and self.n > _LONGEST_BY_MATRIX[tubing.transform]:
            return None
        if tubing.is_fourier:
            rows = reduce(np.kron, map(_dft_matrix, tubing.lengths))[self._frequencies]
        else:
            rows = orthogonal_matrix(tubing)
        if tubing.is_complex:
            rows = np.kron(rows, [1, 1j])
        real, pairs = rows[: self.n_real].real, rows[self.n_real :]
        pairs = np.stack([pairs.real, pairs.imag], axis=1).reshape(-1, self.n)
        return np.vstack([real, 2 * pairs]).T / self.gain, np.vstack([real, pairs])

    def roots(self, largest_radix: int) -> Array | None:
        """The roots of 1 for the core's own FFT. None for the tubes that it leaves to FFTW."""
        (length, *others), rest = self._tubing.lengths, self._tubing.lengths[0]
        if others or not self._tubing.is_fourier or self.n > _LONGEST_IN_LANES:
            return None
        for radix in range(2, min(length + 1, largest_radix)):
            while rest % radix == 0:
                rest //= radix
        if rest > 1:
            return None
        # Whole quarter turns are exact, so only an angle of 45 degrees at most is rounded.
        quarters, remainder = np.divmod(4 * np.arange(length) + length // 2, length)
        angles = (remainder - length // 2) * (np.pi / 2 / length)
        roots: Array = np.array([1, -1j, -1, 1j])[quarters % 4] * np.exp(-1j * angles)
        return roots

    @property
    def scales(self) -> Array:
        """What normalises FFTW's inverse and forward transforms, for each slice."""
        lengths = self._tubing.lengths
        if self._tubing.is_fourier:
            return np.outer([1 / math.prod(lengths), 1], np.ones(len(self.places)))
        return np.array(
            [
                reduce(
                    np.kron, (np.where(np.arange(n), 1, first) / np.sqrt(2 * n) for n in lengths)
                )
                for first in (math.sqrt(2), math.sqrt(0.5))
            ]
        )

    def plans(self, count: int, stride: int, dtype: np.dtype[Any]) -> tuple[Any, ...]:
        """Buffers for so many tubes and for their slices, and plans from each to the other."""
        tubing, axes = self._tubing, range(1, len(self._output) + 1)
        parts = 2 if tubing.is_fourier or tubing.is_complex else 1
        tubes = _core.aligned_empty((count, *tubing.lengths, 1 + tubing.is_complex), dtype)
        slices = _core.aligned_empty((math.prod(self._output), stride, parts), dtype)
        tubes[...] = slices[...] = 0
        source = tubes
        target = np.moveaxis(slices.reshape(*self._output, stride, parts), -2, 0)[:count]
        forward, inverse = "FFTW_REDFT10", "FFTW_REDFT01"
        if tubing.is_fourier:
            forward, inverse, pair = "FFTW_FORWARD", "FFTW_BACKWARD", np.result_type(dtype, "F")
            source = (source.view(pair) if tubing.is_complex else source)[..., 0]
            target = target.view(pair)[..., 0]
        return (
            tubes,
            slices,
            Plan(source, target, axes, forward),
            Plan(target, source, axes, inverse),
        )

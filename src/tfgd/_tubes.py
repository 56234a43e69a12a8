"""Spectra: tensors transformed along their tubes. See _kernels/tubes.pxi for the layout."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _core
from ._checks import FLOAT64, Array
from ._threads import current_threads, parallel_map

Transform = str | Array
Outcome = TypeVar("Outcome")

MAX_CACHED_PLANS = 32
_COMPLEX: dict[int, np.dtype[Any]] = {4: np.dtype(np.complex64), 8: np.dtype(np.complex128)}
_LONGEST_DCT_BY_MATRIX = 160  # up to here a matrix product beats FFTW's scalar DCT


class _Plans(threading.local):
    """Per thread, because a kernel's buffers serve one caller at a time."""

    def __init__(self) -> None:
        self.kernels: OrderedDict[tuple[int, str, np.dtype[Any], int], _core.TubeKernel]
        self.kernels = OrderedDict()


_plans = _Plans()


def checked_transform(transform: str | ArrayLike, n: int) -> Transform:
    if isinstance(transform, str):
        if transform not in ("fft", "dct"):
            raise ValueError(
                f"transform is {transform!r}; expected 'fft', 'dct' or an orthogonal matrix"
            )
        return transform
    given = _checks.real_array("transform", transform)
    if given.shape != (n, n):
        raise ValueError(f"transform has shape {given.shape}; expected ({n}, {n}) for these tubes")
    matrix = _checks.finite_array("transform", given, FLOAT64).copy()
    defect = np.abs(matrix @ matrix.T - np.eye(n)).max()
    if not defect <= np.sqrt(np.finfo(_checks.compute_dtype(given.dtype)).eps):
        raise ValueError(
            f"transform Q has |Q Q^T - I| up to {defect:.2g}; expected an orthogonal matrix"
        )
    return matrix


def is_fourier(transform: Transform) -> bool:
    return isinstance(transform, str) and transform == "fft"


def dct_matrix(n: int) -> Array:
    matrix: Array = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5)) * np.sqrt(2 / n)
    matrix[0] /= np.sqrt(2)
    return matrix


def tube_kernel(n: int, transform: Transform, dtype: np.dtype[Any]) -> _core.TubeKernel:
    threads = current_threads()
    if not isinstance(transform, str):
        return _core.TubeKernel(n, _checks.native(transform, dtype), dtype, threads)
    kernels, key = _plans.kernels, (n, transform, dtype, threads)
    if key in kernels:
        kernels.move_to_end(key)
        return kernels[key]
    if transform == "dct" and n <= _LONGEST_DCT_BY_MATRIX:
        transform = dct_matrix(n).astype(dtype)
    kernels[key] = _core.TubeKernel(n, transform, dtype, threads)
    if len(kernels) > MAX_CACHED_PLANS:
        kernels.popitem(last=False)
    return kernels[key]


def dct3(tensor: Array, *, inverse: bool = False) -> Array:
    """The orthonormal DCT along all three axes. Each pass also rotates the axes by one."""
    for _ in range(3):
        kernel = tube_kernel(tensor.shape[0 if inverse else 2], "dct", tensor.dtype)
        tensor = kernel.inverse(tensor) if inverse else kernel.forward(tensor)
    return tensor


class Tubes:
    """The transform for one tube length and dtype, and arithmetic on its spectra."""

    def __init__(self, n: int, transform: Transform, dtype: np.dtype[Any]) -> None:
        self.n, self.transform, self.dtype = n, transform, dtype
        self.kernel = tube_kernel(n, transform, dtype)
        self.n_real, self.n_slices = self.kernel.n_real, self.kernel.n_slices
        self.inverse, self.multiply = self.kernel.inverse, self.kernel.multiply
        self.expand = self.kernel.expand

    @cached_property
    def planes(self) -> Array:
        """Real numbers per entry of each slice: 1, or 2 where it is complex."""
        return np.where(np.arange(self.n_slices) < self.n_real, 1, 2)

    @cached_property
    def gain(self) -> int:
        """The transform's factor on energy."""
        return self.n if is_fourier(self.transform) else 1

    @cached_property
    def weights(self) -> Array:
        """Each slice's share in an inner product of tensors."""
        return self.planes / self.gain

    @cached_property
    def slice_of_frequency(self) -> Array:
        """For each of the n frequencies, the stored slice that equals it or its conjugate."""
        frequency = np.arange(self.n)
        if not is_fourier(self.transform):
            return frequency
        folded = np.minimum(frequency, self.n - frequency)
        return np.select([folded == 0, 2 * folded == self.n], [0, 1], folded + self.n_real - 1)

    def forward(self, tensor: Array) -> Array:
        return self.kernel.forward(_checks.native(tensor, self.dtype))

    def zeros(self, rows: int, columns: int) -> Array:
        return np.zeros((self.n, rows, columns), self.dtype)

    def stacks(self, spectrum: Array) -> tuple[Array, Array]:
        """Views of the real slices and of the complex ones."""
        pairs = spectrum[self.n_real :].reshape(-1).view(_COMPLEX[spectrum.itemsize])
        shape = (self.n_slices - self.n_real, *spectrum.shape[1:])
        return spectrum[: self.n_real], pairs.reshape(shape)

    def slices(self, spectrum: Array) -> list[Array]:
        real, pairs = self.stacks(spectrum)
        return [*real, *pairs]

    def from_slices(self, slices: Sequence[Array], columns: int | None = None) -> Array:
        """A spectrum, padded with zeros to `columns` or else to its widest slice."""
        if columns is None:
            columns = max(1, *(matrix.shape[1] for matrix in slices))
        spectrum = self.zeros(len(slices[0]), columns)
        for target, matrix in zip(self.slices(spectrum), slices, strict=True):
            target[:, : matrix.shape[1]] = matrix
        return spectrum

    def tensor_from(self, slices: Sequence[Array]) -> Array:
        return self.inverse(self.from_slices(slices))

    def decompose(self, function: Callable[[Array], Outcome], spectrum: Array) -> list[Outcome]:
        """A matrix decomposition of each slice, on all threads."""
        _, rows, columns = spectrum.shape
        flops = 4.0 * rows * columns * min(rows, columns)
        return parallel_map(function, self.slices(spectrum), flops)

    def inner(self, a: Array, b: Array) -> float:
        """The inner product of the tensors that have these spectra."""
        split = self.n_real
        return float(np.vdot(a[:split], b[:split]) + 2 * np.vdot(a[split:], b[split:])) / self.gain

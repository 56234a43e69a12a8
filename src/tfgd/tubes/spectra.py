"""Spectra: tensors transformed along their tubes. See _kernels/tubes.pxi for the layout."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .. import _checks, _core
from .._cached import cached_property
from .._checks import Array
from ..host.threads import current_threads, parallel_map
from .recipe import Recipe
from .tubing import Tubing

Outcome = TypeVar("Outcome")

MAX_CACHED_PLANS = 32
_COMPLEX: dict[int, np.dtype[Any]] = {4: np.dtype(np.complex64), 8: np.dtype(np.complex128)}


class _Plans(threading.local):
    """Per thread, because a kernel's buffers serve one caller at a time."""

    def __init__(self) -> None:
        self.tubes: OrderedDict[tuple[Any, ...], Tubes] = OrderedDict()


_plans = _Plans()


def tubes_for(tubing: Tubing, dtype: np.dtype[Any]) -> "Tubes":
    if not isinstance(tubing.transform, str):
        return Tubes(tubing, dtype)
    cached, key = _plans.tubes, (tubing, dtype, current_threads())
    if key in cached:
        cached.move_to_end(key)
        return cached[key]
    cached[key] = Tubes(tubing, dtype)
    if len(cached) > MAX_CACHED_PLANS:
        cached.popitem(last=False)
    return cached[key]


def dct_all(tensor: Array, *, inverse: bool = False) -> Array:
    """The orthonormal DCT along every axis. Each pass also rotates the axes by one."""
    shape = tensor.shape
    for length in shape if inverse else reversed(shape):
        tubes = tubes_for(Tubing.of((1, 1, length), "dct"), tensor.dtype)
        if inverse:
            tensor = tubes.inverse(tensor.reshape(length, 1, -1))
        else:
            tensor = tubes.forward(tensor.reshape(1, -1, length))
    return tensor.reshape(shape)


class Tubes:
    """The transform for one kind of tube and one dtype, and arithmetic on its spectra."""

    def __init__(self, tubing: Tubing, dtype: np.dtype[Any]) -> None:
        recipe = Recipe(tubing)
        self.n, self.tubing, self.dtype = tubing.n, tubing, dtype
        self.kernel = _core.TubeKernel(recipe, dtype, current_threads())
        self.gain = recipe.gain  # the transform's factor on energy
        # For each frequency, the stored slice that equals it or its conjugate.
        self.slice_of_frequency = recipe.slice_of_frequency
        self.n_real, self.n_slices = self.kernel.n_real, self.kernel.n_slices
        self.inverse, self.multiply = self.kernel.inverse, self.kernel.multiply
        self.expand = self.kernel.expand

    @cached_property
    def planes(self) -> Array:
        """Real numbers per entry of each slice: 1, or 2 where it is complex."""
        return np.where(np.arange(self.n_slices) < self.n_real, 1, 2)

    @cached_property
    def weights(self) -> Array:
        """Each slice's share in an inner product of tensors."""
        return self.planes / self.gain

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

    def decompose(self, function: Callable[[Array], Outcome], spectrum: Array) -> list[Outcome]:
        """A matrix decomposition of each slice, on all threads."""
        _, rows, columns = spectrum.shape
        flops = 4.0 * rows * columns * min(rows, columns)
        return parallel_map(function, self.slices(spectrum), flops)

    def inner(self, a: Array, b: Array) -> float:
        """The inner product of the tensors that have these spectra."""
        split = self.n_real
        return float(np.vdot(a[:split], b[:split]) + 2 * np.vdot(a[split:], b[split:])) / self.gain

"""Convolution with a known kernel, then subsampling: deblurring and super-resolution."""

import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import _checks
from .._cached import cached_property
from .._checks import Array, Shape
from ..algebra.norms import norm
from ..host.threads import current_threads
from .base import checked_shape
from .centring import is_in_a_corner
from .convolution import Convolution, centred_on_zero
from .frames import frames_first, frames_last
from .precision import EitherPrecision

MODES = "reflect", "wrap", "constant", "valid"


def _along(axis: int, part: slice | Array) -> tuple[slice | Array, ...]:
    return (slice(None),) * axis + (part,)


def _layout(size: int, side: int, mode: str, step: int) -> tuple[int, slice]:
    """An axis of the grid on which the blur is circular, and the samples' places on it."""
    before, after = (side - 1) // 2, side // 2
    room, first, last = {
        "reflect": (size + side - 1, before, before + size),
        "wrap": (size, 0, size),
        "constant": (size + after, 0, size),
        "valid": (size, before, size - after),
    }[mode]
    return room if mode == "wrap" else scipy.fft.next_fast_len(room, True), slice(first, last, step)


def _margins(size: int, before: int, room: int) -> list[Array]:
    """The entries that reflection puts before an axis and after it, to fill the room."""
    sources = np.pad(np.arange(size), (before, room - before - size), "symmetric")
    return [sources[:before].copy(), sources[before + size :].copy()]


def _folded(frames: Array, axis: int, before: int, size: int) -> Array:
    """The adjoint of reflecting `size` entries, which start at `before`. It destroys the frames."""
    lines = frames.swapaxes(0, axis)
    inside = lines[before : before + size]
    # Outwards from either edge, the copies are mirrored and upright in turn.
    for margin, near in (lines[:before][::-1], inside), (lines[before + size :], inside[::-1]):
        for turn, start in enumerate(range(0, len(margin), size)):
            piece = margin[start : start + size]
            near[:: -1 if turn % 2 else 1][: len(piece)] += piece
    return inside.swapaxes(0, axis)


class BlurOperator(EitherPrecision):
    """Convolution with a kernel, followed by subsampling.

    ``M(X)`` is ``scipy.ndimage.convolve(X, kernel, mode=mode)[::step, ::step]``, flattened. Under
    ``mode="valid"``, the convolution is ``scipy.signal.convolve(X, kernel, "valid")``.
    `recover` also takes ``y`` in the shape of the blurred picture.

    Parameters
    ----------
    kernel : array_like
        The real point-spread function, with its centre at index ``size // 2``. Its axes are the
        first of `shape`, and only those are blurred. A float32 kernel sets single precision.
        `recover` warns if the centre seems to lie in a corner, which `numpy.fft.fftshift` mends.
    shape : tuple of int
        The shape of the tensor. Under ``"valid"`` it is that of the whole scene.
    step : int, default 1
        Keep every `step`-th sample along the kernel's axes.
    mode : {"reflect", "wrap", "constant", "valid"}, default "reflect"
        Beyond its edges, ``X`` is mirrored, periodic or zero. ``"valid"`` assumes nothing, and
        keeps the ``n - k + 1`` samples of each axis at which the kernel lies wholly inside ``X``.
        It suits a picture that is cut from a larger scene.

    Notes
    -----
    `~Operator.solve_normal` has a direct solution under ``"wrap"`` if `step` divides the sizes,
    and under ``"reflect"`` if `step` is 1 and the kernel has odd sizes and is symmetric along
    each axis.

    Examples
    --------
    >>> tfgd.BlurOperator([[0.5, 0.5]], (1, 4), step=2).forward([[1, 3, 5, 9]]).round(6)
    array([2., 7.])
    >>> tfgd.BlurOperator([0.5, 0.5], (4,), mode="valid").forward([1, 3, 5, 9]).round(6)
    array([2., 4., 7.])
    """

    _is_blur = True

    def __init__(
        self, kernel: ArrayLike, shape: Shape, *, step: int = 1, mode: str = "reflect"
    ) -> None:
        given = _checks.real_array("kernel", kernel)
        self._given_shape = checked_shape(shape)
        if not 0 < given.ndim <= len(self._given_shape):
            raise ValueError(
                f"kernel has shape {given.shape}; expected an array with no more axes than "
                f"shape {self._given_shape}"
            )
        self.shape = _checks.padded(self._given_shape)
        self.dtype = _checks.compute_dtype(given.dtype)
        self._kernel = _checks.finite_array("kernel", given, self.dtype).copy()
        if not self._kernel.any():
            raise ValueError("kernel is all zero; expected one that lets something through")
        self._step = _checks.integer("step", step, 1)
        self._mode = _checks.choice("mode", mode, MODES)
        self._frame = self.shape[: given.ndim]
        sides = list(zip(self._frame, given.shape, strict=True))
        if mode == "valid" and any(side > size for size, side in sides):
            raise ValueError(
                f"kernel has shape {given.shape}; mode='valid' expected one that fits inside "
                f"shape {self._given_shape}, which is that of the whole scene and not of y"
            )
        self._grid, self._kept = zip(
            *(_layout(*each, mode, self._step) for each in sides), strict=True
        )
        self._margins = [
            _margins(size, kept.start, room)
            for size, kept, room in zip(self._frame, self._kept, self._grid, strict=True)
            if mode == "reflect"
        ]
        self._samples = tuple(len(range(kept.stop)[kept]) for kept in self._kept)
        measured = self._samples + self._given_shape[given.ndim :]
        self.m, self._measured_shape = math.prod(measured), measured if measured[1:] else None
        self._convolve = Convolution(self._kernel, self._grid, math.prod(self.shape))
        self._eigenvalues: dict[str, Array] = {}  # of M M*, for each precision that has been used

    @cached_property
    def _doubt(self) -> str | None:
        if not is_in_a_corner(self._kernel):
            return None
        centre = tuple(side // 2 for side in self._kernel.shape)
        return (
            f"the kernel's centre seems to lie in a corner, but is taken to be at index {centre}, "
            "so the answer may be shifted and wrong; pass np.fft.fftshift(kernel)"
        )

    # Along one axis of the frames: from the tensor to the grid, from there to y, and the adjoints.

    def _extended(self, frames: Array, axis: int) -> Array:
        if not self._margins:
            return frames
        before, after = (frames[_along(axis, sources)] for sources in self._margins[axis - 1])
        return np.concatenate([before, frames, after], axis)

    def _sampled(self, frames: Array, axis: int) -> Array:
        return frames[_along(axis, self._kept[axis - 1])]

    def _scattered(self, samples: Array, axis: int) -> Array:
        kept, shape = self._kept[axis - 1], list(samples.shape)
        if kept.stop == shape[axis]:
            return samples
        shape[axis] = self._grid[axis - 1]
        frames = np.zeros(shape, samples.dtype)
        frames[_along(axis, kept)] = samples
        return frames

    def _gathered(self, frames: Array, axis: int) -> Array:
        size, side = self._frame[axis - 1], self._kernel.shape[axis - 1]
        if not self._margins:
            return frames[_along(axis, slice(size))]
        reached = frames[_along(axis, slice(size + side - 1))]
        return _folded(reached, axis, self._kept[axis - 1].start, size)

    def _forward(self, tensor: Array) -> Array:
        frames = frames_first(tensor, len(self._frame))
        return frames_last(self._convolve(frames, self._extended, self._sampled), (self.m,))

    def _adjoint(self, values: Array) -> Array:
        samples = frames_first(values.reshape(*self._samples, -1), len(self._frame))
        frames = self._convolve(samples, self._scattered, self._gathered, np.conjugate)
        return frames_last(frames, self.shape)

    def _wrapped(self) -> Array:
        """The kernel on a frame, with its centre at index 0."""
        kernel = self._kernel
        for axis, size in enumerate(self._frame):
            kernel = centred_on_zero(kernel, axis, size)
        return kernel

    @cached_property
    def _is_symmetric(self) -> bool:
        kernel = self._kernel
        rounding = 4 * np.finfo(self.dtype).eps * abs(kernel).max()
        return all(side % 2 for side in kernel.shape) and all(
            (kernel - np.flip(kernel, axis)).max() <= rounding for axis in range(kernel.ndim)
        )

    def _cosine_eigenvalues(self, dtype: np.dtype[np.floating]) -> Array:
        """Under "reflect", in the basis of the DCT."""
        gains = self._kernel
        for size, side in zip(self._frame, self._kernel.shape, strict=True):
            angles = np.pi / size * np.outer(np.arange(side) - side // 2, np.arange(size))
            gains = np.tensordot(gains, np.cos(angles).astype(np.result_type(gains, dtype)), (0, 0))
        return np.asarray(np.square(gains, dtype=dtype))

    def _fourier_eigenvalues(self, dtype: np.dtype[np.floating]) -> Array:
        """Under "wrap", M is a sum of convolutions of the samples: one for each phase of `step`."""
        kernel, step = self._wrapped(), self._step
        phases = (
            kernel[tuple(slice(first, None, step) for first in firsts)]
            for firsts in np.ndindex((step,) * kernel.ndim)
        )
        return np.asarray(sum(abs(scipy.fft.rfftn(each.astype(dtype))) ** 2 for each in phases))

    def _solve_circulant(self, b: Array, ridge: float) -> Array:
        frames = self._convolve(
            frames_first(b, len(self._frame)),
            leave=self._gathered,
            response=lambda gains: 1 / (abs(gains) ** 2 + float(ridge)),
        )
        return frames_last(frames, self.shape)

    def _nearly_solve_normal(self, b: Array, ridge: float) -> Array | None:
        """A valid blur is a circular one that lacks its border."""
        is_cropped = self._mode == "valid" and self._step == 1
        return self._solve_circulant(b, ridge) if is_cropped else None

    def _solve_normal(self, b: Array, ridge: float) -> Array | None:
        is_periodic = self._mode == "wrap" and not any(size % self._step for size in self._frame)
        is_mirrored = self._mode == "reflect" and self._step == 1 and self._is_symmetric
        if not (is_periodic or is_mirrored):
            return None
        if is_periodic and self._step == 1:
            return self._solve_circulant(b, ridge)
        ridge, frames = float(ridge), frames_first(b, len(self._frame))
        if b.dtype.char not in self._eigenvalues:
            find = self._cosine_eigenvalues if is_mirrored else self._fourier_eigenvalues
            self._eigenvalues[b.dtype.char] = find(b.dtype)
        eigenvalues, threads = self._eigenvalues[b.dtype.char], current_threads()
        axes = range(1, frames.ndim)
        if is_mirrored:
            spectra = scipy.fft.dctn(frames, axes=axes, workers=threads)
            spectra /= eigenvalues + ridge
            frames = scipy.fft.idctn(spectra, axes=axes, overwrite_x=True, workers=threads)
            return frames_last(frames, self.shape)
        # Woodbury's identity leaves a convolution of the samples to invert.
        samples = self._convolve(frames, leave=self._sampled)
        halves = scipy.fft.rfftn(samples, axes=axes, workers=threads) / (eigenvalues + ridge)
        samples = scipy.fft.irfftn(halves, self._samples, axes, workers=threads)
        explained = self._convolve(samples, self._scattered, response=np.conjugate)
        explained -= frames
        explained /= -ridge
        return frames_last(explained, self.shape)

    def _row_energy(self) -> Array | None:
        if self._mode == "reflect":  # near the edges, the kernel folds onto itself
            return None
        if self._mode != "constant":  # all rows are alike, so a view serves
            kernel = self._wrapped() if self._mode == "wrap" else self._kernel
            return np.broadcast_to(np.float64(norm(kernel)) ** 2, self.m)
        squares = Convolution(self._kernel**2, self._grid, math.prod(self.shape))
        energy = squares(
            np.broadcast_to(self.dtype.type(1), (1, *self._frame)), leave=self._sampled
        )
        return np.repeat(energy.clip(0), self.m // energy.size)

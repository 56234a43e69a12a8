"""Where a tensor has its tubes, and how they are transformed.

Inside tfgd every tensor is real and has three axes. The last holds all of a tube's axes, and for a
complex tensor its real and imaginary parts, interleaved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._cached import cached_property
from .._checks import FLOAT64, Array

Transform = str | Array
Axis = int | Sequence[int]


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


def tube_axes(axis: Any, ndim: int) -> tuple[int, ...]:
    """The default, 2, stands for every axis after the first two."""
    if not isinstance(axis, tuple | list):
        axis = (_checks.integer("axis", axis, -ndim, ndim - 1),)
        if axis == (2,):
            return tuple(range(2, ndim))
    axes = tuple(_checks.integer("axis", each, -ndim, ndim - 1) % ndim for each in axis)
    if not len(axes) == len(set(axes)) == ndim - 2:
        raise ValueError(
            f"axis is {tuple(axis)}; expected the {ndim - 2} distinct axes of the tubes, "
            f"all but two of the tensor's {ndim}"
        )
    return axes


@dataclass(frozen=True, eq=False)
class Tubing:
    """The methods take the user's layout with a last axis of parts, if it is complex."""

    lengths: tuple[int, ...]
    transform: Transform = "fft"
    axes: tuple[int, ...] = (2,)
    is_complex: bool = False

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        transform: str | ArrayLike = "fft",
        axis: Axis = 2,
        is_complex: bool = False,
    ) -> Self:
        """From the user's arguments, which it checks."""
        if type(axis) is int and axis == 2 < len(shape):
            return cls.of_lengths(tuple(shape[2:]), transform, 2, is_complex)
        axes = tube_axes(axis, len(shape))
        return cls.of_lengths(tuple([shape[each] for each in axes]), transform, axes, is_complex)

    @classmethod
    def of_lengths(
        cls,
        lengths: tuple[int, ...],
        transform: str | ArrayLike = "fft",
        axis: Axis = 2,
        is_complex: bool = False,
    ) -> Self:
        if type(axis) is int and axis == 2 and type(transform) is str:
            return cast(Self, _with_tubes_last(lengths, transform, is_complex))
        axes = tube_axes(axis, len(lengths) + 2)
        checked = checked_transform(transform, math.prod(lengths))
        make: Any = _shared if isinstance(checked, str) else cls
        tubing: Self = make(lengths, checked, axes, is_complex)
        return tubing

    def for_shape(self, parts_shape: Sequence[int]) -> "Tubing":
        """The same axes in a tensor of another shape. A matrix that no longer fits is dropped."""
        shape = parts_shape[: len(parts_shape) - self.is_complex]
        fits = isinstance(self.transform, str) or self.lengths == tuple(shape[a] for a in self.axes)
        return Tubing.of(shape, self.transform if fits else "fft", self.axes, self.is_complex)

    @property
    def axis(self) -> int | tuple[int, ...]:
        return self.axes[0] if len(self.axes) == 1 else self.axes

    @cached_property
    def is_fourier(self) -> bool:
        return isinstance(self.transform, str) and self.transform == "fft"

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """The shape of a tube's real numbers."""
        return self.lengths + (2,) * self.is_complex

    @cached_property
    def n(self) -> int:
        return math.prod(self.grid)

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The user's axes of the rows, the columns and the grid."""
        ndim = len(self.axes) + 2
        sides = (axis for axis in range(ndim) if axis not in self.axes)
        return (*sides, *self.axes, *[ndim] * self.is_complex)

    @cached_property
    def is_in_order(self) -> bool:
        return self.order == tuple(range(len(self.order)))

    def folded_shape(self, shape: Sequence[int]) -> tuple[int, int, int]:
        return shape[self.order[0]], shape[self.order[1]], self.n

    def moved(self, parts: Array) -> Array:
        """With the axes in `order`, after any leading ones."""
        if self.is_in_order:
            return parts
        lead = parts.ndim - len(self.order)
        return parts.transpose(*range(lead), *(lead + axis for axis in self.order))

    def moved_back(self, array: Array) -> Array:
        return array if self.is_in_order else array.transpose(np.argsort(self.order))

    def folded(self, parts: Array) -> Array:
        moved = self.moved(parts)
        return moved.reshape(*moved.shape[: -len(self.grid)], self.n)

    def unfolded(self, tensor: Array) -> Array:
        return self.moved_back(tensor.reshape(*tensor.shape[:2], *self.grid))

    @cached_property
    def is_plain(self) -> bool:
        """Whether the user's layout is the kernels' own."""
        return self.axes == (2,) and len(self.grid) == 1

    def inward(self, array: Array, dtype: np.dtype[Any]) -> Array:
        """From the user's own numbers, real or complex, to what a kernel reads."""
        if self.is_plain:
            return _checks.native(array, dtype)
        parts = _checks.as_parts(array) if self.is_complex else array
        return _checks.native(self.folded(parts), dtype)

    def outward(self, tensor: Array) -> Array:
        if self.is_plain and tensor.ndim == 3:
            return np.ascontiguousarray(tensor)
        parts = np.ascontiguousarray(self.unfolded(tensor))
        return _checks.from_parts(parts) if self.is_complex else parts

    @cached_property
    def negated(self) -> Array:
        """For each flat index into `lengths`, that of minus its place."""
        places = np.arange(math.prod(self.lengths)).reshape(self.lengths)
        return np.ravel(places[np.ix_(*(-np.arange(length) for length in self.lengths))])

    def transposed(self, tensors: Array) -> Array:
        """The conjugate transpose of the folded tensors on the last three axes."""
        parts = tensors.swapaxes(-3, -2)
        parts = parts.reshape(*parts.shape[:-1], -1, 1 + self.is_complex)
        parts = parts.take(self.negated, axis=-2) if self.is_fourier else parts.copy()
        if self.is_complex:
            parts[..., 1] *= -1
        return parts.reshape(*parts.shape[:-2], self.n)


_shared = lru_cache(64)(Tubing)


@lru_cache(64)
def _with_tubes_last(lengths: tuple[int, ...], transform: str, is_complex: bool) -> Tubing:
    """The usual case, which a small call cannot afford to check again."""
    return Tubing.of_lengths(lengths, transform, tuple(range(2, 2 + len(lengths))), is_complex)

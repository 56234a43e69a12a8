"""The order of the axes in which patch kernels work."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _core
from .._checks import FLOAT32, Array, is_native
from ..problem.variables import MOST_CHANNELS as MOST_CHANNELS


def _transposed(tensor: Array, order: Sequence[int]) -> Array:
    """In C order. Most orders only swap the last two runs of axes, for which there is a kernel."""
    view, axes = tensor.transpose(order), list(range(tensor.ndim))
    if not view.flags.c_contiguous and is_native(tensor, FLOAT32):
        first = next(axis for axis in axes if order[axis] != axis)
        second = order[first]
        if list(order[first:]) == axes[second:] + axes[first:second]:
            sides = math.prod(tensor.shape[first:second]), math.prod(tensor.shape[second:])
            return _core.transposed_planes(tensor.reshape(-1, *sides)).reshape(view.shape)
    return np.ascontiguousarray(view)


def _grid(last: int, stride: int, shift: int) -> Array:
    """From 0 to `last`, with the corners between them this far short of the strides' multiples."""
    return np.array([0, *range(stride - shift, last, stride), *[last] * (last > 0)], np.int64)


class Layout:
    """Rows, depth, columns. Rows and columns are the picture's; depth holds all the rest.

    The kernels' vectors run along the last axis, which must therefore be a long one.
    """

    def __init__(self, shape: Sequence[int], smooth_axes: Sequence[int]) -> None:
        axes = range(len(shape))
        ranked = sorted(axes, key=lambda axis: (axis in smooth_axes, shape[axis], -axis))
        rows, columns = sorted(
            ranked[-2:], key=lambda axis: (axis in smooth_axes, shape[axis], axis)
        )
        self._order = rows, *ranked[:-2], columns
        self._back = sorted(axes, key=self._order.__getitem__)
        self._unfolded = [shape[axis] for axis in self._order]
        self.shape = shape[rows], math.prod(self._unfolded[1:-1]), shape[columns]
        self.depth_axis, self.is_picture = ranked[-3], self.shape[1] <= MOST_CHANNELS

    @staticmethod
    def of_field(shape: Sequence[int]) -> "Layout":
        """For a tensor that is laid out already."""
        return Layout(shape, [0, 2] if shape[0] <= shape[2] else [2, 0])

    def clipped(self, sides: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(min, sides, self.shape))

    def enter(self, tensor: Array) -> Array:
        return _transposed(tensor, self._order).reshape(self.shape)

    def leave(self, field: Array) -> Array:
        return _transposed(field.reshape(self._unfolded), self._back)

    def corners(
        self, patch: Sequence[int], strides: Sequence[int], rng: np.random.Generator
    ) -> list[Array]:
        """Along each axis, those of a grid of patches that covers it, shifted at random."""
        shifts = (rng.random(len(strides)) * strides).tolist()
        sides = zip(self.shape, patch, strides, shifts, strict=False)
        return [_grid(n - side, stride, int(shift)) for n, side, stride, shift in sides]

    def flat(self, corners: Sequence[Array]) -> Array:
        rows, depths, columns = corners
        lines = rows[:, None] * self.shape[1] + depths
        return np.ravel(lines[..., None] * self.shape[2] + columns)


class Picture(Layout):
    """Its rows and columns are just these axes. With one axis, it has a single row."""

    def __init__(self, shape: Sequence[int], axes: Sequence[int]) -> None:
        super().__init__((1, *shape), [0] * (len(axes) < 2) + [axis + 1 for axis in axes])
        self.axes, self._given = tuple(axes), tuple(shape)

    def enter(self, tensor: Array) -> Array:
        return super().enter(np.broadcast_to(tensor, self._given)[None])

    def leave(self, field: Array) -> Array:
        return np.asarray(super().leave(field)[0])

    @property
    def is_transposed(self) -> bool:
        """Whether the later axis gives the rows."""
        return self._order[0] > self._order[-1]

    def unfolded(self, tensor: Array) -> Array:
        """A view, with the axes of the depth apart."""
        return tensor[None].transpose(self._order)

    def slice_values(self, array: Array) -> Array:
        """The inverse of `per_slice`."""
        return np.broadcast_to(self.unfolded(array), (1, *self._unfolded[1:-1], 1)).ravel()

    def per_slice(self, values: Array) -> Array:
        """One value for each depth, shaped to broadcast against the tensor."""
        return np.asarray(values.reshape(1, *self._unfolded[1:-1], 1).transpose(self._back)[0])

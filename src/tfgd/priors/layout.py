"""The order of the axes in which patch kernels work."""

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..problem.variables import MOST_CHANNELS as MOST_CHANNELS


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
        self._unfolded = [shape[axis] for axis in self._order]
        self.shape = shape[rows], math.prod(self._unfolded[1:-1]), shape[columns]
        self.depth_axis, self.is_picture = ranked[-3], self.shape[1] <= MOST_CHANNELS

    def clipped(self, sides: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(min, sides, self.shape))

    def enter(self, tensor: Array) -> Array:
        return np.ascontiguousarray(tensor.transpose(self._order)).reshape(self.shape)

    def leave(self, field: Array) -> Array:
        return np.ascontiguousarray(
            field.reshape(self._unfolded).transpose(np.argsort(self._order))
        )

    def corners(
        self, patch: Sequence[int], strides: Sequence[int], rng: np.random.Generator
    ) -> list[Array]:
        """Along each axis, those of a grid of patches that covers it, shifted at random."""
        return [
            np.unique(np.arange(-rng.integers(stride), n - side + stride, stride).clip(0, n - side))
            for n, side, stride in zip(self.shape, patch, strides, strict=False)
        ]

    def flat(self, corners: Sequence[Array]) -> Array:
        return np.ravel(np.ravel_multi_index(np.ix_(*corners), self.shape)).astype(np.int64)

"""A tensor as a stack of frames, which is how transforms want it, and coils that view them."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import FLOAT64, Array, Shape
from .precision import both_precisions

_BATCH_BYTES = 1 << 22


def frames_first(tensor: Array, axes: int) -> Array:
    """A view whose frames have the tensor's first axes."""
    return np.moveaxis(tensor.reshape(*tensor.shape[:axes], -1), -1, 0)


def frames_last(frames: Array, shape: Shape) -> Array:
    return np.ascontiguousarray(np.moveaxis(frames, 0, -1)).reshape(shape)


def checked_coils(coils: ArrayLike, frame: Shape) -> Array:
    maps = _checks.finite_array("coils", _checks.number_array("coils", coils), FLOAT64)
    if maps.shape[1:] != frame and maps.shape[:-1] == frame:
        maps = np.moveaxis(maps, -1, 0)
    if maps.shape[1:] != frame:
        raise ValueError(
            f"coils has shape {maps.shape}; expected (c, {', '.join(map(str, frame))}), "
            "a map per coil"
        )
    return maps


class Coils:
    """Sensitivity maps (c, *frame). With None there is one coil, which sees all alike."""

    def __init__(self, maps: Array | None) -> None:
        self.count, self.energy = 1, np.ones(1)  # each map's mean square
        self._maps = self._conjugates = None
        if maps is not None:
            maps = maps.astype(complex)[:, None]
            self.count = len(maps)
            self.energy = np.mean(abs(maps.reshape(self.count, -1)) ** 2, axis=1)
            self._maps, self._conjugates = both_precisions(maps), both_precisions(maps.conj())

    def views(self, frames: Array, coils: slice) -> Array:
        """What these coils see, in a new array (coil, frame, ...)."""
        if self._maps is None:
            return np.array(frames[None], order="C")
        seen: Array = np.multiply(self._maps[frames.dtype.char][coils], frames, order="C")
        return seen

    def combined(self, views: Array, coils: slice) -> Array:
        """The adjoint of `views`, which it destroys."""
        if self._conjugates is not None:
            views *= self._conjugates[views.dtype.char][coils]
        total: Array = views[0] if len(views) == 1 else views.sum(axis=0)
        return total

    def batches(self, frame_bytes: int) -> list[slice]:
        """As many coils at a time as stay in the cache, so that memory does not grow with them."""
        size = max(1, _BATCH_BYTES // frame_bytes)
        return [slice(first, first + size) for first in range(0, self.count, size)]

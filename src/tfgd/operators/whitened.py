"""An operator after a change of the tensor's coordinates."""

import numpy as np

from .._checks import FLOAT64, Array
from ..algebra.whitening import SeparableMap
from .base import NativeOperator, Part

_HELD_ENTRIES = 1 << 24  # of the rows, up to which they may all be whitened at once


class Whitened(NativeOperator):
    """Z -> M(whitening(Z)). Only tensors are whitened, so the rows may lie anywhere."""

    def __init__(self, whole: NativeOperator, whitening: SeparableMap) -> None:
        self._whole, self._whitening, self._tubing = whole, whitening, whitening.tubes.tubing
        self.shape, self.m, self.dtype = whole.shape, whole.m, whole.dtype
        self.has_parts, self.symmetric = whole.has_parts, whole.symmetric
        self._stored_bytes, self._is_remote = whole._stored_bytes, whole._is_remote
        self._reads_per_gradient = whole._reads_per_gradient

    def _mapped(self, tensors: Array) -> Array:
        mapped = self._whitening(self._tubing.folded(tensors))
        moved = mapped.reshape(*mapped.shape[:-1], *self._tubing.grid)
        out = np.empty(tensors.shape, self.dtype)
        self._tubing.moved(out)[...] = moved
        return out

    def _forward(self, tensor: Array) -> Array:
        return self._whole._forward(self._mapped(tensor))

    def _adjoint(self, values: Array) -> Array:
        return self._mapped(self._whole._adjoint(values))

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        residuals, gradients = self._whole._gradients(self._mapped(tensors), y, weights, part)
        return residuals, self._mapped(gradients)

    def _part_size(self, part: Part) -> int:
        return self._whole._part_size(part)

    def _sample_rows(self, count: int) -> Array | None:
        rows = self._whole._sample_rows(count)
        return None if rows is None else self._mapped(rows)

    def _row_energy(self) -> Array | None:
        if (
            self.m * np.prod(self.shape) > _HELD_ENTRIES
            or (rows := self._whole._all_rows()) is None
        ):
            return None
        flat = self._mapped(rows).reshape(self.m, -1).astype(FLOAT64, copy=False)
        return np.asarray(np.vecdot(flat, flat))

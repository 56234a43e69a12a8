"""An operator without some of its rows."""

import copy

import numpy as np

from .._checks import Array
from ..algebra.whitening import SeparableMap
from .base import NativeOperator, Part


class RowSubset(NativeOperator):
    def __init__(self, whole: NativeOperator, dropped: Array) -> None:
        self._whole, self._kept = whole, np.delete(np.arange(whole.m), dropped)
        self.shape, self.m, self.dtype = whole.shape, len(self._kept), whole.dtype
        self.has_parts, self._has_covariates = whole.has_parts, whole._has_covariates
        self._row_gain, self._reads_per_gradient = whole._row_gain, whole._reads_per_gradient
        self._acts_on_factors, self._is_hermitian = whole._acts_on_factors, whole._is_hermitian

    def _padded(self, values: Array) -> Array:
        padded = np.zeros((*values.shape[:-1], self._whole.m), self.dtype)
        padded[..., self._kept] = values
        return padded

    def _forward(self, tensor: Array) -> Array:
        return self._whole._forward(tensor).take(self._kept)

    def _adjoint(self, values: Array) -> Array:
        return self._whole._adjoint(self._padded(values))

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        weights = self._padded(np.ones_like(y) if weights is None else weights)
        residuals, gradients = self._whole._gradients(tensors, self._padded(y), weights)
        return residuals.take(self._kept, axis=1), gradients

    def _forward_factors(self, left: Array, right: Array) -> Array:
        return self._whole._forward_factors(left, right).take(self._kept)

    def _adjoint_times(self, values: Array, factor: Array, transposed: bool) -> Array:
        return self._whole._adjoint_times(self._padded(values), factor, transposed)

    def _top_image(self) -> Array | None:
        image = self._whole._top_image()
        return None if image is None else image.take(self._kept)

    def _vectors(self) -> tuple[Array, Array] | None:
        return self._whole._vectors()

    def _with_vectors_whitened(self, whitening: SeparableMap) -> NativeOperator:
        other = copy.copy(self)
        vars(other)["_whole"] = self._whole._with_vectors_whitened(whitening)
        return other

    def _row_energy(self) -> Array | None:
        energy = self._whole._row_energy()
        return None if energy is None else energy.take(self._kept)

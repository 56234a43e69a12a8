"""Complex measurements as the solvers take them: twice as many real ones, interleaved."""

import numpy as np

from .. import _checks
from .._cached import cached_property
from .._checks import Array, Shape
from ..algebra.whitening import SeparableMap
from .base import NativeOperator, Part, stacked
from .subset import RowSubset


def in_parts(whole: NativeOperator, y: Array, real: bool) -> NativeOperator:
    return whole._in_parts(y, real) or InParts(whole, real)


class InParts(NativeOperator):
    """Unless the tensor is real, it gains a last axis for its two parts."""

    def __init__(self, whole: NativeOperator, real: bool) -> None:
        self._whole, self.has_parts = whole, not real
        self.shape, self.m = whole.shape + (2,) * self.has_parts, 2 * whole.m
        self.dtype = _checks.compute_dtype(whole.dtype)
        self._is_isotropic, self._has_covariates = whole._is_isotropic, whole._has_covariates
        self.symmetric, self._given_shape = whole.symmetric, whole._given_shape
        self._row_gain = None if real else whole._row_gain
        self._stored_bytes, self._is_remote = whole._stored_bytes, whole._is_remote
        self._reads_per_gradient, self._coil_count = whole._reads_per_gradient, whole._coil_count
        self._acts_on_factors = whole._acts_on_factors and whole.dtype.kind == "c"

    @cached_property
    def _measured_shape(self) -> Shape | None:
        return self._whole._measured_shape

    @cached_property
    def _doubt(self) -> str | None:
        return self._whole._doubt

    def _as_rhs(self, parts: Array) -> Array:
        """Of k arrays of parts: k complex ones, or for a real operator 2 k real ones."""
        if self._whole.dtype.kind == "c":
            return _checks.from_parts(parts)
        return np.concatenate([parts[..., 0], parts[..., 1]])

    def _parts(self, rhs: Array) -> Array:
        if self._whole.dtype.kind == "c":
            return _checks.as_parts(rhs)
        return np.stack(np.split(rhs, 2), axis=-1)

    def _tensors(self, tensors: Array) -> Array:
        return self._as_rhs(tensors) if self.has_parts else tensors.astype(self._whole.dtype)

    def _values(self, values: Array) -> Array:
        return self._as_rhs(values.reshape(len(values), -1, 2))

    def _own_tensors(self, rhs: Array) -> Array:
        return self._parts(rhs) if self.has_parts else rhs.real.copy()

    def _forward(self, tensor: Array) -> Array:
        images = [self._whole._forward(one) for one in self._tensors(tensor[None])]
        return self._parts(stacked(images)).ravel()

    def _adjoint(self, values: Array) -> Array:
        backs = [self._whole._adjoint(one) for one in self._values(values[None])]
        return self._own_tensors(stacked(backs)).reshape(self.shape)

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        weights = None if weights is None else self._values(weights)
        residuals, gradients = self._whole._gradients(
            self._tensors(tensors), self._values(y), weights, part
        )
        return self._parts(residuals).reshape(y.shape), self._own_tensors(gradients)

    def _forward_factors(self, left: Array, right: Array) -> Array:
        whole = self._whole._forward_factors(*(self._tensors(f[None])[0] for f in (left, right)))
        return self._parts(whole).ravel()

    def _adjoint_times(self, values: Array, factor: Array, transposed: bool) -> Array:
        whole_values, whole_factor = self._values(values[None])[0], self._tensors(factor[None])[0]
        return self._own_tensors(self._whole._adjoint_times(whole_values, whole_factor, transposed))

    def _top_image(self) -> Array | None:
        image = self._whole._top_image()
        return None if image is None else np.column_stack([image.real, image.imag]).ravel()

    def _vectors(self) -> tuple[Array, Array] | None:
        return self._whole._vectors()

    def _with_vectors_whitened(self, whitening: SeparableMap) -> NativeOperator:
        return InParts(self._whole._with_vectors_whitened(whitening), not self.has_parts)

    def gram_diagonal(self) -> Array | None:
        given = self._whole.gram_diagonal() if self.has_parts else None
        return None if given is None else np.broadcast_to(np.real(given), self._whole.m).repeat(2)

    def _solve_normal(self, b: Array, ridge: float) -> Array | None:
        if not self.has_parts:  # a real tensor's equations are not the complex one's
            return None
        rhs = []
        for one in self._as_rhs(b[None]):
            if (solved := self._whole._solve_normal(one, ridge)) is None:
                return None
            rhs.append(solved)
        return self._parts(stacked(rhs)).reshape(self.shape)

    def _for_many_reads(self) -> NativeOperator:
        whole = self._whole._for_many_reads()
        return self if whole is self._whole else InParts(whole, not self.has_parts)

    def _part_size(self, part: Part) -> int:
        return 2 * self._whole._part_size(part)

    def _sample_rows(self, count: int) -> Array | None:
        if (rows := self._whole._sample_rows((count + 1) // 2)) is None:
            return None
        rows = np.concatenate([rows.conj(), 1j * rows.conj()])
        return _checks.as_parts(rows) if self.has_parts else rows.real

    def _sample_columns(self) -> Array | None:
        if (columns := self._whole._sample_columns()) is None or columns.dtype.kind != "c":
            return columns if self.has_parts else None
        return np.concatenate([columns.real, columns.imag])

    def _all_rows(self) -> Array | None:
        if (rows := self._sample_rows(self.m)) is None:
            return None
        return np.stack(np.split(rows, 2), axis=1).reshape(rows.shape)

    def _row_energy(self) -> Array | None:
        energy = self._whole._row_energy()
        return None if energy is None else energy.repeat(2) / (1 if self.has_parts else 2)

    def _compact_bytes(self, symmetric: bool) -> int | None:
        return self._whole._compact_bytes(False)

    def _compact(self, symmetric: bool, scale: float) -> NativeOperator:
        return InParts(self._whole._compact(False, scale), not self.has_parts)


class RealParts(RowSubset):
    """Without the imaginary parts, which Hermitian rows do not give a Hermitian tensor."""

    def __init__(self, parts: InParts) -> None:
        super().__init__(parts, np.arange(1, parts.m, 2))
        self._parts, self._given_shape = parts, parts._given_shape
        self._is_hermitian = parts._whole._is_hermitian

    def _sample_rows(self, count: int) -> Array | None:
        rows = self._parts._sample_rows(2 * count)
        return None if rows is None else rows[: len(rows) // 2]

"""Operators from other libraries, and users' own."""

from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array, Shape
from ..host.threads import host_blas
from .base import NativeOperator, Part, stacked, tensor_layout
from .layout import RowLayout
from .public import Operator
from .rows import real_view


def _dtype_of(A: Any, is_complex: bool) -> np.dtype[Any]:
    dtype = np.dtype(getattr(A, "dtype", None))
    _checks.require_numbers("A", dtype)
    return _checks.complex_dtype(dtype) if is_complex else _checks.number_dtype(dtype)


class _Foreign(NativeOperator):
    def _call(self, method: str, function: Any, argument: Array, size: int) -> Array:
        with host_blas():
            return self._checked_output(method, function(argument), size)

    def _checked_output(self, method: str, output: object, size: int) -> Array:
        name = f"A.{method}(...)"
        array = _checks.number_array(name, output, real=self.dtype.kind != "c")
        if array.size != size:
            raise ValueError(f"{name} has shape {array.shape}; expected {size} entries")
        # A copy, since some operators reuse their output buffer or return their input.
        return _checks.finite_array(name, array, self.dtype).flatten()


class MatrixFreeOperator(_Foreign):
    """Anything with matvec and rmatvec on flattened tensors, as in SciPy and PyLops."""

    def __init__(self, A: Any, shape: Shape | None, order: str, is_complex: bool = False) -> None:
        if shape is None and len(getattr(A, "dims", ())) >= 3:  # PyLops knows its shape
            shape = A.dims
        self._layout = RowLayout(*tensor_layout(tuple(A.shape), shape, order))
        self.shape, self.m, self._source = self._layout.shape, int(A.shape[0]), A
        self.dtype = _dtype_of(A, is_complex)

    def _matvec(self, x: Array) -> Any:
        return self._source.matvec(x)

    def _rmatvec(self, values: Array) -> Any:
        try:
            return self._source.rmatvec(values)
        except NotImplementedError as error:
            raise TypeError("A has no rmatvec; expected an operator with an adjoint") from error

    def _forward(self, tensor: Array) -> Array:
        return self._call("matvec", self._matvec, self._layout.flatten(tensor[None])[0], self.m)

    def _adjoint(self, values: Array) -> Array:
        flat = self._call("rmatvec", self._rmatvec, values, self._layout.length)
        return self._layout.restore(flat[None]).reshape(self.shape)


class SparseOperator(MatrixFreeOperator):
    def __init__(self, A: Any, shape: Shape | None, order: str) -> None:
        if A.ndim >= 4:
            shape, order = tensor_layout(A.shape, shape, order)
            A = A.reshape((A.shape[0], -1))
        super().__init__(A, shape, order)
        self._source = scipy.sparse.csr_array(A, dtype=self.dtype, copy=True)
        self._source.sum_duplicates()
        _checks.finite_array("A.data", self._source.data, self.dtype)

    def _matvec(self, x: Array) -> Any:
        return self._source @ x

    def _rmatvec(self, values: Array) -> Any:
        return (self._source.T @ values.conj()).conj()

    def _row_energy(self) -> Array:
        energy: Array = abs(self._source).astype(np.float64).power(2).sum(axis=1)
        return energy


class UserOperator(_Foreign):
    """Any object with forward and adjoint on tensors; its gradient is used if it has one."""

    def __init__(self, A: Any, shape: Shape, is_complex: bool) -> None:
        self.shape = shape
        self.dtype = _dtype_of(A, is_complex)
        self._source = A
        self.m = int(A.m) if hasattr(A, "m") else np.size(A.forward(np.zeros(self.shape)))
        self._size = int(np.prod(self.shape))

    def _forward(self, tensor: Array) -> Array:
        return self._call("forward", self._source.forward, tensor, self.m)

    def _adjoint(self, values: Array) -> Array:
        return self._call("adjoint", self._source.adjoint, values, self._size).reshape(self.shape)

    def gram_diagonal(self) -> Array | None:
        given = self._source.gram_diagonal() if hasattr(self._source, "gram_diagonal") else None
        if given is None:
            return None
        return self._checked_output("gram_diagonal", given, self.m if np.ndim(given) else 1).real

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        fused = getattr(self._source, "gradient", None)
        is_fused = fused is not None and getattr(fused, "__func__", None) is not Operator.gradient
        if not is_fused or (weights is not None and np.ptp(real_view(weights))):
            return super()._gradients(tensors, y, weights)
        residuals, gradients = [], []
        for tensor, target in zip(tensors, y, strict=True):
            with host_blas():
                residual, gradient = self._source.gradient(tensor, target)
            residuals.append(self._checked_output("gradient", residual, self.m))
            gradients.append(self._checked_output("gradient", gradient, self._size))
        weight = 1 if weights is None else weights[0, 0].real
        return stacked(residuals), weight * stacked(gradients).reshape(tensors.shape)

"""Operators from other libraries, and users' own."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._cached import cached_property
from .._checks import Array, Shape
from ..host.threads import host_blas
from .base import NativeOperator, Part, given_shape, stacked, tensor_layout
from .layout import RowLayout
from .precision import in_precision_of
from .public import Operator
from .rows import real_view


def _dtype_of(A: Any, is_complex: bool) -> np.dtype[Any]:
    dtype = np.dtype(getattr(A, "dtype", None))
    _checks.require_numbers("A", dtype)
    return _checks.complex_dtype(dtype) if is_complex else _checks.number_dtype(dtype)


def _unless_flat(shape: Any) -> Shape | None:
    return tuple(map(int, shape)) if len(shape) > 1 else None


def _has_own(A: Any, name: str) -> bool:
    method = getattr(A, name, None)
    return method is not None and getattr(method, "__func__", None) is not getattr(Operator, name)


class _Foreign(NativeOperator):
    _has_covariates = True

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
        if shape is None:
            shape = getattr(A, "dims", None)  # PyLops knows its shapes
        self._given_shape = given_shape(tuple(A.shape), shape)
        self._measured_shape = _unless_flat(getattr(A, "dimsd", ()))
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


class SigPyOperator(MatrixFreeOperator):
    """A callable from `ishape` to `oshape`, whose adjoint is `H`. It has no dtype."""

    _has_covariates = False

    def __init__(self, A: Any, shape: Shape | None, order: str, is_complex: bool) -> None:
        sizes = math.prod(A.oshape), math.prod(A.ishape)
        shapes = SimpleNamespace(shape=sizes, dims=A.ishape, dimsd=A.oshape)
        super().__init__(shapes, shape, order, is_complex)
        self._source, self._transposed = A, A.H

    def _matvec(self, x: Array) -> Any:
        return self._source(x.reshape(self._source.ishape))

    def _rmatvec(self, values: Array) -> Any:
        return self._transposed(values.reshape(self._source.oshape))

    def _in_parts(self, y: Array, real: bool) -> NativeOperator:
        return in_precision_of(y, self, real)


class SparseOperator(MatrixFreeOperator):
    def __init__(self, A: Any, shape: Shape | None, order: str) -> None:
        if A.ndim >= 3:
            shape, order = given_shape(A.shape, shape), "C"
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
        self.shape, self._given_shape = _checks.padded(shape), shape
        self.dtype = _dtype_of(A, is_complex)
        self._source, self._size = A, math.prod(shape)
        self.m = int(A.m) if hasattr(A, "m") else np.size(self._image(np.zeros(shape)))
        self._acts_on_factors = _has_own(A, "forward_factors") and _has_own(A, "adjoint_times")

    @cached_property
    def _measured_shape(self) -> Shape | None:
        """It costs a read only if no other came first."""
        self._forward(np.zeros(self.shape, self.dtype))
        return self._measured_shape

    def _image(self, tensor: Array) -> Any:
        image = self._source.forward(tensor.reshape(self._given_shape))
        self._measured_shape = _unless_flat(getattr(image, "shape", ()))
        return image

    def _forward(self, tensor: Array) -> Array:
        return self._call("forward", self._image, tensor, self.m)

    def _adjoint(self, values: Array) -> Array:
        values = values.reshape(self._measured_shape or self.m)
        return self._call("adjoint", self._source.adjoint, values, self._size).reshape(self.shape)

    def _as_factor(self, factor: Array) -> Array:
        return factor.reshape(*factor.shape[:2], *self._given_shape[2:])

    def _forward_factors(self, left: Array, right: Array) -> Array:
        with host_blas():
            image = self._source.forward_factors(self._as_factor(left), self._as_factor(right))
        return self._checked_output("forward_factors", image, self.m)

    def _adjoint_times(self, values: Array, factor: Array, transposed: bool) -> Array:
        shape = (self.shape[transposed], *factor.shape[1:])
        values = values.reshape(self._measured_shape or self.m)
        with host_blas():
            product = self._source.adjoint_times(values, self._as_factor(factor), transposed)
        return self._checked_output("adjoint_times", product, math.prod(shape)).reshape(shape)

    def _solve_normal(self, b: Array, ridge: float) -> Array | None:
        if not hasattr(self._source, "solve_normal"):
            return None
        with host_blas():  # a copy, since solvers often work in place
            solved = self._source.solve_normal(b.reshape(self._given_shape).copy(), ridge)
        if solved is None:
            return None
        return self._checked_output("solve_normal", solved, self._size).reshape(self.shape)

    def gram_diagonal(self) -> Array | None:
        given = self._source.gram_diagonal() if hasattr(self._source, "gram_diagonal") else None
        if given is None:
            return None
        return self._checked_output("gram_diagonal", given, self.m if np.ndim(given) else 1).real

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        if not _has_own(self._source, "gradient") or (
            weights is not None and np.ptp(real_view(weights))
        ):
            return super()._gradients(tensors, y, weights)
        residuals, gradients, measured = [], [], self._measured_shape or (self.m,)
        for tensor, target in zip(tensors, y, strict=True):
            with host_blas():
                residual, gradient = self._source.gradient(
                    tensor.reshape(self._given_shape), target.reshape(measured)
                )
            residuals.append(self._checked_output("gradient", residual, self.m))
            gradients.append(self._checked_output("gradient", gradient, self._size))
        weight = 1 if weights is None else weights[0, 0].real
        return stacked(residuals), weight * stacked(gradients).reshape(tensors.shape)

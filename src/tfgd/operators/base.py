"""What the solvers ask of an operator."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._cached import cached_property
from .._checks import Array, Shape
from ..algebra.whitening import SeparableMap
from ..host.threads import ThreadScope
from .public import Operator

Part = tuple[int, int]  # (index, count): one of count disjoint shares of the rows
_Outcome = TypeVar("_Outcome", bound=Array | None)


class NativeOperator(Operator):
    """One of tfgd's own operators, or its wrapper of a user's.

    A subclass gives `_forward` and `_adjoint`, whose input is already checked. The
    other private members are optional: they let a solver read fewer bytes.

    `shape` has three axes or more, and the private members know no other.
    """

    symmetric = False  # sees only the symmetric part of a tensor

    has_parts = False  # its tensor's last axis holds real and imaginary parts
    _row_gain: float | None = None  # g, where M M* is g times the identity
    _stored_bytes = 0  # what one read moves, where rows are stored and can be read in parts
    _reads_per_gradient = 2
    _is_remote = False  # each read, however small, costs a round trip
    _acts_on_factors = False  # it has `_forward_factors` and `_adjoint_times`
    _is_isotropic = False  # like a Gaussian matrix, it sees all tensors of low rank alike
    _has_covariates = False  # its rows are data, whose covariance only a sample can tell
    _is_blur = False  # it passes the smooth part of a tensor, and little else
    _coil_count = 1  # its rows are so many blocks, which take the same samples through other coils
    _is_hermitian = False  # M*(y) is, for real y

    @cached_property
    def _given_shape(self) -> Shape:
        """That of the user's answer: it may lack the padding, and has no axis of parts."""
        return self.shape[:-1] if self.has_parts else self.shape

    @cached_property
    def _measured_shape(self) -> Shape | None:
        """That of the user's y, if it has axes of its own. Its C order is the rows'."""
        return None

    @cached_property
    def _doubt(self) -> str | None:
        """A warning for whoever solves with it, if it seems not to be what was meant."""
        return None

    def forward(self, X: ArrayLike) -> Array:
        """M(X), of shape (m,)."""
        return self._applied(self._forward, self._tensor("X", X))

    def adjoint(self, y: ArrayLike) -> Array:
        """M*(y), of the tensor's shape."""
        return self._as_given(self._applied(self._adjoint, self._measurements(y)))

    def gradient(self, X: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """(M(X) - y, M*(M(X) - y))."""
        tensor, target = self._tensor("X", X), self._measurements(y)
        if not tensor.dtype == target.dtype == self.dtype:
            return super().gradient(tensor, target)
        with ThreadScope():
            residuals, gradients = self._gradients(tensor[None], target[None])
        return residuals[0], self._as_given(gradients[0])

    def gram_diagonal(self) -> ArrayLike | None:
        return self._row_gain

    def solve_normal(self, b: ArrayLike, ridge: float) -> Array | None:
        """The X with M*(M(X)) + ridge X = b, or None if there is no direct way to it."""
        tensor, ridge = self._tensor("b", b), _checks.number("ridge", ridge)
        solved = self._applied(lambda side: self._solve_normal(side, ridge), tensor)
        return None if solved is None else self._as_given(solved)

    def forward_factors(self, L: ArrayLike, R: ArrayLike) -> Array:
        """M(L * R^T)."""
        left = self._checked_factor("L", L, 0)
        right = self._checked_factor("R", R, 1, left.shape[1])
        if not (self._acts_on_factors and left.dtype == right.dtype == self.dtype):
            return super().forward_factors(left, right)
        with ThreadScope():
            return self._forward_factors(left, right)

    def adjoint_times(self, y: ArrayLike, F: ArrayLike, transposed: bool = False) -> Array:
        """M*(y) * F, or M*(y)^T * F."""
        values, transposed = self._measurements(y), _checks.flag("transposed", transposed)
        factor = self._checked_factor("F", F, 1 - transposed)
        if self._acts_on_factors and values.dtype == factor.dtype == self.dtype:
            with ThreadScope():
                product = self._adjoint_times(values, factor, transposed)
        else:
            product = super().adjoint_times(values, factor, transposed)
        return product.reshape(len(product), *np.shape(F)[1:])

    def _checked_factor(
        self, name: str, value: ArrayLike, side: int, width: int | None = None
    ) -> Array:
        array = _checks.number_array(name, value)
        shape, rows, tubes = _checks.padded(array.shape), self.shape[side], self.shape[2:]
        if array.ndim < 2 or shape != (rows, width or shape[1], *tubes):
            expected = ", ".join(map(str, (rows, width or "r", *self._given_shape[2:])))
            raise ValueError(f"{name} has shape {array.shape}; this operator expected ({expected})")
        finite = self._finite(name, array).reshape(shape)
        return finite.astype(np.result_type(finite, self.dtype), copy=False)

    def _applied(self, function: Callable[[Array], _Outcome], argument: Array) -> _Outcome:
        with ThreadScope():
            if argument.dtype.kind == self.dtype.kind:
                return function(argument)
            real: Any = function(argument.real.copy())
            imaginary: Any = function(argument.imag.copy())
            return cast(_Outcome, None if real is None else real + 1j * imaginary)

    def _as_given(self, tensor: Array) -> Array:
        return tensor if self.has_parts else tensor.reshape(self._given_shape)

    def _tensor(self, name: str, value: ArrayLike) -> Array:
        array = _checks.number_array(name, value)
        if _checks.padded(array.shape) != self.shape:
            raise ValueError(
                f"{name} has shape {array.shape}; this operator expected {self._given_shape}"
            )
        return self._finite(name, array).reshape(self.shape)

    def _measurements(self, y: ArrayLike) -> Array:
        array = _checks.number_array("y", y)
        if array.shape != (self.m,) and array.shape != self._measured_shape:
            own = f" or {self._measured_shape}" if self._measured_shape else ""
            raise ValueError(f"y has shape {array.shape}; this operator expected {(self.m,)}{own}")
        return self._finite("y", array).ravel()

    def _finite(self, name: str, array: Array) -> Array:
        return _checks.finite_array(name, array, self.dtype)

    @abstractmethod
    def _forward(self, tensor: Array) -> Array: ...

    @abstractmethod
    def _adjoint(self, values: Array) -> Array: ...

    def _gradients(
        self, tensors: Array, y: Array, weights: Array | None = None, part: Part | None = None
    ) -> tuple[Array, Array]:
        """Residuals r (k, m) and M*(weights * r), for k tensors.

        With a part, only its rows are read and the other residuals are zero. Complex
        weights hold one for each part of a residual.
        """
        residuals = stacked([self._forward(tensor) for tensor in tensors]) - y
        weighted, real = residuals, _checks.compute_dtype(self.dtype)
        if weights is not None:
            weighted = (weights.view(real) * residuals.view(real)).view(self.dtype)
        return residuals, stacked([self._adjoint(values) for values in weighted])

    def _forward_factors(self, left: Array, right: Array) -> Array:
        raise NotImplementedError

    def _adjoint_times(self, values: Array, factor: Array, transposed: bool) -> Array:
        raise NotImplementedError

    def _top_image(self) -> Array | None:
        """M(V), if the V of norm 1 that M may magnify far more than others is known."""
        return None

    def _vectors(self) -> tuple[Array, Array] | None:
        """If its rows are a b^H: those vectors' transforms, as (frequency, row, entry)."""
        return None

    def _with_vectors_whitened(self, whitening: SeparableMap) -> "NativeOperator":
        raise NotImplementedError

    def _solve_normal(self, b: Array, ridge: float) -> Array | None:
        """`solve_normal`, for a checked b of `shape`, which it leaves as it is."""
        return None

    def _nearly_solve_normal(self, b: Array, ridge: float) -> Array | None:
        """`_solve_normal` of a like operator that has one, to serve as a preconditioner."""
        return None

    def _in_parts(self, y: Array, real: bool) -> "NativeOperator | None":
        """Its own form of `parts.InParts`, if it has a better one."""
        return None

    def _for_many_reads(self) -> "NativeOperator":
        """This operator, after any set-up that only a long solve repays."""
        return self

    def _part_size(self, part: Part) -> int:
        return len(part_range(self.m, part))

    def _sample_rows(self, count: int) -> Array | None:
        """About `count` evenly spaced rows, as tensors."""
        return None

    def _sample_columns(self) -> Array | None:
        """A few columns of the matrix, if they can be had without a read."""
        return None

    def _all_rows(self) -> Array | None:
        """In order, as tensors."""
        return self._sample_rows(self.m)

    def _row_energy(self) -> Array | None:
        """Each row's sum of squares."""
        return None

    def _compact_bytes(self, symmetric: bool) -> int | None:
        """The size of `_compact`, or None where such a copy must not be made."""
        return None

    def _compact(self, symmetric: bool, scale: float) -> "NativeOperator":
        """scale times this operator in float32, and packed if symmetric."""
        raise NotImplementedError(f"{type(self).__name__} stores no rows")


def stacked(arrays: list[Array]) -> Array:
    """np.stack without the copy of a lone array."""
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def evenly_spaced(m: int, count: int) -> Array:
    return np.arange(min(count, m)) * (m - 1) // max(min(count, m) - 1, 1)


def part_range(m: int, part: Part | None) -> range:
    index, count = part or (0, 1)
    return range(m * index // count, m * (index + 1) // count)


def checked_shape(shape: Any) -> Shape:
    """Of any number of axes."""
    if not isinstance(shape, tuple | list | np.ndarray) or not np.size(shape):
        raise ValueError(f"shape is {shape!r}; expected a size for each axis, such as (n1, n2)")
    return tuple(_checks.integer(f"shape[{axis}]", size, 1) for axis, size in enumerate(shape))


def given_shape(array_shape: tuple[int, ...], shape: Shape | None) -> Shape:
    """The tensor's shape as the user has it, for a flat A or one of tensors."""
    shape = None if shape is None else checked_shape(shape)
    if 0 in array_shape:
        raise ValueError(f"A is empty, with shape {array_shape}; expected some entries")
    if len(array_shape) >= 3:
        if shape and _checks.padded(shape) != _checks.padded(array_shape[1:]):
            raise ValueError(f"shape is {shape}; expected {array_shape[1:]}, that of A's rows")
        return shape or checked_shape(array_shape[1:])
    if len(array_shape) != 2 or shape is None:
        raise ValueError(
            f"A has shape {array_shape}; expected (m, n1, n2, ...), or (m, n1 * n2 * ...) "
            "with shape=(n1, n2, ...)"
        )
    if math.prod(shape) != array_shape[1]:
        raise ValueError(
            f"shape {shape} has {math.prod(shape)} entries; expected {array_shape[1]}, "
            "the number of A's columns"
        )
    return shape


def tensor_layout(
    array_shape: tuple[int, ...], shape: Shape | None, order: str
) -> tuple[Shape, str]:
    """The tensor's padded shape, and the order of its entries in a row."""
    order = _checks.choice("order", order, ("C", "F"))
    return _checks.padded(given_shape(array_shape, shape)), order if len(array_shape) == 2 else "C"

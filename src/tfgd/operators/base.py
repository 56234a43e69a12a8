"""What the solvers ask of an operator."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Shape
from ..host.threads import ThreadScope
from .public import Operator

Part = tuple[int, int]  # (index, count): one of count disjoint shares of the rows


class NativeOperator(Operator):
    """One of tfgd's own operators, or its wrapper of a user's.

    A subclass gives `_forward` and `_adjoint`, whose input is already checked. The
    other private members are optional: they let a solver read fewer bytes.
    """

    symmetric = False  # sees only the symmetric part of a tensor

    has_parts = False  # its tensor's last axis holds real and imaginary parts
    _row_gain: float | None = None  # g, where M M* is g times the identity
    _stored_bytes = 0  # what one read moves, where rows are stored and can be read in parts
    _reads_per_gradient = 2
    _is_remote = False  # each read, however small, costs a round trip

    def forward(self, X: ArrayLike) -> Array:
        """M(X), of shape (m,)."""
        return self._applied(self._forward, self._checked("X", X, self.shape))

    def adjoint(self, y: ArrayLike) -> Array:
        """M*(y), of the tensor's shape."""
        return self._applied(self._adjoint, self._checked("y", y, (self.m,)))

    def gradient(self, X: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """(M(X) - y, M*(M(X) - y))."""
        tensor, target = self._checked("X", X, self.shape), self._checked("y", y, (self.m,))
        if not tensor.dtype == target.dtype == self.dtype:
            return super().gradient(tensor, target)
        with ThreadScope():
            residuals, gradients = self._gradients(tensor[None], target[None])
        return residuals[0], gradients[0]

    def gram_diagonal(self) -> ArrayLike | None:
        return self._row_gain

    def _applied(self, direction: Callable[[Array], Array], argument: Array) -> Array:
        with ThreadScope():
            if argument.dtype.kind == self.dtype.kind:
                return direction(argument)
            return direction(argument.real.copy()) + 1j * direction(argument.imag.copy())

    def _checked(self, name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
        array = _checks.number_array(name, value)
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}; this operator expected {shape}")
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
    return np.linspace(0, m - 1, min(count, m)).astype(int)


def part_range(m: int, part: Part | None) -> range:
    index, count = part or (0, 1)
    return range(m * index // count, m * (index + 1) // count)


def tensor_layout(
    array_shape: tuple[int, ...], shape: Shape | None, order: str
) -> tuple[Shape, str]:
    """The tensor's shape and the order of its entries in a row, for a flat A or one of tensors."""
    order = _checks.choice("order", order, ("C", "F"))
    shape = None if shape is None else _checks.tensor_shape(shape)
    if 0 in array_shape:
        raise ValueError(f"A is empty, with shape {array_shape}; expected some entries")
    if len(array_shape) >= 4:
        if shape not in (None, array_shape[1:]):
            raise ValueError(f"shape is {shape}; expected {array_shape[1:]}, that of A's rows")
        return _checks.tensor_shape(array_shape[1:]), "C"
    if len(array_shape) != 2 or shape is None:
        raise ValueError(
            f"A has shape {array_shape}; expected (m, n1, n2, n3), or (m, n1 * n2 * n3) "
            "with shape=(n1, n2, n3)"
        )
    if math.prod(shape) != array_shape[1]:
        raise ValueError(
            f"shape {shape} has {math.prod(shape)} entries; expected {array_shape[1]}, "
            "the number of A's columns"
        )
    return shape, order

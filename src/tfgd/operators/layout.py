"""How a tensor's entries are laid out in a stored row."""

import math
from dataclasses import dataclass

import numpy as np

from .._cached import cached_property
from .._checks import Array, Shape
from ..tubes.tubing import Tubing


def _reversed(tensors: Array) -> Array:
    return tensors.transpose(0, *range(tensors.ndim - 1, 0, -1))


@dataclass(frozen=True)
class RowLayout:
    """Flattened in `order`, or, if symmetric, one number per pair of transposed entries.

    A pair (a, b) is stored as (a + b) / sqrt(2), which keeps inner products.
    """

    shape: Shape
    order: str = "C"
    symmetric: bool = False

    @property
    def length(self) -> int:
        size, own_mirrors = math.prod(self.shape), math.prod(2 - n % 2 for n in self.shape[2:])
        return (size + self.shape[0] * own_mirrors) // 2 if self.symmetric else size

    def packed_if(self, symmetric: bool) -> "RowLayout":
        return RowLayout(self.shape, "C", True) if symmetric else self

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """For each packed number: its two positions in C order, and its factor on their sum."""
        places = np.arange(math.prod(self.shape)).reshape(*self.shape[:2], -1)
        partner = Tubing.of(self.shape).transposed(places).ravel()
        first = np.flatnonzero(np.arange(partner.size) <= partner)
        second = partner[first]
        return first, second, np.where(first == second, 0.5, math.sqrt(0.5))

    def flatten(self, tensors: Array) -> Array:
        """(k, *shape) to (k, length)."""
        if self.order == "F":
            tensors = _reversed(tensors)
        rows = np.ascontiguousarray(tensors).reshape(len(tensors), -1)
        if not self.symmetric:
            return rows
        first, second, factor = self.pairs
        packed: Array = rows.take(first, axis=1) + rows.take(second, axis=1)
        packed *= factor
        return packed

    def restore(self, rows: Array) -> Array:
        """The adjoint of flatten."""
        if self.symmetric:
            source, factor = self._unpacking
            rows = rows.take(source, axis=1)
            rows *= factor
        if self.order == "F":
            return np.ascontiguousarray(_reversed(rows.reshape(-1, *self.shape[::-1])))
        return rows.reshape(-1, *self.shape)

    @cached_property
    def _unpacking(self) -> tuple[Array, Array]:
        first, second, factor = self.pairs
        source = np.empty(math.prod(self.shape), np.intp)
        source[first] = source[second] = np.arange(len(first))
        return source, np.where(first == second, 1.0, factor)[source]

    def packing_from(self, source: "RowLayout") -> tuple[Array | None, Array | None, Array]:
        """The arguments of _core.pack_rows that turn rows of `source` into this layout."""
        if self.symmetric == source.symmetric:
            return None, None, np.ones(1)
        first, second, factor = self.pairs
        position = source.restore(np.arange(source.length)[None]).ravel()
        return position[first], position[second], factor

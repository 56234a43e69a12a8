"""One reading of the labels: where each entry lies in the tensor that is solved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import Array
from ..host.memory import require_memory
from ..problem.options import is_uneven
from .axes import Axis


@dataclass(frozen=True)
class Layout:
    """It places a stack: an array with the variables along its last axis."""

    axes: tuple[Axis, ...]
    across: tuple[Axis, ...] = ()  # those of the last axis, if the variables' names say more
    keys: tuple[int, ...] = ()  # the variables that became axes
    is_wide: bool = False  # all but the first axis are folded into one, of separate series
    uses_classes: bool = False
    is_declared: bool = True  # the container's own axes are the tensor's

    @classmethod
    def bare(cls, shape: Sequence[int]) -> Self:
        return cls(tuple(Axis(source, np.arange(n)) for source, n in enumerate(shape)))

    @property
    def name(self) -> str:
        """For a plan."""
        if self.uses_classes:
            return "categories as predictors"
        if self.is_wide:
            return "groups side by side"
        if self.is_declared:
            return "the container's axes"
        return "stacked by keys" if self.axes[1:] else "rows in another order"

    @property
    def times(self) -> dict[int, Array]:
        found = enumerate(axis.times for axis in (self.axes + self.across)[: self.is_wide or None])
        return {place: times for place, times in found if times is not None}

    @property
    def signature(self) -> tuple[Any, ...]:
        """The same for layouts that pose the same problem, but for a roll along an axis.

        A roll changes too few neighbours for held-out entries to judge it.
        """
        axes = [
            (None if _is_roll(a.places) else _order(a.places), _spacing(a))
            for a in self.axes + self.across
        ]
        across = axes[len(self.axes) :]
        return (
            *axes[: len(self.axes)],
            across if across != [(None, None)] else [],
            self.keys,
            self.is_wide,
        )

    def _index(self, ndim: int) -> tuple[Array, ...]:
        sources = range(ndim - (not self.across))
        return tuple(
            axis.places.reshape([-1 if source == axis.source else 1 for source in sources])
            for axis in self.axes + self.across
        )

    def _is_identity(self, ndim: int) -> bool:
        axes = self.axes + self.across
        return len(axes) == ndim - (not self.across) and not any(_order(a.places) for a in axes)

    def laid(self, stack: Array, absent: float) -> Array:
        if self._is_identity(stack.ndim):
            return stack
        shape = [a.length for a in self.axes + self.across] + [stack.shape[-1]] * (not self.across)
        require_memory(
            16 * math.prod(shape),
            f"a tensor of shape {tuple(shape)}, with an axis for each level",
            "drop the levels that do not cross the others",
        )
        tensor = np.full(shape, absent, stack.dtype)
        tensor[self._index(stack.ndim)] = stack
        return tensor

    def picked(self, tensor: Array) -> Array:
        ndim = self.axes[-1].source + 2
        return tensor if self._is_identity(ndim) else np.asarray(tensor[self._index(ndim)])

    def folded(self, stack: Array, absent: float) -> Array:
        """The tensor for the solver."""
        tensor = self.laid(stack, absent)
        return tensor.reshape(len(tensor), -1) if self.is_wide else tensor

    def unfolded(self, tensor: Array) -> Array:
        shape = [axis.length for axis in self.axes]
        return self.picked(tensor.reshape(*shape, -1) if self.is_wide else tensor)


def _order(places: Array) -> bytes | None:
    return None if np.array_equal(places, np.arange(len(places))) else places.tobytes()


def _is_roll(places: Array) -> bool:
    return not _order((places - places[0]) % len(places))


def _spacing(axis: Axis) -> bytes | None:
    times = axis.times
    return times.tobytes() if times is not None and is_uneven(times) else None


def distinct(layouts: Sequence[Layout]) -> list[Layout]:
    signatures = [layout.signature for layout in layouts]
    return [each for n, each in enumerate(layouts) if signatures[n] not in signatures[:n]]


def layouts_of(readings: Sequence[Sequence[Axis]]) -> list[Layout]:
    """Of a grid, from the readings of each of its axes. The last ignores the labels."""
    if len(readings) == 1 and readings[0][0].at is None:  # a series is in order
        return [Layout((replace(readings[0][0], at=np.arange(readings[0][0].length)),))]
    first, second = (Layout(tuple(each[end] for each in readings)) for end in (0, -1))
    return distinct([first, second, Layout.bare([len(each[0].places) for each in readings])])

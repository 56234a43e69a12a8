"""The measurements as the whole-tensor priors see them: float32, standardised, tubes last."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .. import _core
from .._cached import cached_property
from .._checks import Array, Shape
from ..host.threads import current_threads

RELAXATION = 1.5  # ADMM's dual step; it converges below the golden ratio
_CORRELATED = 0.1


@dataclass
class State:
    """What ADMM carries from one data step to the next. Only entries change theirs in place."""

    dual: Array
    earlier: Array | None = None  # the estimate from which the last step began
    images: tuple[Array, ...] = ()  # those that spare an operator's next step a read
    split: Array | None = None  # under uneven noise, the image plus its own dual

    def copy(self) -> Self:
        return replace(self, dual=self.dual if self.images else self.dual.copy())

    def forget(self) -> None:
        """Frees its arrays. An operator's loop builds them up again in a step or two."""
        self.dual = np.broadcast_to(np.float32(0), self.dual.shape)
        self.earlier, self.images, self.split = None, (), None


def extrapolated(now: Array, earlier: Array | None, momentum: Array | float) -> Array:
    if earlier is None or not np.any(momentum):
        return now
    ahead: Array = now - earlier
    ahead *= momentum
    ahead += now
    return ahead


@dataclass(frozen=True)
class DataConsistency(ABC):
    """values = A X + noise where mask is 1. A's rows have a mean energy of 1."""

    shape: Shape
    values: Array
    mask: Array
    bounds: tuple[Array, Array] | None = field(default=None, kw_only=True)  # of the tensor
    in_pairs: bool = field(default=False, kw_only=True)  # the values are complex numbers' parts

    @property
    def projects(self) -> bool:
        """Whether `misfit` is exact."""
        return True

    @abstractmethod
    def image(self, tensor: Array) -> Array:
        """A X, laid out as `values`. The tensor must not be changed afterwards."""

    @abstractmethod
    def misfit(self, estimate: Array) -> Array:
        """The least change that makes the estimate agree with the values."""

    @abstractmethod
    def step(
        self, estimate: Array, state: State, ridge: Array | float = 0.0, momentum: float = 0.0
    ) -> Array:
        """ADMM's data step: moves the dual, and gives the prior's next input.

        The ridge is the noise's variance over that which the prior removes. Where the values say
        nothing, the estimate goes on by the share `momentum` of its last move.
        """

    @property
    @abstractmethod
    def share(self) -> float:
        """The independent measurements for each entry."""

    @abstractmethod
    def covers(self, axis: int) -> bool:
        """Whether something is measured at every index along the axis."""

    @abstractmethod
    def is_coloured(self) -> bool:
        """Whether `step` leaves noise that is not white."""

    def mixes(self, axis: int) -> bool:
        """Whether `step` leaves the same noise along the axis. Patches would take it for signal."""
        return False

    @property
    def hides_aliasing(self) -> bool:
        """Whether held-out values are predicted well although much of the error is left."""
        return False

    def thorough(self) -> Self:
        """With steps that are near exact, for whoever reads their dual."""
        return self

    def new_state(self) -> State:
        return State(np.zeros(self.shape, np.float32))

    def bounded(self, estimate: Array) -> Array:
        return estimate if self.bounds is None else estimate.clip(*self.bounds)

    def residual(self, estimate: Array) -> Array:
        difference: Array = self.values - self.image(estimate)
        difference *= self.mask
        return difference

    def without(self, places: Array) -> Self:
        mask = self.mask.copy()
        mask.put(places, 0)
        return replace(self, mask=mask)

    def of_tensor(self, tensor: Array) -> Self:
        """The same measurements of another tensor."""
        return replace(self, values=self.image(tensor))


def correlated_axes(
    field: Array, size: Callable[[float], float] = abs, reach: float = 0
) -> list[int]:
    """Between neighbours, or else at a lag of this share of each axis."""
    threshold = (_CORRELATED + 4 / math.sqrt(field.size)) * np.vdot(field, field)
    return [
        axis
        for axis, length in enumerate(field.shape)
        if length > 1
        and size(float(np.vdot(field, np.roll(field, int(reach * length) or 1, axis)))) > threshold
    ]


class EntryConsistency(DataConsistency):
    """A is the identity, so the values and the mask have the tensor's shape."""

    def image(self, tensor: Array) -> Array:
        return tensor

    def misfit(self, estimate: Array) -> Array:
        return self.residual(estimate)

    def step(
        self, estimate: Array, state: State, ridge: Array | float = 0.0, momentum: float = 0.0
    ) -> Array:
        values, mask = self.values, self.mask
        if momentum or state.earlier is not None:  # a loop with no momentum keeps no more
            earlier, state.earlier = state.earlier, estimate
            estimate = extrapolated(estimate, earlier, momentum * (1 - mask))
        if isinstance(ridge, np.ndarray):
            values, mask, ridge = values - ridge * state.dual, mask / (1 + ridge), 0.0
        return _core.data_step(
            values, mask, estimate, state.dual, RELAXATION, ridge, current_threads()
        )

    @cached_property
    def share(self) -> float:
        return int(np.count_nonzero(self.mask)) / self.mask.size

    def covers(self, axis: int) -> bool:
        return bool(np.einsum(self.mask, range(self.mask.ndim), [axis]).all())

    def is_coloured(self) -> bool:
        return bool(correlated_axes(self.mask - self.share))

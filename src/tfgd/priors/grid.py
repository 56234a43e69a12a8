"""The observed entries laid out as a whole tensor: float32, standardised, tubes last."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .. import _checks, _core
from .._checks import FLOAT32, Array, Shape
from .._threads import current_threads

RELAXATION = 1.5  # ADMM's dual step; it converges below the golden ratio
_CLUMPED_CORRELATION = 0.1


def rms(array: Array) -> float:
    return math.sqrt(float(np.vdot(array, array)) / max(array.size, 1))


def tamed(values: Array) -> Array:
    """Clipped to three times the range of the middle 80%, so wild values set no scale."""
    low, high = np.quantile(values, [0.1, 0.9])
    clipped: Array = values.clip(2 * low - high, 2 * high - low) if high > low else values
    return clipped


def tubes_last_positions(positions: Array, shape: Shape, axis: int) -> Array:
    if axis == 2:
        return positions
    indices = list(np.unravel_index(positions, shape))
    indices.append(indices.pop(axis))
    return np.asarray(np.ravel_multi_index(indices, _checks.tubes_last_shape(shape, axis)))


@dataclass(frozen=True)
class Grid:
    values: Array  # (observed - centre) / scale
    mask: Array  # 1 where a value counts, else 0
    centre: float
    scale: float

    @classmethod
    def of(cls, shape: Shape, positions: Array, observed: Array) -> Self:
        centre = float(observed.mean())
        scale = rms(observed - centre) or abs(centre) or 1.0
        values, mask = np.zeros(shape, FLOAT32), np.zeros(shape, FLOAT32)
        values.put(positions, (observed - centre) / scale)
        mask.put(positions, 1)
        return cls(values, mask, centre, scale)

    @cached_property
    def share(self) -> float:
        return int(np.count_nonzero(self.mask)) / self.mask.size

    def without(self, positions: Array) -> Self:
        mask = self.mask.copy()
        mask.put(positions, 0)
        return replace(self, mask=mask)

    def covers(self, axis: int) -> bool:
        """Whether something is observed at every index along the axis."""
        return bool(np.einsum(self.mask, [0, 1, 2], [axis]).all())

    def is_clumped(self) -> bool:
        """Whether an entry's being observed says anything about its neighbour's."""
        centred = self.mask - self.share
        bar = (_CLUMPED_CORRELATION + 4 / math.sqrt(centred.size)) * np.vdot(centred, centred)
        return any(
            abs(np.vdot(centred, np.roll(centred, 1, axis))) > bar
            for axis, length in enumerate(centred.shape)
            if length > 1
        )

    def misfit(self, estimate: Array) -> Array:
        difference: Array = self.values - estimate
        difference *= self.mask
        return difference

    def constraint_step(self, estimate: Array, dual: Array, step: float = RELAXATION) -> Array:
        """ADMM for agreement with the values: moves the dual, and gives the prior's next input."""
        return _core.constraint_step(
            self.values, self.mask, estimate, dual, step, current_threads()
        )

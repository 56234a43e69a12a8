"""Regression in which each skewed variable of a table appears twice: as it is, and as its root.

The roots bend the fit and tame large predictors. The values themselves are still what is predicted,
so a fill is a mean with no transform to undo, and a sum of variables stays exact.
"""

import copy
from typing import Self

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ...problem.variables import SKEWED
from ..consistency import DataConsistency, EntryConsistency
from ..task import Model
from .regression import FibreRegression

_MARGIN = 0.05  # a root's origin lies this share of the way to the mean beyond the nearer end
_SLACK = 1.2


def _columns(tensor: Array, axis: int) -> Array:
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def _seen(consistency: DataConsistency, axis: int) -> list[Array]:
    pairs = zip(_columns(consistency.values, axis), _columns(consistency.mask, axis), strict=True)
    return [values[mask > 0].astype(FLOAT64) for values, mask in pairs]


def long_tails(consistency: DataConsistency, axis: int) -> Array:
    """For each variable, 1 or -1 for the side of its long tail; 0 if a root would add nothing."""

    def side(values: Array) -> float:
        if not ((values > values.min()) & (values < values.max())).any():
            return 0
        scores = (values - values.mean()) / values.std()
        skew = float(scores**2 @ scores) / len(scores)
        return float(np.sign(skew)) * (abs(skew) > SKEWED)

    return np.array(list(map(side, _seen(consistency, axis))))


def _plausible(consistency: DataConsistency, axis: int) -> tuple[Array, Array]:
    """Each variable's range, so that one wild predictor cannot carry a fill far off. A row with two
    values beyond it, in standard deviations, is large as a whole, and widens its long tail."""
    ends = np.array([(each.min(), each.max()) for each in _seen(consistency, axis)], FLOAT32)
    low, high = ends.T.reshape(2, -1, *[1] * (consistency.mask.ndim - 1 - axis))
    reach = _SLACK * np.sort(np.abs(consistency.values * consistency.mask), axis).take([-2], axis)
    return low - (reach + low).clip(0) * (low < -high), high + (reach - high).clip(0) * (
        high > -low
    )


class RootRegression(Model):
    def __init__(
        self, training: DataConsistency, start: Array, axis: int, error: float, fallback: Array
    ) -> None:
        self.estimate, self._axis, self.settings = start, axis, {"axis": axis, "roots": True}
        sides, seen = long_tails(training, axis), _seen(training, axis)
        self._roots: list[tuple[int, float, float, float, float]] = []
        for index in np.flatnonzero(sides).tolist():
            values = sides[index] * seen[index]
            origin = values.min() - _MARGIN * (values.mean() - values.min())
            roots = np.sqrt(values - origin)
            self._roots.append((index, sides[index], origin, roots.mean(), roots.std()))
        self._wide = FibreRegression(self._widened(start), axis, error, self._widened(fallback))
        self._fitted: DataConsistency | None = None

    def copy(self) -> Self:
        other = copy.copy(self)
        other._wide = self._wide.copy()
        return other

    def _widened(self, tensor: Array) -> Array:
        roots = [
            (np.sqrt((side * tensor.take([index], self._axis) - origin).clip(0)) - mean) / spread
            for index, side, origin, mean, spread in self._roots
        ]
        return np.asarray(np.concatenate([tensor, *roots], self._axis), FLOAT32)

    def step(self, consistency: DataConsistency) -> None:
        axis, length = self._axis, consistency.shape[self._axis]
        if consistency is not self._fitted:
            values = self._widened(consistency.values)
            mask = consistency.mask.take([*range(length), *(root[0] for root in self._roots)], axis)
            self._fitted, self._data = consistency, EntryConsistency(values.shape, values, mask)
            self._range = _plausible(consistency, axis)
        self._wide.step(self._data)
        self.estimate = self._wide.estimate.take(range(length), axis).clip(*self._range)

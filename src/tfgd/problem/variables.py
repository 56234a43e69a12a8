"""The axis, if any, whose slices are variables with units of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._cached import cached_property
from .._checks import Array
from .problem import Problem

_ENOUGH = 30  # entries, to know a variable's mean and spread
_UNEVEN = 0.3  # what a mean and spread for each slice gain in log-likelihood, per entry
_TALL = 4  # rows for each column
SKEWED = 0.7
MOST_CHANNELS = 4  # an axis this short holds colours, in no order
MOST_IN_TABLE = 32


@dataclass(frozen=True)
class Variables:
    """With no axis, all entries are one variable. Statistics are in the problem's units."""

    axis: int | None  # the user's
    labels: Array  # each entry's variable
    counts: Array
    means: Array
    spreads: Array
    skew: float
    ndim: int

    @classmethod
    def along(cls, problem: Problem, axis: int | None, counted: Array | None = None) -> Self:
        y, shape = problem.y, problem.shape
        weights = np.ones(len(y)) if counted is None else counted.astype(float)
        labels, length = np.zeros(len(y), np.int32), 1
        if axis is not None:
            assert problem.positions is not None
            length = shape[axis]
            labels[:] = problem.positions // math.prod(shape[axis + 1 :]) % length

        def sums(values: Array) -> Array:
            return np.bincount(labels, values, length) if length > 1 else values.sum(keepdims=True)

        counts = sums(weights)
        means = sums(weights * y) / counts.clip(1)
        deviations = y - means[labels]
        spreads = np.sqrt(sums(weights * deviations**2) / counts.clip(1))
        spreads[spreads <= 1e-14 * np.abs(means)] = 0
        means[counts == 0] = np.median(means[counts > 0])
        scores = weights * deviations / np.where(spreads > 0, spreads, np.inf)[labels]
        return cls(
            axis, labels, counts, means, spreads, float(scores**2 @ scores / len(y)), len(shape)
        )

    @classmethod
    def one(cls, problem: Problem) -> Self:
        """Without the skew."""
        y, ndim = problem.y, len(problem.scaled.grid)
        counts, means, spreads = np.array([[len(y)], [y.mean()], [y.std()]])
        spreads[spreads <= 1e-14 * np.abs(means)] = 0
        return cls(None, np.broadcast_to(np.int32(0), len(y)), counts, means, spreads, 0.0, ndim)

    @cached_property
    def units(self) -> Array:
        """The spreads, with a typical one for a variable that shows none."""
        known = self.spreads[self.spreads > 0]
        typical = np.median(known) if len(known) else np.abs(self.means).max() or 1.0
        return np.where(self.spreads > 0, self.spreads, typical)

    @property
    def grid(self) -> Array:
        """The labels, shaped to broadcast against the user's tensor."""
        return np.arange(len(self.means)).reshape(
            [-1 if a == (self.axis or 0) else 1 for a in range(self.ndim)]
        )

    @property
    def are_skewed(self) -> bool:
        return self.skew > SKEWED

    @property
    def are_few(self) -> bool:
        """So few that each can have a model of its own."""
        return 1 < len(self.means) <= MOST_IN_TABLE

    @property
    def are_well_seen(self) -> Array:
        return np.asarray(self.counts >= _ENOUGH)

    def lower_bound(self, y: Array) -> Array | None:
        """Zero for each variable that is well seen and never negative, on the `grid`."""
        is_positive = (np.bincount(self.labels, y < 0, len(self.means)) == 0) & self.are_well_seen
        return np.where(is_positive, 0, -np.inf)[self.grid] if is_positive.any() else None

    def standardised(self, y: Array) -> Array:
        return np.asarray((y - self.means[self.labels]) / self.units[self.labels])

    @property
    def gain(self) -> float:
        """Over one mean and spread for all, in log-likelihood per entry, less what chance gives."""
        shares = self.counts / self.counts.sum()
        whole = shares @ (self.spreads**2 + (self.means - shares @ self.means) ** 2)
        chance = 3 * np.count_nonzero(shares) / self.counts.sum()
        return float(np.log(whole or 1) / 2 - shares @ np.log(self.units) - chance)

    @property
    def jump(self) -> float:
        """The like gain of telling each from the next. A field's slices have next to none."""
        units = self.units
        pooled = (units[1:] ** 2 + units[:-1] ** 2) / 2 + np.diff(self.means) ** 2 / 4
        return float(np.mean(np.log(pooled / units[1:] / units[:-1])) / 2)

    @property
    def are_uneven(self) -> bool:
        return self.axis is not None and self.gain > _UNEVEN


def most_uneven(candidates: Sequence[Variables]) -> Variables | None:
    """The one whose slices differ most. They need not differ, if they are large."""
    known = (
        each
        for each in candidates
        if len(each.means) > 1 and (each.are_uneven or np.median(each.counts) >= _ENOUGH)
    )
    return max(known, key=lambda each: each.gain, default=None)


def columns_of(candidates: Sequence[Variables]) -> Variables | None:
    """Those of a tall table, if its rows are too short for their spreads to be known."""
    long = sorted((each for each in candidates if len(each.means) > 1), key=lambda v: len(v.means))
    if len(long) != 2:
        return None
    columns, rows = (float(np.median(each.counts)) for each in long)
    return long[0] if rows < _ENOUGH <= columns and _TALL * rows <= columns else None

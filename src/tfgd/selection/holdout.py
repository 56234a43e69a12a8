"""The observed entries that are kept out of the fit, to judge it."""

from collections.abc import Sequence

import numpy as np

from .._checks import FLOAT64, Array
from ..algebra.entries import EntryPattern
from ..algebra.factors import Factors
from ..priors.grid import rms
from ..problem.observed import Observed
from ..run.run import Run

FEWEST_ENTRIES = 5
_ONE_IN, _LEAST, _MOST = 20, 30, 20_000
_FEWEST_GROUPS = 40
_EXACT = 1e-8
# A miss this many times the given quantile of them is an outlier's.
_OUTLIER_RATIO, _OUTLIER_QUANTILE = 6, 0.7
_HARMLESS = 0.01  # of the values' spread


def spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def outlier_bar(misses: Array, least: float) -> float:
    """The largest miss of a good entry."""
    bar = max(_OUTLIER_RATIO * float(np.quantile(misses, _OUTLIER_QUANTILE)), least)
    return bar or float(misses.max())


def _choose(count: int, rng: np.random.Generator) -> Array:
    size = min(max(count // _ONE_IN, min(count // FEWEST_ENTRIES, _LEAST)), _MOST)
    return np.sort(rng.choice(count, size, replace=False))


def _held_indices(
    observed: Observed, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Array:
    """Whole fibres or slices, if that is how entries are missing and smoothness can fill them."""
    if not smooth_axes:
        return _choose(len(observed.positions), rng)
    groups = np.zeros(observed.shape, bool)
    groups.put(observed.positions, True)
    for axis in range(3) if not groups.all() else ():
        first = groups.take([0], axis)
        if (
            any(other != axis and groups.shape[other] > 1 for other in smooth_axes)
            and np.count_nonzero(first) >= _FEWEST_GROUPS
            and (groups == first).all()
        ):
            groups = first
    seen, held = np.flatnonzero(groups), np.zeros(groups.shape, bool)
    held.put(seen[_choose(len(seen), rng)], True)
    return observed.positions.searchsorted(np.flatnonzero(np.broadcast_to(held, observed.shape)))


class Holdout:
    """Values are in the units of run.y."""

    def __init__(self, run: Run, observed: Observed, smooth_axes: Sequence[int]) -> None:
        options = run.options
        self.indices = _held_indices(observed, smooth_axes, options.rng)
        self.positions, self.values = observed.positions[self.indices], run.y[self.indices]
        self._robust, self._gain, self._typical = options.huber, run.measured.gain, rms(run.y)
        self._rounding = max(_EXACT, 10 * float(np.finfo(run.measured.dtype).eps))
        self.harmless = _HARMLESS * spread(self.values) if options.huber else 0.0
        tubes = run.measured.tubes(FLOAT64)
        self._pattern = EntryPattern(observed.shape, self.positions, options.axis, tubes)

    def predicted(self, factors: Factors) -> Array:
        values = np.empty(len(self.values))
        values[self._pattern.order] = self._pattern.values(factors.left, factors.right)
        return values / self._gain

    def _sizes(self, predicted: Array) -> tuple[float, float]:
        misses, values = np.abs(predicted - self.values), self.values
        if self._robust:
            outliers = misses > outlier_bar(misses, self.harmless)
            misses, values = misses[~outliers], values[~outliers]
        return rms(misses), rms(values) or self._typical

    def miss(self, predicted: Array) -> float:
        """The root mean square error; under a robust loss, without the outliers."""
        return self._sizes(predicted)[0]

    def is_exact(self, miss: float) -> bool:
        """Under a robust loss, the smallest outliers blur anything finer than harmless."""
        if self._robust:
            return miss <= self.harmless / _OUTLIER_RATIO
        return miss <= self._rounding * rms(self.values)

    def relative_error(self, predicted: Array) -> float:
        miss, size = self._sizes(predicted)
        return miss / size

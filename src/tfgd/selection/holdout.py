"""The measurements that are kept out of the fit, to judge it."""

import numpy as np

from .._checks import FLOAT64, Array
from ..algebra.entries import EntryPattern
from ..algebra.factors import Factors
from ..algebra.norms import rms
from ..algebra.robust import OUTLIER_RATIO, outlier_bar, spread
from ..problem.problem import Problem
from .splits import held_out
from .survey import Survey

_EXACT = 1e-8
_HARMLESS = 0.01  # of the values' spread


class Holdout:
    """Values are in the units of the problem's y."""

    def __init__(self, problem: Problem, survey: Survey) -> None:
        scaled, options = problem.scaled, problem.options
        self.survey = survey
        self.indices, self.gap_axes, self.copies = held_out(problem, survey)
        labels = survey.variables.labels[self.indices]
        self.weights = survey.counted[self.indices] / survey.variables.units[labels]
        self.means = survey.variables.means[labels]
        self.values, self._scaled = problem.y[self.indices], scaled
        self._robust, self._typical = options.huber, rms(problem.y)
        self._rounding = max(_EXACT, 10 * float(np.finfo(scaled.dtype).eps))
        self.harmless = _HARMLESS * spread(self.values) if options.huber else 0.0
        self._pattern = None
        if problem.positions is not None:
            positions, tubes = problem.positions[self.indices], scaled.tubes(FLOAT64)
            self._pattern = EntryPattern(scaled.operator.shape, positions, tubes)

    def predicted(self, fit: Factors | Array) -> Array:
        if self._pattern is None or not isinstance(fit, Factors):
            tensor = fit.tensor() if isinstance(fit, Factors) else fit
            return self._scaled.forward(tensor).take(self.indices).astype(FLOAT64)
        values = np.empty(len(self.values))
        values[self._pattern.order] = self._pattern.values(fit.left, fit.right)
        return values / self._scaled.gain

    def _inliers(self, predicted: Array) -> Array | slice:
        misses = np.abs(predicted - self.values)
        return misses <= outlier_bar(misses, self.harmless) if self._robust else slice(None)

    def _sizes(self, predicted: Array) -> tuple[float, float]:
        kept = self._inliers(predicted)
        return rms((predicted - self.values)[kept]), rms(self.values[kept]) or self._typical

    def score(self, predicted: Array) -> float:
        """What fits compete on: the error in each variable's spread, without the spikes."""
        return rms((self.weights * (predicted - self.values))[self._inliers(predicted)])

    def unexplained(self, predicted: Array) -> float:
        """The score over that of each variable's mean."""
        kept = self._inliers(predicted)
        return self.score(predicted) / (rms((self.weights * (self.means - self.values))[kept]) or 1)

    def miss(self, predicted: Array) -> float:
        """The root mean square error; under a robust loss, without the outliers."""
        return self._sizes(predicted)[0]

    def is_exact(self, miss: float) -> bool:
        """Under a robust loss, the smallest outliers blur anything finer than harmless."""
        if self._robust:
            return miss <= self.harmless / OUTLIER_RATIO
        return miss <= self._rounding * rms(self.values)

    def relative_error(self, predicted: Array) -> float:
        miss, size = self._sizes(predicted)
        return miss / size

"""The measurements that are kept out of the fit, to judge it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._cached import cached_property
from .._checks import FLOAT64, Array
from ..algebra.entries import EntryPattern
from ..algebra.factors import Factors
from ..algebra.norms import rms
from .losses import OUTLIER_RATIO, spread
from .problem import Problem
from .variables import Variables
from .weights import winsorised_weights

FEWEST_MEASUREMENTS = 5  # of which one can be held out
_EXACT = 1e-8
_HARMLESS = 0.01  # of the values' spread


class Split(NamedTuple):
    indices: Array  # into y, ascending
    gap_axes: Sequence[int] = ()  # the user's, along which the gaps extend
    copies: Array | None = None  # the copied gap that each index is in


class Holdout:
    """Values are in the units of the problem's y. Only those that are `counted` judge a fit."""

    def __init__(
        self, problem: Problem, split: Split, variables: Variables, counted: Array | None = None
    ) -> None:
        self.problem, self.split, self.variables = problem, split, variables
        self.indices, labels = split.indices, variables.labels[split.indices]
        self.values, self.means = problem.y[self.indices], variables.means[labels]
        self.emphasis = np.ones(len(labels))
        if problem.weights is not None:
            self.emphasis = np.sqrt(winsorised_weights(problem.weights)[self.indices])
        elif (
            problem.positions is None
            and problem.scaled.gram_diagonal is None
            and not problem.loss.is_likelihood
        ):
            # The few largest of overlapping rows, as at the centre of k-space, would decide alone.
            self.emphasis = (1 + len(problem.y) * self.values**2) ** -0.5
            self.emphasis /= rms(self.emphasis)
        self.weights = self.emphasis / variables.units[labels]
        self.counted = np.ones(len(labels), bool) if counted is None else counted[self.indices]
        self.harmless = _HARMLESS * spread(self.values) if problem.loss.is_robust else 0.0

    @cached_property
    def _pattern(self) -> EntryPattern | None:
        problem = self.problem
        if problem.positions is None:
            return None
        positions, tubes = problem.positions[self.indices], problem.scaled.tubes(FLOAT64)
        return EntryPattern(problem.shape, positions, tubes)

    def predicted(self, fit: Factors | Array) -> Array:
        scaled = self.problem.scaled
        if not isinstance(fit, Factors) or self._pattern is None:
            tensor = fit.tensor() if isinstance(fit, Factors) else fit
            return scaled.forward(tensor).take(self.indices).astype(FLOAT64)
        values = np.empty(len(self.values))
        values[self._pattern.order] = self._pattern.values(fit.left, fit.right)
        return values / scaled.gain

    def residual(self, predicted: Array | float) -> Array:
        return self.problem.residual(predicted + np.zeros(len(self.values)), self.indices)

    def judges(self, predicted: Array) -> Array:
        """Flags for the measurements that judge a fit. It has NaN where it does not reach."""
        residual = self.problem.standardised(predicted - self.values, self.indices)
        judges = ~np.isnan(residual)
        if not judges.any():  # it ran away
            return self.counted
        judges[judges] = self.problem.loss.inliers(residual[judges], self.harmless)
        return self.counted & judges

    def _over(self, predicted: Array, reference: Array | float, weights: Array | float) -> float:
        judges = self.judges(predicted)
        error, size = (
            rms((weights * self.residual(each))[judges]) for each in (predicted, reference)
        )
        return error / (size or rms(weights * np.ones(len(judges))) * rms(self.problem.y) or 1)

    def score(self, predicted: Array) -> float:
        """What fits compete on: the root-mean-square error, in each variable's spread."""
        return rms((self.weights * self.residual(predicted))[self.judges(predicted)])

    def relative_score(self, predicted: Array) -> float:
        return self._over(predicted, 0, self.weights)

    def unexplained(self, predicted: Array) -> float:
        """The score over that of each variable's mean."""
        return self._over(predicted, self.means, self.weights)

    def relative_error(self, predicted: Array) -> float:
        return self._over(predicted, 0, 1)

    def error(self, predicted: Array) -> float:
        """As `score`, but in the units of y at weight 1."""
        return rms((self.emphasis * self.residual(predicted))[self.judges(predicted)])

    def is_exact(self, error: float) -> bool:
        """Under a robust loss, the smallest outliers blur anything finer than harmless."""
        if self.problem.loss.is_robust:
            return error <= self.harmless / OUTLIER_RATIO
        rounding = max(_EXACT, 10 * float(np.finfo(self.problem.scaled.dtype).eps))
        return error <= rounding * rms(self.values)

    def expected_error(self, predicted: Array) -> Array:
        """One figure for each variable, in the solver's units."""
        scaled, variables = self.problem.scaled, self.variables
        units = scaled.tubing.moved(variables.units[variables.grid])
        return self.score(predicted) * units * math.sqrt(scaled.m / scaled.size)

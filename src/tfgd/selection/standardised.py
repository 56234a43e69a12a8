"""A problem as a constraint on a tensor of mean 0 and variance 1, and the way back."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from .._checks import FLOAT32, FLOAT64, Array
from ..algebra.entries import moved_positions
from ..algebra.factors import Factors
from ..algebra.norms import rms
from ..priors.constraint import Constraint, EntryConstraint
from ..priors.operator_constraint import OperatorConstraint, UnitRows
from ..problem.problem import Problem
from ..run.report import Deferred
from .holdout import Holdout
from .scale import Scale
from .truncation import Truncation, quick_factors

_UNSEEN_MEAN = 1e-3  # A's response to a constant, over that to white noise


class Standardised(ABC):
    """Of y, which stands in for the problem's, only what is `counted` is used."""

    full: Constraint
    places: Array  # of the measurements in the constraint's values
    scale: float  # a standard deviation in the solver's tensor
    y_scale: float  # and in y
    size = 1.0  # of an entry with its mean put back, in standard deviations

    def __init__(self, problem: Problem, holdout: Holdout, counted: Array) -> None:
        self.tubes, self._bound = problem.scaled.tubes(FLOAT64), problem.options.rank
        self._holdout, self.counted = holdout, counted[holdout.indices]
        self.held = self.places[holdout.indices]
        self.training = self.full.without(self.held)

    @abstractmethod
    def predicted(self, estimate: Array) -> Array:
        """The held-out measurements, in the units of the problem's y."""

    @abstractmethod
    def tensor(self, estimate: Array) -> Array:
        """In the solver's units, and with its three axes."""

    @abstractmethod
    def estimate(self, tensor: Array) -> Array: ...

    def error(self, estimate: Array) -> float:
        """On the held-out measurements, in the estimate's own scale."""
        misses = self.full.image(estimate).take(self.held) - self.full.values.take(self.held)
        return rms(misses[self.counted]) if self.counted.any() else 1.0

    def misses(self, predicted: Array) -> Array:
        """In each variable's spread. Rejected outliers judge nothing."""
        return self.weights * self.y_misses(predicted)

    def y_misses(self, predicted: Array) -> Array:
        return np.asarray((predicted - self._holdout.values)[self.counted])

    @property
    def weights(self) -> Array:
        return np.asarray(self._holdout.weights[self.counted])

    def residual(self, constraint: Constraint, estimate: Array) -> float:
        misses = constraint.residual(estimate)
        return rms(misses) * math.sqrt(misses.size / len(self.places)) / self.size

    def energy(self, error: float) -> float:
        """The squared norm, as `tensor` would give it, of this error in every entry."""
        return (error * self.scale) ** 2 * math.prod(self.full.shape)

    def truncation(self, estimate: Array) -> Truncation:
        return Truncation(self.tubes, self.tensor(estimate), self._bound)

    def deferred(self, estimate: Array) -> Deferred:
        def form() -> Factors | Array:
            tensor = self.tensor(estimate)
            return quick_factors(self.tubes, tensor, self._bound) if self._bound else tensor

        return Deferred(self._bound or min(estimate.shape[:2]), form)


class StandardEntries(Standardised):
    def __init__(
        self, problem: Problem, holdout: Holdout, y: Array, counted: Array, power: float
    ) -> None:
        scaled, positions, variables = problem.scaled, problem.positions, holdout.survey.variables
        assert positions is not None
        self.places = positions
        if not scaled.tubing.is_in_order:
            self.places = moved_positions(scaled.operator.shape, positions, scaled.user_axes)
        self._scale, self._gain = Scale(variables, y, counted, power), scaled.gain
        self._at = scaled.tubing.moved(variables.grid)
        self._held_at = variables.labels[holdout.indices]
        values, mask = np.zeros(scaled.grid, FLOAT32), np.zeros(scaled.grid, FLOAT32)
        values.put(self.places[counted], self._scale.forward(y, variables.labels)[counted])
        mask.put(self.places[counted], 1)
        self.full = EntryConstraint(scaled.grid, values, mask)
        self.y_scale = rms(self._scale.slope(np.zeros(1), self._at))
        self.scale, self.size = self.y_scale * scaled.gain, max(1, rms(y[counted]) / self.y_scale)
        super().__init__(problem, holdout, counted)

    def predicted(self, estimate: Array) -> Array:
        return self._scale.inverse(estimate.take(self.held), self._held_at)

    def tensor(self, estimate: Array) -> Array:
        tensor = self._scale.inverse(estimate, self._at)
        tensor *= self._gain
        return tensor.reshape(*tensor.shape[:2], -1)

    def estimate(self, tensor: Array) -> Array:
        tensor = tensor.reshape(self.full.shape)
        return np.asarray(self._scale.forward(tensor / self._gain, self._at), FLOAT32, order="C")

    @property
    def typical_slope(self) -> float:
        """The geometric mean at the held-out values."""
        slopes = self._scale.slope(self.full.values.take(self.held), self._held_at)
        return float(np.exp(np.log(slopes).mean()))

    def slope(self, estimate: Array) -> Array:
        """Of y by the estimate."""
        return np.broadcast_to(self._scale.slope(estimate, self._at), estimate.shape)


class StandardMeasurements(Standardised):
    def __init__(self, problem: Problem, holdout: Holdout, counted: Array) -> None:
        scaled, rows, y = problem.scaled, UnitRows(problem.scaled), problem.y
        self.places, constant = np.arange(scaled.m), scaled.forward(np.ones(scaled.grid))
        seen = (constant * counted).astype(FLOAT64)
        is_seen = rms(seen) * rows.factor > _UNSEEN_MEAN
        self._centre = float(seen @ y / (seen @ seen)) if is_seen else 0.0
        values = (y - self._centre * constant) * counted * rows.factor
        size = rms(values) or 1.0
        raw = OperatorConstraint(
            scaled.grid, (values / size).astype(FLOAT32), counted.astype(FLOAT32), rows
        )
        spread = rms(raw.misfit(np.zeros(scaled.grid, FLOAT32))) / math.sqrt(raw.share) or 1.0
        self.full, self.scale = replace(raw, values=raw.values / spread), size * spread
        self.y_scale, self.size = self.scale / rows.factor, math.hypot(self._centre / self.scale, 1)
        self._offset = self._centre * constant[holdout.indices].astype(FLOAT64)
        super().__init__(problem, holdout, counted)

    def predicted(self, estimate: Array) -> Array:
        image = self.full.image(estimate).take(self.held).astype(FLOAT64)
        return np.asarray(image * self.y_scale + self._offset)

    def tensor(self, estimate: Array) -> Array:
        tensor = np.multiply(estimate, self.scale, dtype=FLOAT64)
        tensor += self._centre
        return tensor.reshape(*tensor.shape[:2], -1)

    def estimate(self, tensor: Array) -> Array:
        tensor = tensor.reshape(self.full.shape)
        return np.asarray((tensor - self._centre) / self.scale, FLOAT32, order="C")

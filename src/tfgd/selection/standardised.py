"""A problem as a constraint on a tensor of mean 0 and variance 1, and the way back."""

import math
from dataclasses import replace

import numpy as np

from .. import _checks
from .._checks import FLOAT32, FLOAT64, Array, Shape
from ..algebra.factors import Factors
from ..algebra.norms import rms
from ..priors.constraint import Constraint, EntryConstraint
from ..priors.operator_constraint import OperatorConstraint, UnitRows
from ..problem.problem import Problem
from ..run.report import Deferred
from .holdout import Holdout
from .truncation import Truncation, quick_factors

_UNSEEN_MEAN = 1e-3  # A's response to a constant, over that to white noise


def _tubes_last_positions(positions: Array, shape: Shape, axis: int) -> Array:
    if axis == 2:
        return positions
    indices = list(np.unravel_index(positions, shape))
    indices.append(indices.pop(axis))
    return np.asarray(np.ravel_multi_index(indices, _checks.tubes_last_shape(shape, axis)))


class Standardised:
    """The solver's tensor is scale * estimate + centre."""

    def __init__(self, problem: Problem, holdout: Holdout, y: Array, counted: Array) -> None:
        """Of y, which stands in for the problem's, only what is `counted` is used."""
        scaled, self._holdout = problem.scaled, holdout
        self.tubes, self._bound = scaled.tubes(FLOAT64), problem.options.rank
        self.full: Constraint
        self._offset: Array | float
        if problem.positions is None:
            self._fit_operator(problem, y, counted)
        else:
            self._fit_entries(problem, y, counted)
        self._held, self._counted = self.places[holdout.indices], counted[holdout.indices]
        self.training = self.full.without(self._held)
        self.size = math.hypot(self.centre / self.scale, 1)  # of an entry, with the centre back

    def _fit_entries(self, problem: Problem, y: Array, counted: Array) -> None:
        scaled, positions = problem.scaled, problem.positions
        assert positions is not None
        self.places = _tubes_last_positions(positions, scaled.operator.shape, scaled.options.axis)
        entries = y[counted] * scaled.gain
        self.centre = float(entries.mean())
        self.scale = rms(entries - self.centre) or abs(self.centre) or 1.0
        self.y_scale, self._offset = self.scale / scaled.gain, self.centre / scaled.gain
        values, mask = np.zeros(scaled.shape, FLOAT32), np.zeros(scaled.shape, FLOAT32)
        values.put(self.places[counted], (entries - self.centre) / self.scale)
        mask.put(self.places[counted], 1)
        self.full = EntryConstraint(scaled.shape, values, mask)

    def _fit_operator(self, problem: Problem, y: Array, counted: Array) -> None:
        scaled, rows = problem.scaled, UnitRows(problem.scaled)
        self.places, constant = np.arange(scaled.m), scaled.forward(np.ones(scaled.shape))
        seen = (constant * counted).astype(FLOAT64)
        is_seen = rms(seen) * rows.factor > _UNSEEN_MEAN
        self.centre = float(seen @ y / (seen @ seen)) if is_seen else 0.0
        values = (y - self.centre * constant) * counted * rows.factor
        size = rms(values) or 1.0
        raw = OperatorConstraint(
            scaled.shape, (values / size).astype(FLOAT32), counted.astype(FLOAT32), rows
        )
        spread = rms(raw.misfit(np.zeros(scaled.shape, FLOAT32))) / math.sqrt(raw.share) or 1.0
        self.full, self.scale = replace(raw, values=raw.values / spread), size * spread
        self.y_scale = self.scale / rows.factor
        self._offset = self.centre * constant[self._holdout.indices].astype(FLOAT64)

    def predicted(self, estimate: Array) -> Array:
        """The held-out measurements, in the units of the problem's y."""
        image = self.full.image(estimate).take(self._held).astype(FLOAT64)
        return np.asarray(image * self.y_scale + self._offset)

    def standard_misses(self, predicted: Array) -> Array:
        """Rejected outliers judge nothing."""
        misses: Array = (predicted - self._holdout.values)[self._counted] / self.y_scale
        return misses

    def residual(self, constraint: Constraint, estimate: Array) -> float:
        misses = constraint.residual(estimate)
        return rms(misses) * math.sqrt(misses.size / len(self.places)) / self.size

    def tensor(self, estimate: Array) -> Array:
        tensor = np.multiply(estimate, self.scale, dtype=FLOAT64)
        tensor += self.centre
        return tensor

    def estimate(self, tensor: Array) -> Array:
        return np.asarray((tensor - self.centre) / self.scale, FLOAT32, order="C")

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

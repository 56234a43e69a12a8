"""Interpolation under a Gaussian prior whose spectrum is learned on the way.

The coefficients in the basis are independent, with variances S. ADMM filters by S / (S + t),
where the level t makes the filter's mean gain equal the observed share. The filter's input is
then close to the truth plus white noise of variance t, so its power estimates S + t.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Self

import numpy as np

from ..._checks import FLOAT32, Array
from ...algebra.modes import multiplied
from ...algebra.norms import rms
from ..consistency import DataConsistency, EntryConsistency, State
from ..noise.held_out import NoiseLevel, NoiseModel
from ..separable import (
    LONGEST_BY_MATRIX,
    Basis,
    LocalMean,
    along,
    hat_functions,
    interpolate,
    pool,
    roughness,
)
from ..task import Model, Task

LEARNING_STEPS, _FEWEST_LEARNING_STEPS = 26, 12
_LEARNT = 0.01  # the held-out error's range over three steps
_FIRST_UPDATE, _UPDATE_EVERY = 3, 2
_FIRST_ROTATION, _ROTATE_EVERY = 5, 6
_DAMPING = 3  # a pseudo-count in each knot's update
_LEAST_VARIANCE = 1e-12
_FLAT_BELOW = 0.01  # the roughness at which the first spectrum levels off
_MEAN_WEIGHT = 10  # of the mean along an unordered axis, over all its other coefficients
_LARGEST_MEAN_GAIN = 0.8  # a gain of 1 would leave no noise to learn from
_START_WIDTHS, _START_COUNT = (81, 27, 9, 3), 0.3
_SAMPLED_VARIANCES, _SAMPLED_NOISE = 1 << 15, 2048
_ENTRIES_PER_ANGLE = 4  # the least for learning an axis's basis


def _coarse_to_fine(consistency: DataConsistency, smooth_axes: Sequence[int]) -> Array:
    """Local means over ever smaller boxes. The start matters inside holes."""
    estimate, seen = np.zeros_like(consistency.values), consistency.values * consistency.mask
    for width in _START_WIDTHS:
        widths = [width if axis in smooth_axes else 1 for axis in range(seen.ndim)]
        mean, trust = LocalMean.box(seen.shape, widths), _START_COUNT / math.prod(widths)
        estimate = (mean(seen) + trust * estimate) / (mean(consistency.mask) + trust)
    return estimate


def _first_variances(shape: Sequence[int], smooth_axes: Sequence[int]) -> Array:
    """A thin plate along the smooth axes; along the others only the mean is special."""
    variances: Array = (roughness(shape, smooth_axes) + _FLAT_BELOW) ** -2
    for axis, length in enumerate(shape):
        if axis not in smooth_axes:
            weights = np.where(np.arange(length), 1, _MEAN_WEIGHT * length)
            variances = variances * along(weights, axis, len(shape))
    variances /= variances.mean()
    return variances


class _SimulatedDraw:
    """The same iteration on a draw from the prior.

    When gaps are clumped, or an operator sees some frequencies better, the filter's input noise is
    not white. This one's input shows what power to expect if the variances are right.
    """

    def __init__(self, shape: Sequence[int], rng: np.random.Generator) -> None:
        self._draw = rng.standard_normal(shape, np.float32)
        self._state, self._rng = State(np.zeros(shape, FLOAT32)), rng
        self._errors: Array | None = None
        self.coefficients: Array = np.zeros(shape, FLOAT32)

    def copy(self) -> "_SimulatedDraw":
        other = copy.copy(self)
        other._state = self._state.copy()
        return other

    def filter_input(
        self,
        consistency: DataConsistency,
        basis: Basis,
        variances: Array,
        level: float,
        ridge: Array | float,
    ) -> Array:
        consistency = consistency.of_tensor(basis.inverse(self._draw * np.sqrt(variances)))
        if np.any(ridge):
            if self._errors is None:
                self._errors = self._rng.standard_normal(consistency.values.shape, np.float32)
            values = consistency.values + self._errors * np.float32(np.sqrt(ridge * level))
            consistency = replace(consistency, values=values)
        return basis.forward(consistency.step(basis.inverse(self.coefficients), self._state, ridge))


class Kriging(Model):
    uses_start = False

    def __init__(
        self,
        consistency: DataConsistency,
        smooth_axes: Sequence[int],
        rng: np.random.Generator,
        noise_model: NoiseModel | None = None,
    ) -> None:
        self._model = noise_model if noise_model and noise_model.is_needed else None
        self._noise, self._noise_variances = NoiseLevel(0.0), np.zeros(1)
        shape, size = consistency.shape, math.prod(consistency.shape)
        self._sees_entries = isinstance(consistency, EntryConsistency)
        self.basis, self._hats = Basis(shape), [hat_functions(length) for length in shape]
        self.estimate, self.state = np.zeros(shape, FLOAT32), consistency.new_state()
        if self._sees_entries:
            self.estimate = _coarse_to_fine(consistency, smooth_axes)
        elif not consistency.projects:
            self.estimate = consistency.misfit(self.estimate)
        self._share, self._bounded = consistency.share, consistency.bounded
        self.mean_gain = min(self._share, _LARGEST_MEAN_GAIN)
        self._sample = np.arange(size)
        if size > _SAMPLED_VARIANCES:
            self._sample = np.sort(rng.integers(size, size=_SAMPLED_VARIANCES))
        self.level = 0.1
        self._set_variances(_first_variances(shape, smooth_axes))
        self._simulated = _SimulatedDraw(shape, rng) if consistency.is_coloured() else None
        self._rotatable = [
            axis
            for axis, length in enumerate(shape)
            if 1 < length <= LONGEST_BY_MATRIX
            and _ENTRIES_PER_ANGLE * length**2 < self.mean_gain * size
            and (axis == np.argmin(shape) or axis not in smooth_axes)
            and consistency.covers(axis)
        ]

    @property
    def interpolates(self) -> bool:
        return self._model is None

    @property
    def noise(self) -> float:  # type: ignore[override]
        return self._noise.level

    def _data_step(self, consistency: DataConsistency) -> tuple[Array, Array | float]:
        """The filter's input, and the step's ridge."""
        ridge: Array | float = 0.0
        if self._model is not None:
            consistency, variances = self._noise.data_term(consistency)
            seen = np.broadcast_to(variances, consistency.mask.shape)[consistency.mask > 0]
            self._noise_variances = seen[:: len(seen) // _SAMPLED_NOISE + 1]
            ridge = variances / self.level
        return self.basis.forward(consistency.step(self.estimate, self.state, ridge)), ridge

    def step(self, consistency: DataConsistency) -> None:
        """An iteration with the spectrum held fixed."""
        self._filter(self._data_step(consistency)[0])

    def learning_step(self, consistency: DataConsistency, index: int) -> None:
        if self._model is not None:
            self._noise = self._model.learn(self.estimate, consistency)
        (noisy, ridge), simulated, expected = self._data_step(consistency), self._simulated, None
        if simulated is not None:
            expected = simulated.filter_input(
                consistency, self.basis, self.variances, self.level, ridge
            )
        if index == 0:  # the start's misfit is no evidence of a lasting gradient
            self.state = consistency.new_state()
        if index >= _FIRST_ROTATION and (index - _FIRST_ROTATION) % _ROTATE_EVERY == 0:
            for axis in self._rotatable:
                noisy = self._rotate(noisy, axis)
        if index >= _FIRST_UPDATE and (index - _FIRST_UPDATE) % _UPDATE_EVERY == 0:
            self._learn_variances(noisy, expected)
        if simulated is not None and expected is not None:
            simulated.coefficients = expected * self._gain
        self._filter(noisy)

    def train(self, task: Task) -> None:
        self.learning_step(task.training, len(self._errors))
        errors = self._errors = (*self._errors, task.error_of(self.estimate))
        self.is_warming_up = len(errors) < _FEWEST_LEARNING_STEPS
        is_learnt = not self.is_warming_up and np.ptp(errors[-3:]) < _LEARNT * errors[-1]
        self.is_trained = bool(is_learnt) or len(errors) == LEARNING_STEPS

    def copy(self) -> Self:
        other = copy.copy(self)
        other.basis, other.state = self.basis.copy(), self.state.copy()
        other._simulated = self._simulated and self._simulated.copy()
        return other

    def restart(self, estimate: Array) -> None:
        if estimate is not self.estimate:
            self.estimate, self.state = estimate, State(self.state.dual)

    def noise_floor(self, error: float) -> tuple[float, Callable[[Array], Array]] | None:
        """The spectrum's white floor."""
        if not self._sees_entries or self._model is not None:
            return None
        variance = min(float(np.quantile(self.variances.take(self._sample), 0.25)), error**2)

        def part(tensor: Array) -> Array:
            share = np.minimum(variance / self.variances, 1)
            return self.basis.inverse(self.basis.forward(tensor) * share)

        return math.sqrt(variance), part

    def _filter(self, noisy: Array) -> None:
        noisy *= self._gain
        self.estimate = self._bounded(self.basis.inverse(noisy))

    def _set_variances(self, variances: Array) -> None:
        sample = variances.take(self._sample)
        for _ in range(3):  # Newton's method on log t
            gain = sample / (sample + self.level)
            mean = float(gain.mean())
            if self._noise_variances.any():  # a noisy value counts as a share of one
                doubt = self.level * mean / max(1 - mean, 1e-3)
                share = self._share * float(np.mean(doubt / (doubt + self._noise_variances)))
                self.mean_gain = min(share, _LARGEST_MEAN_GAIN)
            step = (mean - self.mean_gain) / (abs(mean - rms(gain) ** 2) + 1e-6)
            self.level *= math.exp(min(max(step, -2), 2))
        self.variances, self._power = variances, variances + self.level
        self._gain = variances / self._power

    def _learn_variances(self, noisy: Array, expected: Array | None) -> None:
        """Scale the variances around each knot by the power found over the power expected."""
        weights = self._gain / self._power
        found = pool(weights * noisy * noisy, self._hats)
        due = pool(self._gain if expected is None else weights * expected**2, self._hats)
        variances = interpolate(np.log((found + _DAMPING) / (due + _DAMPING)), self._hats)
        np.exp(variances, out=variances)
        variances *= self.variances
        old_power = self._power
        self._set_variances(np.maximum(variances, _LEAST_VARIANCE, out=variances))
        if expected is not None:
            expected *= np.sqrt(self._power / old_power)

    def _rotate(self, noisy: Array, axis: int) -> Array:
        """Give the axis its Karhunen-Loeve basis, if that is worth its parameters."""
        length = noisy.shape[axis]
        # A product with ones is far faster than a mean along a short last axis.
        signal = np.moveaxis(self.variances, axis, -1) @ np.full(length, 1 / length, FLOAT32)
        weights = np.sqrt(signal) / (signal + self.level)
        fibres = (np.moveaxis(noisy, axis, 0) * weights).reshape(length, -1)
        rotation = np.linalg.eigh(fibres @ fibres.T)[1][:, ::-1].T.copy()
        rotated = multiplied(rotation, noisy, axis)
        if axis not in self.basis.rotated:
            hats = list(self._hats)
            hats[axis] = np.eye(length, dtype=FLOAT32)
            counts = reduce(np.multiply.outer, (matrix.sum(axis=1) for matrix in hats))
            before, after = (
                np.maximum(pool(coefficients**2, hats) / counts, self.level)
                for coefficients in (noisy, rotated)
            )
            if (counts * np.log(before / after)).sum() < length * (length - 1):  # Akaike's rule
                return noisy
            self.variances = np.maximum(interpolate(after, hats) - self.level, self.level / 10)
            self._power = self.variances + self.level
            self._gain = self.variances / self._power
        self.basis.rotate(axis, rotation)
        return rotated

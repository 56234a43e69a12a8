"""A problem as a data term on a tensor of mean 0 and variance 1, and the way back."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from ..._cached import cached_property
from ..._checks import FLOAT32, FLOAT64, Array
from ...algebra.entries import moved_positions
from ...algebra.norms import rms
from ...problem.holdout import Holdout
from ...problem.weights import winsorised_weights
from ...tubes.tubing import Tubing
from ..consistency import DataConsistency, EntryConsistency
from ..layout import Layout
from ..noise.held_out import NoiseModel
from ..operator_consistency import OperatorConsistency
from ..unit_rows import UnitRows
from .scales import Scale

_UNLIKE = 1.0  # the standard deviation of rows' log energies
_EVENED = 0.75  # a power of those; 1 suits exact data best, and 0.5 even noise
_ROUNDING = 2e-6  # of a read in float32
_UNSEEN_MEAN = 1e-3  # A's response to a constant, over that to white noise


class Standardised(ABC):
    """Of y, which stands in for the problem's, only what is `counted` is used."""

    full: DataConsistency
    places: Array | slice = slice(None)  # of the measurements in the data term's flat values
    scale: float  # a standard deviation in the solver's tensor
    y_scale: float  # and in y
    _unseen: Array | None = None  # flags for the entries that must stay zero
    size = 1.0  # of an entry with its mean put back, in standard deviations

    def __init__(self, holdout: Holdout) -> None:
        self.holdout, self.held = holdout, holdout.indices
        if not isinstance(self.places, slice):
            self.held = self.places[self.held]
        self.training = self.full.without(self.held)
        self._set_bounds()

    def _set_bounds(self, least: float = -math.inf) -> None:
        problem = self.holdout.problem
        low, high = problem.options.bounds or (-math.inf, math.inf)
        ends = np.array([max(low, least), high]) / problem.first_unit * problem.scaled.gain
        if self._unseen is not None:
            ends = np.array([np.where(self._unseen, 0, end) for end in ends], FLOAT32)
        if np.isfinite(ends).any():
            self.full = replace(
                self.full, bounds=(self._standard(ends[0]), self._standard(ends[1]))
            )
        self.training = replace(self.training, bounds=self.full.bounds)

    def non_negative(self) -> Self:
        """The same, with zero as a lower bound."""
        other = copy.copy(self)
        other._set_bounds(0.0)
        return other

    def _row_variances(self) -> Array | None:
        """Where stored rows differ much in size, the small ones would otherwise be ignored."""
        problem = self.holdout.problem
        sample = None if self.full.projects else problem.scaled.probes.sample
        if sample is None or problem.loss.is_likelihood:
            return None
        seen = np.einsum("ij,ij->i", sample, sample)
        if not np.log(seen[seen > 0]).std() > _UNLIKE:
            return None
        energies = problem.scaled.operator._row_energy()
        return None if energies is None else (energies / energies.mean() + 1e-6) ** _EVENED

    @cached_property
    def noise_model(self) -> NoiseModel:
        problem, (slopes, offsets) = self.holdout.problem, self._to_y
        model, shape, places = NoiseModel(self.full, self.held), self.full.values.shape, self.places

        def laid_out(values: Array | float, elsewhere: float = 0) -> Array:
            laid = np.full(shape, elsewhere, FLOAT32)
            laid.reshape(-1)[places] = values
            return laid

        if problem.weights is not None or (problem.noise and np.ptp(slopes)):
            weights = (
                1 if problem.weights is None else np.where(problem.weights > 0, problem.weights, 1)
            )
            model = replace(model, variances=laid_out((self.y_scale / slopes) ** 2 / weights, 1))
        elif problem.noise is None and (sizes := self._row_variances()) is not None:
            model = replace(model, variances=laid_out(sizes))
        if problem.noise is not None:
            return replace(model, level=problem.noise / self.y_scale)
        if not problem.loss.is_likelihood:
            offset = offsets / slopes
            offset = laid_out(offset) if offset.size > 1 else offset.astype(FLOAT32)
            return model if self.full.projects else replace(model, offset=offset)
        unit = slopes if model.variances is None else self.y_scale

        def likelihood(image: Array) -> tuple[Array, Array]:
            targets, variances = problem.linearised(image.reshape(-1)[places] * slopes + offsets)
            return laid_out((targets - offsets) / slopes), laid_out(variances / unit**2, 1)

        return replace(model, level=None if problem.loss.has_gain else 1.0, likelihood=likelihood)

    @property
    @abstractmethod
    def _to_y(self) -> tuple[Array | float, Array]:
        """On a linear scale, the slopes and offsets from the values to y."""

    @abstractmethod
    def _standard(self, tensor: Array) -> Array:
        """As `estimate`, for any array that broadcasts against the grid."""

    @abstractmethod
    def predicted(self, estimate: Array) -> Array:
        """The held-out measurements, in the units of the problem's y."""

    @abstractmethod
    def tensor(self, estimate: Array) -> Array:
        """In the solver's units and the problem's shape."""

    @property
    def _tubing(self) -> Tubing:
        return self.holdout.problem.options.tubing

    def estimate(self, tensor: Array) -> Array:
        return self._standard(self._tubing.moved(tensor))

    def as_mean(self, fit: Array, tuned: Array, seen: DataConsistency) -> Array:
        """The fit, moved where nothing is `seen` so that its tensor is the expected value there.

        `tuned` is the same model's fit to the training measurements.
        """
        return fit

    def residuals(self, predicted: Array) -> Array:
        """In the estimate's own scale."""
        return np.asarray((predicted - self.holdout.values) / self.y_scale)

    def _size(self, residuals: Array) -> float:
        counted, emphasis = self.holdout.counted, self.holdout.emphasis
        if not counted.any():
            return 1.0
        size = rms((residuals * emphasis)[counted]) / (rms(emphasis[counted]) or 1)
        return max(size, 1e-5)  # what float32 resolves

    def least_squares(self) -> Array:
        return self.training.misfit(np.zeros(self.training.shape, FLOAT32))

    def error(self, estimate: Array) -> float:
        """On the held-out measurements, in the estimate's own scale."""
        full, held = self.full, self.held
        return self._size(full.image(estimate).take(held) - full.values.take(held))

    def error_in(self, predicted: Array) -> float:
        """Likewise, from their predictions in the units of y."""
        return self._size(self.residuals(predicted))

    def residual(self, consistency: DataConsistency, estimate: Array) -> float:
        residuals = consistency.residual(estimate)
        return rms(residuals) * math.sqrt(residuals.size / len(self.holdout.problem.y)) / self.size

    def denoiser(self, denoise: Callable[[Array, float], Array]) -> Callable[[Array, float], Array]:
        """From one that works in the user's units and shape."""
        problem, shape = self.holdout.problem, self.holdout.problem.options.given_shape
        tubing, unit = problem.options.tubing, problem.unit

        def standard(noisy: Array, sigma: float) -> Array:
            tensor = tubing.outward(tubing.folded(self.tensor(noisy)) * np.float64(unit))
            size = sigma * self.scale * unit * math.sqrt(1 + tubing.is_complex)
            clean = denoise(tensor.reshape(shape), size).reshape(tensor.shape)
            return self._standard(tubing.inward(clean, FLOAT64).reshape(noisy.shape) / unit)

        return standard


class StandardEntries(Standardised):
    def __init__(self, holdout: Holdout, y: Array, counted: Array, power: float) -> None:
        problem, variables = holdout.problem, holdout.variables
        scaled, positions = problem.scaled, problem.positions
        assert positions is not None
        if not scaled.tubing.is_in_order:
            positions = moved_positions(scaled.operator.shape, positions, scaled.user_axes)
        self.places = positions
        self._scale, self._gain = Scale(holdout, y, counted, power), scaled.gain
        self._at = scaled.tubing.moved(variables.grid)
        self._held_at = variables.labels[holdout.indices]
        values, mask = np.zeros(scaled.grid, FLOAT32), np.zeros(scaled.grid, FLOAT32)
        values.put(positions[counted], self._scale.forward(y, variables.labels)[counted])
        mask.put(positions[counted], 1)
        self.full = EntryConsistency(scaled.grid, values, mask)
        self.y_scale = rms(self._scale.slope(np.zeros(1), self._at))
        self.scale, self.size = self.y_scale * scaled.gain, max(1, rms(y[counted]) / self.y_scale)
        super().__init__(holdout)

    def at_held_out(self, estimate: Array) -> Array:
        return self._scale.inverse(estimate.take(self.held), self._held_at)

    def predicted(self, estimate: Array) -> Array:
        held = estimate.take(self.held)
        if self._scale.power != 1:
            held = self._scale.as_mean(held, self._held_at, held)
        return self._scale.inverse(held, self._held_at)

    def tensor(self, estimate: Array) -> Array:
        tensor = self._scale.inverse(estimate, self._at)
        tensor *= self._gain
        return self._tubing.moved_back(tensor)

    def estimate(self, tensor: Array) -> Array:
        return self._scale.within_reach(super().estimate(tensor), self._at)

    def _standard(self, tensor: Array) -> Array:
        return np.asarray(self._scale.forward(tensor / self._gain, self._at), FLOAT32, order="C")

    @property
    def _to_y(self) -> tuple[Array | float, Array]:
        labels = self.holdout.variables.labels
        zero = np.zeros(len(labels))
        return self._scale.slope(zero, labels), self._scale.inverse(zero, labels)

    def as_mean(self, fit: Array, tuned: Array, seen: DataConsistency) -> Array:
        if self._scale.power == 1:
            return fit
        mean = self._scale.as_mean(fit, self._at, tuned.take(self.held))
        return np.where(seen.mask, fit, seen.bounded(mean).astype(FLOAT32))

    def residuals(self, predicted: Array) -> Array:
        at = self._held_at
        found = self._scale.within_reach(self._scale.forward(predicted, at), at)
        return np.asarray(found - self._scale.forward(self.holdout.values, at))

    def slope(self, estimate: Array) -> Array:
        """Of y by the estimate."""
        return np.broadcast_to(self._scale.slope(estimate, self._at), estimate.shape)


class StandardMeasurements(Standardised):
    def __init__(self, holdout: Holdout, counted: Array) -> None:
        scaled, y = holdout.problem.scaled, holdout.problem.y
        rows, weights = UnitRows(scaled), holdout.problem.weights
        factor = rows.factor
        counted = counted if weights is None else counted & (weights > 0)
        constant = scaled.forward(np.ones(scaled.grid, FLOAT32))
        is_seen = rms(seen := (constant * counted).astype(FLOAT64)) * factor > _UNSEEN_MEAN
        self._centre = float(seen @ y / (seen @ seen)) if is_seen else 0.0
        del seen
        if np.ptp(constant) < _ROUNDING * abs(constant[0]):  # as under most blurs
            constant = constant.mean(keepdims=True, dtype=FLOAT64)
        self._offsets = self._centre * constant.astype(FLOAT64)
        values = ((y - self._offsets) * counted * factor).astype(FLOAT32)
        values /= (size := rms(values) or 1.0)
        mask = np.broadcast_to(np.float32(1), y.shape) if counted.all() else counted.astype(FLOAT32)
        raw = OperatorConsistency(
            scaled.grid, values, mask, rows, in_pairs=scaled.tubing.is_complex
        )
        training = raw.without(holdout.indices)
        if weights is not None and not raw.projects:
            training.mask[:] *= winsorised_weights(weights)
        self._least_squares = training.least_squares()
        spread = rms(self._least_squares) / math.sqrt(raw.share) or 1.0
        self._least_squares /= spread
        values /= spread
        self.full, self.scale = raw, size * spread
        self.y_scale, self.size = self.scale / factor, math.hypot(self._centre / self.scale, 1)
        self._unseen = rows.unseen(Layout(scaled.grid, []))
        super().__init__(holdout)

    def least_squares(self) -> Array:
        return self._least_squares

    def predicted(self, estimate: Array) -> Array:
        image = self.full.image(estimate).take(self.held).astype(FLOAT64)
        return np.asarray(
            image * self.y_scale + self._offsets.take(self.holdout.indices, mode="clip")
        )

    def tensor(self, estimate: Array) -> Array:
        tensor = np.multiply(estimate, self.scale, dtype=FLOAT64)
        tensor += self._centre
        if self._unseen is not None:
            tensor[self._unseen] = 0
        return self._tubing.moved_back(tensor)

    def _standard(self, tensor: Array) -> Array:
        return np.asarray((tensor - self._centre) / self.scale, FLOAT32, order="C")

    @property
    def _to_y(self) -> tuple[Array | float, Array]:
        return self.y_scale, self._offsets


def standardise(holdout: Holdout, y: Array, counted: Array, power: float) -> Standardised:
    if holdout.problem.positions is None:
        return StandardMeasurements(holdout, counted)
    return StandardEntries(holdout, y, counted, power)

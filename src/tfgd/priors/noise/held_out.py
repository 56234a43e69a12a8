"""The noise in the measurements, as whole-tensor models see it: given, or learned as they run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._checks import FLOAT64, Array
from ...problem.weights import winsorised_weights
from ..consistency import DataConsistency

_MARGIN = 1.1  # on a learned variance: too little fails badly, and too much hardly matters
_STEP_VARIANCE = 0.92  # of the noise's, in the data step; 0.8 and 1 lose 0.15 dB in denoising
_GROWTHS = 0, 0.03, 0.1, 0.3, 1, 3, 10, 30  # of the variance, at the signal's mean power
_EVIDENCE = 3  # in log-likelihood, for any growth
_UNEVEN = 0.5  # the standard deviation of log weights from which they reveal the level


class NoiseLevel(NamedTuple):
    level: float  # the standard deviation at weight 1, where the signal has its median power
    growth: float = 0.0
    median: float = 1.0  # of 1 + growth * power


def _likeliest(squares: Array, shapes: list[Array]) -> tuple[int, float]:
    """Which variances, up to a factor, suit these squared residuals best; and that factor."""
    factors = [float(np.mean(squares / shape)) + 1e-30 for shape in shapes]
    costs = np.log(factors) + [np.log(shape).mean() for shape in shapes]
    costs[0] -= 2 * _EVIDENCE / len(squares)
    return (best := int(costs.argmin())), factors[best]


@dataclass(frozen=True)
class NoiseModel:
    """A measurement's variance follows variances * (1 + growth * the signal's power)."""

    full: DataConsistency
    held: Array  # places in its values
    variances: Array | None = None  # from the user's weights
    level: float | None = None  # if it is known
    offset: Array | None = None  # what was taken off the values, if the noise may grow with them
    # From the predicted values, the targets and variances of the user's likelihood.
    likelihood: Callable[[Array], tuple[Array, Array]] | None = None

    @property
    def is_needed(self) -> bool:
        """If not, a model may just as well interpolate."""
        if self.level is not None:
            return self.level > 0
        return self.variances is not None or not self.full.projects

    def _power(self, image: Array) -> Array:
        assert self.offset is not None
        power = (image + self.offset) ** 2
        if self.full.in_pairs:
            power = (power[::2] + power[1::2]).repeat(2)
        return np.asarray(power / (power.mean() or 1))

    def learn(self, estimate: Array, training: DataConsistency) -> NoiseLevel:
        """For a Gaussian process, the variance is the product of the sizes of the held-out and
        the training residuals."""
        if self.level is not None:
            return NoiseLevel(self.level)
        full, held = self.full, self.held[self.full.mask.take(self.held) > 0]
        growth, median = 0.0, 1.0
        if not len(held):
            return NoiseLevel(1.0)
        squares = full.residual(estimate) ** 2
        if self.variances is not None:
            # At the most precise measurements, the prediction's own error outweighs the noise.
            variances = 1 / winsorised_weights(full.mask / self.variances).clip(1e-30)
            own = variances.take(held).astype(FLOAT64)
            if np.log(own).std() > _UNEVEN:  # the prediction's own error is alike at all weights
                errors = np.geomspace(own.min() / 100, own.max() * 100, 40)
                return NoiseLevel(
                    math.sqrt(_likeliest(squares.take(held), [own + e for e in errors])[1])
                )
            squares /= variances
        elif self.offset is not None:
            power = self._power(full.image(estimate))
            shapes = [1 + each * power.take(held) for each in _GROWTHS]
            growth = _GROWTHS[_likeliest(squares.take(held), shapes)[0]]
            median = 1 + growth * float(np.median(power.take(held)))
            squares /= (1 + growth * power) / median
        fitted = float(np.vdot(squares, training.mask)) / (float(training.mask.sum()) or 1)
        return NoiseLevel(
            (_MARGIN**2 * float(squares.take(held).mean()) * fitted) ** 0.25, growth, median
        )

    def data_term(
        self, consistency: DataConsistency, estimate: Array, noise: NoiseLevel
    ) -> tuple[DataConsistency, Array | float]:
        """The data term to step towards, and each of its values' variance."""
        variances: Array | float = _STEP_VARIANCE * max(noise.level, 1e-6) ** 2
        if self.variances is not None:
            variances = variances * self.variances
        if noise.growth:
            power = self._power(consistency.image(estimate))
            variances = variances / noise.median * (1 + noise.growth * power)
        if self.likelihood is not None:
            targets, own = self.likelihood(consistency.image(estimate))
            return replace(consistency, values=targets, is_stationary=False), variances * own
        return consistency, variances

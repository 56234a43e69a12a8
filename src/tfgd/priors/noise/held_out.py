"""The noise in the measurements, as whole-tensor models see it: given, or learned as they run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._checks import FLOAT64, Array
from ...problem.weights import winsorised_weights
from ..consistency import DataConsistency
from .law import Law, Samples, fitted

_MARGIN = 1.1  # on a learned variance: too little fails badly, and too much hardly matters
_STEP_VARIANCE = 0.92  # of the noise's, in the data step; 0.8 and 1 lose 0.15 dB in denoising
_SAMPLED = 4000  # residuals
# Of the mean variance. A fit's own error grows with the signal too. At 0.1, the empty rays of a
# sinogram passed for exact, the others for noisy, and one run in five stalled.
_LEAST = 0.3
_UNEVEN = 0.5  # the standard deviation of log weights from which they reveal the level


class NoiseLevel(NamedTuple):
    level: float  # the standard deviation at weight 1, where the law is 1
    law: Law | None = None


def sizes_of(values: Array, in_pairs: bool) -> Array:
    """Both parts of a complex value have its modulus."""
    return np.asarray(np.hypot(values[::2], values[1::2]).repeat(2) if in_pairs else np.abs(values))


def law_of(squares: Array, sizes: Array) -> Law | None:
    """That of the signal's size which these squared residuals show, if any. Its median is 1."""
    step = -(-squares.size // _SAMPLED) | 1
    squares, sizes = (each.reshape(-1, 1)[::step].astype(FLOAT64) for each in (squares, sizes))
    squares = squares / (squares.mean() or 1) + 1e-6
    samples = Samples(squares, np.ones_like(squares), sizes, np.zeros_like(squares))
    law = min(
        (fitted(samples, False, has_law) for has_law in (False, True)), key=lambda fit: fit.cost
    ).law
    if law is None:
        return None
    a, b, c = law.terms
    law = Law((max(a, _LEAST * float(law(sizes).mean())), b, c), law.least_mean)
    return law.times(1 / float(np.median(law(sizes))))


def _factor(squares: Array, variances: Array) -> float:
    """Of the variances, by maximum likelihood. A prediction's own error is alike at all weights."""
    errors = np.geomspace(variances.min() / 100, variances.max() * 100, 40)
    factors = [float(np.mean(squares / (variances + error))) + 1e-30 for error in errors]
    costs = np.log(factors) + [np.log(variances + error).mean() for error in errors]
    return factors[int(costs.argmin())]


@dataclass(frozen=True)
class NoiseModel:
    """A measurement's variance follows the weights, a likelihood, or a law of the signal's size."""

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

    def _sizes(self, image: Array) -> Array:
        assert self.offset is not None
        return sizes_of(image + self.offset, self.full.in_pairs)

    def learn(self, estimate: Array, training: DataConsistency) -> NoiseLevel:
        """For a Gaussian process, the variance is the product of the sizes of the held-out and
        the training residuals."""
        if self.level is not None:
            return NoiseLevel(self.level)
        full, held = self.full, self.held[self.full.mask.take(self.held) > 0]
        law = None
        if not len(held):
            return NoiseLevel(1.0)
        squares = full.residual(estimate) ** 2
        if self.variances is not None:
            # At the most precise measurements, the prediction's own error outweighs the noise.
            variances = 1 / winsorised_weights(full.mask / self.variances).clip(1e-30)
            own = variances.take(held).astype(FLOAT64)
            if np.log(own).std() > _UNEVEN:
                return NoiseLevel(math.sqrt(_factor(squares.take(held), own)))
            squares /= variances
        elif self.offset is not None:
            sizes = self._sizes(full.image(estimate))
            if law := law_of(squares.take(held), sizes.take(held)):
                squares /= law(sizes)
        trained = float(np.vdot(squares, training.mask)) / (float(training.mask.sum()) or 1)
        return NoiseLevel((_MARGIN**2 * float(squares.take(held).mean()) * trained) ** 0.25, law)

    def data_term(
        self, consistency: DataConsistency, estimate: Array, noise: NoiseLevel
    ) -> tuple[DataConsistency, Array | float]:
        """The data term to step towards, and each of its values' variance."""
        variances: Array | float = _STEP_VARIANCE * max(noise.level, 1e-6) ** 2
        if self.variances is not None:
            variances = variances * self.variances
        if noise.law:
            variances = variances * noise.law(self._sizes(consistency.image(estimate)))
        if self.likelihood is not None:
            targets, own = self.likelihood(consistency.image(estimate))
            return replace(consistency, values=targets, is_stationary=False), variances * own
        return consistency, variances

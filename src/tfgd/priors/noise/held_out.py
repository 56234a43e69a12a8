"""The noise in the measurements, as whole-tensor models see it: given, or learned as they run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._cached import cached_property
from ..._checks import FLOAT32, FLOAT64, Array
from ...problem.weights import winsorised_weights
from ..consistency import DataConsistency
from .law import Law, Samples, fitted

_MARGIN = 1.1  # on a learned variance: too little fails badly, and too much hardly matters
_STEP_VARIANCE = 0.92  # of the noise's, in the data step; 0.8 and 1 lose 0.15 dB in denoising
_SAMPLED = 4000  # residuals
# Of the mean variance. A fit's own error grows with the signal too. At 0.1, the empty rays of a
# sinogram passed for exact, the others for noisy, and one run in five stalled.
_LEAST = 0.3
_MOST_WRONG = 20  # a factor. Far lower weights may mark a fault, which a fit would absorb.
_MOST_CLASSES, _IN_CLASS = 4, 50  # of measurements with like weights; the held-out ones in each


class NoiseLevel(NamedTuple):
    level: float  # the standard deviation where the factor is 1
    factors: Array | float = 1.0  # on each value's variance
    targets: Array | None = None  # under a likelihood, they stand in for the values
    error: float = math.inf  # the held-out error of the estimate that showed it

    def data_term(
        self, consistency: DataConsistency, unit: float = 1.0
    ) -> tuple[DataConsistency, Array | float]:
        """The data term to step towards, and each of its values' variance in this unit."""
        if self.targets is not None:
            consistency = replace(consistency, values=self.targets)
        return consistency, _STEP_VARIANCE * max(self.level, 1e-6) ** 2 / unit * self.factors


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
        return not (self.variances is None and self.likelihood is None and self.full.projects)

    @cached_property
    def _judges(self) -> Array:
        return np.asarray(self.held[self.full.mask.take(self.held) > 0])

    @cached_property
    def _weights(self) -> Array:
        """At a few very precise measurements, the fit's own error outweighs the noise."""
        assert self.variances is not None
        return np.asarray(winsorised_weights(self.full.mask / self.variances), FLOAT32)

    @cached_property
    def _classes(self) -> Array:
        """A label for each value, which rises with its given variance."""
        assert self.variances is not None
        held = self.variances.take(self._judges)
        count = min(max(len(held) // _IN_CLASS, 1), _MOST_CLASSES)
        edges = np.quantile(held, np.arange(1, count) / count, method="lower")
        edges = np.unique(edges[edges < held.max()])
        return np.asarray(edges.searchsorted(self.variances), np.int8)

    def _variance(self, squares: Array, training: Array, among: Array | None = None) -> float:
        """For a Gaussian process, the product of the sizes of the held-out and the training
        residuals. Underfitting raises the one as overfitting lowers the other."""
        held = self._judges
        if among is not None:
            held, training = held[among.take(held)], training * among
        trained = float(np.vdot(squares, training)) / (float(training.sum()) or 1)
        return _MARGIN * math.sqrt(float(squares.take(held).mean()) * trained)

    def _by_class(self, squares: Array, training: Array) -> tuple[float, Array]:
        """The variance, and a factor for each value that undoes what is wrong in its weight.

        The noisiest class gives the variance, since the fit's own error blurs it least.
        """
        labels = range(self._classes.max() + 1)
        own = np.array([self._variance(squares, training, self._classes == k) for k in labels])
        own += 1e-12
        return own[-1], (own.clip(own.max() / _MOST_WRONG) / own[-1]).astype(FLOAT32)[self._classes]

    def _as_given(self, estimate: Array) -> tuple[Array | None, Array | float, Array | float]:
        """The likelihood's targets and variances at the estimate, and those times the user's."""
        likelihood = self.likelihood
        targets, own = likelihood(self.full.image(estimate)) if likelihood else (None, 1.0)
        return targets, own, own if self.variances is None else own * self.variances

    def learn(
        self,
        estimate: Array,
        training: DataConsistency,
        earlier: NoiseLevel | None = None,
        has_law: bool = True,
    ) -> NoiseLevel:
        """From the estimate that predicts best. A worse one leaves signal in its residual, and to
        take that for noise would make the next one worse still."""
        full, held = self.full, self._judges
        if self.level is not None or not len(held):
            targets, _, factors = self._as_given(estimate)
            return NoiseLevel(1.0 if self.level is None else self.level, factors, targets)
        squares = full.residual(estimate) ** 2
        if self.variances is not None:
            squares *= self._weights
        error = float(np.mean(squares.take(held)))
        if earlier and not error < earlier.error:
            return earlier
        targets, own, factors = self._as_given(estimate)
        if self.variances is not None:
            variance, corrections = self._by_class(squares / own, training.mask)
            return NoiseLevel(math.sqrt(variance), factors * corrections, targets, error)
        if has_law and self.offset is not None:
            sizes = sizes_of(full.image(estimate) + self.offset, full.in_pairs)
            # A prediction's own error grows with the signal too, but not where it was fitted.
            step = squares.size // len(held) | 1
            seen = np.flatnonzero(training.mask[::step]) * step
            laws = (law_of(squares.take(each), sizes.take(each)) for each in (seen, held))
            law = next(laws) and next(laws)
            factors = law(sizes).astype(FLOAT32) if law else 1.0
        variance = self._variance(squares / factors, training.mask)
        return NoiseLevel(math.sqrt(variance), factors, targets, error)

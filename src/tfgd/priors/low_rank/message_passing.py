"""Vector approximate message passing (VAMP), for a tensor that is only nearly of low rank.

Ridge regression towards a prior mean p, whose error has the variance v, takes turns with shrinkage
of the singular values. With d each step's mean derivative, it hands on (output - d input) / (1 - d).
That is Onsager's correction, which leaves the other step a white error of known size, whatever the
operator's singular values (Rangan, Schniter and Fletcher, 2019). Maximum likelihood finds v and the
noise. An iteration costs an SVD of each slice, and a few reads or products with a decomposition.

Correlated rows colour that error, and whitening them would colour the tensor instead. For low rank,
whitening by half erred 0.45 to 1 times as much as none, and 0.3 to 1.15 times as much as whitening
in full. A tensor with a tail, or one that favours the rows' strong directions, is best left as it is.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ..._cached import cached_property
from ..._checks import FLOAT64, OWN_SEED, Array
from ...algebra.anderson import Anderson
from ...algebra.factors import Factors
from ...algebra.norms import norm
from ...algebra.shrinkage import NoisyTensor, Shrinker, Shrunk
from ...problem.posterior import POWERS, posterior
from ...problem.ridge import Decomposition, Regression, Subspace, can_decompose
from ...problem.scaled import ScaledOperator

_HALF = 0.5
_MOST_SHARE = 0.7  # of the way to the next prior mean; 1 did no better
_SETTLED = 0.03  # the move that is still due, over the prior mean's own error
_MOST_ITERATIONS = 80
_MOST_KEPT = 0.95  # a mean derivative; at 1 the correction is infinite
_TAILS = 0.2, 0.5, 1, 2, 4, 9, 30, 100
# The share of the squared error that a freer shrinker must save. SURE takes coloured noise for signal.
_WORTH_IT, _IF_COLOURED = 0.08, 0.25
# What v's value under an ideal shrinker counts for, in fitted dimensions, where that value is lower
# and where it is higher. With 2 for both, v collapsed under drowned rows; with 16, bars were narrow.
_LEANINGS = 0.5, 16
_REACH = math.log(30)  # of the ridge's weight in an iteration
_COPIES = 3  # in a simulation, since the error may lie in a few weak directions
_TUNINGS = 8  # each within that reach
_ALIGNED = 4  # standard deviations
_TINY = 1e-300


Tick = Callable[[], None]  # is told of each iteration


class Answer(NamedTuple):
    factors: Factors
    has_tail: bool
    error: float  # its expected squared norm
    noise: float  # the variance of a weighted measurement
    energy: float  # of the weighted residual
    freedom: float  # the effective number of unknowns
    leftover: Array  # what shrinkage removed
    fitted: Array  # the ridge's measurements, which are the answer's once the two steps agree
    unseen: float = 0.0  # as in Posterior
    is_aligned: bool = False


class _Variances:
    """The ridge's weight is the noise's variance over v. MacKay's equations give both.

    Where all singular values are equal, they cannot tell the two apart. So v leans a little towards
    what it would be if the shrinker were ideal, and more so from below, as no shrinker does better.
    """

    def __init__(self, m: int, noise: float | None, expected: float) -> None:
        self._m, self._given, self.expected = m, noise, expected
        self.prior, self.noise, self.weight = expected, 0.0, 1.0

    def _mismatch(self, regression: Regression, log_weight: float) -> float:
        self.weight = math.exp(log_weight)
        moved, left = regression.energies(self.weight)
        freedom = min(max(regression.freedom(self.weight), _TINY), self._m * (1 - 1e-12))
        self.prior = max((moved + n * self.expected) / (freedom + n) for n in _LEANINGS) + _TINY
        self.noise = left / (self._m - freedom) if self._given is None else self._given
        return math.log(self.noise / self.prior + _TINY) - log_weight

    def tune(self, regression: Regression) -> float:
        mismatch, start = partial(self._mismatch, regression), math.log(self.weight)
        first = mismatch(start)
        end = max(start + math.copysign(_REACH, first), math.log(1e-14))
        if mismatch(end) * first < 0:
            mismatch(scipy.optimize.brentq(mismatch, start, end, xtol=1e-3))
        return self.weight


def _best(
    noisy: NoisyTensor, shrinkers: list[Shrinker], last: Shrinker, worth: float
) -> tuple[Shrinker, Shrunk]:
    """They come simplest first. The last choice is favoured, or two could alternate for ever."""
    best, least = (last, noisy.shrunk(last)), math.inf
    margin = worth * best[1].divergence  # an ideal shrinker's error, over the noise's variance
    for number, shrinker in enumerate(shrinkers):
        shrunk = best[1] if shrinker == best[0] else noisy.shrunk(shrinker)
        cost = shrunk.risk + margin * (bool(number) + bool(shrinker.tail) - (shrinker == last) / 2)
        if cost < least:
            best, least = (shrinker, shrunk), cost
        elif shrinker.tail > max(best[0].tail, last.tail):
            break
    return best


def shrinkers_for(scaled: ScaledOperator, likely_ranks: list[int]) -> list[Shrinker]:
    full = min(scaled.shape[:2])
    bound = scaled.options.rank or full
    ranks = sorted({*likely_ranks, bound} - {0})
    return [*map(Shrinker, ranks), *(Shrinker(full, tail) for tail in _TAILS * (bound == full))]


class _Loop:
    """For one operator, one set of weights and one power of the whitening."""

    def __init__(
        self, scaled: ScaledOperator, rows: Array | None, weights: Array | None, power: float
    ) -> None:
        """Its `rows` are given if they are to be decomposed."""
        self._scaled, self._whitening = scaled.whitened(power)
        self._given, self._power, self._decomposition = scaled, power, None
        self._roots = np.ones(scaled.m) if weights is None else np.sqrt(weights)
        if rows is not None:
            rows = rows if self._whitening is None else self._whitening(rows)
            self._decomposition = Decomposition(rows, self._roots)

    def _precondition(self, tensor: Array, weight: float) -> Array:
        if (design := self._given.design) is None:
            return tensor / (1 + weight)
        return design.solve(tensor, 1 - self._power, weight)

    def _regressor(self, y: Array) -> Callable[..., tuple[Regression, float]]:
        if self._decomposition is not None:
            return self._decomposition.for_measurements(y)
        return Subspace(self._scaled, self._roots, y, self._precondition).regress

    def _amplification(self) -> float:
        """Of the energy of a white error in one factor or the other, on its way back."""
        if (whitening := self._whitening) is None:
            return 1.0
        sides = [1.0 if side is None else norm(side) ** 2 / len(side) for side in whitening.sides]
        slices = np.average(whitening.scales**2, weights=whitening.tubes.planes)
        return float(np.mean(sides) * slices)

    def is_aligned(self, y: Array, noise: float | None) -> bool:
        """Only a decomposition tells."""
        if self._decomposition is None:
            return False
        variances = self._variances(y, noise)
        regression, weight = self._regressor(y)(np.zeros(self._scaled.shape), variances.tune)
        for _ in range(_TUNINGS):
            weight = variances.tune(regression)
        return regression.alignment(weight) > _ALIGNED

    def _variances(self, y: Array, noise: float | None) -> _Variances:
        return _Variances(
            self._scaled.m, noise, norm(self._roots * y) ** 2 / self._scaled.dimension
        )

    def run(self, y: Array, noise: float | None, shrinkers: list[Shrinker], tick: Tick) -> Answer:
        """The error is that of state evolution."""
        scaled, regress, shrinker = self._scaled, self._regressor(y), shrinkers[0]
        size, tubes = scaled.dimension, scaled.tubes(FLOAT64)
        variances = self._variances(y, noise)
        worth = _WORTH_IT if self._whitening is None else _IF_COLOURED
        mean, anderson = np.zeros(scaled.shape), Anderson()
        for count in range(_MOST_ITERATIONS):
            regression, weight = regress(mean, variances.tune)
            freedom = min(max(regression.freedom(weight), 1e-9), size * (1 - 1e-9))
            ridge = mean + (move := regression.move(weight))
            noisy = mean + move * (size / freedom)
            variance = variances.prior * (size / freedom - 1)
            shrinker, shrunk = _best(
                NoisyTensor(tubes, noisy, variance, scaled.options.psd), shrinkers, shrinker, worth
            )
            factors, kept = shrunk.parts.factors(), min(max(shrunk.divergence, 0), _MOST_KEPT)
            image = ((tensor := factors.tensor()) - kept * noisy) / (1 - kept)
            if count and norm(image - mean) ** 2 <= _SETTLED**2 * size * variances.prior:
                break
            # A direction that both steps keep whole swings by size / freedom - 1 times its error.
            mean = anderson.next(mean, image, min(_MOST_SHARE, 2 * freedom / size))
            variances.expected = variance * max(kept, 1 / size) / (1 - kept)
            tick()
        error = size * ((1 - kept) ** 2 * variances.prior + kept**2 * variance)
        return Answer(
            factors if self._whitening is None else self._whitening.of_factors(factors),
            bool(shrinker.tail),
            error * self._amplification(),
            (energy := regression.energies(weight)[1]) / max(scaled.m - freedom, 1e-9),
            energy,
            freedom,
            noisy - tensor,
            scaled.forward(ridge),
        )

    def error(self, answer: Answer, noise: float | None, shrinkers: list[Shrinker]) -> float:
        """Under uneven rows that are decomposed, by measuring the answer and fitting it again.

        That shows what state evolution misses in a few weak directions. It lacks the components that the
        answer lacks, and these are what state evolution finds in the real fit beyond the copy's.
        """
        if self._given.is_white or self._decomposition is None:
            return answer.error + answer.unseen
        rng, truth = np.random.default_rng(OWN_SEED), answer.factors.tensor()
        clean, real, evolved = self._given.forward(truth), 0.0, 0.0
        for _ in range(_COPIES):
            y = clean + math.sqrt(answer.noise) * rng.standard_normal(len(clean)) / self._roots
            copy = self.run(y, noise, shrinkers, lambda: None)
            real += copy.factors.distance(answer.factors) ** 2 / _COPIES
            evolved += copy.error / _COPIES
        real *= 1 + real / (norm(truth) ** 2 + real + _TINY)  # the tensor is that much larger
        return max(real + max(answer.error - evolved, answer.unseen), answer.error)


class MessagePassing:
    """The right-hand sides of one operator share its decompositions, if their weights are equal."""

    def __init__(self, scaled: ScaledOperator) -> None:
        self._scaled, self._loops = scaled, dict[float, tuple[Any, _Loop]]()

    @cached_property
    def _rows(self) -> Array | None:
        scaled = self._scaled
        return scaled.symmetrised(scaled.rows()) if can_decompose(scaled) else None

    def _loop(self, weights: Any, power: float) -> _Loop:
        if power not in self._loops or not np.array_equal(self._loops[power][0], weights):
            self._loops[power] = weights, _Loop(self._scaled, self._rows, weights, power)
        return self._loops[power][1]

    def _unseen(self, answer: Answer, weights: Array | None) -> float:
        scaled, whitening = self._scaled, self._scaled.whitened()[1]
        if whitening is None or scaled.design is None or answer.has_tail:
            return 0.0
        variance = answer.noise / (1 - answer.freedom / scaled.m)
        variance /= 1 if weights is None else weights.mean()
        white, powers = (
            whitening.inverse().of_factors(answer.factors),
            POWERS[: None if answer.is_aligned else 1],
        )
        return posterior(scaled.design, whitening, white, math.sqrt(variance), powers).unseen

    def fit(
        self,
        y: Array,
        weights: Array | None,
        noise: float | None,
        shrinkers: list[Shrinker],
        tick: Tick,
    ) -> tuple[Answer, Callable[[], float]]:
        """With a function for the expected squared norm of its error.

        `noise` is a weighted measurement's variance, if it is known.
        """
        scaled, is_done = self._scaled, False
        if scaled.design is None or len(shrinkers) > 1:
            loop = self._loop(weights, 0.0)
            is_aligned = scaled.design is not None and loop.is_aligned(y, noise)
            answer = loop.run(y, noise, shrinkers, tick)._replace(is_aligned=is_aligned)
            is_done = scaled.design is None or answer.has_tail or is_aligned
        if not is_done:
            loop, shrinkers = self._loop(weights, _HALF), [s for s in shrinkers if not s.tail]
            answer = loop.run(y, noise, shrinkers, tick)
        answer = answer._replace(unseen=self._unseen(answer, weights))
        return answer, partial(loop.error, answer, noise, shrinkers)

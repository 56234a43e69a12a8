"""Vector approximate message passing (VAMP), for a tensor that is only nearly of low rank.

Ridge regression towards a prior mean takes turns with shrinkage of the singular values. With d each
step's mean derivative, it hands on (output - d input) / (1 - d). That is Onsager's correction,
which leaves the other step a white error of known size, whatever the operator's singular values
(Rangan, Schniter and Fletcher, 2019). An iteration costs an SVD of each slice, and a few reads or
two products with a decomposition.

Correlated rows colour that error, and whitening them would colour the tensor instead. For low rank,
whitening by half erred 0.45 to 1 times as much as none, and 0.3 to 1.15 times as much as whitening
in full. A tensor with a tail, or one that favours the rows' strong directions, is best left alone.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._cached import cached_property
from ..._checks import FLOAT64, OWN_SEED, Array
from ...algebra.anderson import Anderson
from ...algebra.factors import Factors
from ...algebra.norms import norm, relative
from ...algebra.shrinkage import NoisyTensor, Shrinker, ShrinkerChoice, shrinkers
from ...problem.evidence import MarginalLikelihood
from ...problem.posterior import POWERS, Posterior, posterior
from ...problem.ridge import Decomposition, KrylovSpace, Regress, can_decompose
from ...problem.scaled import ScaledOperator
from ...run.start import spectral_factors

_HALF = 0.5
_MOST_SHARE = 0.7  # of the way to the next prior mean; 1 did no better
_MOST_KEPT = 0.95  # a mean derivative; at 1 the correction is infinite
_SETTLED, _WINDOW = 0.03, 3  # a move over the prior mean's own error, and in so many iterations
_MOST_ITERATIONS = 60  # in which the prior mean's variance must halve
_ROUNDING = 1e-12  # of a tensor whose norm is about 1
_PATIENCE = 24  # iterations, before a stall or the lack of a tail is believed
# The share of the squared error that a higher rank must save. SURE takes coloured noise for signal.
_WORTH_IT, _IF_COLOURED = 0.02, 0.25
_TIE = 0.92  # of two scores, in favour of whitening, which serves the weak directions better
_TICK_EVERY = 4  # iterations, so that those of several loops stay within a run's limit
_COPIES = 3  # in a simulation, since the error may lie in a few weak directions
_TUNINGS = 8  # with which a weight can cross 12 decades
_ALIGNED = 5  # standard deviations; tensors with no preferred directions had 3.4, and pictures 18

Tick = Callable[[], None]  # lets the caller stop it


class Target(NamedTuple):
    y: Array
    noise: float | None  # the variance of a weighted measurement, if it is known
    shrinkers: Sequence[Shrinker]


class Estimate(NamedTuple):
    factors: Factors
    has_tail: bool
    error: float  # its expected squared norm
    energy: float  # of the ridge's weighted residual
    freedom: float  # the effective number of unknowns
    leftover: Array  # what shrinkage removed
    fitted: Array  # the ridge's measurements, which are the answer's once the two steps agree
    unseen: float = 0.0  # as in Posterior
    is_aligned: bool = False  # the tensor favours the rows' strong directions

    @property
    def spare(self) -> float:
        """The share of the measurements that the unknowns leave. Only rounding keeps it above 0."""
        return max(1 - self.freedom / len(self.fitted), 1e-15)

    @property
    def noise(self) -> float:
        """The variance of a weighted measurement."""
        return self.energy / len(self.fitted) / self.spare

    @property
    def score(self) -> float:
        """Its squared error on new measurements, by generalised cross-validation."""
        return self.noise / self.spare


# With a function that gives it a better `error` than state evolution's.
Fitted = tuple[Estimate, Callable[[], Estimate]]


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

    def _start(self, target: Target) -> tuple[Regress, MarginalLikelihood]:
        scaled, y = self._scaled, target.y
        evidence = MarginalLikelihood(
            scaled.m, target.noise, norm(self._roots * y) ** 2 / scaled.dimension
        )
        if self._decomposition is not None:
            return self._decomposition.for_measurements(y), evidence
        return KrylovSpace(scaled, self._roots, y, self._precondition).regress, evidence

    def ridge(self, target: Target) -> Estimate | None:
        """Plain ridge regression, whose error needs no simulation. It needs a decomposition."""
        if self._decomposition is None:
            return None
        scaled, (regress, evidence) = self._scaled, self._start(target)
        regression, weight = regress(zero := np.zeros(scaled.shape), evidence.tune)
        for _ in range(_TUNINGS):
            weight = evidence.tune(regression)
        tensor, freedom = regression.move(weight), regression.freedom(weight)
        return Estimate(
            spectral_factors(scaled.tubes(FLOAT64), tensor, min(scaled.shape[:2]), False),
            True,
            evidence.prior * (scaled.dimension - freedom),
            regression.energies(weight)[1],
            freedom,
            zero,
            scaled.forward(tensor),
            is_aligned=regression.alignment(weight) > _ALIGNED,
        )

    def run(self, target: Target, tick: Tick, *, seeks_tail: bool = False) -> Estimate:
        """The error is that of state evolution. If it only `seeks_tail`, it may give up early."""
        scaled, whitening, (regress, evidence) = self._scaled, self._whitening, self._start(target)
        size, tubes, psd = scaled.dimension, scaled.tubes(FLOAT64), scaled.options.psd
        choice = ShrinkerChoice(target.shrinkers, _IF_COLOURED if whitening else _WORTH_IT)
        mean, anderson, recent = np.zeros(scaled.shape), Anderson(), deque[Array](maxlen=_WINDOW)
        deadline, to_halve = _MOST_ITERATIONS, math.inf
        for count in itertools.count():
            regression, weight = regress(mean, evidence.tune)
            freedom = min(max(regression.freedom(weight), 1e-9), size * (1 - 1e-9))
            ridge = mean + (move := regression.move(weight))
            noisy, variance = mean + move * (size / freedom), evidence.prior * (size / freedom - 1)
            shrunk = choice.shrunk(NoisyTensor(tubes, noisy, variance, psd))
            factors, kept = shrunk.parts.factors(), min(max(shrunk.divergence, 0), _MOST_KEPT)
            image = ((tensor := factors.tensor()) - kept * noisy) / (1 - kept)
            least = _SETTLED * math.sqrt(size * evidence.prior)
            if evidence.prior < to_halve:  # on exact data it falls until rounding ends it
                deadline, to_halve = count + _MOST_ITERATIONS, evidence.prior / 2
            if count == deadline or (count and norm(image - mean) <= max(least, _ROUNDING)):
                break
            if count >= _PATIENCE and (
                max(norm(tensor - each) for each in recent) <= least
                or (seeks_tail and not choice.latest.tail)
            ):
                break
            # A direction that both steps keep whole swings by size / freedom - 1 times its error.
            mean = anderson.next(mean, image, min(_MOST_SHARE, 2 * freedom / size))
            evidence.expect(variance * max(kept, 1 / size) / (1 - kept))  # of an ideal shrinker
            recent.append(tensor)
            if count % _TICK_EVERY == 0:
                tick()
        error = size * ((1 - kept) ** 2 * evidence.prior + kept**2 * variance)
        if whitening is not None:
            factors, error = whitening.of_factors(factors), error * whitening.amplification()
        energy, has_tail = regression.energies(weight)[1], bool(choice.latest.tail)
        return Estimate(
            factors,
            has_tail,
            error,
            energy,
            freedom,
            noisy - tensor,
            scaled.forward(ridge),
        )

    def _posterior(self, answer: Estimate, inflation: float) -> Posterior:
        """Under the design's model, with the noise's variance raised by this factor."""
        scaled, whitening = self._given, self._given.whitened()[1]
        if whitening is None or scaled.design is None or answer.has_tail:
            return Posterior(answer.factors, 0.0, 0.0)
        variance = inflation * answer.score / np.mean(self._roots**2)
        white = whitening.inverse().of_factors(answer.factors)
        powers = POWERS if answer.is_aligned else POWERS[:1]  # shrinkage alone would raise it
        return posterior(scaled.design, whitening, white, math.sqrt(variance), powers)

    def with_error(self, target: Target, answer: Estimate) -> Estimate:
        """Under uneven rows that are decomposed, the answer is measured and fitted again.

        That shows what state evolution misses in a few weak directions. It lacks the components
        that the answer lacks, which state evolution finds in the real fit beyond the copy.
        """
        _, modelled, unseen = self._posterior(answer, 1)
        if self._given.is_white or self._decomposition is None:
            return answer._replace(error=answer.error + unseen, unseen=unseen)
        rng, truth = np.random.default_rng(OWN_SEED), answer.factors
        clean, real, evolved = self._given.forward(truth.tensor()), 0.0, 0.0
        for _ in range(_COPIES):
            y = clean + math.sqrt(answer.noise) * rng.standard_normal(len(clean)) / self._roots
            copy = self.run(target._replace(y=y), lambda: None)
            real += copy.factors.distance(truth) ** 2 / _COPIES
            evolved += copy.error / _COPIES
        real *= 1 + min(relative(real, truth.norm() ** 2), 1)  # the tensor is that much larger
        if real > modelled - unseen > 0:  # the rows see less than a Kronecker product would
            unseen = self._posterior(answer, real / (modelled - unseen)).unseen
        error = max(real + max(answer.error - evolved, unseen), answer.error)
        return answer._replace(error=error, unseen=unseen)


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

    def _under_covariates(
        self, target: Target, weights: Array | None, ranks: list[int], tick: Tick
    ) -> Fitted:
        """Ridge regression and the loop without whitening, and unless either suits, with half."""
        scaled, plain = self._scaled, self._loop(weights, 0.0)
        ridge = plain.ridge(target)
        is_aligned = ridge is not None and ridge.is_aligned
        may_whiten = scaled.design is not None and not is_aligned
        answer = plain.run(target, tick, seeks_tail=may_whiten)._replace(is_aligned=is_aligned)
        rivals: list[tuple[float, Estimate, Callable[[], Estimate]]]
        rivals = [(answer.score, answer, partial(plain.with_error, target, answer))]
        ridge = ridge if target.shrinkers[-1].tail and not scaled.options.psd else None
        if ridge:
            rivals.append((ridge.score, ridge, lambda: ridge))
        if may_whiten and not answer.has_tail:
            # Coloured noise passes for further components, so few more are allowed.
            bound = scaled.options.rank or min(scaled.shape[:2])
            more = (min(k * (max(ranks) + 1), bound) for k in (1, 2))
            target = target._replace(shrinkers=[*map(Shrinker, sorted({*ranks, *more} - {0}))])
            answer, with_error = self._fitted(target, weights, _HALF, tick)
            rivals.append((_TIE * answer.score, answer, with_error))
        _, answer, with_error = min(rivals, key=lambda rival: rival[0])

        def safest() -> Estimate:
            """Scores cannot show an error in directions that the rows hardly see."""
            found = with_error()
            return ridge if ridge and ridge.error < found.error else found

        return answer, safest

    def _fitted(self, target: Target, weights: Array | None, power: float, tick: Tick) -> Fitted:
        loop = self._loop(weights, power)
        return (answer := loop.run(target, tick)), partial(loop.with_error, target, answer)

    def fit(
        self, y: Array, weights: Array | None, noise: float | None, ranks: list[int], tick: Tick
    ) -> Fitted:
        """`ranks` are the likely ones."""
        full = min(self._scaled.shape[:2])
        target = Target(y, noise, shrinkers(ranks, self._scaled.options.rank or full, full))
        if not self._scaled.has_uneven_covariates:
            return self._fitted(target, weights, 0.0, tick)
        return self._under_covariates(target, weights, ranks, tick)

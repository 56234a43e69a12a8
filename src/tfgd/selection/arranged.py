"""Candidates under another layout, or on some of the variables alone, as those of the whole."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._checks import Array
from ..priors.base import Candidate, Final, Fit, NoiseFloor, Variance, Watch
from ..problem.holdout import Holdout, Split
from ..problem.problem import Problem
from .splits import wide_axes
from .stack import stack
from .validation import Validation
from .views import Arranged, Reading


@dataclass(frozen=True)
class Passage:
    """Between the given problem and an arranged one, under one split."""

    given: Problem
    given_split: Split
    arranged: Arranged
    split: Split
    slots: Array  # for each of its held-out measurements, the place among the given ones

    @classmethod
    def of(cls, given: Problem, split: Split, arranged: Arranged, reading: Reading) -> "Passage":
        indices = np.flatnonzero(np.isin(arranged.rows, split.indices))
        slots = split.indices.searchsorted(arranged.rows[indices])
        axes = wide_axes(arranged.problem, reading) if reading.view.layout else split.gap_axes
        copies = None if split.copies is None else split.copies[slots]
        return cls(given, split, arranged, Split(indices, axes, copies), slots)

    def restored(self, tensor: Array, power: int = 1) -> Array:
        """An entry that it lacks keeps what was observed, with no error."""
        given, (problem, _, source) = self.given, self.arranged
        whole, has_source = np.zeros(given.shape), source >= 0
        if power == 1 and given.positions is not None:
            whole.put(given.positions, given.y * given.scaled.gain)
        unit = (problem.unit * given.scaled.gain) ** power
        whole.put(source[has_source], np.broadcast_to(tensor, source.shape)[has_source] * unit)
        return whole

    def outward(self, fit: Fit) -> Fit:
        unit, count = self.arranged.problem.y_unit, len(self.given_split.indices)
        predicted, is_part = np.full(count, np.nan), bool(fit.stage.view and fit.stage.view.only)
        if not is_part:  # a column that became an axis is known
            predicted = self.given.y[self.given_split.indices]
        predicted[self.slots] = fit.predicted * unit
        return _Arranged(
            stage=fit.stage,
            predicted=predicted,
            starts=fit.starts,
            ending=fit.ending,
            noise=fit.noise and fit.noise * unit,
            change=fit.change,
            is_under_way=fit.is_under_way,
            is_conclusive=fit.is_conclusive,
            handicap=fit.handicap,
            extrapolates=fit.extrapolates,
            keeps_noise=fit.keeps_noise,
            stands_alone=fit.stands_alone,
            covers=~np.isnan(predicted) if is_part else None,
            inner=fit,
            passage=self,
        )

    def watched(self, watch: Watch) -> Watch:
        return lambda fit: watch(fit and self.outward(fit))

    def candidates(self, inner: Iterable[Candidate]) -> Iterator[Candidate]:
        def fit(candidate: Candidate, budget: int, watch: Watch) -> Fit | str:
            found = candidate.fit(budget, self.watched(watch))
            return found if isinstance(found, str) else self.outward(found)

        return (each._replace(fit=partial(fit, each)) for each in inner)

    def start(self, fits: Iterable[Fit], holdout: Holdout) -> Fit | None:
        """The stack of those that were fitted here."""
        own = [fit.inner for fit in fits if isinstance(fit, _Arranged) and fit.passage is self]
        return stack(own, Validation.of(holdout)) if own else None


@dataclass(frozen=True, kw_only=True, eq=False)
class _Arranged(Fit):
    inner: Fit
    passage: Passage

    def predict(self) -> Array:
        return self.passage.restored(self.inner.predict())

    def variance(self) -> Variance | None:
        variance, restored = self.inner.variance(), self.passage.restored
        return variance and (lambda: restored(variance(), 2))

    @property
    def residual(self) -> float:
        return self.inner.residual

    def continued(self, budget: int, watch: Watch) -> Fit:
        return self.passage.outward(self.inner.continued(budget, self.passage.watched(watch)))

    def on_all(self, final: Final) -> Fit:
        return self.passage.outward(self.inner.on_all(final._replace(warm=None)))

    def variants(self) -> Iterable[Candidate]:
        return self.passage.candidates(self.inner.variants())

    def noise_floor(self) -> NoiseFloor | None:
        return self.inner.noise_floor()

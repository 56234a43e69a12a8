"""The held-out errors by which fits are compared and weighed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from .._cached import cached_property
from .._checks import Array
from ..priors.base import Fit
from ..problem.holdout import Holdout
from .regions import Kind, Regions

_RAN_AWAY = 1e50
_MOST_OF_ONE_GAP = 0.2  # a share of the squared error


class Errors(NamedTuple):
    residuals: Array  # a row for each fit, and a column for each measurement that counts
    regions: Array  # each column's
    gaps: Array  # likewise; the errors in one gap go together
    worth: float = 1.0  # how many measurements each column stands for

    @classmethod
    def pooled(cls, splits: Sequence[Self]) -> Self:
        """Of the same fits on several splits."""
        gaps = [each.gaps * len(splits) + number for number, each in enumerate(splits)]
        residuals = np.concatenate([each.residuals for each in splits], 1)
        regions = np.concatenate([each.regions for each in splits])
        return cls(residuals, regions, np.concatenate(gaps))

    @property
    def sizes(self) -> Array:
        """Each fit's root-mean-square error."""
        squares = np.einsum("ij,ij->i", self.residuals, self.residuals)
        return np.asarray(np.sqrt(squares / max(len(self.regions), 1)))

    def winsorised(self) -> Self:
        """With the hardest gaps scaled down, so that the luck of one does not decide alone.

        A wide gap rightly errs more: it has more entries, and they are farther from the data.
        """
        gaps = self.gaps - self.gaps.min(initial=0)
        energies = np.bincount(gaps, self.residuals[self.sizes.argmin()] ** 2)
        energies = energies / np.bincount(gaps).clip(1) ** 2
        share = max(_MOST_OF_ONE_GAP, 2 / max(int(np.count_nonzero(energies)), 1))
        if energies.max(initial=0) <= share * energies.sum():
            return self
        # With k gaps at the cap, it is that share of them and of the rest.
        rests = energies.sum() - np.cumsum(np.sort(energies)[::-1][: math.ceil(1 / share) - 1])
        cap = min(share * rests / (1 - share * np.arange(1, len(rests) + 1)))
        scales = np.sqrt(cap / np.maximum(energies, cap)) if cap > 0 else np.ones(len(energies))
        return self._replace(residuals=self.residuals * scales[gaps])


@dataclass(frozen=True)
class Validation:
    residual: Callable[[Array], Array]  # of held-out predictions, weighted
    regions: Regions
    copies: Array | None = None  # as in Split
    # From the fits' residuals, flags for the measurements that count.
    counted: Callable[[Array], Array] | None = None
    is_skewed: bool = False
    _known: WeakKeyDictionary[Fit, tuple[Array, Array]] = field(default_factory=WeakKeyDictionary)

    @classmethod
    def of(cls, holdout: Holdout, regions: Regions | None = None) -> Self:
        def residual(predicted: Array) -> Array:
            return np.asarray(holdout.weights * holdout.residual(predicted))

        regions = regions or Regions.one(len(holdout.values))

        def inliers(residuals: Array) -> Array:
            """Those of the best fit in each region, whose errors have a size of their own."""
            flags, harmless = (
                holdout.counted.copy(),
                holdout.harmless / holdout.variables.units.max(),
            )
            for rows in (regions.held == region for region in np.unique(regions.held)):
                own = residuals[np.median(np.abs(residuals[:, rows]), axis=1).argmin(), rows]
                flags[rows] &= holdout.problem.loss.inliers(own, harmless)
            return flags

        def foreseen(residuals: Array) -> Array:
            """A spike is a fault, unless some fit predicts it."""
            spikes = np.abs(residual(holdout.means))
            return np.asarray(holdout.counted | (np.abs(residuals).min(axis=0) < spikes / 2))

        is_robust, is_skewed = holdout.problem.loss.is_robust, holdout.variables.are_skewed
        counted = inliers if is_robust else None if holdout.counted.all() else foreseen
        return cls(residual, regions, holdout.split.copies, counted, is_skewed)

    def ranking(
        self, fits: Sequence[Fit], rivals: Sequence[Fit] = (), regions: Array | None = None
    ) -> Array:
        """Each fit's error in these regions, with its handicap.

        The rivals show which measurements count, and stand in where a fit does not reach.
        """
        is_plain = not (self.counted or self.regions.held.any())
        errors = self.errors([*fits, *rivals[: 0 if is_plain else None]])
        chosen = slice(None) if regions is None else regions[errors.regions]
        # Of skewed data, the few largest errors would decide alone.
        order = 1 if self.is_skewed else 2
        sizes = np.linalg.norm(errors.residuals[: len(fits), chosen], order, axis=1)
        return np.asarray(sizes * [fit.handicap for fit in fits])

    @cached_property
    def _gaps(self) -> Array:
        if self.copies is not None:
            return self.copies.astype(int)
        held = self.regions.held
        is_end = self.regions.kinds[held] == Kind.PAST_THE_END
        return np.where(is_end, -1 - held, np.arange(len(held)))

    def _judged(self, fit: Fit) -> tuple[Array, Array]:
        """Its residuals, and flags for where it reaches."""
        if fit not in self._known:
            residuals = np.array(self.residual(fit.predicted), float)
            residuals[~(np.abs(residuals) < _RAN_AWAY)] = _RAN_AWAY
            reached = self.regions.allowed(fit)[self.regions.held]
            self._known[fit] = residuals, reached if fit.covers is None else reached & fit.covers
        return self._known[fit]

    def errors(self, fits: Sequence[Fit]) -> Errors:
        held, gaps = self.regions.held, self._gaps
        residuals, reached = map(np.array, zip(*map(self._judged, fits), strict=True))
        if not reached.all():
            residuals = _with_stand_ins(residuals, reached)
        if self.counted is None:
            return Errors(residuals, held, gaps).winsorised()
        counted = self.counted(residuals)
        return Errors(residuals[:, counted], held[counted], gaps[counted]).winsorised()


def _with_stand_ins(residuals: Array, reached: Array) -> Array:
    """Where a fit does not reach, it neither gains nor loses against the best that does."""
    squares = np.where(reached, residuals**2, 0).sum(axis=1)
    order = np.lexsort((squares, -reached.sum(axis=1)))
    first = order[reached[order].argmax(axis=0)], np.arange(reached.shape[1])
    return np.where(reached, residuals, residuals[first] * reached[first])

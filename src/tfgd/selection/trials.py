"""From the families, the views and one split to the rounds of a search."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._cached import cached_property
from .._checks import Array
from ..priors.base import Candidate, Family, Fit, Round, Scope, Trial, Watch
from ..priors.catalogue import rounds_of
from ..priors.custom import names_of
from ..priors.standard.inliers import inliers_of
from ..problem.holdout import Holdout, Split
from ..run.plan import Settings, Stage, View
from ..run.run import MAX_ITER, Run
from .arranged import Passage
from .monitor import Monitor
from .regions import Kind, Regions
from .search import Offer, Outcome
from .validation import Validation
from .views import Readings

# Handicaps, first for a view that the survey doubts. Kriging makes do with the wrong axes, but its
# refiners cannot; and a fault can spoil a gap where nothing held out shows it.
_UNLIKELY = 1.1
_APART = 0.97  # a tie goes to some variables alone, which no other can then spoil
_NON_NEGATIVE = 0.98  # and to a non-negative fit, which is the better wherever nothing is measured
# Of a fit's absolute sum: with less below zero a bound changes little; and noise has half there.
_RINGS, _SIGNED = 0.01, 0.45
_WARPED = 1.05  # under a root or logarithm, whose way back to a mean is fitted to the same errors
_FAR_BEHIND = 1.5  # times the error of a fit that stands alone: such a fit is not worth refining


def _without_order(view: View) -> View:
    return View(layout=view.layout)


def _negative_share(tensor: Array) -> float:
    return float(1 - tensor.sum() / (np.abs(tensor).sum() or 1)) / 2


class Trials:
    """The views come likeliest first. With `planned` stages, only those are offered."""

    def __init__(
        self,
        run: Run,
        readings: Readings,
        views: Sequence[View],
        split: Split,
        families: Sequence[Family],
        planned: Sequence[Stage] = (),
    ) -> None:
        self._run, self._readings, self._views, self._split = run, readings, views, split
        self._families, self._planned = families, planned
        self._seed, lead = int(run.options.rng.integers(1 << 62)), readings.under(views[0])
        # The first prior gives the others their start, so nothing can put it behind.
        self._required = frozenset(names_of(run.options.prior)) - {f.name for f in families[:1]}
        self._parts = list(dict.fromkeys(view.only for view in views if view.only))
        # With no order, a wide gap among entries is only uneven sampling.
        has_lines = run.problem.positions is None and split.gap_axes
        self._is_plain = not (lead.view.ordered or lead.variables.are_uneven or has_lines)
        self.holdout, regions = Holdout(run.problem, split, lead.variables, lead.counted), None
        if any(family.is_local for family in families):
            regions = Regions.of(run.problem, split, lead, self._parts, run.keeps_observed)
        self.validation = Validation.of(self.holdout, regions)
        self.reasons: dict[str, str] = {}  # why a family has no candidate
        self._trials: dict[tuple[View, bool], Trial] = {}
        self._passages: dict[object, Passage] = {}
        self._offered: set[tuple[Family, View]] = set()
        self.monitor = Monitor(run, self.holdout)

    @cached_property
    def _inliers(self) -> Array:
        """Under a robust loss, local models all use the same, which are found once."""
        keep: Watch = self.monitor
        return inliers_of(self.holdout, self._views[0].ordered, lambda: keep(None))

    def _passage(self, view: View) -> Passage | None:
        if (key := view.arrangement) not in self._passages and any(key):
            arranged, reading = self._readings.arranged(view), self._readings.under(view)
            self._passages[key] = Passage.of(self._run.problem, self._split, arranged, reading)
        return self._passages.get(key)

    def _counted(self, view: View, is_local: bool) -> Array:
        counted, passage = self._readings.under(view).counted, self._passage(view)
        if is_local and self._run.problem.loss.is_robust:
            counted = self._inliers
            return np.append(counted, True)[passage.arranged.rows] if passage else counted
        if not (is_local or passage):  # it is not asked to fill empty slices
            regions, counted = self.validation.regions, counted.copy()
            if regions.emptied and (is_inside := regions.kinds[regions.held] == Kind.INSIDE).any():
                counted[self._split.indices] &= is_inside
        return counted

    def _trial(self, view: View, is_local: bool) -> Trial:
        if view.non_negative and (view, is_local) not in self._trials:
            signed = self._trial(replace(view, non_negative=False), is_local)
            own = replace(signed, view=view, handicap=self._handicap(view), signed=signed)
            self._trials[view, is_local] = own if is_local else signed
        if (view, is_local) not in self._trials:
            run, passage, counted = self._run, self._passage(view), self._counted(view, is_local)
            problem = passage.arranged.problem if passage else run.problem
            split = passage.split if passage else self._split
            self._trials[view, is_local] = Trial(
                Holdout(problem, split, self._readings.under(view).variables, counted),
                view if is_local else _without_order(view),
                counted,
                self._seed,
                run.keeps_observed,
                self._required,
                self._handicap(view),
                self._is_plain,
                "spectral" if passage else run.init,
                run.found.was_fitted_exactly,
            )
        return self._trials[view, is_local]

    def _candidates(
        self, family: Family, view: View, so_far: Outcome, planned: Sequence[Settings]
    ) -> Iterable[Candidate]:
        if (passage := self._passage(view)) and not len(passage.slots):
            return ()
        trial, regions = self._trial(view, family.is_local), self.validation.regions
        is_spare = so_far.best and family.name not in self._required and not view.only
        if is_spare and not regions.wanted[regions.within_reach(trial.view)].any():
            self.reasons.setdefault(str(family), "cannot apply: only order can fill an empty slice")
            return ()
        start = passage.start(so_far.fits, trial.holdout) if passage else so_far.best
        if isinstance(found := family.candidates(trial, start, planned), str):
            self.reasons.setdefault(str(family), found)
            return ()
        if planned:  # they are no rivals
            found = (each._replace(budget=MAX_ITER) for each in found)
        return passage.candidates(found) if passage else found

    def _leading(self, fits: Sequence[Fit], part: tuple[int, ...], lag: float) -> list[View]:
        """The view of the best local fit of these variables, unless that lags too far behind."""
        regions = self.validation.regions
        fits = [fit for fit in fits if (fit.view or View()).only in ((), part)]
        if not (is_local := np.array([not fit.stands_alone for fit in fits])).any():
            return []
        sizes = self.validation.ranking(fits, regions=regions.holding(part))
        best = int(np.where(is_local, sizes, np.inf).argmin())
        return [fits[best].stage.view or View()] if sizes[best] / lag <= sizes.min() else []

    def _likeliest(self) -> list[View]:
        return list({view.arrangement: view for view in reversed(self._views)}.values())[::-1]

    def _has_likeliest_axes(self, view: View) -> bool:
        first = next(each for each in self._views if each.arrangement == view.arrangement)
        return (view.ordered, view.variables) == (first.ordered, first.variables)

    def _handicap(self, view: View) -> float:
        if self._planned:
            return 1.0
        has_faults = any(v.faults for v in self._views if v.arrangement == view.arrangement)
        factors = (
            (_UNLIKELY, not self._has_likeliest_axes(view)),
            (_UNLIKELY, has_faults and not view.faults),
            (_WARPED, view.power != 1),
            (_APART, view.only),
            (_NON_NEGATIVE, view.non_negative),
        )
        return math.prod(factor for factor, applies in factors if applies)

    def _may_be_bounded(self, so_far: Outcome) -> bool:
        """By zero. Entries show their own signs, and the user's bounds need no trial."""
        problem, options = self._run.problem, self._run.options
        if problem.positions is not None or options.tubing.is_complex or options.bounds:
            return False
        if self._views[0].non_negative:  # then every fit is already
            return False
        shares = [_negative_share(fit.predict()) for fit in so_far.fits if fit.factors is None]
        return max(shares, default=0) > _RINGS and min(shares) < _SIGNED

    def _in_scope(
        self, scope: Scope, family: Family, only: tuple[int, ...], so_far: Outcome
    ) -> list[View]:
        fits, best = so_far.fits, so_far.best
        if scope is Scope.ALL:
            return list(self._views)
        if scope is Scope.SCALES:
            return list(filter(self._has_likeliest_axes, self._views))
        if scope is Scope.LIKELIEST:
            return [view for view in self._likeliest() if family.is_local or not view.only]
        if scope is Scope.NON_NEGATIVE:
            views = self._in_scope(Scope.LEADING, family, only, so_far) * self._may_be_bounded(
                so_far
            )
            return [replace(view, non_negative=True) for view in views]
        if scope is Scope.GIVEN:
            given = [fit for fit in fits if not any((fit.stage.view or View()).arrangement)]
            return self._leading(given, (), math.inf) or [self._views[0]]
        lag = math.inf if family.name in self._required else _FAR_BEHIND
        views = self._leading(fits, only, lag)
        if views or not (best and any(not fit.stands_alone for fit in fits)):
            return views or [self._views[0]]
        self.reasons.setdefault(str(family), f"dropped: its start is behind {best.stage}")
        return []

    def _in_plan(self, family: Family) -> dict[View, list[Settings]]:
        found: dict[View, list[Settings]] = {}
        for stage in self._planned:
            if (stage.prior, stage.model) == (family.name, family.model) and stage.view:
                view = stage.view
                if not family.is_local:  # its errors are weighed as the others' are
                    view = next(v for v in self._likeliest() if v.layout == view.layout)
                found.setdefault(view, []).append(dict(stage.settings))
        return found

    def _offer(self, round: Round, only: tuple[int, ...], so_far: Outcome) -> Iterator[Candidate]:
        for family in round.families:
            views = self._in_plan(family)
            if not self._planned:
                views = {
                    v: []
                    for each in round.scopes
                    for v in self._in_scope(each, family, only, so_far)
                }
            for view, planned in views.items():
                if view.only == only and (family, view) not in self._offered:
                    self._offered.add((family, view))
                    yield from self._candidates(family, view, so_far, planned)

    def rounds(self) -> list[Offer]:
        """Fits of different variables are no rivals, so each part has rounds of its own."""
        rounds = rounds_of(self._families)
        if not self._views[0].ordered:  # then a local model is the less likely
            rounds.sort(key=lambda each: each.families[0].is_local)
        return [partial(self._offer, each, only) for each in rounds for only in [(), *self._parts]]

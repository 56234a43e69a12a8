"""From the families, the views and one split to the rounds of a search."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._cached import cached_property
from .._checks import Array
from ..priors.base import Candidate, Family, Round, Scope, Trial, Watch
from ..priors.catalogue import rounds_of
from ..priors.custom import names_of
from ..priors.standard.inliers import inliers_of
from ..problem.holdout import Holdout, Split
from ..run.plan import Settings, Stage, View
from ..run.run import MAX_ITER, Run
from .arranged import Passage
from .monitor import Monitor
from .regions import Kind, Regions
from .search import Offer
from .stack import Stack
from .validation import Validation
from .views import Readings

_LEAST_LEAD = 0.2  # of the stack: with less, a view's fits are not worth refining


def _without_order(view: View) -> View:
    return View(layout=view.layout)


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
        self._rng, lead = copy.deepcopy(run.options.rng), readings.under(views[0])
        self._parts = list(dict.fromkeys(view.only for view in views if view.only))
        self._is_plain = not (lead.view.ordered or lead.variables.are_uneven or split.gap_axes)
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
        if (view, is_local) not in self._trials:
            run, passage, counted = self._run, self._passage(view), self._counted(view, is_local)
            problem = passage.arranged.problem if passage else run.problem
            split = passage.split if passage else self._split
            self._trials[view, is_local] = Trial(
                Holdout(problem, split, self._readings.under(view).variables, counted),
                view if is_local else _without_order(view),
                counted,
                self._rng,
                run.keeps_observed,
                frozenset(names_of(run.options.prior)) - {self._families[0].name},
                self._is_plain,
                "spectral" if passage else run.init,
                run.found.was_fitted_exactly,
            )
        return self._trials[view, is_local]

    def _candidates(
        self, family: Family, view: View, best: Stack | None, planned: Sequence[Settings]
    ) -> Iterable[Candidate]:
        if (passage := self._passage(view)) and not len(passage.slots):
            return ()
        trial = self._trial(view, family.is_local)
        start = passage.start(best, trial.holdout) if passage else best
        if isinstance(found := family.candidates(trial, start, planned), str):
            self.reasons.setdefault(str(family), found)
            return ()
        if planned:  # they are no rivals
            found = (each._replace(budget=MAX_ITER) for each in found)
        return passage.candidates(found) if passage else found

    def _leading(self, best: Stack | None, part: Sequence[int], least: float) -> list[View]:
        """The view whose local fits make most of these variables, if they make enough."""
        if best is None:
            return []
        wanted = self.validation.regions.wanted * self.validation.regions.holding(part)
        shares: dict[View, float] = {}
        for fit, share in zip(
            best.members, wanted @ best.weights / (wanted.sum() or 1), strict=True
        ):
            if fit.stage.view and not fit.stands_alone:
                shares[fit.stage.view] = shares.get(fit.stage.view, 0) + share
        return [max(shares, key=shares.__getitem__)] if sum(shares.values()) > least else []

    def _likeliest(self) -> list[View]:
        return list({view.arrangement: view for view in reversed(self._views)}.values())[::-1]

    def _in_scope(self, scope: Scope, family: Family, best: Stack | None) -> list[View]:
        if scope is Scope.ALL:
            return list(self._views)
        if scope is Scope.LIKELIEST:
            return [view for view in self._likeliest() if family.is_local or not view.only]
        if scope is Scope.GIVEN:
            given = [view for view in self._leading(best, (), 0) if not any(view.arrangement)]
            return given or [self._views[0]]
        views = [v for part in self._parts or [()] for v in self._leading(best, part, _LEAST_LEAD)]
        is_named = family.name in names_of(self._run.options.prior)
        if not views and best and not is_named:
            self.reasons.setdefault(str(family), f"dropped: its start is behind {best.stage}")
            return []
        return views or [self._views[0]]

    def _in_plan(self, family: Family) -> dict[View, list[Settings]]:
        found: dict[View, list[Settings]] = {}
        for stage in self._planned:
            if (stage.prior, stage.model) == (family.name, family.model) and stage.view:
                view = stage.view
                if not family.is_local:  # its errors are weighed as the others' are
                    view = next(v for v in self._likeliest() if v.layout == view.layout)
                found.setdefault(view, []).append(dict(stage.settings))
        return found

    def _offer(
        self, round: Round, only: tuple[int, ...], best: Stack | None
    ) -> Iterator[Candidate]:
        for family in round.families:
            views = self._in_plan(family)
            if not self._planned:
                views = {v: [] for each in round.scopes for v in self._in_scope(each, family, best)}
            for view, planned in views.items():
                if view.only == only and (family, view) not in self._offered:
                    self._offered.add((family, view))
                    yield from self._candidates(family, view, best, planned)

    def rounds(self) -> list[Offer]:
        """Fits of different variables are no rivals, so each part has rounds of its own."""
        rounds = rounds_of(self._families)
        if self._is_plain:  # then a local model is the less likely
            rounds.sort(key=lambda each: each.families[0].is_local)
        return [partial(self._offer, each, only) for each in rounds for only in [(), *self._parts]]

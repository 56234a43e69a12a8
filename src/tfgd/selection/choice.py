"""One search on a problem that fits in memory: its views, its splits, and what it reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from ..priors.base import Candidate, Family, Fit
from ..priors.catalogue import to_be_run
from ..priors.custom import names_of
from ..problem.holdout import Holdout, Split
from ..run.plan import Plan, Stage, View
from ..run.run import Run
from .resampling import settled
from .search import Outcome, search
from .splits import split
from .stack import Stack, stack
from .trials import Trials
from .truncated import truncated
from .validation import Validation
from .views import Readings

Scores = dict[str, float | str]


@dataclass(frozen=True)
class Choice:
    best: Stack
    fits: Sequence[Fit]  # the best of each round, too
    holdout: Holdout
    readings: Readings
    scores: Scores
    ran: Sequence[Stage]
    calibration: float  # its error on all splits, over that on `holdout`


def planned_stages(plan: Plan | None, readings: Readings) -> list[Stage]:
    """A view that these data do not have gives way to the likeliest."""
    if plan is None:
        return []
    stages = to_be_run(plan)
    return [replace(s, view=readings.nearest(s.view or plan.view)) for s in stages]


def _scores(
    tried: Mapping[Stage, Array | str], best: Stack, trials: Trials, families: Sequence[Family]
) -> Scores:
    scores, views = Scores(), dict[str, float]()
    local = {str(family) for family in families if family.is_local}
    for stage, found in tried.items():
        label = str(replace(stage, settings=()))
        key = label if label in local else str(stage)
        if isinstance(found, str):
            scores.setdefault(key, found)
        elif not (stage.view and stage.view.only):
            score, earlier = trials.holdout.relative_score(found), scores.get(key, "")
            scores[key] = score if isinstance(earlier, str) else min(score, earlier)
            if label in local:
                views[key] = min(views.get(key := f"view: {stage.view}", score), score)
    for family in families:
        if not any(key.partition(" (")[0] == str(family) for key in scores):
            unneeded = f"not needed: {best.stage} explains the data"
            scores[str(family)] = trials.reasons.get(str(family), unneeded)
    if not best.answer.stands_alone:
        scores["blend"] = trials.holdout.relative_score(best.predicted)
    return (Scores(views) if len(views) > 1 else {}) | scores


def as_asked(run: Run, best: Stack, fits: Sequence[Fit]) -> Stack:
    """A prior that the user did not name only gives a start."""
    named, validation = names_of(run.options.prior), best.validation
    share = best.shares @ [fit.stage.prior in named for fit in best.members]
    own = [fit for fit in fits if fit.stage.prior in named]
    if "auto" not in named and own and share <= 0.5:
        return stack(own, validation)
    return best


def choose(
    run: Run,
    readings: Readings,
    views: Sequence[View],
    families: Sequence[Family],
    planned: Sequence[Stage],
    held: Split | None = None,
    first: Sequence[Candidate] = (),
) -> Choice:
    """The `first` candidates have a round of their own before the families'."""

    def again(stages: Sequence[Stage]) -> tuple[Outcome, Validation]:
        other = Trials(run, readings, views, split(run.problem, lead), families, stages)
        if np.array_equal(other.holdout.indices, trials.holdout.indices):  # an end has one copy
            return Outcome(), other.validation
        outcome = search(other.rounds(), other.validation, lambda _: trials.monitor(None))
        return outcome, other.validation

    lead, held = readings.under(views[0]), held or run.given.split
    trials = Trials(run, readings, views, held or split(run.problem, lead), families, planned)
    with trials.monitor:
        outcome = search([lambda _: first, *trials.rounds()], trials.validation, trials.monitor)
        if outcome.best is None:
            reasons = trials.reasons | {str(stage): why for stage, why in outcome.tried.items()}
            raise ValueError(f"plan has no model that applies to these data: {reasons}")
        best, calibration = (outcome.best, 1.0) if held else settled(outcome, again)
    scores = _scores(outcome.tried, best, trials, families)
    best = as_asked(run, best, outcome.fits)
    if run.options.rank and best.answer.factors is None and best.can_start:  # tiles cut their own
        rivals = [fit for fit in outcome.fits if fit.factors is not None]
        best = stack([*rivals, truncated(best, trials.holdout)], best.validation)
    ran = [stage for stage, found in outcome.tried.items() if not isinstance(found, str)]
    return Choice(best, outcome.fits, trials.holdout, readings, scores, ran, calibration)

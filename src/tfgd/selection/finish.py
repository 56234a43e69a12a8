"""The chosen fit goes on with all the measurements, and the run is told what it found."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..priors.base import Final, Fit, Variance
from ..priors.catalogue import up_to_date
from ..run.plan import Plan, Stage, View
from ..run.run import MAX_ITER, Run, Stopped
from ..run.start import given_tensor
from .choice import Choice, Scores

_NOT_EXACT = 0.01
_NEARLY_ALL = 0.9  # a fit whose held-out error is this share of the mean's explains nothing


def by_prior(scores: Scores) -> Scores:
    """With each prior's best score under its own name."""
    priors = {key: key.partition(":")[0].partition(" (")[0] for key in scores}
    for name in sorted(set(priors.values()) - {"view"}):
        found = [scores[key] for key, prior in priors.items() if prior == name]
        scores = scores | {
            name: min((s for s in found if not isinstance(s, str)), default=found[0])
        }
    return scores


def plan_of(run: Run, stages: Sequence[Stage], given: Plan | None, ran: Sequence[Stage]) -> Plan:
    """Those stages of a given plan that `ran` stay in it, even if these data give them no share."""
    shares: dict[View, float] = {}
    for stage in stages:
        shares[stage.view or View()] = shares.get(stage.view or View(), 0) + stage.share
    view = max(shares, key=shares.__getitem__)
    if given:
        own, planned = {stage: stage for stage in stages}, up_to_date(given).stages
        kept = [own.get(s, replace(s, share=0.0)) for s in planned if s in own or s in ran]
        stages = list(dict.fromkeys([*kept, *stages]))
        view = given.view if any(stage.view == given.view for stage in stages) else view
    priors = tuple(prior for prior in run.options.prior if not isinstance(prior, str))
    stages = [replace(s, view=None) if s.view == view else s for s in stages]
    own_priors = (*given._own, *priors) if given else priors
    return Plan(len(run.options.given_shape), view, tuple(stages), own_priors)


def _axes_in_use(choice: Choice, layout: str) -> list[int]:
    """The ordered ones of the fits that make at least half of the answer, in any region."""
    best, weights = choice.best, dict[int, np.ndarray]()
    for fit, own in zip(best.members, best.weights.T, strict=True):
        for stage in fit.stages():
            if stage.share and stage.view and stage.view.layout == layout:
                for axis in stage.view.ordered:
                    weights[axis] = weights.get(axis, 0) + own * stage.share
    return sorted(axis for axis, own in weights.items() if own.max() >= 0.5)


def adopt(run: Run, choice: Choice, given: Plan | None) -> None:
    """The plan, the scores and the held-out errors."""
    fit, holdout, problem = choice.best.answer, choice.holdout, run.problem
    plan = plan_of(run, fit.stages(), given, choice.ran)
    is_resumed = run.earlier is not None and run.earlier.plan is given
    scores = (run.earlier.scores if run.earlier and is_resumed else {}) or choice.scores
    run.update(plan=plan, prior=plan.prior, scores=by_prior(dict(scores)))
    run.update(smooth_axes=_axes_in_use(choice, ""))
    if layout := plan.view.layout:
        arranged = choice.readings.arranged(View(layout=layout)).problem
        run.update(arranged=(arranged, _axes_in_use(choice, layout)))
    if not fit.is_judged:
        return run.update(holdout_error=None, expected_error=None)
    run.judged(holdout, fit.predicted)
    if run.found.lower_bound is None and problem.positions is not None:
        run.update(lower_bound=holdout.variables.lower_bound(problem.y))


def last_fit(run: Run, choice: Choice) -> Fit:
    """Ready to go on. The rest of the search can then be freed."""
    warm = given_tensor(run.init, run.problem.scaled, run.problem.unit) if _is_warm(run) else None
    floors = {
        fit.stage.view.arrangement: floor
        for fit in reversed(choice.fits)
        if fit.stage.view and (floor := fit.noise_floor())
    }
    warm = None if warm is None else run.options.tubing.unfolded(warm)
    return choice.best.answer.on_all(Final(run.history, warm, floors))


def _is_warm(run: Run) -> bool:
    return run.earlier is None and not isinstance(run.init, str)


def _calibrated(variance: Variance | None, calibration: float) -> Variance | None:
    return variance and (lambda: variance() * calibration**2)


def finish(run: Run, fit: Fit, calibration: float) -> Fit:
    def watch(latest: Fit | None) -> None:
        nonlocal fit
        fit = latest or fit
        run.update(noise_level=fit.noise)
        run.record(
            fit.shown(run.problem), fit.residual, fit.change if latest else 0, may_stop=False
        )
        if run.stop_reason == "callback":
            raise Stopped

    run.begin(fit.shown(run.problem), tol=0.0, max_iter=run.n_iter + MAX_ITER)
    while run.running and not fit.ending:
        fit = fit.continued(1, watch)
    shown = fit.shown(run.problem)
    run.show(shown)
    run.update(noise_level=fit.noise, variance=_calibrated(fit.variance(), calibration))
    run.update(other_factors=None if shown is fit.factors else fit.factors)
    if fit.ending:
        findings = fit.ending._asdict()
        findings["notes"] = run.found.notes + findings["notes"]
        run.stop(findings.pop("reason"))
        run.update(**findings)
    return fit


def warn_if_unexplained(run: Run, unexplained: float, count: int) -> None:
    """`unexplained` is the held-out error over that of each variable's mean, from so many."""
    if run.stop_reason == "exact" and unexplained > _NOT_EXACT:
        run.stop(
            "stalled",
            "the measurements are fitted exactly, but held-out ones are predicted with a relative "
            f"error of {run.found.holdout_error:.2g}; they may be too few, or repeat one another",
        )
    by_chance = 0.5 / math.sqrt(count)  # the best of many fits looks better than it is
    # Signs and low counts are mostly noise, even to a perfect fit. So are ratings, and held-out
    # entries give a bar that holds, so those need only be beyond chance.
    too_much = (1 if run.problem.loss.is_likelihood else _NEARLY_ALL) - by_chance
    if run.problem.positions is not None:
        too_much = max(too_much, 1 - 2 * by_chance)
    if count > 1 and not run.found.notes and unexplained >= too_much:
        run.note(
            "with the mean taken off, the fit predicts held-out measurements no better than zeros "
            f"do (relative error {unexplained:.2f}); the data may be neither smooth nor of low "
            f"tubal rank, or need more than {run.problem.scaled.m} measurements"
        )

"""method="auto": choose a fit, and finish it. docs/priors.md follows a call from start to end."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._checks import FLOAT64
from ..algebra.factors import Factors
from ..host.memory import fits_in_memory, format_bytes, require_memory
from ..priors.base import Candidate, Ending, Family
from ..priors.catalogue import built_in, families_of, without_filters
from ..priors.degenerate import end_if_degenerate
from ..problem.holdout import FEWEST_MEASUREMENTS, Split
from ..problem.problem import Problem
from ..run.plan import Plan, Stage, View
from ..run.report import CONVERGED, Deferred, Given
from ..run.run import Run, Stopped
from ..run.start import given_factors
from .choice import Choice, Scores, choose, planned_stages
from .denoising import Denoising
from .exact import keep_relations
from .finish import adopt, by_prior, finish, last_fit, plan_of, warn_if_unexplained
from .screening import screened
from .splits import scattered
from .tiled import Tiled
from .tiles import BYTES_PER_ENTRY, FEWEST, Tiling, most_in_one_piece
from .views import Readings, is_like_ratings, survey


def _begin(run: Run) -> None:
    """Show the user's start, or else zero."""
    problem, scaled, start = run.problem, run.problem.scaled, run.init
    if isinstance(start, np.ndarray) and not run.options.rank:
        return run.go_on(Deferred(min(scaled.shape[:2]), lambda: start / problem.unit))
    tubes = scaled.tubes(FLOAT64)
    given = None if isinstance(start, str) else given_factors(start, scaled, tubes, problem.unit)
    zero = Factors.zero(tubes, *scaled.shape[:2], run.options.psd)
    run.go_on(given.truncated(run.options.rank) if given else zero)


def _aside(whole: Run, part: Problem) -> Run:
    """A run that reports to no one."""
    run = Run(part, Given(part, is_part=whole.keeps_observed))
    _begin(run)
    return run


def _names(families: Sequence[Family]) -> list[str]:
    return sorted({family.name for family in families})


def _in_one_piece(run: Run, families: Sequence[Family], plan: Plan | None) -> Choice:
    readings, scores = Readings(run.problem), Scores()
    planned = planned_stages(plan, readings)
    if plan:
        views = readings.for_plan(plan.view, [stage.view or View() for stage in planned])
    elif any(family.is_local for family in families):
        views = readings.views(run.found.is_rough)
        views, families, scores = screened(partial(_aside, run), run.problem, views, families)
    else:
        views = [View(), *(View(layout=layout) for layout in run.options.layouts)]
    choice = choose(run, readings, views, families, planned)
    return replace(choice, scores=scores | choice.scores)


def _tile(whole: Run, families: Sequence[Family], plan: Plan, part: Problem) -> Run:
    run = _aside(whole, part)
    end_if_degenerate(run)
    if run.running:
        _solve(run, _in_one_piece(run, families, plan), plan, True)
    return run


def _on_the_whole(
    run: Run, families: Sequence[Family], plan: Plan | None, held: Split, first: list[Candidate]
) -> Choice:
    """Fits that form no tensor."""
    readings = Readings(run.problem)
    planned = [replace(stage, view=View()) for stage in plan.stages] if plan else []
    return choose(run, readings, [View()], families, planned, held, first)


def _in_tiles(run: Run, families: Sequence[Family], plan: Plan | None) -> Choice:
    """The local models are chosen on one tile, and meet the others on its held-out entries."""
    problem = run.problem
    local, others = ([f for f in families if f.is_local == flag] for flag in (True, False))
    part, rows = Tiling(problem, View()).busiest()
    view = plan.view if plan and not plan.view.layout else survey(part)[0]
    obstacle = Tiling(problem, view).obstacle()
    if not local or obstacle or len(part.y) < FEWEST_MEASUREMENTS:
        if not others:
            raise MemoryError(f"prior={run.options.prior[0]!r} {obstacle}; pass prior='low_rank'")
        choice = _on_the_whole(run, others, plan, scattered(problem), [])
        reason = f"cannot apply: it {obstacle or 'has too few entries in a tile'}"
        if local and obstacle and view.ordered and not choice.best.answer.is_conclusive:
            run.note(f"the priors {_names(local)} were left out: each {obstacle}")
        return replace(choice, scores=choice.scores | dict.fromkeys(map(str, local), reason))
    # The others cost memory by the measurement. If that is much, the tile judges them too.
    is_cheap = len(problem.y) <= most_in_one_piece()
    piece = _aside(run, part)
    on_tile = _in_one_piece(piece, local if is_cheap else families, plan)
    if not is_cheap and on_tile.best.answer.stands_alone:
        choice = _on_the_whole(run, others, plan, scattered(problem), [])
        return replace(choice, scores=on_tile.scores | choice.scores)
    others, shared = others * is_cheap, rows[on_tile.holdout.indices]
    held = Split(np.union1d(shared, scattered(problem).indices) if others else shared)
    predicted = np.full(len(held.indices), np.nan)
    predicted[held.indices.searchsorted(shared)] = on_tile.best.predicted * part.y_unit
    chosen = plan_of(piece, on_tile.best.stages(), plan, on_tile.ran)
    tiled = Tiled(
        stage=replace(on_tile.best.stage, view=None),
        predicted=predicted,
        covers=~np.isnan(predicted),
        ending=Ending(),
        problem=problem,
        cut_along=view,
        planned=on_tile.best.stages(),
        solve=partial(_tile, run, families_of(run.options, chosen), chosen),
        keeps_observed=run.keeps_observed,
    )
    choice = _on_the_whole(run, others, plan, held, [Candidate(lambda *_: tiled, tiled.stage)])
    return replace(choice, scores=choice.scores | on_tile.scores, ran=[*choice.ran, *on_tile.ran])


def _within_memory(run: Run, families: Sequence[Family]) -> Sequence[Family]:
    """An operator cannot be cut into tiles."""
    needed = BYTES_PER_ENTRY // 2 * run.problem.scaled.size
    local = [family for family in families if family.is_local]
    if not local or fits_in_memory(needed):
        return families
    names = _names(local)
    if len(local) == len(families):
        what = f"prior={names[0]!r} on a tensor of shape {run.options.given_shape}"
        require_memory(needed, what, "solve it in parts, or pass prior='low_rank'")
    run.note(f"the priors {names} were left out, since they need {format_bytes(needed)} of memory")
    return [family for family in families if not family.is_local]


def _chosen(run: Run, families: Sequence[Family], plan: Plan | None) -> Choice:
    size = run.problem.scaled.size
    if run.problem.positions is None:
        if run.found.is_rough and run.problem.scaled.has_uneven_covariates:
            # A smooth fit would predict such rows well, however wrong it was.
            families = [each for each in families if not each.is_local] or families
        return _in_one_piece(run, _within_memory(run, families), plan)
    if not plan and run.options.prior == ("auto",) and is_like_ratings(run.problem):
        others = [family for family in families if not family.is_local]
        choice = _on_the_whole(run, others, plan, scattered(run.problem), [])
        reason = "not needed: the entries are sparse, and neighbours share only their offsets"
        return replace(choice, scores=dict.fromkeys(map(str, families), reason) | choice.scores)
    if size <= FEWEST or size <= most_in_one_piece():
        return _in_one_piece(run, families, plan)
    return _in_tiles(run, families, plan)


def _solve(run: Run, choice: Choice, plan: Plan | None, has_rivals: bool) -> bool:
    """Whether the fit leaves nothing for a filter to explain."""
    adopt(run, choice, plan)
    run.save()
    is_conclusive = any(
        fit.is_conclusive and not fit.view.only for fit in choice.best.members if fit.view
    )
    holdout, calibration, fit = choice.holdout, choice.calibration, last_fit(run, choice)
    del choice
    fit = finish(run, fit, calibration)
    if fit.is_judged:
        run.judged(holdout, predicted := fit.predicted)
        if has_rivals or fit.factors is None:  # else factors are what the user asked for
            predicted = keep_relations(run, holdout, predicted)
        warn_if_unexplained(run, holdout.unexplained(predicted), len(holdout.values))
    return is_conclusive


def _not_needed(families: Sequence[Family], name: str) -> Scores:
    reason = f"not needed: {name} explains all the measurements"
    scores = Scores(dict.fromkeys(map(str, families), reason))
    return by_prior(scores | {name: "it explains all the measurements, so none was held out"})


@cache
def unchallenged(priors: tuple[str, ...], psd: bool, name: str, ndim: int) -> tuple[Plan, Scores]:
    """What is reported when this prior's first look ends the run."""
    return Plan(ndim, View(), (Stage(name),)), _not_needed(built_in(priors, psd), name)


def _first_looks(runs: list[Run]) -> None:
    options = runs[0].options
    plan = without_filters(options.plan)
    families, stages = families_of(options, plan), plan and plan.stages
    has_rivals = len(families) > 1
    # A whole tensor as the start is one that no first look has explained.
    runs = [run for run in runs if not (isinstance(run.init, np.ndarray) and has_rivals)]
    for family in families:
        if family.first_look and (open_runs := [run for run in runs if run.running]):
            planned = [dict(stage.settings) for stage in stages or () if stage.prior == family.name]
            with suppress(Stopped):
                family.first_look(open_runs, planned, has_rivals)
            for run in open_runs:
                if not run.running and run.stop_reason not in ("max_iter", "callback"):
                    plan = plan_of(run, [Stage(family.name)], None, ())
                    scores = _not_needed(families, family.name)
                    run.update(plan=plan, prior=family.name, scores=scores, smooth_axes=())


def _fit_and_filter(run: Run, plan: Plan | None) -> None:
    """Held-out measurements judge a fill, and SURE judges what cleans the observed entries."""

    def fitted() -> bool:
        own = without_filters(plan)
        families = families_of(run.options, own)
        return _solve(
            run, _chosen(run, families, own), own, run.options.prior != (families[0].name,)
        )

    if (denoising := Denoising.of(run, plan)) is None:
        fitted()
    elif denoising.needs_a_fit:
        if not fitted() and run.stop_reason in CONVERGED:
            denoising.filter(run.formed())
    elif not denoising.filter(None):
        fitted()


def select(runs: list[Run]) -> None:
    """For problems that share an operator, and so can share its reads."""
    for run in runs:
        _begin(run)
        if run.problem.positions is not None and run.problem.y.min() >= 0:
            run.update(lower_bound=np.zeros((1,) * len(run.problem.scaled.grid)))
        if run.running:
            end_if_degenerate(run)
    _first_looks(runs)
    for run in (run for run in runs if run.running):
        plan = run.options.plan or (run.earlier.plan if run.earlier else None)
        with suppress(Stopped):
            _fit_and_filter(run, plan)

"""Low tubal rank as a family of candidates, one for each way to lay the tubes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ..._checks import FLOAT64, Array
from ...algebra.factors import Factors
from ...host.memory import fits_in_memory
from ...problem.holdout import Holdout
from ...problem.problem import Problem
from ...run.plan import Settings, Stage
from ...run.report import Deferred
from ...run.run import Run
from ...run.start import given_factors
from ...tubes.tubing import Tubing
from ..base import Candidate, Ending, Family, Final, Fit, Trial, Watch
from .background import separate
from .diagnosis import explain
from .trials import Attempt, Descents
from .tubings import better_tubings, low_rank_part, other_tubings

NAME = "low_rank"

_ENOUGH_TO_TELL = 100  # held-out measurements, to take a noisy fit unchallenged
_EXPLAINED, _NEARLY_ALL = 0.6, 0.9  # held-out errors over that of the mean
_HIDDEN = 4  # a robust held-out error leaves out a start's largest errors with the outliers
_UNSEEN = 8  # likewise, rows that overlap predict one another better than they show the tensor
_UNCLEAR = 1.05  # a handicap: some components may be noise, which a last descent fits further
_SHRUNK = 1.02  # one that leaves a tie to the stack, which has an error bar for each variable
_RIDGE = 0.01  # of the covariates' mean variance, in a rough estimate
_NEAR_NOISE = 2  # a held-out error over the given noise, which leaves rivals little to gain
_LARGE = 1 << 20  # entries
_BYTES_PER_ENTRY, _SPARSE = 64, 0.01  # below this share of the entries, no tensor is formed


@dataclass(frozen=True, kw_only=True, eq=False)
class _Factored(Fit):
    """A descent has its own patience, so it runs to its end whatever the budget."""

    factors: Factors
    misfit: float = 0.0
    # On all the measurements, from this fit. None if it has seen them.
    descend: Callable[["_Factored", Final, Watch], Fit] | None = None
    final: Final | None = None
    stands_alone: bool = True

    def predict(self) -> Array:
        return self.factors.tubes.tubing.unfolded(self.factors.tensor())

    @property
    def residual(self) -> float:
        return self.misfit

    def on_all(self, final: Final) -> Fit:
        return replace(self, final=final, ending=None)

    def continued(self, budget: int, watch: Watch) -> Fit:
        if self.descend is None or self.final is None:
            watch(fit := replace(self, ending=Ending("exact")))
            return fit
        return self.descend(self, self.final, watch)

    def shown(self, problem: Problem) -> Factors | Deferred:
        """Under other tubes it is a whole tensor, whose factors still follow the user's."""
        return super().shown(problem) if self.stage.settings else self.factors


def _given_start(trial: Trial) -> Factors | None:
    """The user's, if it is a pair of factors that the measurements could determine."""
    problem = trial.problem
    if not isinstance(trial.init, tuple | str):
        return None
    given = given_factors(trial.init, problem.scaled, problem.scaled.tubes(FLOAT64), problem.unit)
    start = given and given.truncated(problem.options.rank)
    return start if start and start.dof <= problem.scaled.m else None


def _is_conclusive(trial: Trial, attempt: Attempt) -> bool:
    holdout, noise = trial.holdout, trial.problem.noise
    # An offset, or one large variable, stands clear of the error and explains nothing.
    explains = (
        trial.is_plain
        and len(holdout.values) >= _ENOUGH_TO_TELL
        and holdout.unexplained(attempt.predicted) < _EXPLAINED
        and (noise is None or attempt.error < _NEAR_NOISE * noise)
    )
    if attempt.is_clear and (explains or holdout.is_exact(attempt.error)):
        return True
    # Held-out rows may then be sums of the others, which any fit would predict.
    return trial.is_plain and trial.was_fitted_exactly


def _scaled(factors: Factors, unit: float) -> Factors:
    return factors if unit == 1 else factors.mapped(lambda side: math.sqrt(unit) * side)


def _on_all(
    trial: Trial, attempt: Attempt, unit: float, fit: _Factored, final: Final, watch: Watch
) -> Fit:
    descents = Descents(trial.holdout, math.inf, lambda *_: watch(None))
    run = Run(trial.problem.with_options(rank=attempt.bound) if attempt.bound else trial.problem)
    run.count_on_from(final.history)

    def so_far() -> _Factored:
        residual, change, *_ = run.history[-1] if run.history else (0.0, 0.0)
        return replace(
            fit,
            predicted=attempt.predicted,
            factors=_scaled(run.factors, unit),
            noise=run.found.noise_level,
            misfit=residual,
            change=change,
        )

    with run.watched(lambda _: watch(so_far())):
        descents.finish(attempt, run, trial.was_fitted_exactly)
    found = run.found
    errors = unit**2 * found.posterior_error, unit**2 * found.unseen_error
    ending = Ending(run.stop_reason, found.advice, found.notes, *errors, found.is_shrunk)
    return replace(so_far(), ending=ending)


def _unexplained(trial: Trial, start: Fit | None) -> float:
    """The start's held-out error over that of the mean."""
    return 1.0 if start is None else trial.holdout.unexplained(start.predicted)


def _fit(
    trial: Trial,
    stage: Stage,
    unit: float,
    is_new: bool,
    start: Fit | None,
    budget: int,
    watch: Watch,
) -> Fit | str:
    """`unit` takes its tensors to the search's units. If not `is_new`, a descent from nothing has
    been tried, or is unlikely to beat one from a good start."""
    holdout, problem, unexplained = trial.holdout, trial.problem, _unexplained(trial, start)
    start = start if unexplained < _NEARLY_ALL else None

    def fit_of(factors: Factors, predicted: Array, misfit: float, change: float) -> _Factored:
        factors = _scaled(factors, unit)
        return _Factored(
            stage=stage, predicted=predicted, factors=factors, misfit=misfit, change=change
        )

    rival = math.inf if start is None else holdout.score(start.predicted)
    descents = Descents(holdout, rival, lambda *state: watch(fit_of(*state)))
    attempts = []
    # Held-out rows cannot show what a descent gets wrong in the weak directions of covariates.
    is_uneven = problem.scaled.has_uneven_covariates
    if start is not None and start.can_start and not is_uneven:
        tensor = problem.options.tubing.folded(start.predict()) / unit
        error = holdout.error(start.predicted) * math.sqrt(problem.scaled.m)
        error *= _HIDDEN if problem.loss.is_robust else 1
        part = low_rank_part(problem, tensor, error)
        overlap = problem.positions is None and problem.scaled.gram_diagonal is None
        if overlap and not part:
            part = low_rank_part(problem, tensor, _UNSEEN * error)
        if part:
            # With more unknowns than measurements, a fit owes its predictions to its start.
            if overlap:  # a component that came before this had settled would slow it to a crawl
                part = descents.descended(part, part.rank).factors
            found = descents.descended(part)
            attempts += [(found, start.as_start())] * (found.factors.dof <= problem.scaled.m)
    is_open = is_new or unexplained > _EXPLAINED or is_uneven
    if is_open and not any(each.is_clear for each, _ in attempts):
        is_passed = (is_uneven or problem.scaled.is_white) and not trial.was_fitted_exactly
        attempts.append((descents.descended(_given_start(trial), is_passed=is_passed), ()))
    if not attempts:
        return "dropped: it left structure in the measurements' residual"
    best, starts = min(attempts, key=lambda attempt: holdout.score(attempt[0].predicted))
    best = descents.challenged(best)
    if exact := descents.exactly(best, lambda: watch(None)):
        noise = exact[1] / math.sqrt(problem.scaled.m - exact[0].dof)
        fit = fit_of(exact[0], holdout.values, exact[1], 0.0)
        return replace(fit, noise=noise, ending=Ending(), is_conclusive=True, is_judged=False)
    return replace(
        fit_of(best.factors, best.predicted, 0.0, 0.0),
        starts=() if best.learned else starts,
        ending=Ending(),
        handicap=1.0 if best.is_clear or best.is_passed else _SHRUNK if best.learned else _UNCLEAR,
        is_conclusive=_is_conclusive(trial, best),
        descend=partial(_on_all, trial, best, unit),
    )


def _under(tubing: Tubing, trial: Trial, start: Fit | None, is_new: bool) -> Candidate:
    given, scaled = trial.holdout, trial.problem.scaled
    problem = replace(given.problem, scaled=scaled.derived(scaled.operator, tubing=tubing))
    holdout = Holdout(problem, given.split, given.variables, trial.counted)
    own = replace(trial, holdout=holdout, init="spectral", was_fitted_exactly=False)
    stage = Stage.of(NAME, "", {"axis": tubing.axes, "transform": tubing.transform}, trial.view)
    unit = scaled.gain / problem.scaled.gain
    return Candidate(partial(_fit, own, stage, unit, is_new, start), stage)


def _rough_estimate(trial: Trial, start: Fit | None) -> Array:
    problem = trial.problem
    if start is not None and start.can_start and _unexplained(trial, start) < _NEARLY_ALL:
        return problem.options.tubing.folded(start.predict())
    y = problem.y if problem.weights is None else problem.y * problem.weights
    back, design = problem.scaled.adjoint(y), problem.scaled.design
    return back if design is None else design.solve(back, 1, _RIDGE)


def _candidates(
    trial: Trial, start: Fit | None, planned: Sequence[Settings]
) -> Iterator[Candidate]:
    """Other tubes are surveyed only if the given ones do not end the search."""
    problem, scaled, given = trial.problem, trial.problem.scaled, trial.problem.options.tubing
    shape = problem.shape[: len(problem.shape) - given.is_complex]
    others = [each for each in planned if each and other_tubings(problem)]
    for settings in others:
        tubing = Tubing.of(shape, settings["transform"], settings["axis"], given.is_complex)
        yield _under(tubing, trial, start, True)
    if len(others) < len(planned) or not planned:
        # An operator has had its descent from nothing already, in the first look.
        is_new = problem.positions is not None or trial.was_fitted_exactly
        stage = Stage(NAME, view=trial.view)
        yield Candidate(partial(_fit, trial, stage, 1.0, is_new, start), stage)
    can_form = scaled.m > _SPARSE * scaled.size and fits_in_memory(_BYTES_PER_ENTRY * scaled.size)
    if not planned and can_form and other_tubings(problem):
        for tubing in better_tubings(problem, _rough_estimate(trial, start)):
            yield _under(tubing, trial, start, False)


def _offered(
    trial: Trial, start: Fit | None, planned: Sequence[Settings]
) -> Iterator[Candidate] | str:
    problem = trial.problem
    is_series = problem.positions is not None and problem.scaled.size in problem.shape
    if is_series and "auto" in problem.options.prior and not planned:
        return "cannot apply: every series has rank 1, whatever is in its gaps"
    return _candidates(trial, start, planned)


def _first_look(runs: list[Run], planned: Sequence[Settings], has_rivals: bool) -> None:
    scaled = runs[0].problem.scaled
    # Under a blur a descent from nothing crawls, and it takes more memory than the search does.
    if any(planned) or (has_rivals and scaled.operator._is_blur and scaled.size > _LARGE):
        return
    if runs[0].given.splits_exactly:
        separate(runs[0], has_rivals)
    elif runs[0].problem.positions is None:
        explain(runs, has_rivals)


LOW_RANK = Family(NAME, "", _offered, is_local=False, first_look=_first_look)

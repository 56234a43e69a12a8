"""Low rank, tried on the training measurements and then finished on all of them.

Descent comes first, since it is the fastest way to a clean answer. Entries that it does not explain
beyond doubt are fitted again by empirical Bayes, and the held-out ones choose between the two.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import FLOAT64, Array
from ...algebra.entries import EntryPattern, axis_indices
from ...algebra.factors import Factors, dof
from ...problem.holdout import Holdout
from ...problem.slices import describe_slices
from ...run.run import Run
from .diagnosis import descend_and_shrink, stop_if_undetermined
from .empirical_bayes import EmpiricalBayes, Learned
from .noise import CLEAR_GAP, error_edge
from .scarcity import note_scarcity
from .second_order import exact_fit
from .solver import descend, note_excess

_PATIENCE, _PATIENCE_BEHIND = 15, 4
_MAX_ITER, _RANK_BEHIND = 500, 8  # an iteration costs as much as the rank
_PROGRESS = 0.9  # the held-out error must fall to this share within the patience
_BRISK_PROGRESS = 0.3  # spare components slow a descent to a crawl
_FAR_BEHIND = 1.3  # a held-out score, over the rival's
# A held-out error over that of the mean. Ratings have 0.7 to 0.9, and their mean stands clear; from
# 0.1 to 0.5, shrinkage gained under 1% on clear components.
_CLEAN = 1 / 3
_THIN = 3  # a line's entries for each unknown; between 2 and 3, descent still erred 5% more
_FEWEST = 100  # entries, to learn variances from; with 8 to 60, descent often erred far less
_OVERFIT = 0.2  # the noise level that the fit claims, over the held-out error
_ENOUGH = 4  # entries for each unknown, with which descent does as well as Gauss-Newton

# Is told of an iteration's factors and their held-out predictions, its residual and its change.
Progress = Callable[[Factors, Array, float, float], None]


class _NoProgress(Exception):
    pass


@dataclass(frozen=True)
class Attempt:
    factors: Factors  # in the units of the run on all entries
    predicted: Array  # at the held-out entries
    error: float
    sound_rank: int  # of the components that stand well above that error
    is_clear: bool  # all do
    gave_up: bool
    learned: Learned | None = None  # if it was made by empirical Bayes
    bound: int | None = None  # on its rank, if that is not the user's
    is_passed: bool = False  # message passing followed its descent


def _is_local(factors: Factors) -> bool:
    """Whether a component lies mostly on one row or column. Under a mask, spare ones do."""
    parts = factors.components()
    left, right = (
        np.concatenate([np.abs(stack).max(axis=1) for stack in factors.tubes.stacks(side)])
        for side in (parts.left, parts.right)
    )
    return bool((np.maximum(left, right)[parts.values > 0] ** 2 > 0.5).any())


class Descents:
    """One that is far behind the rival's held-out score gets a small budget."""

    def __init__(self, holdout: Holdout, rival: float, progress: Progress) -> None:
        self._holdout, self._problem, self._progress = holdout, holdout.problem, progress
        self._rival, self._is_robust = rival, holdout.problem.loss.is_robust

    def _is_behind(self, predicted: Array) -> bool:
        return self._holdout.score(predicted) > _FAR_BEHIND * self._rival

    def _as_noise(self, error: float, predicted: Array) -> float:
        """A held-out error in the units of y. A deviance is in those of its standard deviation."""
        problem = self._problem
        if not problem.loss.is_likelihood:
            return error
        held_out = replace(problem, y=self._holdout.values, weights=None, weight_unit=1.0)
        variances = held_out.linearised(predicted)[1]
        return error * problem.first_unit / math.sqrt(np.mean(1 / variances))

    def _watch(self) -> Callable[[Factors, float, float, float], bool]:
        """It is told of each iteration's factors, noise level, residual and change. It says whether
        to give up, which is after some iterations with no progress on the held-out measurements."""
        least_error, idle = math.inf, 0

        def is_spent(factors: Factors, noise: float, residual: float, change: float) -> bool:
            nonlocal least_error, idle
            predicted = self._holdout.predicted(factors)
            self._progress(factors, predicted, residual, change)
            error, is_behind = self._holdout.error(predicted), self._is_behind(predicted)
            is_suspect = noise < _OVERFIT * self._as_noise(error, predicted)
            wanted = _BRISK_PROGRESS if is_suspect else _PROGRESS ** (1 + is_behind)
            least_error, idle = (
                (error, 0) if error < wanted * least_error else (least_error, idle + 1)
            )
            if is_behind:
                return idle >= _PATIENCE_BEHIND or factors.rank >= _RANK_BEHIND
            return idle >= _PATIENCE

        return is_spent

    def _judged(self, factors: Factors, gave_up: bool) -> Attempt:
        predicted, values = self._holdout.predicted(factors), factors.components().values
        error = self._holdout.error(predicted)
        doubt = max(self._as_noise(error, predicted), self._holdout.harmless)
        sound = np.count_nonzero(values > CLEAR_GAP * error_edge(factors, doubt), axis=1)
        is_clear = bool(0 < sound.sum() == factors.ranks.sum())
        return Attempt(factors, predicted, error, int(sound.max()), is_clear, gave_up)

    def descended(
        self, start: Factors | None, bound: int | None = None, *, is_passed: bool = False
    ) -> Attempt:
        """With `is_passed`, it runs to its end, and message passing follows."""
        problem, scaled, is_spent = self._problem, self._problem.scaled, self._watch()
        limits = {"callback": None, "tol": problem.options.tol or None, "max_iter": _MAX_ITER}
        rank = bound or problem.options.rank
        training = Run(problem.without(self._holdout.indices, problem.y, rank=rank, **limits))
        zero = Factors.zero(scaled.tubes(FLOAT64), *scaled.shape[:2], problem.options.psd)
        training.start_from(start or zero, 1 / scaled.gain)
        root = math.sqrt(training.problem.unit * scaled.gain)

        def latest() -> Factors:
            return training.factors.mapped(lambda spectrum: root * spectrum)

        def may_give_up() -> bool:
            return training.running and not is_passed

        def watch(_: Run) -> None:
            noise = (training.found.noise_level or 0) * training.problem.y_unit
            if is_spent(latest(), noise, *training.history[-1][:2]) and may_give_up():
                raise _NoProgress

        with suppress(_NoProgress), training.watched(watch):
            if is_passed:
                descend_and_shrink(training)
            else:
                descend([training])
        return replace(self._judged(latest(), training.running), bound=bound, is_passed=is_passed)

    def _shrunk(self) -> Attempt:
        rows = np.delete(np.arange(len(self._problem.y)), self._holdout.indices)
        fit, is_spent = EmpiricalBayes(self._problem, rows), self._watch()
        for _ in range(_MAX_ITER):
            reason = fit.sweep()
            if is_spent(fit.factors(), math.inf, fit.residual, fit.change) or reason:
                break
        return replace(self._judged(fit.factors(), not reason), learned=fit.learned)

    def _pruned(self, attempt: Attempt) -> Attempt:
        """From its sound components, under a bound on the rank that rises while that helps."""
        best, last = attempt, None
        for rank in range(max(attempt.sound_rank, 1), attempt.factors.rank):
            found = self.descended((last or attempt).factors.truncated(rank), rank)
            if last and found.error > _PROGRESS * last.error:
                break
            best, last = min(best, found, key=lambda each: each.error), found
            if self._holdout.is_exact(found.error):
                break
        return best

    def _is_clean(self, attempt: Attempt, positions: Array) -> bool:
        """Whether empirical Bayes can gain nothing. Held-out entries seldom show a fault of one
        line, and a robust error would not show a row that Huber's loss has left behind."""
        holdout, factors = self._holdout, attempt.factors
        if attempt.gave_up or self._is_robust or not attempt.is_clear or _is_local(factors):
            return False
        if holdout.is_exact(attempt.error):
            return True
        axes = factors.tubes.tubing.order[:2]
        counts = (np.bincount(axis_indices(self._problem.shape, positions, a)) for a in axes)
        fewest = min(each[each > 0].min() for each in counts)
        is_ample = fewest >= _THIN * (factors.tubes.planes @ factors.ranks)
        return bool(is_ample) and holdout.unexplained(attempt.predicted) < _CLEAN

    def challenged(self, attempt: Attempt) -> Attempt:
        """This descent, or a better fit."""
        holdout = self._holdout
        if attempt.is_passed or self._is_behind(attempt.predicted):
            return attempt
        if self._problem.positions is None:  # where rows repeat, noise's edge is set too low
            return attempt if attempt.is_clear else self._pruned(attempt)
        if len(self._problem.y) < _FEWEST or self._is_clean(attempt, self._problem.positions):
            return attempt
        shrunk = self._shrunk()
        if holdout.is_exact(shrunk.error) and not self._is_robust:
            return shrunk
        # It can miss a component on very few lines, or take sparse signal for outliers.
        has_missed = shrunk.factors.rank < max(attempt.sound_rank, 1)
        handicap = _FAR_BEHIND if has_missed else _PROGRESS
        rival = max(holdout.score(attempt.predicted), holdout.harmless * holdout.weights.max())
        return shrunk if handicap * holdout.score(shrunk.predicted) <= rival else attempt

    def exactly(self, attempt: Attempt, keep: Callable[[], None]) -> tuple[Factors, float] | None:
        """Gauss-Newton's fit and residual, on barely enough entries, where descent has failed.

        None can be spared for judging, so only an exact fit counts.
        """
        problem = self._problem
        rank, (n1, n2, _) = problem.options.rank, problem.scaled.shape
        is_noisy = self._is_robust or problem.loss.is_likelihood or problem.noise
        if problem.positions is None or is_noisy or problem.options.psd or not rank:
            return None
        is_whole = attempt.factors.ranks.min() == rank and not attempt.gave_up
        is_done = attempt.is_clear and (is_whole or self._holdout.is_exact(attempt.error))
        unknowns = dof(attempt.factors.tubes, n1, n2, rank, False)
        is_scarce = rank < min(n1, n2) and 1 < problem.scaled.m / unknowns < _ENOUGH
        if is_done or not is_scarce or self._is_behind(attempt.predicted):
            return None
        return exact_fit(problem, rank, keep)

    def _note_rejections(self, run: Run, positions: Array) -> None:
        """The held-out error leaves outliers out, so it cannot show a line that is full of them."""
        problem, factors, order = self._problem, run.factors, run.options.tubing.order
        pattern = EntryPattern(problem.shape, positions, factors.tubes)
        fitted = pattern.values(factors.left, factors.right) / problem.scaled.gain
        residual = problem.standardised(fitted - problem.y[pattern.order], pattern.order)
        rejected = ~problem.loss.inliers(residual, self._holdout.harmless)
        for axis in order[:2]:
            index = axis_indices(problem.shape, positions[pattern.order], axis)
            lines = np.flatnonzero(2 * np.bincount(index, rejected) > np.bincount(index))
            if lines.size:
                run.note(
                    f"most entries of {describe_slices(lines, axis, order)} were taken for "
                    "outliers; do not rely on the values there"
                )

    def finish(self, attempt: Attempt, run: Run, was_exact: bool) -> None:
        """`run` is of all the measurements."""
        run.judged(self._holdout, attempt.predicted)
        if attempt.is_passed:
            descend_and_shrink(run)
        elif attempt.learned is None:
            run.start_from(attempt.factors, run.problem.unit)
            descend([run])
        else:
            _sweep(run, attempt.factors, attempt.learned)
        if self._is_robust and run.problem.positions is not None:
            self._note_rejections(run, run.problem.positions)
        if was_exact:
            stop_if_undetermined(run)
        if not run.found.is_shrunk:
            note_scarcity(run)


def _sweep(run: Run, start: Factors, learned: Learned) -> None:
    """A tolerance of the user's takes the place of the fit's own test."""
    fit = EmpiricalBayes(run.problem, np.arange(len(run.problem.y)), learned)
    run.go_on(start)
    while run.running:
        reason = fit.sweep()
        is_heard = reason == "exact" or run.options.tol is None
        run.update(noise_level=fit.noise)
        run.record(fit.factors(), fit.residual, fit.change, reason=reason if is_heard else None)
    note_excess(run)

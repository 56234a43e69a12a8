"""Factor descent, tried on the training measurements and then finished on all of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._checks import FLOAT64, Array
from ...algebra.entries import EntryPattern, entry_indices
from ...algebra.factors import Factors, dof
from ...problem.holdout import Holdout
from ...problem.slices import describe_slices
from ...run.run import Run
from .cautious import descend_cautiously
from .diagnosis import stop_if_undetermined
from .levels import Levels
from .locality import trailing_local
from .noise import CLEAR_GAP, error_edge
from .scarcity import note_scarcity
from .second_order import exact_fit
from .solver import descend
from .trimming import Lines

_PATIENCE, _RESCUE_PATIENCE, _PATIENCE_BEHIND = 15, 60, 4
_MAX_ITER, _RANK_BEHIND = 500, 8  # an iteration costs as much as the rank
_PROGRESS = 0.9  # the held-out error must fall to this share within the patience
_BRISK_PROGRESS = 0.3  # spare components slow a descent to a crawl
_CLEARLY_BETTER, _FAR_BEHIND = 0.95, 1.3
_WORTH_RETRIES = 1.05  # a first descent's held-out score, over its rival's
_POLISHES = 3
_OVERFIT = 0.2  # the noise level that the fit claims, over the held-out error
_ENOUGH = 4  # entries for each unknown, with which descent does as well as Gauss-Newton

Solver = Callable[[list[Run]], object]
# Is told of an iteration's factors and their held-out predictions, its residual and its change.
Progress = Callable[[Factors, Array, float, float], None]


class _NoProgress(Exception):
    pass


@dataclass(frozen=True)
class Attempt:
    factors: Factors  # in the units of the run on all entries
    solver: Solver
    predicted: Array  # at the held-out entries
    error: float
    sound: Factors  # without the components that are local, or as small as the error
    is_clear: bool  # all components are sound
    is_overfit: bool
    gave_up: bool


def _claims_too_little_noise(training: Run, error: float) -> bool:
    return (training.found.noise_level or 0) * training.problem.y_unit < _OVERFIT * error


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

    def _descend(
        self,
        start: Factors | None,
        solver: Solver,
        levels: Levels | None = None,
        patience: int = _PATIENCE,
    ) -> Attempt:
        """It gives up after some iterations with no progress on the held-out entries."""
        problem, holdout, gain = self._problem, self._holdout, self._problem.scaled.gain
        y = problem.y if levels is None else problem.y / levels.at_entries
        problem = problem if levels is None else replace(problem, noise=None)
        limits = {"callback": None, "tol": problem.options.tol or None, "max_iter": _MAX_ITER}
        training = Run(problem.without(holdout.indices, y, **limits))
        if start is not None:
            training.start_from(start, 1 / gain)
        root, least_error, best_iteration = math.sqrt(training.problem.unit * gain), math.inf, 0

        def latest() -> tuple[Factors, Array]:
            factors = training.factors.mapped(lambda spectrum: root * spectrum)
            factors = factors if levels is None else levels.restored(factors)
            return factors, holdout.predicted(factors)

        def watch(_: Run) -> None:
            nonlocal least_error, best_iteration
            factors, predicted = latest()
            self._progress(factors, predicted, *training.history[-1][:2])
            error, is_behind = holdout.error(predicted), self._is_behind(predicted)
            is_suspect = (
                solver is descend
                and not levels
                and _claims_too_little_noise(training, self._as_noise(error, predicted))
            )
            if (
                error
                < (_BRISK_PROGRESS if is_suspect else _PROGRESS ** (1 + is_behind)) * least_error
            ):
                least_error, best_iteration = error, training.n_iter
            allowed = _PATIENCE_BEHIND if is_behind else patience
            is_spent = is_behind and factors.rank >= _RANK_BEHIND
            if training.running and (is_spent or training.n_iter - best_iteration >= allowed):
                raise _NoProgress

        with suppress(_NoProgress), training.watched(watch):
            solver([training])
        factors, predicted = latest()
        error, parts = holdout.error(predicted), factors.components()
        noise = self._as_noise(error, predicted)
        local, doubt = trailing_local(parts), max(noise, holdout.harmless)
        is_sound = ~local & (parts.values > CLEAR_GAP * error_edge(factors, doubt))
        sound = parts.with_values(parts.values * is_sound).factors()
        is_clear = bool(0 < is_sound.sum() == factors.ranks.sum())
        is_overfit = not is_clear and bool(
            local.any() or self._is_robust or _claims_too_little_noise(training, noise)
        )
        return Attempt(
            factors, solver, predicted, error, sound, is_clear, is_overfit, training.running
        )

    def _polished(self, attempt: Attempt) -> Attempt:
        """Gone on from its sound components, unless that is clearly worse."""
        best = attempt
        for _ in range(_POLISHES):
            ranks = attempt.factors.ranks
            attempt = self._descend(attempt.sound, descend_cautiously)
            is_exact = self._holdout.is_exact(attempt.error)
            if is_exact and np.array_equal(attempt.factors.ranks, ranks):  # the doubted came back
                return replace(attempt, sound=attempt.factors, is_clear=True, is_overfit=False)
            if is_exact or _PROGRESS * attempt.error < best.error:
                best = attempt
            if not attempt.is_overfit or self._is_behind(attempt.predicted):
                break
        return best

    def cautiously(self, start: Factors) -> Attempt:
        attempt = self._descend(start, descend_cautiously)
        return self._polished(attempt) if attempt.is_overfit else attempt

    def _freely(self, start: Factors) -> Attempt:
        attempt = self._descend(start, descend)
        # Huber's loss can leave a few rows behind, as if they were outliers.
        if attempt.gave_up or not attempt.is_clear or self._is_robust:
            attempt = self._polished(attempt)
        if self._is_robust or self._holdout.is_exact(attempt.error):
            return attempt
        if (levels := Levels.if_uneven(self._problem)) is None:
            return attempt
        levelled = self._descend(None, descend, levels)
        is_better = levelled.error < _PROGRESS * attempt.error
        return replace(levelled, solver=descend_cautiously) if is_better else attempt

    def in_every_way(self, start: Factors | None) -> Attempt:
        """Cautiously at first: on a large tensor a review of the ranks costs many steps."""
        scaled, options = self._problem.scaled, self._problem.options
        zero = Factors.zero(scaled.tubes(FLOAT64), *scaled.shape[:2], options.psd)
        cautious = self._descend(start or zero, descend_cautiously)
        if self._holdout.score(cautious.predicted) > _WORTH_RETRIES * self._rival:
            return cautious
        cautious = self._polished(cautious) if cautious.is_overfit else cautious
        is_sound = cautious.is_clear and not cautious.gave_up
        is_full = cautious.factors.ranks.min() == options.rank
        if is_sound and (is_full or self._holdout.is_exact(cautious.error)):
            return cautious
        # Caution refuses a component that lives on a few rows, but true ones can.
        free = self._freely(cautious.sound)
        is_better = free.error < (_CLEARLY_BETTER if is_sound else 1) * cautious.error
        return free if is_better else cautious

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

    def _rejections(self, factors: Factors) -> tuple[int, list[Array]]:
        """How many entries are taken for outliers, and the rows and columns where most are.

        The held-out error leaves outliers out, so it cannot show such lines.
        """
        problem = self._problem
        if (positions := problem.positions) is None or not self._is_robust:
            return 0, [np.empty(0, int)] * 2
        pattern = EntryPattern(problem.shape, positions, factors.tubes)
        fitted = pattern.values(factors.left, factors.right) / problem.scaled.gain
        residual = problem.standardised(fitted - problem.y[pattern.order], pattern.order)
        rejected = ~problem.loss.inliers(residual, self._holdout.harmless)
        positions, tubing = positions[pattern.order], problem.options.tubing
        sides = (Lines(entry_indices(problem.shape, positions, tubing, side)) for side in (0, 1))
        return int(rejected.sum()), [lines.mostly(rejected) for lines in sides]

    def rescued(self, attempt: Attempt) -> Attempt:
        """Gone on with its rejected rows and columns let back in, if they then fit."""
        count, sides = self._rejections(attempt.factors)
        for _ in range(_POLISHES):
            if not any(lines.size for lines in sides):
                break
            solver = partial(descend_cautiously, rescuing=True)
            rescue = self._descend(attempt.factors, solver, patience=_RESCUE_PATIENCE)
            earlier, (count, sides) = count, self._rejections(rescue.factors)
            is_worse = _PROGRESS * rescue.error > max(attempt.error, self._holdout.harmless)
            # One more component would fit any line, however corrupt.
            if is_worse or count >= earlier or (rescue.factors.ranks > attempt.factors.ranks).any():
                break
            attempt = replace(rescue, solver=descend_cautiously)
        return attempt

    def finish(self, attempt: Attempt, run: Run, was_exact: bool) -> None:
        """`run` is of all the measurements."""
        order = run.options.tubing.order
        run.judged(self._holdout, attempt.predicted)
        run.start_from(attempt.factors, run.problem.unit)
        attempt.solver([run])
        for axis, lines in zip(order[:2], self._rejections(run.factors)[1], strict=True):
            if lines.size:
                run.note(
                    f"most entries of {describe_slices(lines, axis, order)} were taken for "
                    "outliers; do not rely on the values there"
                )
        if was_exact:
            stop_if_undetermined(run)
        note_scarcity(run)

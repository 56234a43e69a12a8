"""Factor descent, tried on the training entries and then finished on all of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..priors.low_rank.cautious import descend_cautiously
from ..priors.low_rank.levels import Levels
from ..priors.low_rank.locality import trailing_local
from ..priors.low_rank.noise import CLEAR_GAP, error_edge
from ..priors.low_rank.solver import descend
from ..run.run import Run
from .doubts import rejections
from .monitor import Monitor

_PATIENCE, _RESCUE_PATIENCE = 15, 60
_MAX_ITER = 500
_PROGRESS = 0.9  # the held-out error must fall to this share within the patience
_BRISK_PROGRESS = 0.3  # spare components slow a descent to a crawl
_POLISHES = 3
_OVERFIT = 0.2  # the noise level that the fit claims, over the held-out error


Solver = Callable[[list[Run]], object]


class _NoProgress(Exception):
    pass


@dataclass(frozen=True)
class Trial:
    factors: Factors  # in the units of the run on all entries
    solver: Solver
    predicted: Array  # at the held-out entries
    miss: float
    sound: Factors  # without the components that are local, or as small as the error
    is_clear: bool  # all components are sound
    is_overfit: bool
    gave_up: bool


def _training_run(monitor: Monitor, levels: Levels | None) -> Run:
    problem, tol = monitor.run.problem, monitor.run.options.tol or None
    y = problem.y if levels is None else problem.y / levels.at_entries
    held = monitor.holdout.indices
    return Run(problem.without(held, y, callback=None, tol=tol, max_iter=_MAX_ITER))


def _claims_too_little_noise(training: Run, miss: float) -> bool:
    return (training.noise_level or 0) * training.problem.y_unit < _OVERFIT * miss


def _descend(
    monitor: Monitor,
    start: Factors | None,
    solver: Solver,
    levels: Levels | None = None,
    patience: int = _PATIENCE,
) -> Trial:
    """It gives up after some iterations with no progress on the held-out entries."""
    run, holdout, gain = monitor.run, monitor.holdout, monitor.run.problem.scaled.gain
    training = _training_run(monitor, levels)
    if start is not None:
        training.start_from(start, 1 / gain)
    root, passes = math.sqrt(training.problem.unit * gain), 0
    best_miss, best_iteration = math.inf, 0

    def latest() -> tuple[Factors, Array]:
        factors = training.factors.mapped(lambda spectrum: root * spectrum)
        factors = factors if levels is None else levels.restored(factors)
        return factors, holdout.predicted(factors)

    def watch(_: Run) -> None:
        nonlocal best_miss, best_iteration, passes
        factors, predicted = latest()
        earlier, passes = passes, training.n_passes
        run.problem.scaled.passes += passes - earlier
        monitor.report(factors, predicted, *training.history[-1][:2])
        miss = holdout.miss(predicted)
        is_suspect = solver is descend and not levels and _claims_too_little_noise(training, miss)
        if miss < (_BRISK_PROGRESS if is_suspect else _PROGRESS) * best_miss:
            best_miss, best_iteration = miss, training.n_iter
        if training.running and training.n_iter - best_iteration >= patience:
            raise _NoProgress

    training.on_iteration = watch
    with suppress(_NoProgress):
        solver([training])
    training.on_iteration = None  # breaks a cycle that would hold the entries in memory
    factors, predicted = latest()
    miss, parts = holdout.miss(predicted), factors.components()
    local, doubt = trailing_local(parts), max(miss, holdout.harmless)
    is_sound = ~local & (parts.values > CLEAR_GAP * error_edge(factors, doubt))
    sound = parts.with_values(parts.values * is_sound).factors()
    is_clear = 0 < is_sound.sum() == factors.ranks.sum()
    is_overfit = not is_clear and (
        local.any() or run.options.huber or _claims_too_little_noise(training, miss)
    )
    return Trial(
        factors, solver, predicted, miss, sound, bool(is_clear), bool(is_overfit), training.running
    )


def _polished(monitor: Monitor, trial: Trial) -> Trial:
    """The trial gone on from its sound components, unless that is clearly worse."""
    best = trial
    for _ in range(_POLISHES):
        ranks = trial.factors.ranks
        trial = _descend(monitor, trial.sound, descend_cautiously)
        is_exact = monitor.holdout.is_exact(trial.miss)
        if is_exact and np.array_equal(trial.factors.ranks, ranks):  # the doubtful ones came back
            return replace(trial, sound=trial.factors, is_clear=True, is_overfit=False)
        if is_exact or _PROGRESS * trial.miss < best.miss:
            best = trial
        if not trial.is_overfit:
            break
    return best


def try_cautiously(monitor: Monitor, start: Factors) -> Trial:
    """From a start whose ranks are about right."""
    trial = _descend(monitor, start, descend_cautiously)
    return _polished(monitor, trial) if trial.is_overfit else trial


def try_descent(monitor: Monitor, start: Factors | None) -> Trial:
    trial = _descend(monitor, start, descend)
    # Huber's loss can leave a few rows behind, as if they were outliers.
    is_done = trial.is_clear and not trial.gave_up and not monitor.run.options.huber
    trial = trial if is_done else _polished(monitor, trial)
    if monitor.run.options.huber or monitor.holdout.is_exact(trial.miss):
        return trial
    if (levels := Levels.if_uneven(monitor.run.problem)) is None:
        return trial
    levelled = _descend(monitor, None, descend, levels)
    is_better = levelled.miss < _PROGRESS * trial.miss
    return replace(levelled, solver=descend_cautiously) if is_better else trial


def _rescued(monitor: Monitor, trial: Trial) -> Trial:
    """A robust fit gone on with its rejected rows and columns let back in, if they then fit."""
    context = monitor.run, monitor.holdout
    count, sides = rejections(trial.factors, *context)
    for _ in range(_POLISHES):
        if not any(lines.size for lines in sides):
            break
        solver = partial(descend_cautiously, rescuing=True)
        rescue = _descend(monitor, trial.factors, solver, patience=_RESCUE_PATIENCE)
        earlier, (count, sides) = count, rejections(rescue.factors, *context)
        is_worse = _PROGRESS * rescue.miss > max(trial.miss, monitor.holdout.harmless)
        # One more component would fit any line, however corrupt.
        if is_worse or count >= earlier or (rescue.factors.ranks > trial.factors.ranks).any():
            break
        trial = replace(rescue, solver=descend_cautiously)
    return trial


def finish_descent(monitor: Monitor, trial: Trial) -> None:
    run = monitor.run
    run.prior, run.smooth_axes = "low_rank", []
    if run.options.huber:
        trial = _rescued(monitor, trial)
    monitor.settle_on(trial.predicted)
    run.start_from(trial.factors, run.problem.unit)
    trial.solver([run])

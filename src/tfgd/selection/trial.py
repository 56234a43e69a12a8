"""Factor descent, tried on the training entries and then finished on all of them."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..api.driver import Solver
from ..operators.mask import MaskOperator
from ..priors.low_rank.cautious import solve_cautiously
from ..priors.low_rank.levels import Levels
from ..priors.low_rank.locality import trailing_local
from ..priors.low_rank.solver import solve_auto
from ..problem.measured import Measured
from ..problem.observed import Observed
from ..run.run import Run
from .doubts import rejections
from .monitor import Monitor

_PATIENCE, _RESCUE_PATIENCE = 15, 60
_MAX_ITER = 500
_PROGRESS = 0.9  # the held-out error must fall to this share within the patience
_BRISK_PROGRESS = 0.3  # spare components slow a descent to a crawl
_POLISHES = 3
_CLEAR_GAP = 3  # a sound component over the largest that the error could make
_OVERFIT = 0.2  # the noise level that the fit claims, over the held-out error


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


def _start_from(run: Run, factors: Factors, unit: float) -> None:
    root, inverse = math.sqrt(unit), factors.tubes.inverse
    run.init = root * inverse(factors.left), root * inverse(factors.right)


def _training_run(monitor: Monitor, observed: Observed, levels: Levels | None) -> Run:
    run, held = monitor.run, monitor.holdout.indices
    options = replace(run.options, callback=None, tol=run.options.tol or None, max_iter=_MAX_ITER)
    positions = np.delete(observed.positions, held)
    operator = MaskOperator._from_positions(observed.shape, positions, run.measured.dtype)
    y = run.y if levels is None else run.y / levels.at_entries
    return Run(Measured(operator, options), np.delete(y, held), None, None, time.perf_counter())


def _error_edge(factors: Factors, miss: float) -> float:
    """In the solver's units, the sampled error acts as white noise of this size on every entry."""
    n1, n2 = factors.left.shape[1], factors.right.shape[1]
    return (math.sqrt(n1) + math.sqrt(n2)) * miss * math.sqrt(factors.tubes.gain)


def _claims_too_little_noise(training: Run, miss: float) -> bool:
    return (training.noise_level or 0) * training.y_unit < _OVERFIT * miss


def _descend(
    monitor: Monitor,
    observed: Observed,
    start: Factors | None,
    solver: Solver,
    levels: Levels | None = None,
    patience: int = _PATIENCE,
) -> Trial:
    """It gives up after some iterations with no progress on the held-out entries."""
    run, holdout = monitor.run, monitor.holdout
    training = _training_run(monitor, observed, levels)
    if start is not None:
        _start_from(training, start, 1 / run.measured.gain)
    root, earlier_passes = math.sqrt(training.unit * run.measured.gain), run.measured.passes
    best_miss, best_iteration = math.inf, 0

    def latest() -> tuple[Factors, Array]:
        assert training.factors is not None
        factors = training.factors.mapped(lambda spectrum: root * spectrum)
        factors = factors if levels is None else levels.restored(factors)
        return factors, holdout.predicted(factors)

    def watch(_: Run) -> None:
        nonlocal best_miss, best_iteration
        factors, predicted = latest()
        run.measured.passes = earlier_passes + training.measured.passes
        monitor.report(factors, predicted, *training.history[-1][:2])
        miss = holdout.miss(predicted)
        is_suspect = (
            solver is solve_auto and not levels and _claims_too_little_noise(training, miss)
        )
        if miss < (_BRISK_PROGRESS if is_suspect else _PROGRESS) * best_miss:
            best_miss, best_iteration = miss, training.n_iter
        if training.running and training.n_iter - best_iteration >= patience:
            raise _NoProgress

    monitor.next_fit()
    training.on_iteration = watch
    with suppress(_NoProgress):
        solver([training])
    training.on_iteration = None  # breaks a cycle that would hold the entries in memory
    factors, predicted = latest()
    miss, parts = holdout.miss(predicted), factors.components()
    local, doubt = trailing_local(parts), max(miss, holdout.harmless)
    is_sound = ~local & (parts.values > _CLEAR_GAP * _error_edge(factors, doubt))
    sound = parts.with_values(parts.values * is_sound).factors()
    is_clear = 0 < is_sound.sum() == factors.ranks.sum()
    is_overfit = not is_clear and (
        local.any() or run.options.huber or _claims_too_little_noise(training, miss)
    )
    return Trial(
        factors, solver, predicted, miss, sound, bool(is_clear), bool(is_overfit), training.running
    )


def _polished(monitor: Monitor, observed: Observed, trial: Trial) -> Trial:
    """The trial gone on from its sound components, unless that is clearly worse."""
    best = trial
    for _ in range(_POLISHES):
        ranks = trial.factors.ranks
        trial = _descend(monitor, observed, trial.sound, solve_cautiously)
        is_exact = monitor.holdout.is_exact(trial.miss)
        if is_exact and np.array_equal(trial.factors.ranks, ranks):  # the doubtful ones came back
            return replace(trial, sound=trial.factors, is_clear=True, is_overfit=False)
        if is_exact or _PROGRESS * trial.miss < best.miss:
            best = trial
        if not trial.is_overfit:
            break
    return best


def try_cautiously(monitor: Monitor, observed: Observed, start: Factors) -> Trial:
    """From a start whose ranks are about right."""
    trial = _descend(monitor, observed, start, solve_cautiously)
    return _polished(monitor, observed, trial) if trial.is_overfit else trial


def try_descent(monitor: Monitor, observed: Observed, start: Factors | None) -> Trial:
    trial = _descend(monitor, observed, start, solve_auto)
    # Huber's loss can leave a few rows behind, as if they were outliers.
    is_done = trial.is_clear and not trial.gave_up and not monitor.run.options.huber
    trial = trial if is_done else _polished(monitor, observed, trial)
    if monitor.run.options.huber or monitor.holdout.is_exact(trial.miss):
        return trial
    if (levels := Levels.if_uneven(monitor.run, observed)) is None:
        return trial
    levelled = _descend(monitor, observed, None, solve_auto, levels)
    is_better = levelled.miss < _PROGRESS * trial.miss
    return replace(levelled, solver=solve_cautiously) if is_better else trial


def _rescued(monitor: Monitor, observed: Observed, trial: Trial) -> Trial:
    """A robust fit gone on with its rejected rows and columns let back in, if they then fit."""
    context = monitor.run, observed, monitor.holdout
    count, sides = rejections(trial.factors, *context)
    for _ in range(_POLISHES):
        if not any(lines.size for lines in sides):
            break
        solver = partial(solve_cautiously, rescuing=True)
        rescue = _descend(monitor, observed, trial.factors, solver, patience=_RESCUE_PATIENCE)
        earlier, (count, sides) = count, rejections(rescue.factors, *context)
        is_worse = _PROGRESS * rescue.miss > max(trial.miss, monitor.holdout.harmless)
        # One more component would fit any line, however corrupt.
        if is_worse or count >= earlier or (rescue.factors.ranks > trial.factors.ranks).any():
            break
        trial = replace(rescue, solver=solve_cautiously)
    return trial


def finish_descent(monitor: Monitor, observed: Observed, trial: Trial) -> None:
    run = monitor.run
    if run.options.huber:
        trial = _rescued(monitor, observed, trial)
    run.holdout_error = monitor.holdout.relative_error(trial.predicted)
    _start_from(run, trial.factors, run.unit)
    trial.solver([run])

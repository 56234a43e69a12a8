"""Factor descent, tried on the training entries and then finished on all of them."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from ...operators.mask import MaskOperator
from ..auto import solve_auto
from ..factors import Factors
from ..measured import Measured
from ..observed import Observed
from ..run import Run
from .monitor import Monitor

_MAX_ITER = 500
_PROGRESS = 0.9  # the held-out error must fall to this share within the patience
_CLEAR_GAP = 3  # the weakest component over the largest that the error could make


class _NoProgress(Exception):
    pass


@dataclass(frozen=True)
class Trial:
    factors: Factors  # in the units of the run on all entries
    predicted: Array  # at the held-out entries
    miss: float
    is_clear: bool  # it converged, and every component stands far above the error


def _start_from(run: Run, factors: Factors, unit: float) -> None:
    root, inverse = math.sqrt(unit), factors.tubes.inverse
    run.init = root * inverse(factors.left), root * inverse(factors.right)


def _training_run(monitor: Monitor, observed: Observed, start: Factors | None) -> Run:
    run, held = monitor.run, monitor.holdout.indices
    options = replace(
        run.options, callback=None, tol=run.options.tol or None, max_iter=_MAX_ITER, init=None
    )
    positions = np.delete(observed.positions, held)
    operator = MaskOperator._from_positions(observed.shape, positions, run.measured.dtype)
    measured = Measured(operator, options)
    training = Run(measured, np.delete(run.y, held), None, None, time.perf_counter())
    if start is not None:
        _start_from(training, start, 1 / run.measured.gain)
    return training


def _has_clear_gap(factors: Factors, miss: float) -> bool:
    """In the solver's units, the sampled error acts as white noise of this size on every entry."""
    values = factors.components().values
    edge = sum(math.sqrt(factor.shape[1]) for factor in (factors.left, factors.right))
    edge *= miss * math.sqrt(factors.tubes.gain)
    return bool(values.any() and values[values > 0].min() > _CLEAR_GAP * edge)


def try_descent(
    monitor: Monitor, observed: Observed, start: Factors | None, patience: float
) -> Trial:
    """It gives up after `patience` iterations with no progress on the held-out entries."""
    run, holdout = monitor.run, monitor.holdout
    training = _training_run(monitor, observed, start)
    root, earlier_passes = math.sqrt(training.unit * run.measured.gain), run.measured.passes
    best_miss, best_iteration = math.inf, 0

    def latest() -> tuple[Factors, Array]:
        assert training.factors is not None
        factors = training.factors.mapped(lambda spectrum: root * spectrum)
        return factors, holdout.predicted(factors)

    def watch(_: Run) -> None:
        nonlocal best_miss, best_iteration
        factors, predicted = latest()
        run.measured.passes = earlier_passes + training.measured.passes
        monitor.report(factors, predicted, *training.history[-1][:2])
        if (miss := holdout.miss(predicted)) < _PROGRESS * best_miss:
            best_miss, best_iteration = miss, training.n_iter
        elif training.n_iter - best_iteration >= patience:
            raise _NoProgress

    monitor.next_fit()
    training.on_iteration = watch
    with suppress(_NoProgress):
        solve_auto([training])
    training.on_iteration = None  # breaks a cycle that would hold the entries in memory
    factors, predicted = latest()
    miss = holdout.miss(predicted)
    converged = training.stop_reason in ("exact", "noise", "tol")
    return Trial(factors, predicted, miss, converged and _has_clear_gap(factors, miss))


def finish_descent(monitor: Monitor, trial: Trial) -> None:
    run = monitor.run
    run.holdout_error = monitor.holdout.relative_error(trial.predicted)
    _start_from(run, trial.factors, run.unit)
    solve_auto([run])

"""Completion from too few entries for factor descent, where the user knows the rank."""

import math

import numpy as np

from ..algebra.factors import freedom
from ..priors.low_rank.reweighting import reweighted
from .descent_trials import Trial
from .monitor import Monitor

_ENOUGH = 4  # entries for each unknown, with which factor descent does as well
_EXACT = 1e-12
_PATIENCE, _PROGRESS = 40, 0.7  # steps, in which the residual must fall to this share


def _is_scarce(monitor: Monitor, trial: Trial) -> bool:
    problem, options = monitor.run.problem, monitor.run.options
    rank, (n1, n2, _) = options.rank, problem.scaled.shape
    if problem.positions is None or options.huber or options.psd or not rank or rank == min(n1, n2):
        return False
    is_whole = trial.factors.ranks.min() == rank and not trial.gave_up
    if trial.is_clear and (is_whole or monitor.holdout.is_exact(trial.miss)):
        return False
    return 1 < problem.scaled.m / freedom(trial.factors.tubes, n1, n2, rank, False) < _ENOUGH


def finishes_exactly(monitor: Monitor, trial: Trial) -> bool:
    """Ends the run if reweighting fits every entry, after a descent that has failed.

    None can be spared for judging, so only an exact fit counts: the entries outnumber its unknowns.
    """
    run = monitor.run
    if not _is_scarce(monitor, trial):
        return False
    assert run.options.rank is not None
    exact = max(_EXACT, 2 * float(np.finfo(run.problem.scaled.dtype).eps))
    best, deadline = math.inf, _PATIENCE
    for step, (factors, residual) in enumerate(reweighted(run.problem, run.options.rank)):
        if residual <= exact:
            run.prior, run.smooth_axes, monitor.unexplained = "low_rank", [], 0.0
            run.holdout_error = run.expected_error = None
            run.estimate_noise(residual, factors.freedom)
            run.record(factors, residual, 0.0, reason="exact")
            return True
        monitor.keep()
        if residual < _PROGRESS * best:
            best, deadline = residual, step + _PATIENCE
        if step >= deadline:
            break
    return False

"""Choosing on held-out measurements between factor descent and the whole-tensor priors."""

from collections.abc import Sequence

from .._checks import FLOAT64, Array
from ..algebra.factors import Factors
from ..run.run import Run
from ..run.start import given_factors, given_tensor
from .descent_trials import Trial, finish_descent, try_cautiously, try_descent
from .doubts import note_if_unpredictable, note_rejected_lines
from .finish import finish_blend
from .holdout import Holdout
from .monitor import Monitor, Stopped
from .truncation import may_be_low_rank
from .tuning import PRIORS, Tuner

_ENOUGH_TO_TELL = 100  # held-out measurements, to take a noisy low-rank fit unchallenged
_CLEARLY_BETTER = 0.95


def _start_factors(run: Run) -> Factors | None:
    """The user's start, if it is a pair of factors that the measurements could determine."""
    problem = run.problem
    if not isinstance(run.init, tuple | str):
        return None
    given = given_factors(run.init, problem.scaled, problem.scaled.tubes(FLOAT64), problem.unit)
    start = given and given.truncated(run.options.rank)
    return start if start and start.freedom <= problem.scaled.m else None


def _descent_alone(monitor: Monitor) -> Trial:
    """Cautiously at first: on a large tensor a review of the ranks costs many steps."""
    run, scaled = monitor.run, monitor.run.problem.scaled
    zero = Factors.zero(scaled.tubes(FLOAT64), *scaled.shape[:2], run.options.psd)
    cautious = try_cautiously(monitor, _start_factors(run) or zero)
    is_sound = cautious.is_clear and not cautious.gave_up
    if is_sound and monitor.holdout.is_exact(cautious.miss):
        return cautious
    # Caution refuses a component that lives on a few rows, but true ones can.
    free = try_descent(monitor, cautious.sound)
    return free if free.miss < (_CLEARLY_BETTER if is_sound else 1) * cautious.miss else cautious


def _trial_from_blend(monitor: Monitor, tuner: Tuner, start: Factors | None) -> Trial | None:
    """Factor descent from the smooth estimate, if that looks as if it were of low rank."""
    standard, estimate, task = tuner.standard, tuner.blend.estimate(), tuner.task
    energy, m = standard.energy(task.error), monitor.run.problem.scaled.m
    if not all(map(standard.full.covers, task.smooth_axes)):
        return None
    if not tuner.factors_lead and not may_be_low_rank(
        standard.tubes, standard.tensor(estimate), energy, m
    ):
        return None
    return try_cautiously(monitor, start or standard.truncation(estimate).factors(energy))


def _compete(monitor: Monitor, smooth_axes: Sequence[int]) -> None:
    run, holdout, options = monitor.run, monitor.holdout, monitor.run.options
    start, is_open = _start_factors(run), options.prior == "auto"
    best = None
    if is_open and not smooth_axes:
        best = try_descent(monitor, start)
        is_sure = len(holdout.values) >= _ENOUGH_TO_TELL or holdout.is_exact(best.miss)
        if best.is_clear and is_sure:
            return finish_descent(monitor, best)

    axes = [place for place, axis in enumerate(run.problem.scaled.user_axes) if axis in smooth_axes]
    # A given start may have seen the held-out measurements, so the tuning cannot use it.
    warm: Array | None = given_tensor(run.init, run.problem.scaled, run.problem.unit)
    tuner = Tuner(monitor, axes, quiet=warm is not None)
    first, *later = PRIORS
    tuner.add(first)
    predicted, cut = tuner.prediction()
    if start is not None and not holdout.miss(holdout.predicted(start)) < holdout.miss(predicted):
        start = None
    if is_open and (trial := _trial_from_blend(monitor, tuner, start)):
        best = min(best or trial, trial, key=lambda each: each.miss)
    for prior in later:
        is_beaten = best is not None and best.miss <= holdout.miss(predicted)
        if options.prior == prior or (is_open and axes and not is_beaten):
            tuner.add(prior)
            predicted, cut = tuner.prediction()
    miss = holdout.miss(predicted)
    if best is not None and best.miss <= miss:
        del tuner
        return finish_descent(monitor, best)
    if warm is not None and not holdout.miss(holdout.predicted(warm)) < miss:
        warm = None
    run.holdout_error = holdout.relative_error(predicted)
    finish_blend(run, tuner, cut, warm)


def race(run: Run, smooth_axes: Sequence[int], *, low_rank_only: bool) -> None:
    """`smooth_axes` are the user's. The run has begun."""
    monitor = Monitor(run, Holdout(run.problem, smooth_axes))
    run.smooth_axes = list(smooth_axes)
    try:
        if low_rank_only:
            finish_descent(monitor, _descent_alone(monitor))
        else:
            _compete(monitor, smooth_axes)
    except Stopped:
        return
    if run.stop_reason != "callback":
        note_if_unpredictable(run)
        if run.options.huber and run.prior == "low_rank":
            note_rejected_lines(run, monitor.holdout)

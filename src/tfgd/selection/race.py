"""Choosing on held-out measurements between factor descent and the whole-tensor priors."""

from collections.abc import Callable
from operator import attrgetter

from .._checks import FLOAT64, Array
from ..algebra.factors import Factors
from ..priors.layout import MOST_CHANNELS
from ..priors.simple import prior as simple
from ..run.run import Run
from ..run.start import given_factors, given_tensor
from .descent_trials import Trial, finish_descent, try_cautiously, try_descent
from .doubts import note_if_unpredictable, note_rejected_lines
from .finish import finish_blend
from .holdout import Holdout
from .monitor import Monitor, Stopped
from .scale import POWERS
from .scarce import finishes_exactly
from .survey import Survey
from .truncation import may_be_low_rank
from .tuning import PRIORS, Tune, Tuner

_ENOUGH_TO_TELL = 100  # held-out measurements, to take a noisy low-rank fit unchallenged
_CLEARLY_BETTER, _EXPLAINED = 0.95, 0.6
_NEARLY_ALL = 0.9
_HEAVY_TAIL = 3  # a skewness
_PICTURE = 64  # pixels on a side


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
    is_full = cautious.factors.ranks.min() == run.options.rank
    if is_sound and (is_full or monitor.holdout.is_exact(cautious.miss)):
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
    trial = try_cautiously(monitor, start or standard.truncation(estimate).factors(energy))
    # With more unknowns than measurements, it owes its predictions to its start.
    return trial if trial.factors.freedom <= m else None


def _is_speckled_picture(monitor: Monitor) -> bool:
    """Between its scattered entries, kriging does all that the simple models can."""
    holdout, shape = monitor.holdout, monitor.run.problem.scaled.operator.shape
    smooth_axes = holdout.survey.smooth_axes
    long_axes = [axis for axis, length in enumerate(shape) if length > MOST_CHANNELS]
    sides = sorted(shape[axis] for axis in smooth_axes)[-2:]
    is_picture = len(sides) == 2 and (long_axes == smooth_axes or min(sides) >= _PICTURE)
    is_scattered = not set(holdout.gap_axes) & set(long_axes)
    return is_picture and is_scattered and not monitor.run.options.uneven


def _smooth_tuner(monitor: Monitor, *, quiet: bool) -> Tuner:
    """With the simple and smooth models in it, on the scale at which they predict best."""
    run, variables = monitor.run, monitor.holdout.survey.variables
    may_warp = run.problem.positions is not None and variables.are_skewed and not run.options.huber

    def on_best_scale(tunes: list[Tune], rate: Callable[[Tuner], float], warp: bool) -> Tuner:
        best = None
        for power in POWERS if warp else POWERS[:1]:
            tuner = Tuner(monitor, power, quiet=quiet)
            for tune in tunes:
                tuner.add("smooth", tune)
            if best is not None and not rate(tuner) < rate(best):
                break
            best = tuner
        assert best is not None
        return best

    if run.problem.positions is None or _is_speckled_picture(monitor):
        # So many pixels are held out that their error needs no steadying.
        is_heavy = may_warp and variables.skew >= _HEAVY_TAIL
        return on_best_scale([PRIORS["smooth"]], attrgetter("error"), is_heavy)
    tuner = on_best_scale([simple.direct_models, simple.regressions], attrgetter("score"), may_warp)
    for tune in simple.surfaces, PRIORS["smooth"], simple.unfoldings:
        tuner.add("smooth", tune)
    return tuner


def _needs_no_rival(trial: Trial, holdout: Holdout) -> bool:
    if not trial.is_clear or holdout.is_exact(trial.miss):
        return trial.is_clear
    # An offset, or one large variable, stands clear of the error and explains nothing.
    return (
        len(holdout.values) >= _ENOUGH_TO_TELL
        and holdout.unexplained(trial.predicted) < _EXPLAINED
        and not (holdout.survey.variables.are_uneven or holdout.gap_axes)
    )


def _compete(monitor: Monitor) -> None:
    run, holdout, options = monitor.run, monitor.holdout, monitor.run.options
    start, is_open = _start_factors(run), options.prior == "auto"
    trials = [try_descent(monitor, start)] if is_open and not run.smooth_axes else []
    if trials and finishes_exactly(monitor, trials[0]):
        return
    if trials and _needs_no_rival(trials[0], holdout):
        return finish_descent(monitor, trials[0])

    def beaten(predicted: Array) -> Trial | None:
        best = min(trials, key=lambda trial: holdout.score(trial.predicted), default=None)
        return best if best and holdout.score(best.predicted) <= holdout.score(predicted) else None

    # A given start may have seen the held-out measurements, so the tuning cannot use it.
    warm: Array | None = given_tensor(run.init, run.problem.scaled, run.problem.unit)
    tuner = _smooth_tuner(monitor, quiet=warm is not None)
    predicted, cut = tuner.prediction()
    if start is not None and not holdout.score(holdout.predicted(start)) < holdout.score(predicted):
        start = None
    if is_open and not trials and holdout.unexplained(predicted) > _NEARLY_ALL:
        # The survey's smooth axis was chance.
        trials.append(try_descent(monitor, start))
        if finishes_exactly(monitor, trials[0]):
            return
    if is_open and (trial := _trial_from_blend(monitor, tuner, start)):
        trials.append(trial)
    # A patch across a table's columns means nothing.
    has_patches = run.smooth_axes and not (
        holdout.survey.is_table and holdout.survey.variables.are_uneven
    )
    for prior, tune in list(PRIORS.items())[1:]:
        if options.prior == prior or (is_open and has_patches and not beaten(predicted)):
            tuner.add(prior, tune)
            predicted, cut = tuner.prediction()
    if winner := beaten(predicted):
        del tuner
        return finish_descent(monitor, winner)
    # A checkpoint may hold an early stage of the tuning that was just done again.
    if warm is not None and (
        run.earlier_passes
        or not holdout.score(holdout.predicted(warm)) < holdout.score(predicted)
        or not tuner.is_near(warm)
    ):
        warm = None
    monitor.settle_on(predicted)
    finish_blend(run, tuner, predicted, cut, warm)


def race(run: Run, survey: Survey) -> None:
    """The run has begun. Unless the survey is dense, only low rank is tried."""
    monitor = Monitor(run, Holdout(run.problem, survey))
    run.smooth_axes = survey.smooth_axes
    try:
        if survey.is_dense:
            _compete(monitor)
        elif not finishes_exactly(monitor, trial := _descent_alone(monitor)):
            finish_descent(monitor, trial)
    except Stopped:
        return
    if run.stop_reason != "callback":
        note_if_unpredictable(run, monitor.unexplained)
        if run.options.huber and run.prior == "low_rank":
            note_rejected_lines(run, monitor.holdout)

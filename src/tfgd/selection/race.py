"""Choosing between factor descent, which touches only the entries, and the smooth models."""

import numpy as np

from .._checks import FLOAT64
from .._memory import fits_in_memory, format_bytes
from ..algebra.factors import Factors
from ..priors.low_rank.solver import solve_auto
from ..problem.observed import Observed
from ..run.run import Run
from ..run.start import given_factors
from .doubts import note_if_unpredictable, note_rejected_lines
from .finish import finish_smooth
from .holdout import FEWEST_ENTRIES, Holdout
from .monitor import Monitor, Stopped
from .smoothness import find_smooth_axes
from .trial import Trial, finish_descent, try_cautiously, try_descent
from .truncation import may_be_low_rank
from .tuning import Tuned, Tuner

# A tensor is formed only if it is this small, or has this share of its entries observed.
_SMALL_TENSOR, _DENSE_SHARE = 1 << 22, 0.04
_BYTES_PER_ENTRY = 220  # the smooth models' peak
_ENOUGH_TO_TELL = 100  # held-out entries, to take a noisy low-rank fit unchallenged
_CLEARLY_BETTER = 0.95
_MAX_ITER = 1000


def _constant_factors(run: Run) -> Factors:
    """Of the tensor that equals run.y[0] everywhere."""
    tubes, (n1, n2, n3) = run.measured.tubes(FLOAT64), run.measured.shape
    left = tubes.forward(np.full((n1, 1, n3), run.y[0] * run.measured.gain))
    right = tubes.from_slices([np.ones((n2, 1))] * tubes.n_slices)
    return Factors(tubes, left, right, np.ones(tubes.n_slices, int)).truncated(None)


def _descent_alone(monitor: Monitor, observed: Observed, start: Factors) -> Trial:
    """Cautiously at first: on a large tensor a review of the ranks costs many steps."""
    cautious = try_cautiously(monitor, observed, start)
    is_sound = cautious.is_clear and not cautious.gave_up
    if is_sound and monitor.holdout.is_exact(cautious.miss):
        return cautious
    # Caution refuses a component that lives on a few rows, but true ones can.
    free = try_descent(monitor, observed, cautious.sound)
    return free if free.miss < (_CLEARLY_BETTER if is_sound else 1) * cautious.miss else cautious


def _second_trial(
    monitor: Monitor, observed: Observed, tuned: Tuned, start: Factors | None
) -> Trial | None:
    """Factor descent from the smooth estimate, if that looks as if it were of low rank."""
    canvas, estimate = tuned.canvas, tuned.estimate
    energy = canvas.energy(tuned.error)
    if not tuned.factors_lead and not may_be_low_rank(
        canvas.tubes, canvas.tensor(estimate), energy, len(observed.values)
    ):
        return None
    if start is None or start.freedom > len(observed.values):
        start = canvas.truncation(estimate).factors(energy)
    return try_cautiously(monitor, observed, start)


def _compete(
    monitor: Monitor, observed: Observed, smooth_axes: list[int], start: Factors | None
) -> bool:
    """Run the better of the two to its end. True if that is the smooth models."""
    run, holdout = monitor.run, monitor.holdout
    trials = []
    if not smooth_axes and (start is None or start.freedom <= len(observed.values)):
        trials.append(try_descent(monitor, observed, start))
        is_sure = len(holdout.values) >= _ENOUGH_TO_TELL or holdout.is_exact(trials[0].miss)
        if trials[0].is_clear and is_sure:
            finish_descent(monitor, observed, trials[0])
            return False

    tubes_last = [axis for axis in range(3) if axis != run.options.axis] + [run.options.axis]
    axes = [place for place, axis in enumerate(tubes_last) if axis in smooth_axes]
    # A given start may have seen the held-out entries, so the tuning cannot use it.
    is_warm = start is not None and run.init != "random"
    tuned = Tuner(monitor, observed, axes, quiet=is_warm).tune()
    miss = holdout.miss(tuned.predicted)
    if start is not None and not holdout.miss(holdout.predicted(start)) < miss:
        start = None
    fills_slices = not all(map(tuned.canvas.full.covers, axes))
    if not fills_slices and (trial := _second_trial(monitor, observed, tuned, start)):
        trials.append(trial)
    best = min(trials, key=lambda trial: trial.miss, default=None)
    if best is not None and best.miss <= miss:
        del tuned
        finish_descent(monitor, observed, best)
        return False
    run.holdout_error = holdout.relative_error(tuned.predicted)
    finish_smooth(run, tuned, None if start is None else tuned.canvas.estimate(start))
    return True


def solve_completion(run: Run, observed: Observed) -> list[int]:
    """Returns the data's axes along which smoothness was used."""
    measured, options = run.measured, run.options
    tubes = measured.tubes(FLOAT64)
    given = given_factors(run.init, measured, tubes, run.unit)
    start = None if given is None else given.truncated(options.rank)
    first = start or Factors.zero(tubes, *measured.shape[:2], options.psd)
    run.begin(first, tol=0.0, max_iter=run.n_iter + _MAX_ITER)
    if not run.running:
        return []
    if not options.psd and run.y.min() == run.y.max():
        run.noise_level, run.holdout_error = 0.0, 0.0 if measured.m >= FEWEST_ENTRIES else None
        run.record(_constant_factors(run), 0.0, 0.0, reason="exact")
        return [0, 1, 2]
    if measured.m < FEWEST_ENTRIES:
        solve_auto([run])
        return []

    may_form = not options.psd and measured.size <= max(_SMALL_TENSOR, measured.m / _DENSE_SHARE)
    smooth_axes = find_smooth_axes(observed, options.huber, options.rng) if may_form else []
    if may_form and not fits_in_memory(needed := _BYTES_PER_ENTRY * measured.size):
        if smooth_axes:
            run.notes.append(
                f"the data are smooth, but using that needs {format_bytes(needed)} of memory, so "
                "only low rank was used; complete the tensor in parts for a better fit"
            )
        may_form, smooth_axes = False, []
    monitor = Monitor(run, Holdout(run, observed, smooth_axes), first)
    try:
        is_smooth = may_form and _compete(monitor, observed, smooth_axes, start)
        if not may_form:
            finish_descent(monitor, observed, _descent_alone(monitor, observed, first))
    except Stopped:
        return smooth_axes
    if run.stop_reason != "callback":
        note_if_unpredictable(run)
        if options.huber and not is_smooth:
            note_rejected_lines(run, observed, monitor.holdout)
    return smooth_axes if is_smooth else []

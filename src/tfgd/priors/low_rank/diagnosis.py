"""Whether low rank explains an operator's measurements, told from the descent on all of them."""

import math
from dataclasses import replace

import numpy as np

from ..._checks import OWN_SEED, Array
from ...algebra.norms import kurtosis
from ...problem.ridge import can_decompose
from ...run.doubts import DOUBTFUL_ERROR
from ...run.run import Run
from ..layout import MOST_CHANNELS
from .descent import Descent, Watch
from .message_passing import MessagePassing
from .refinement import BY_CHANCE, SIZEABLE, Verdict, refine, verdict_on
from .rules import RULES
from .scarcity import TINY, note_scarcity, rank_to_retry, retry
from .solver import descend, leaves_more_than_noise
from .tubings import better_tubings

_SMOOTH = 0.5  # the correlation of neighbours in an estimate
MOSTLY_UNFITTED, _UNFITTED = 0.5, 0.9  # relative residuals
_PEAKED = 4  # the kurtosis of what is left over; noise has 3
_HINT = 2.33  # standard deviations, which chance passes once in a hundred times
_SURE = 0.2  # a stated relative error; false minima had 0.4 or more, unless the rank was given
_CRAWL_WINDOW, _CRAWL = 15, 0.85
_WINDOW, _SLOW = 2, 0.6  # iterations, and the share of the residual that they leave


def _neighbour_correlation(field: Array, axis: int) -> float:
    lines = field.reshape(math.prod(field.shape[:axis]), field.shape[axis], -1)
    return float(np.einsum("ijk,ijk", lines[:, 1:], lines[:, :-1]) / (np.vdot(field, field) or 1))


def _long_axes(field: Array) -> list[int]:
    return [axis for axis, length in enumerate(field.shape) if length > MOST_CHANNELS]


def _is_smooth(run: Run, error: float) -> bool:
    """Beyond what smooth rows would make of any estimate. Its relative `error` counts as white."""
    scaled = run.problem.scaled
    estimate, row = run.factors.tensor().reshape(scaled.grid), np.zeros(scaled.grid)
    if scaled.design is not None:
        row = scaled.probes.as_seen(scaled.probes.probe_back).reshape(scaled.grid)
    return any(
        _neighbour_correlation(estimate - estimate.mean(axis, keepdims=True), axis)
        > _SMOOTH * (1 + error**2) + _neighbour_correlation(row, axis)
        for axis in _long_axes(estimate)
    )


def _coloured_axes(field: Array, deviations: float) -> list[int]:
    """Noise leaves a white gradient, and a picture's unfitted detail does not."""
    threshold = deviations / math.sqrt(field.size)
    return [axis for axis in _long_axes(field) if _neighbour_correlation(field, axis) > threshold]


def _leaves_structure(run: Run, verdict: Verdict) -> bool:
    """Whether the data seem smooth, and low rank does not explain them."""
    scaled, residual = run.problem.scaled, run.history[-1][0]
    if run.stop_reason == "exact" and not _may_be_overfit(run):
        return False
    is_smooth = verdict.is_aligned or _is_smooth(run, verdict.error)
    is_doubtful = verdict.error > DOUBTFUL_ERROR
    if is_doubtful and not all(isinstance(prior, str) for prior in run.options.prior):
        return True  # there is no test for the structure that a prior of the user's would find
    # Rows that overlap hide how few are independent, so a small stated error proves little.
    is_unsure = is_doubtful or not (scaled.is_white or verdict.is_clear)
    if (is_unsure or residual > MOSTLY_UNFITTED) and kurtosis(verdict.leftover) > _PEAKED:
        return True  # point sources
    if not (is_smooth or is_doubtful) and residual < MOSTLY_UNFITTED:
        return False
    # Where low rank has little to offer, or looks like a picture's mean, a hint of order is enough.
    deviations = _HINT if is_doubtful or is_smooth or residual > _UNFITTED else BY_CHANCE
    is_white = not scaled.has_uneven_covariates
    if is_white and _coloured_axes(verdict.leftover.reshape(scaled.grid), deviations):
        return True
    return is_smooth and (run.stop_reason == "exact" or not verdict.is_clear)


def _is_worth_going_on(run: Run, descent: Descent) -> bool:
    """A descent that has slowed down on smooth data gives way to the search."""
    if run.n_iter <= _WINDOW or run.n_iter % _WINDOW == 0:
        return True
    is_slow = run.history[-1][0] > _SLOW * run.history[-1 - _WINDOW][0]
    return not (is_slow and _leaves_structure(run, verdict_on(run, descent)))


def _is_converging(run: Run, _: Descent) -> bool:
    """Under uneven covariates an unfinished descent is smooth, whatever the tensor. So it gives way
    only once it crawls, and then to message passing."""
    if run.n_iter <= 2 * _CRAWL_WINDOW or run.options.tol is not None:
        return True
    is_brisk = run.history[-1][0] < _CRAWL * run.history[-1 - _CRAWL_WINDOW][0]
    return is_brisk or not can_decompose(run.problem.scaled)


def _may_be_overfit(run: Run) -> bool:
    """Whether an exact fit may owe that to spare components, where rows depend on one another."""
    if run.history[-1][0] > RULES.fitted or not run.factors.rank:
        return False
    is_slow = (
        run.n_iter > RULES.brisk_fit and run.history[RULES.brisk_fit][0] > RULES.exact_residual
    )
    return is_slow or run.factors.dof > run.problem.scaled.probes.n_distinct


class _Returned(Exception):
    pass


def _is_determined(run: Run) -> bool:
    """Whether a perturbed fit comes back. Where too few rows are independent, it stays aside.

    This spares no measurement, as holding some out would.
    """
    factors, scaled, rng = run.factors, run.problem.scaled, np.random.default_rng(OWN_SEED)
    if factors.dof >= scaled.probes.n_distinct:
        return False
    values, negated = factors.components().values, replace(factors, right=-factors.right)
    near = RULES.returned * values[values > 0].min()
    problem = run.problem.with_options(callback=None, max_iter=run.n_iter, rank=factors.rank)
    again = Run(problem)
    perturbed = factors.mapped(
        lambda spectrum: spectrum * rng.normal(1, RULES.perturbation, spectrum.shape)
    )
    again.start_from(perturbed, 1 / scaled.gain)

    def watch(other: Run) -> None:
        if negated.joined(other.factors).components().values.max() < near:
            raise _Returned

    try:
        with again.watched(watch):
            descend([again])
    except _Returned:
        return True
    return False


def stop_if_undetermined(run: Run) -> None:
    """After a search that an undetermined exact fit began. Held-out rows may be sums of others."""
    if run.stop_reason == "noise" or (run.stop_reason == "exact" and not _is_determined(run)):
        run.stop(
            "stalled",
            "more than one tensor fits the measurements exactly, so too few of them are "
            "independent; measure more, or lower the rank",
        )


def _fits_other_tubes(run: Run, verdict: Verdict) -> bool:
    if run.stop_reason == "exact" or run.problem.scaled.acts_on_factors:
        return False
    if run.history[-1][0] <= SIZEABLE and verdict.is_clear:
        return False
    return bool(better_tubings(run.problem, run.factors.tensor() + verdict.leftover))


def descend_and_shrink(run: Run) -> None:
    """For an operator, with no thought of other priors."""
    scaled = run.problem.scaled
    (descent,) = descend([run], _is_converging if scaled.has_uneven_covariates else None)
    if run.n_iter:
        refine(MessagePassing(scaled), run, descent)
    if run.running:
        run.stop("stalled", "its steps have slowed to a crawl")


def _is_explained(run: Run, descent: Descent, passing: MessagePassing, has_rivals: bool) -> bool:
    """By the descent, or by what takes over from it."""
    verdict, is_uneven = verdict_on(run, descent), run.problem.scaled.has_uneven_covariates
    is_smooth = has_rivals and not is_uneven and _leaves_structure(run, verdict)
    rank = rank_to_retry(run) if run.options.rank or not is_smooth or run.factors.rank <= 1 else 0
    run.update(was_fitted_exactly=any(row[0] <= RULES.fitted for row in run.history))
    is_overfit = _may_be_overfit(run)
    is_open = is_overfit or is_smooth or _fits_other_tubes(run, verdict)
    note_scarcity(run)
    # Under uneven covariates, only message passing tells whether the tensor is smooth.
    may_refine = not (is_overfit if is_uneven else is_open)
    if may_refine and (shrunk := refine(passing, run, descent)):
        verdict, is_smooth = shrunk, has_rivals and _leaves_structure(run, shrunk)
        is_open = is_open and verdict.error >= _SURE
        if run.options.rank or run.problem.scaled.m < TINY:  # where its own error may mislead
            note_scarcity(run)
        elif verdict.error < _SURE:
            rank = 0
    if run.stop_reason == "callback" or retry(run, rank, verdict.score):
        return True
    run.update(is_rough=not is_smooth)
    if run.stop_reason == "max_iter" or is_overfit:
        return run.stop_reason == "max_iter" or _is_determined(run)
    is_short = has_rivals and leaves_more_than_noise(run)
    return not (run.running or is_open or is_smooth or is_short)


def explain(runs: list[Run], has_rivals: bool) -> None:
    """Descend on all measurements. A run that this does not explain is left running."""
    scaled = runs[0].problem.scaled
    has_rivals = has_rivals and not scaled.acts_on_factors  # they form tensors
    goes_on: Watch | None = _is_worth_going_on if has_rivals else None
    if scaled.has_uneven_covariates:
        goes_on = _is_converging
    passing = MessagePassing(scaled)
    for run, descent in zip(runs, descend(runs, goes_on), strict=True):
        if not run.n_iter or run.stop_reason == "callback":
            continue
        if not _is_explained(run, descent, passing, has_rivals):
            run.withdraw_assessment()
            run.go_on(run.factors)
        run.recount_reads()

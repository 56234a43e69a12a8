"""Whether low rank explains an operator's measurements, told from the descent on all of them."""

import math
from dataclasses import replace

import numpy as np

from ..._checks import OWN_SEED, Array
from ...problem.ridge import can_decompose
from ...run.run import Run
from ..layout import MOST_CHANNELS
from .descent import Descent
from .message_passing import MessagePassing
from .refinement import BY_CHANCE, SIZEABLE, Verdict, refine, verdict_on
from .rules import RULES
from .scarcity import note_scarcity, rank_to_retry, retry
from .solver import descend, leaves_more_than_noise
from .tubings import better_tubings

_SMOOTH = 0.5  # the correlation of neighbours in an estimate
MOSTLY_UNFITTED = 0.5  # a relative residual
_SURE = 0.1  # a relative error; false minima had 0.24 or more
_CRAWL_WINDOW, _CRAWL = 15, 0.85
_WINDOW, _SLOW = 2, 0.6  # iterations, and the share of the residual that they leave


def _neighbour_correlation(field: Array, axis: int) -> float:
    lines = field.reshape(math.prod(field.shape[:axis]), field.shape[axis], -1)
    return float(np.einsum("ijk,ijk", lines[:, 1:], lines[:, :-1]) / (np.vdot(field, field) or 1))


def _long_axes(field: Array) -> list[int]:
    return [axis for axis, length in enumerate(field.shape) if length > MOST_CHANNELS]


def _is_smooth(estimate: Array, error: float) -> bool:
    """Its relative `error` counts as white: shrinkage under smooth rows leaves any answer smooth."""
    return any(
        _neighbour_correlation(estimate - estimate.mean(axis, keepdims=True), axis)
        > _SMOOTH * (1 + error**2)
        for axis in _long_axes(estimate)
    )


def _coloured_axes(field: Array) -> list[int]:
    """Noise leaves a white gradient, and a picture's unfitted detail does not."""
    threshold = BY_CHANCE / math.sqrt(field.size)
    return [axis for axis in _long_axes(field) if _neighbour_correlation(field, axis) > threshold]


def _leaves_structure(run: Run, verdict: Verdict) -> bool:
    """Whether the data seem smooth, and low rank does not explain them."""
    scaled, residual = run.problem.scaled, run.history[-1][0]
    if run.stop_reason == "exact" and not _may_be_overfit(run):
        return False
    if scaled.has_correlated_rows and can_decompose(scaled):  # they make any estimate smooth
        return verdict.is_aligned
    is_smooth = _is_smooth(run.factors.tensor().reshape(scaled.grid), verdict.error)
    if not is_smooth and residual < MOSTLY_UNFITTED:
        return False
    if not scaled.has_correlated_rows and _coloured_axes(verdict.leftover.reshape(scaled.grid)):
        return True
    return is_smooth and (run.stop_reason == "exact" or not verdict.is_clear)


def _is_worth_going_on(run: Run, descent: Descent) -> bool:
    """A descent that has slowed down on smooth data gives way to the search."""
    if run.n_iter <= _WINDOW or run.n_iter % _WINDOW == 0:
        return True
    is_slow = run.history[-1][0] > _SLOW * run.history[-1 - _WINDOW][0]
    return not (is_slow and _leaves_structure(run, verdict_on(run, descent)))


def _is_converging(run: Run, _: Descent) -> bool:
    """Under correlated rows an unfinished descent is smooth, whatever the tensor. So it gives way
    only once it crawls, and then to message passing."""
    is_early = run.n_iter <= 2 * _CRAWL_WINDOW or not can_decompose(run.problem.scaled)
    return is_early or run.history[-1][0] < _CRAWL * run.history[-1 - _CRAWL_WINDOW][0]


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
    problem = run.problem.with_options(callback=None, max_iter=run.n_iter)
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
    if run.stop_reason == "exact" or (run.history[-1][0] <= SIZEABLE and verdict.is_clear):
        return False
    return bool(better_tubings(run.problem, run.factors.tensor() + verdict.leftover))


def _open_verdict(
    run: Run, descent: Descent, passing: MessagePassing, has_rivals: bool
) -> Verdict | None:
    """None if the descent, or what takes over from it, explains the measurements."""
    scaled, verdict = run.problem.scaled, verdict_on(run, descent)
    is_smooth = has_rivals and not scaled.has_correlated_rows and _leaves_structure(run, verdict)
    rank = rank_to_retry(run) if run.options.rank or not is_smooth or run.factors.rank <= 1 else 0
    if _may_be_overfit(run):
        is_done = retry(run, rank, verdict.score) or run.stop_reason == "max_iter"
        return None if is_done or _is_determined(run) else verdict
    note_scarcity(run)
    if not is_smooth and (shrunk := refine(passing, run, descent)):
        verdict = shrunk
        rank *= verdict.error >= _SURE or run.options.rank is not None
        is_smooth = has_rivals and _leaves_structure(run, verdict)
    is_done = run.stop_reason == "callback" or retry(run, rank, verdict.score)
    if is_done or run.stop_reason == "max_iter" or scaled.acts_on_factors:
        return None
    is_open = run.running or is_smooth or (has_rivals and leaves_more_than_noise(run))
    return verdict if is_open or _fits_other_tubes(run, verdict) else None


def explain(runs: list[Run], has_rivals: bool) -> None:
    """Descend on all measurements. A run that this does not explain is left running."""
    has_rivals = has_rivals and not runs[0].problem.scaled.acts_on_factors  # they form tensors
    goes_on = _is_worth_going_on if has_rivals else None
    if runs[0].problem.scaled.has_correlated_rows and runs[0].options.tol is None:
        goes_on = _is_converging
    descents, passing = descend(runs, goes_on), MessagePassing(runs[0].problem.scaled)
    for run, descent in zip(runs, descents, strict=True):
        if not run.n_iter or run.stop_reason == "callback":
            continue
        if verdict := _open_verdict(run, descent, passing, has_rivals):
            was_exact = any(row[0] <= RULES.fitted for row in run.history)
            is_rough = not (has_rivals and _leaves_structure(run, verdict))
            run.update(notes=(), is_rough=is_rough, was_fitted_exactly=was_exact)
            run.update(posterior_error=0.0, unseen_error=0.0, is_shrunk=False)
            run.go_on(run.factors)
        run.recount_reads()

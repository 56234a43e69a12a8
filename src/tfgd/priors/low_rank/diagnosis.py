"""Whether low rank explains an operator's measurements, told from the descent on all of them."""

import math
from dataclasses import replace

import numpy as np

from ..._checks import FLOAT64, OWN_SEED, Array
from ...algebra.norms import norm
from ...run.run import Run
from ..layout import MOST_CHANNELS
from .models import Fit
from .noise import stands_clear
from .rules import RULES
from .scarcity import finish_if_scarce, note_scarcity
from .solver import descend, leaves_more_than_noise
from .tubings import better_tubings

_SMOOTH = 0.5  # the correlation of neighbours in an estimate
BY_CHANCE = 5  # standard deviations
MOSTLY_UNFITTED = 0.5  # a relative residual
SIZEABLE, _UNFITTED = 0.15, 0.9  # likewise
_REPEATED, _UNEVEN = 2, 1.2  # how much larger than white noise's the gradient may be
_AMPLE = 1.5  # independent rows for each unknown
_PATIENCE, _NEARLY = 50, 10  # iterations; and how much farther a slow return may stay
_UNDETERMINED = 0.35  # a relative error; such fits had 0.1 to 1.2
_WINDOW, _SLOW = 2, 0.6  # iterations, and the share of the residual that they leave


def _neighbour_correlation(field: Array, axis: int) -> float:
    lines = field.reshape(math.prod(field.shape[:axis]), field.shape[axis], -1)
    return float(np.einsum("ijk,ijk", lines[:, 1:], lines[:, :-1]) / (np.vdot(field, field) or 1))


def _long_axes(field: Array) -> list[int]:
    return [axis for axis, length in enumerate(field.shape) if length > MOST_CHANNELS]


def _smooth_axes(estimate: Array) -> list[int]:
    return [
        axis
        for axis in _long_axes(estimate)
        if _neighbour_correlation(estimate - estimate.mean(axis, keepdims=True), axis) > _SMOOTH
    ]


def _gradient(run: Run, fit: Fit) -> Array:
    gradient = fit.gradient
    assert isinstance(gradient, np.ndarray)
    return run.problem.scaled.symmetrised(gradient)


def _coloured_axes(field: Array) -> list[int]:
    """Noise leaves a white gradient, and a picture's unfitted detail does not."""
    threshold = BY_CHANCE / math.sqrt(field.size)
    return [axis for axis in _long_axes(field) if _neighbour_correlation(field, axis) > threshold]


def _leaves_structure(run: Run, fit: Fit) -> bool:
    """Whether the data seem smooth, and low rank does not explain them."""
    factors, grid, residual = run.factors, run.problem.scaled.grid, run.history[-1][0]
    if run.stop_reason == "exact" and not _may_be_overfit(run):
        return False
    if run.stop_reason == "noise" and residual > _UNFITTED:
        return True
    smooth = _smooth_axes(factors.tensor().reshape(grid))
    if not smooth and residual < MOSTLY_UNFITTED:
        return False
    if _coloured_axes(_gradient(run, fit).reshape(grid)):
        return True
    is_clear = run.stop_reason != "exact" and stands_clear(factors, run.found.noise_level)
    return bool(smooth) and not is_clear


def _is_worth_going_on(run: Run, fit: Fit) -> bool:
    """A descent that has slowed down on smooth data gives way to the search."""
    if run.n_iter <= _WINDOW or run.n_iter % _WINDOW == 0:
        return True
    is_slow = run.history[-1][0] > _SLOW * run.history[-1 - _WINDOW][0]
    return not (is_slow and _leaves_structure(run, fit))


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


def _is_determined(run: Run, *, is_noisy: bool = False) -> bool:
    """Whether a perturbed fit comes back. Where too few rows are independent, it stays aside.

    This spares no measurement, as holding some out would.
    """
    factors, scaled, rng = run.factors, run.problem.scaled, np.random.default_rng(OWN_SEED)
    if factors.dof >= scaled.probes.n_distinct:
        return False
    values, negated = factors.components().values, replace(factors, right=-factors.right)
    near = RULES.returned * values[values > 0].min()
    problem = run.problem.with_options(callback=None, max_iter=run.n_iter, rank=factors.rank)
    if is_noisy:  # its own measurements, or the descent would stop at the noise
        problem = problem.with_options(max_iter=_PATIENCE, tol=0.0)
        problem = replace(problem, y=scaled.forward(factors.tensor()).astype(FLOAT64), noise=None)
        near *= _NEARLY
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


def _lacks_independent_rows(run: Run) -> bool:
    """Of a fit to noisy measurements."""
    scaled = run.problem.scaled
    if run.stop_reason != "noise" or not run.factors.rank or scaled.acts_on_factors:
        return False
    if scaled.probes.is_isotropic or scaled.probes.effective_rows() > _AMPLE * run.factors.dof:
        return False
    return not _is_determined(run, is_noisy=True)


def stop_if_undetermined(run: Run) -> None:
    """After a search that an undetermined exact fit began. Held-out rows may be sums of others."""
    if run.stop_reason == "noise" or (run.stop_reason == "exact" and not _is_determined(run)):
        run.stop(
            "stalled",
            "more than one tensor fits the measurements exactly, so too few of them are "
            "independent; measure more, or lower the rank",
        )


def gradient_limit(size: int, m: int, unknowns: int, residual: float, is_as_asked: bool) -> float:
    """The largest squared gradient that noise would make, over its squared residual."""
    limit, unfitted = 1 + _REPEATED * size / m, size - unknowns
    if residual > SIZEABLE and unfitted > 0 and not is_as_asked:
        by_chance = BY_CHANCE * math.sqrt(2 / unfitted + 2 / m)
        return min(limit, (_UNEVEN + by_chance) * unfitted / m)
    return limit


def _residual_is_signal(run: Run, fit: Fit) -> bool:
    """Signal makes a larger gradient than noise of the same size, and more so where rows repeat."""
    scaled, residual = run.problem.scaled, run.history[-1][0]
    if run.stop_reason != "noise" or residual <= RULES.fitted or scaled.acts_on_factors:
        return False
    is_as_asked = run.factors.rank == run.options.rank
    limit = gradient_limit(scaled.size, scaled.m, run.factors.dof, residual, is_as_asked)
    return norm(_gradient(run, fit)) ** 2 > limit * fit.misfit.spread


def _fits_other_tubes(run: Run, fit: Fit) -> bool:
    if run.problem.scaled.acts_on_factors:
        return False
    if run.history[-1][0] <= SIZEABLE and stands_clear(run.factors, run.found.noise_level):
        return False
    is_exact = run.stop_reason == "exact"
    rough = run.factors.tensor() - _gradient(run, fit)
    return not is_exact and bool(better_tubings(run.problem, rough))


def _is_open(run: Run, fit: Fit, is_smooth: bool) -> bool:
    if _may_be_overfit(run):
        return not _is_determined(run)
    return run.running or is_smooth or _fits_other_tubes(run, fit)


def explain(runs: list[Run], has_rivals: bool) -> None:
    """Descend on all measurements. A run that this does not explain is left running."""
    has_rivals = has_rivals and not runs[0].problem.scaled.acts_on_factors  # they form tensors
    descents = descend(runs, _is_worth_going_on if has_rivals else None)
    for run, descent in zip(runs, descents, strict=True):
        if not run.n_iter or run.stop_reason == "callback":
            continue
        is_smooth = has_rivals and _leaves_structure(run, descent.fit)
        may_finish = run.options.rank or not is_smooth or run.factors.rank <= 1
        if (may_finish and finish_if_scarce(run)) or run.stop_reason == "max_iter":
            continue
        if _is_open(run, descent.fit, is_smooth) or (has_rivals and leaves_more_than_noise(run)):
            was_exact = any(row[0] <= RULES.fitted for row in run.history)
            run.update(notes=(), is_rough=not is_smooth, was_fitted_exactly=was_exact)
            run.go_on(run.factors)
        elif _residual_is_signal(run, descent.fit):
            run.expect_residual_as_error()
            run.note(
                "the residual is unfitted signal, not noise: too few rows are independent for the "
                "tensor's rank; measure more, or pass a higher rank if the rows outnumber the "
                "entries"
            )
        elif _lacks_independent_rows(run):
            run.expect_residual_as_error(least=_UNDETERMINED)
            run.note(
                "more than one tensor fits the measurements to their noise, so too few of them "
                "are independent; measure more, or lower the rank"
            )
        note_scarcity(run)
        run.recount_reads()

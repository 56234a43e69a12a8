"""Whether low rank explains an operator's measurements, told from the descent on all of them."""

import math
from dataclasses import replace

import numpy as np

from .._checks import OWN_SEED, Array
from ..algebra.factors import Factors
from ..algebra.norms import norm
from ..priors.layout import MOST_CHANNELS
from ..priors.low_rank.cautious import descend_cautiously
from ..priors.low_rank.models import Fit
from ..priors.low_rank.noise import CLEAR_GAP, error_edge
from ..problem.problem import Problem
from ..problem.scaled import ScaledOperator
from ..run.run import Run

_SMOOTH = 0.5  # the correlation of neighbours in an estimate
_BY_CHANCE = 5  # standard deviations
_MOSTLY_UNFITTED, _FITTED = 0.5, 1e-6  # relative residuals
_SIZEABLE, _UNFITTED = 0.15, 0.9  # likewise
_REPEATED, _UNEVEN = 2, 1.2  # how much harder than white noise other noise may pull
_WINDOW, _SLOW = 2, 0.6  # iterations, and the share of the residual that they leave
# Iterations, and the residual that they reach. Spare components slow a descent to a crawl.
_BRISK_FIT, _BRISK_RESIDUAL = 30, 1e-10
_NUDGE, _RETURNED = 0.05, 1e-3  # of each factor entry; of the weakest component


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
    bar = _BY_CHANCE / math.sqrt(field.size)
    return [axis for axis in _long_axes(field) if _neighbour_correlation(field, axis) > bar]


def _stands_clear(factors: Factors, noise: float | None) -> bool:
    values = factors.components().values
    return noise is not None and bool(
        (values[values > 0] > CLEAR_GAP * error_edge(factors, noise)).all()
    )


def unexplained_axes(run: Run, fit: Fit) -> list[int]:
    """The user's axes along which the data seem smooth, unless low rank explains the data."""
    factors, scaled = run.factors, run.problem.scaled
    if run.stop_reason == "exact" and not may_be_overfit(run):
        return []
    if run.stop_reason == "noise" and run.history[-1][0] > _UNFITTED:
        return [axis for axis, n in enumerate(scaled.operator.shape) if n > MOST_CHANNELS]
    smooth = _smooth_axes(factors.tensor().reshape(scaled.grid))
    if not smooth and run.history[-1][0] < _MOSTLY_UNFITTED:
        return []
    coloured = _coloured_axes(_gradient(run, fit).reshape(scaled.grid))
    if not coloured and run.stop_reason != "exact" and _stands_clear(factors, run.noise_level):
        return []
    return sorted(scaled.user_axes[axis] for axis in {*smooth, *coloured})


def is_worth_going_on(run: Run, fit: Fit) -> bool:
    """A descent that has slowed down on smooth data gives way to the race."""
    if run.n_iter <= _WINDOW or run.n_iter % _WINDOW == 0:
        return True
    is_slow = run.history[-1][0] > _SLOW * run.history[-1 - _WINDOW][0]
    return not (is_slow and unexplained_axes(run, fit))


def may_be_overfit(run: Run) -> bool:
    """Whether an exact fit may owe that to spare components, where rows depend on one another."""
    is_slow = run.n_iter > _BRISK_FIT and run.history[_BRISK_FIT][0] > _BRISK_RESIDUAL
    return is_slow and run.history[-1][0] <= _FITTED and run.factors.rank > 0


class _Returned(Exception):
    pass


def is_determined(run: Run) -> bool:
    """Whether a nudged fit comes back. Where too few rows are independent, it stays aside.

    This spares no measurement, as holding some out would.
    """
    factors, scaled, rng = run.factors, run.problem.scaled, np.random.default_rng(OWN_SEED)
    if factors.freedom >= scaled.probes.n_distinct:
        return False
    values, negated = factors.components().values, replace(factors, right=-factors.right)
    near = _RETURNED * values[values > 0].min()
    options = replace(run.options, callback=None, max_iter=run.n_iter)
    again = Run(Problem(ScaledOperator(scaled.operator, options), run.problem.y))
    nudged = factors.mapped(lambda spectrum: spectrum * rng.normal(1, _NUDGE, spectrum.shape))
    again.start_from(nudged, 1 / scaled.gain)

    def watch(other: Run) -> None:
        if negated.joined(other.factors).components().values.max() < near:
            raise _Returned

    again.on_iteration = watch
    try:
        descend_cautiously([again])
    except _Returned:
        return True
    finally:
        scaled.passes += again.n_passes
    return False


def residual_is_signal(run: Run, fit: Fit) -> bool:
    """Signal pulls harder than noise of the same size, and more so where rows repeat."""
    scaled, residual = run.problem.scaled, run.history[-1][0]
    if run.stop_reason != "noise" or residual <= _FITTED:
        return False
    bar = 1 + _REPEATED * scaled.size / scaled.m
    unfitted, is_as_asked = scaled.size - run.factors.freedom, run.factors.rank == run.options.rank
    if residual > _SIZEABLE and unfitted > 0 and not is_as_asked:
        by_chance = _BY_CHANCE * math.sqrt(2 / unfitted + 2 / scaled.m)
        bar = min(bar, (_UNEVEN + by_chance) * unfitted / scaled.m)
    return norm(_gradient(run, fit)) ** 2 > bar * fit.misfit.spread

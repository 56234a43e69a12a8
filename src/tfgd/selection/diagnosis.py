"""Whether low rank explains an operator's measurements, told from the descent with no read."""

import math

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..algebra.norms import norm
from ..priors.layout import MOST_CHANNELS
from ..priors.low_rank.models import Fit
from ..priors.low_rank.noise import CLEAR_GAP, error_edge
from ..run.run import Run

_SMOOTH = 0.5  # the correlation of neighbours in an estimate
_BY_CHANCE = 5  # standard deviations
_MOSTLY_UNFITTED, _FITTED = 0.5, 1e-6  # relative residuals
_REPEATED = 2
_WINDOW, _SLOW = 2, 0.6  # iterations, and the share of the residual that they leave
_BRISK_FIT = 30  # iterations; spare components slow a descent to a crawl
_ELBOW = 4
_SATURATED = 0.8  # unknowns for each measurement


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
    factors = run.factors
    if run.n_iter <= _BRISK_FIT or run.history[-1][0] > _FITTED or not factors.rank:
        return False
    values = factors.components().values
    in_use = np.sort(values[values > 0])
    return bool(
        np.ptp(factors.ranks)
        or (in_use[1:] > _ELBOW * in_use[:-1]).any()
        or factors.freedom > _SATURATED * run.problem.scaled.probes.n_distinct
    )


def residuals_repeat(run: Run, fit: Fit) -> bool:
    """Noise does not repeat from row to row, so then the residual is unfitted signal."""
    if run.stop_reason != "noise" or run.history[-1][0] <= _FITTED:
        return False
    independent = 1 + _REPEATED * run.problem.scaled.size / run.problem.scaled.m
    return norm(_gradient(run, fit)) ** 2 > independent * fit.misfit.spread

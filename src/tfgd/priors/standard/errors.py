"""How wrong each filled gap probably is, from the held-out errors. In the solver's units.

The error is a product of powers of the distance from what is known and of the local detail, with a
factor for each variable.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from ..._checks import FLOAT32, Array
from ..consistency import DataConsistency
from ..neighbours import nearest_known, stiffness
from ..separable import LocalMean
from .standardised import StandardEntries

_BY_DISTANCE, _BY_DETAIL = np.linspace(0.1, 3, 15), np.linspace(0, 1, 5)  # the powers
_ONE_SIDED = 6  # extrapolation is harder than a mirror would make it; 2 and 16 are worse
_WINDOW, _PLAIN = 7, 0.1  # entries; and the share of the mean detail that is everywhere
_POOLED = 3  # held-out values of all variables that count among each one's own; 1 to 8 are alike
_LEAST_VARIANCE, _PATTERNS = 1e-5, 4096
_FITS_SEEN, _FEW_VALUES = 1000, 10
_FEW_GAPS = 0.5  # the squared error that one copied gap leaves unseen, over its own; 0 to 2 tried


def _distances(consistency: DataConsistency, axes: Sequence[int]) -> Array:
    """From what is known: the geometric mean of both sides', where an edge acts as a mirror."""
    mask = consistency.mask
    precision = np.full(mask.shape, 1 / max(mask.shape) ** 2 if axes else 1, FLOAT32)
    for axis, weight in stiffness(consistency.values, mask, axes).items():
        places, before, after = nearest_known(mask, axis)
        length = mask.shape[axis]
        is_first, is_last = before < 0, after == length
        back = np.where(is_first, after + 1 + places, places - before).astype(FLOAT32)
        back *= np.where(is_last, 2 * length - 1 - before - places, after - places)
        back[is_first | is_last] *= _ONE_SIDED
        precision += weight * ~(is_first & is_last) / back.clip(1)
    return np.asarray((1 - mask) / np.sqrt(precision))


def _conditional_spreads(mask: Array, estimate: Array, axis: int) -> Array:
    """What the known entries of its row leave open of each gap, in a normal table."""
    shape = np.moveaxis(mask, axis, -1).shape
    gaps, rows = (
        np.moveaxis(each, axis, -1).reshape(-1, shape[-1]) for each in (mask == 0, estimate)
    )
    identity = np.eye(shape[-1])
    covariance = np.cov(rows.T, bias=True)
    # A variable with few entries can have estimates far beyond its spread.
    ridge = _LEAST_VARIANCE * np.maximum(covariance.diagonal(), 1)
    precision = np.linalg.inv(covariance + np.diag(ridge))
    _, firsts, kinds = np.unique(gaps @ (1 << np.arange(shape[-1])), True, True)
    variances = [
        np.linalg.inv(np.where(flags[:, None] & flags[..., None], precision, identity)).diagonal(
            0, 1, 2
        )
        for flags in np.array_split(gaps[firsts], len(firsts) // _PATTERNS + 1)
    ]
    spreads = np.sqrt(np.concatenate(variances), dtype=FLOAT32)[kinds] * gaps
    return np.moveaxis(spreads.reshape(shape), -1, axis)


def _detail(estimate: Array, axes: Sequence[int]) -> Array:
    """The local size of the gradient, about 1 on average."""
    squares = np.zeros(estimate.shape, FLOAT32)
    for axis in (axis for axis in axes if estimate.shape[axis] > 1):
        squares += np.gradient(estimate, axis=axis) ** 2
    widths = [_WINDOW if axis in axes else 1 for axis in range(estimate.ndim)]
    squares = LocalMean.box(estimate.shape, widths)(squares).clip(0)
    return np.asarray(np.sqrt(squares / (squares.mean() or 1) + _PLAIN))


def _likeliest_powers(residuals: Array, distances: Array, details: Array) -> tuple[float, float]:
    """Under normal errors."""
    logs, squares = np.log([distances, details]), residuals**2

    def negative_log_likelihood(powers: tuple[float, float]) -> float:
        scales = 2 * np.array(powers) @ logs
        return math.log(np.mean(squares * np.exp(-scales)) + 1e-60) + float(scales.mean())

    return min(product(_BY_DISTANCE.tolist(), _BY_DETAIL.tolist()), key=negative_log_likelihood)


def _by_variable(squares: Array, due: Array, labels: Array, count: int) -> Array:
    """The factors that bring what is due to the residuals' size."""
    found, expected, counts = (np.bincount(labels, each, count) for each in (squares, due**2, None))
    ratios = found / expected.clip(1e-300) / (found.sum() / expected.sum() or 1)
    factors = ratios.clip(1e-12) ** (counts / (counts + _POOLED))
    return np.asarray(np.sqrt(factors * found.sum() / (factors @ expected)))


def gap_errors(
    standard: StandardEntries,
    axes: Sequence[int],
    noise: float,
    tuned: Array,
    final: Array,
) -> Array:
    """`tuned` has not seen the held-out entries, and `final` has. `noise` is in their scale."""
    holdout = standard.holdout
    held, counted = standard.held[holdout.counted], holdout.counted
    if not len(held):
        return np.full((1,) * tuned.ndim, standard.scale)
    residuals = (standard.at_held_out(tuned) - holdout.values)[counted]
    slopes = standard.slope(tuned)[np.unravel_index(held, tuned.shape)]
    slopes = slopes + 1e-6 * slopes.mean() + 1e-300
    variables, scaled = holdout.variables, holdout.problem.scaled

    def distances(seen: DataConsistency) -> Array:
        if axes or variables.axis is None or not variables.are_few:
            return _distances(seen, axes)
        return _conditional_spreads(seen.mask, final, scaled.user_axes.index(variables.axis))

    near, detail = distances(standard.training).take(held), _detail(tuned, axes)
    own_detail = detail.take(held)
    growth, power = _likeliest_powers(residuals / slopes, near, own_detail)
    # Weighed as the user's own sum of squares would be, but in each variable's spread.
    due, weights = near**growth * own_detail**power, holdout.weights[counted]
    labels, count = variables.labels[holdout.indices][counted], len(variables.means)
    squares = (weights * residuals) ** 2
    factors = _by_variable(squares, weights * slopes * due, labels, count)
    typical = np.sqrt(
        (np.bincount(labels, due**2, count) + due.min() ** 2)
        / (np.bincount(labels, None, count) + 1)
    )
    if (copies := holdout.split.copies) is not None:
        # Most of the error is in a few bad gaps, which a small sample of gaps tends to lack.
        energies = np.bincount(copies[counted], squares)
        factors *= math.sqrt(1 + _FEW_GAPS * (energies @ energies) / (energies.sum() ** 2 or 1))
    grid = scaled.tubing.moved(variables.grid)
    noises, factors = (
        each.astype(FLOAT32)[grid] for each in (np.minimum(noise, factors * typical), factors)
    )
    far = distances(standard.full)
    errors = far ** FLOAT32.type(growth)
    # Beyond the held-out distances nothing shows that the error stays level.
    errors *= (far / near.max()).clip(1) ** FLOAT32.type(max(1 - growth, 0))
    errors *= detail.clip(max=own_detail.max()) ** FLOAT32.type(power) * factors
    # The best of many fits can meet a few values by luck, and is then no better than the mean.
    luck = min(_FITS_SEEN * min(math.sqrt(squares.mean()), 1) ** len(held), 1)
    errors = errors.clip(math.sqrt(luck) * (len(held) < _FEW_VALUES))
    # Far from all data, the error levels off near the data's own spread.
    errors = np.where(
        standard.full.mask, noises, errors.clip(max=np.maximum(factors * due.max(), 1))
    )
    if copies is not None:  # a fill that a few more entries have moved is unsure by that much
        errors = np.hypot(errors, (final - tuned) * (1 - standard.full.mask))
    return np.asarray(errors * standard.slope(final) * (standard.scale / standard.y_scale))

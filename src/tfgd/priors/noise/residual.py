"""The noise of each entry, learned from a fit's residual, as a weighted squared loss.

    variance_ij = s^2 (1 / weight_ij + floor) level_i level_j

What a fit has yet to explain acts as noise. It is no smaller at a precise entry, hence the floor,
and it is larger in a large row or column, hence the levels. A likelihood is linearised. Under a
robust loss the noise follows Student's t, which gives an outlier a weight that falls with s^2.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...algebra.entries import Sampling
from ...algebra.norms import norm, relative
from ...problem.losses import NORMAL_MEDIAN
from ...problem.problem import Problem

_FREEDOM = 4  # of Student's t, as elsewhere in tfgd
_BY_CHANCE = 3  # standard deviations of a line's level; 2 to 4 do alike
_FLOORS, _SAMPLE = 12, 20_000  # that are tried, and the entries that judge them
_DAMPING = 0.003  # as in descent; at 0.1, separable signs err 3% more
_ROUNDING = 1e-24  # of the mean square
_TINY = 1e-60  # a variance, where the data have a norm of 1


class Weighted(NamedTuple):
    """In the units of the tensor."""

    targets: Array
    weights: Array
    variance: float  # at weight 1
    residual: float  # relative, without the outliers


def _medians(sampling: Sampling, side: int, errors: Array, counts: Array) -> Array:
    """Of each line. One sort serves all, with the line in each key's whole part."""
    span = -2 * np.log(_TINY)
    keys = np.sort(sampling.lines[side] + np.log(errors.clip(_TINY, 0.5 / _TINY) / _TINY) / span)
    middles = keys.take(np.cumsum(counts) - counts // 2 - 1, mode="clip")
    return np.asarray(np.exp(middles % 1 * span) * _TINY)


def levels(sampling: Sampling, errors: Array, is_robust: bool, least: float = 0.0) -> list[Array]:
    """How far each row's squares and each column's exceed a typical line's, beyond chance.

    A typical line's are taken to be at least `least`.
    """
    found = []
    for side, counts in enumerate(sampling.counts):
        sizes = sampling.totals(side, errors) / counts.clip(1)
        sizes = _medians(sampling, side, errors, counts) if is_robust else sizes
        is_seen = (counts > 0) & (sizes > 2 * _TINY)
        typical = max(np.median(sizes[is_seen]), least) if is_seen.any() else np.inf
        # The logarithm of a mean of n squares has the variance 2 / n, and of their median 5.4 / n.
        chance = np.exp(_BY_CHANCE * np.sqrt((5.4 if is_robust else 2) / counts.clip(1)))
        found.append(np.maximum(is_seen * sizes / typical / chance, 1))
        errors = errors / found[-1][sampling.lines[side]]
    return found


def _with_floor(variances: Array, errors: Array) -> Array:
    """That under which the squared errors are most alike, on a log scale."""
    sample = slice(None, None, len(errors) // _SAMPLE + 1)
    floors = np.geomspace(variances.min() / 10, variances.max() * 10, _FLOORS)
    spreads = np.log((errors[sample] + _TINY) / (variances[sample] + floors[:, None])).var(axis=1)
    floor = floors[spreads.argmin()]
    return np.asarray((variances + floor) / (1 + floor))


def weighted(
    problem: Problem,
    sampling: Sampling,
    fitted: Array,
    absorbed: float,
    most: list[Array],
    is_learned: bool,
) -> Weighted:
    """`absorbed` is the part of the noise's variance that the fit has taken from the residual.

    The levels are those of the data, `most`, until they are to be learned. A large line's leverage
    would hide its error from the residual, and the fit would crawl.
    """
    gain, is_robust = problem.scaled.gain, problem.loss.is_robust
    targets, variances, least = problem.y, np.ones(len(fitted)), (problem.noise or 0.0) ** 2
    if problem.loss.is_likelihood:
        targets, variances = problem.linearised(fitted / gain, _DAMPING)
        least = 1 / float(np.mean(1 / variances))
        variances = variances / least
    targets = gain * targets
    errors = (targets - fitted) ** 2
    if problem.weights is not None:
        variances *= _with_floor(1 / problem.weights, errors / variances)
    if not problem.loss.is_likelihood and max(map(np.max, most)) > 1:
        learned = levels(sampling, errors / variances, is_robust, absorbed) if is_learned else most
        rows, columns = map(np.minimum, most, learned)
        variances *= rows[sampling.lines[0]] * columns[sampling.lines[1]]
    errors /= variances
    size = (is_robust and float(np.median(errors)) / NORMAL_MEDIAN**2) or float(errors.mean())
    variance = max(size + absorbed, least * gain**2, _ROUNDING * float(np.mean(fitted**2)), _TINY)
    trust = (_FREEDOM + 1) / (_FREEDOM + errors / variance) if is_robust else 1.0
    residual = relative(norm(trust * (targets - fitted)), norm(trust * targets))
    return Weighted(targets, trust / variances, variance, residual)

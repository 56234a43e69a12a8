"""How wrong each entry probably is, from the held-out errors. In the solver's units."""

import math
from collections.abc import Sequence

import numpy as np

from .._checks import FLOAT32, Array
from ..algebra.norms import rms
from ..priors.constraint import Constraint
from ..priors.neighbours import nearest_known, stiffness
from ..priors.task import Task
from ..problem.holdout import Holdout
from .standardised import StandardEntries, Standardised

_GROWTHS = np.linspace(0.1, 3, 30)  # the error rises as this power of the distance
_ONE_SIDED = 2  # extrapolation is harder than a mirror would make it
_UNEXPLAINED = 0.1  # of the held-out error, the least that is not put down to noise


def _distances(constraint: Constraint, axes: Sequence[int]) -> Array:
    """From what is known: the geometric mean of both sides', where an edge acts as a mirror."""
    mask = constraint.mask
    pull = np.full(mask.shape, 1 / max(mask.shape) ** 2 if axes else 1, FLOAT32)
    for axis, weight in stiffness(constraint.values, mask, axes).items():
        places, before, after = nearest_known(mask, axis)
        length = mask.shape[axis]
        is_first, is_last = before < 0, after == length
        back = np.where(is_first, after + 1 + places, places - before).astype(FLOAT32)
        back *= np.where(is_last, 2 * length - 1 - before - places, after - places)
        back[is_first | is_last] *= _ONE_SIDED
        pull += weight * ~(is_first & is_last) / back.clip(1)
    return np.asarray((1 - mask) / np.sqrt(pull))


def _in_gaps(standard: StandardEntries, holdout: Holdout, task: Task, noise: float) -> Array:
    assert task.start is not None
    held = standard.held[holdout.counted]
    if not len(held):
        return np.full((1,) * task.start.ndim, standard.scale)
    slope = standard.slope(task.start)
    misses = (standard.predicted(task.start) - holdout.values)[holdout.counted]
    slopes = slope[np.unravel_index(held, slope.shape)]
    slopes = slopes + 1e-6 * slopes.mean()
    near = _distances(standard.training, task.smooth_axes).take(held).astype(float)

    def surprise(growth: float) -> float:
        size = rms(misses / slopes / near**growth) + 1e-30
        return math.log(size) + growth * float(np.log(near).mean())

    growth = min(_GROWTHS, key=surprise)
    # Weighed as the user's own sum of squares would be, but in each variable's spread.
    weights = holdout.weights[holdout.counted]
    first = rms(weights * misses) / rms(weights * slopes * near**growth)
    errors = _distances(standard.full, task.smooth_axes) ** FLOAT32.type(growth)
    errors *= first
    # Far from all data, the error levels off near the data's own spread.
    errors = errors.clip(noise, max(1.0, first * near.max() ** growth, noise))
    return np.asarray(errors * slope * (standard.scale / standard.y_scale))


def expected_error(standard: Standardised, holdout: Holdout, task: Task, noise: float) -> Array:
    """`task.start` is the tuned fit, and `noise` is in its scale."""
    if isinstance(standard, StandardEntries):
        return _in_gaps(standard, holdout, task, noise)
    error = math.sqrt(max(task.error**2 - noise**2, (_UNEXPLAINED * task.error) ** 2))
    return np.full((1,) * len(standard.full.shape), error * standard.scale)

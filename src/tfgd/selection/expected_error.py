"""How wrong each entry probably is, from the held-out errors. In the solver's units."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import distance_transform_cdt

from .._checks import FLOAT32, Array
from ..algebra.norms import rms
from ..priors.task import Task
from .standardised import StandardEntries, Standardised

_GROWTHS = np.linspace(0.1, 1.5, 15)  # the error rises as this power of the distance
_UNEXPLAINED = 0.1  # of the held-out error, the least that is not put down to noise


def _distances(mask: Array, axes: Sequence[int]) -> Array:
    """The steps along these axes to a known entry; 1 for a gap from which none leads there."""
    steps = np.zeros((3, 3, 3), bool)
    for axis in axes:
        np.moveaxis(steps, axis, 0)[:, 1, 1] = True
    found = distance_transform_cdt(mask == 0, steps) if axes else np.int32(mask == 0)
    return np.abs(found).astype(FLOAT32)


def _in_gaps(standard: StandardEntries, task: Task, predicted: Array, noise: float) -> Array:
    assert task.start is not None
    held = standard.held[standard.counted]
    if not len(held):
        return np.full((1, 1, 1), standard.scale)
    slope = standard.slope(task.start)
    misses, slopes = standard.y_misses(predicted), slope[np.unravel_index(held, slope.shape)]
    slopes = slopes + 1e-6 * slopes.mean()
    near = _distances(standard.training.mask, task.smooth_axes).take(held).astype(float)

    def surprise(growth: float) -> float:
        return math.log(rms(misses / slopes / near**growth) + 1e-30) + growth * np.log(near).mean()

    growth = min(_GROWTHS, key=surprise)
    # Weighed as the user's own sum of squares would be, but in each variable's spread.
    weights = standard.weights
    first = rms(weights * misses) / rms(weights * slopes * near**growth)
    errors = _distances(standard.full.mask, task.smooth_axes) ** FLOAT32.type(growth)
    errors *= first
    # Far from all data, the error levels off near the data's own spread.
    errors = errors.clip(noise, max(1.0, first * near.max() ** growth, noise))
    return np.asarray(errors * slope * (standard.scale / standard.y_scale))


def expected_error(standard: Standardised, task: Task, predicted: Array, noise: float) -> Array:
    """`predicted` and `task.start` are the tuned fit's; `noise` is in its scale."""
    if isinstance(standard, StandardEntries):
        return _in_gaps(standard, task, predicted, noise)
    error = math.sqrt(max(task.error**2 - noise**2, (_UNEXPLAINED * task.error) ** 2))
    return np.full((1, 1, 1), error * standard.scale)

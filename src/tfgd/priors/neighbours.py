"""The known entries on either side of each gap."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._checks import Array

SERIES_SHAPE = 8  # a series is this many times as long as its fibres are many
_WIDE = 400  # entries in a slice
_END = 3  # steps


def _running_maximum(values: Array, axis: int) -> Array:
    """In place. NumPy's own goes entry by entry, which is slow where the slices are large."""
    slices = np.moveaxis(values, axis, 0)
    if values.size < _WIDE * len(slices):
        return np.maximum.accumulate(values, axis, out=values)
    for earlier, later in pairwise(slices):
        np.maximum(earlier, later, out=later)
    return values


def nearest_known(mask: Array, axis: int) -> tuple[Array, Array, Array]:
    """Each entry's place along the axis, the last known one or -1, and the next or the length."""
    places: Array = np.indices(mask.shape, np.int32, sparse=True)[axis]
    length, seen = mask.shape[axis], mask != 0
    before = _running_maximum(seen * (places + 1), axis) - 1
    after = _running_maximum(np.flip(seen * (length - places), axis), axis)
    return places, before, length - np.flip(after, axis)


def ends_in_a_gap(mask: Array, axis: int) -> bool:
    """Whether a series lacks its first or last steps; or a tensor, its first or last slice."""
    slices = np.moveaxis(mask, axis, 0)
    if len(slices) ** 2 >= SERIES_SHAPE * mask.size:
        return not (slices[:_END].any(axis=0).all() and slices[-_END:].any(axis=0).all())
    return not (slices[0].any() and slices[-1].any())


def stiffness(values: Array, mask: Array, axes: Sequence[int]) -> dict[int, float]:
    """For each axis, one over its mean squared step, as a share of the largest."""
    found = {}
    for axis in axes:
        lines, seen = np.moveaxis(values, axis, 0), np.moveaxis(mask, axis, 0)
        pairs = seen[1:] * seen[:-1]
        steps = (lines[1:] - lines[:-1]) * pairs
        found[axis] = (float(pairs.sum()) + 1) / (float(np.vdot(steps, steps)) + 1)
    return {axis: value / max(found.values()) for axis, value in found.items()}

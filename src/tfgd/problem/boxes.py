"""Boxes within a tensor, and the observed entries that they hold."""

import math

import numpy as np

from .._checks import Array, Shape

Box = tuple[slice, ...]


def sides_of(box: Box) -> Shape:
    return tuple(int(part.stop - part.start) for part in box)


def entries_in(shape: Shape, positions: Array, box: Box) -> tuple[Array, Array]:
    """Which of the ascending flat positions lie in the box, and their positions within it."""
    sides = sides_of(box)
    last = max((axis for axis, side in enumerate(sides) if side < shape[axis]), default=0)
    # From the last axis that is cut, the box is a contiguous run of positions.
    corners = np.ix_(*(np.arange(part.start, part.stop) for part in box[:last]), [box[last].start])
    starts = np.ravel_multi_index(corners, shape[: last + 1]).ravel() * math.prod(shape[last + 1 :])
    length = math.prod(sides[last:])
    first = positions.searchsorted(starts)
    counts = positions.searchsorted(starts + length) - first
    rows = np.arange(counts.sum()) + np.repeat(first - (counts.cumsum() - counts), counts)
    return rows, positions[rows] + np.repeat(np.arange(len(starts)) * length - starts, counts)

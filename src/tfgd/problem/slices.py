"""The rows, columns and frontal slices in which nothing is observed."""

import math
from collections.abc import Iterator

import numpy as np

from .._checks import Array, Shape

_CHUNK = 1 << 18
_NAMED_SLICES = 8


def chunks(count: int) -> Iterator[slice]:
    """Pieces that keep temporary arrays small."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def empty_slices(shape: Shape, positions: Array, axis: int) -> Array:
    length, stride = shape[axis], math.prod(shape[axis + 1 :])
    empty = np.ones(length, bool)
    for chunk in chunks(len(positions)):
        empty[positions[chunk] // stride % length] = False
        if not empty.any():
            break
    return np.flatnonzero(empty)


def describe_slices(indices: Array, axis: int, order: Shape) -> str:
    """As in "rows 3, 7 (axis 0)"."""
    noun = {order[0]: "row", order[1]: "column"}.get(axis, "frontal slice")
    listed = ", ".join(map(str, indices[:_NAMED_SLICES]))
    if len(indices) > _NAMED_SLICES:
        listed += f" and {len(indices) - _NAMED_SLICES} more"
    return f"{noun}{'s' * (len(indices) > 1)} {listed} (axis {axis})"

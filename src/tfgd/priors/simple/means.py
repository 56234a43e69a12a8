"""Fills made of means, straight lines and planes. Values are zero where the mask is."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ..neighbours import nearest_known

_SWEEPS = 4
_SAMPLED = 20_000


def _sums(tensor: Array, axis: int) -> Array:
    """Of each slice along the axis. Products with ones are far faster than sums over short axes."""
    blocks = tensor.reshape(math.prod(tensor.shape[:axis]), -1)
    lines = (np.ones(len(blocks), tensor.dtype) @ blocks).reshape(tensor.shape[axis], -1)
    sums = (lines @ np.ones(lines.shape[1], tensor.dtype)).astype(FLOAT64)
    return sums.reshape([-1 if other == axis else 1 for other in range(tensor.ndim)])


def _shrunk_means(residual: Array, counts: Array, axis: int) -> Array:
    """Each mean is trusted as far as the means differ by more than their own noise."""
    sums, groups, total = _sums(residual, axis), np.count_nonzero(counts), counts.sum()
    explained = (sums**2 / counts.clip(1)).sum()
    within = max(float(np.vdot(residual, residual)) - explained, 1e-12) / max(total - groups, 1)
    between = max(explained - groups * within, 1e-12) / total
    return np.asarray(sums / (counts + within / between), FLOAT32)


def effects(values: Array, mask: Array) -> Array:
    """A term for each row, column and slice."""
    residual, terms = values.copy(), [np.zeros((), FLOAT32)] * values.ndim
    counts = [_sums(mask, axis) for axis in range(values.ndim)]
    for _, axis in itertools.product(range(_SWEEPS), range(values.ndim)):
        residual += mask * terms[axis]
        terms[axis] = _shrunk_means(residual, counts[axis], axis)
        residual -= mask * terms[axis]
    return np.asarray(sum(terms[1:], terms[0]))


def fibre_means(values: Array, mask: Array, axis: int) -> Array:
    """The mean along the axis; where nothing is known, the effects."""
    counts = mask.sum(axis, keepdims=True)
    means = values.sum(axis, keepdims=True) / counts.clip(1)
    if counts.all():
        return np.broadcast_to(means, values.shape).copy()
    return np.where(counts > 0, means, effects(values, mask))


def trend(
    values: Array, mask: Array, axes: Sequence[int], uneven: Mapping[int, Array] = {}
) -> Array:
    """A plane over these axes, on top of a level for each place along the others."""
    over = tuple(axes)
    counts = mask.sum(over, keepdims=True).clip(1)

    def centred(field: Array) -> Array:
        return np.asarray(
            field - (field * mask).sum(over, FLOAT64, keepdims=True) / counts, FLOAT32
        )

    places = np.indices(mask.shape, sparse=True)
    ramps = [
        centred(uneven[a][places[a]] if a in uneven else places[a].astype(FLOAT32)) for a in axes
    ]
    seen = np.flatnonzero(mask)
    sample = np.unravel_index(seen[:: len(seen) // _SAMPLED + 1], mask.shape)
    design = np.stack([np.broadcast_to(ramp, mask.shape)[sample] for ramp in ramps], axis=1)
    detail = centred(values)
    slopes = np.linalg.lstsq(design.astype(FLOAT64), detail[sample])[0]
    return np.asarray(values - detail + sum(map(np.multiply, slopes.tolist(), ramps)), FLOAT32)


def lines(values: Array, mask: Array, axis: int, times: Array | None = None) -> Array:
    """Linear interpolation along the axis, level beyond the ends."""
    length = values.shape[axis]
    places, before, after = nearest_known(mask, axis)
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    first, last = (
        np.take_along_axis(values, end.clip(0, length - 1), axis) for end in (before, after)
    )
    if times is not None:
        places, before, after = (times.take(at, mode="clip") for at in (places, before, after))
    way = np.divide(places - before, np.where(after > before, after - before, 1), dtype=FLOAT32)
    filled: Array = first + (last - first) * way
    if (is_empty := ~mask.any(axis, keepdims=True)).any():
        return np.where(is_empty, effects(values, mask), filled)
    return filled

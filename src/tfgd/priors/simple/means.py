"""Fills made of means, straight lines and planes. Values are zero where the mask is."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ..neighbours import nearest_known

_SWEEPS = 4
_SAMPLED = 20_000
_EXACT_ENOUGH = 1024  # terms of a sum in float32


def _sums(tensor: Array, kept: Sequence[int]) -> Array:
    """Over the other axes, one at a time. Products with ones are far faster than NumPy's sums."""
    for axis in (axis for axis, n in enumerate(tensor.shape) if n > 1 and axis not in kept):
        before, length, after = tensor.shape[:axis], tensor.shape[axis], tensor.shape[axis + 1 :]
        blocks = tensor.reshape(math.prod(before), length, -1)
        ones = np.ones(length, tensor.dtype if length <= _EXACT_ENOUGH else FLOAT64)
        sums = blocks[..., 0] @ ones if math.prod(after) == 1 else ones @ blocks
        tensor = sums.reshape(*before, 1, *after).astype(FLOAT64)
    return tensor


def _shrunk_means(residual: Array, counts: Array, axis: int) -> Array:
    """Each mean is trusted as far as the means differ by more than their own noise."""
    sums, groups, total = _sums(residual, [axis]), np.count_nonzero(counts), counts.sum()
    explained = (sums**2 / counts.clip(1)).sum()
    within = max(float(np.vdot(residual, residual)) - explained, 1e-12) / max(total - groups, 1)
    between = max(explained - groups * within, 1e-12) / total
    return np.asarray(sums / (counts + within / between), FLOAT32)


def effects(values: Array, mask: Array) -> Array:
    """A term for each row, column and slice."""
    residual, terms = values.copy(), [np.zeros((), FLOAT32)] * values.ndim
    counts = [_sums(mask, [axis]) for axis in range(values.ndim)]
    for _, axis in itertools.product(range(_SWEEPS), range(values.ndim)):
        residual += mask * terms[axis]
        terms[axis] = _shrunk_means(residual, counts[axis], axis)
        residual -= mask * terms[axis]
    return np.asarray(sum(terms[1:], terms[0]))


def fibre_means(values: Array, mask: Array, axis: int) -> Array:
    """The mean along the axis; where nothing is known, the effects."""
    kept = [other for other in range(mask.ndim) if other != axis]
    counts = _sums(mask, kept)
    means = (_sums(values, kept) / counts.clip(1)).astype(FLOAT32)
    if counts.all():
        return np.broadcast_to(means, values.shape).copy()
    return np.where(counts > 0, means, effects(values, mask))


def trend(
    values: Array, mask: Array, axes: Sequence[int], uneven: Mapping[int, Array] = {}
) -> Array:
    """A plane over these axes, on top of a level for each place along the others."""
    kept = [axis for axis in range(mask.ndim) if axis not in axes]

    counts = _sums(mask, kept).clip(1)

    def centred(field: Array) -> Array:
        return np.asarray(field - (_sums(field * mask, kept) / counts).astype(FLOAT32), FLOAT32)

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
    stride = math.prod(values.shape[axis + 1 :])
    starts = np.arange(values.size).reshape(values.shape) - places * stride
    first, last = (values.take(starts + end * stride, mode="clip") for end in (before, after))
    if times is not None:
        places, before, after = (times.take(at, mode="clip") for at in (places, before, after))
    way = np.divide(places - before, np.where(after > before, after - before, 1), dtype=FLOAT32)
    filled: Array = first + (last - first) * way
    if (is_empty := ~mask.any(axis, keepdims=True)).any():
        return np.where(is_empty, effects(values, mask), filled)
    return filled

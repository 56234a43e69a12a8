"""Series that never fall, such as a meter's readings, and those that never rise."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._checks import Array
from ..neighbours import SERIES_SHAPE
from .base import CONFIRMATIONS, Evidence, Relation

_PROBED = 8  # fibres, which rule out most tensors


def _steps(values: Array, seen: Array) -> tuple[Array, Array]:
    """How often each fibre along the last axis rises, and how often it falls."""
    fibres = np.flatnonzero(seen) // seen.shape[-1]
    steps, count = np.diff(values[seen]) * (np.diff(fibres) == 0), seen.size // seen.shape[-1]
    rises, falls = (np.bincount(fibres[1:], f, count) for f in (steps > 0, steps < 0))
    return rises.reshape(*seen.shape[:-1], 1), falls.reshape(*seen.shape[:-1], 1)


def _highest_before(values: Array) -> Array:
    return np.maximum.accumulate(values, axis=-1)


def _lowest_after(values: Array) -> Array:
    return np.minimum.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


def _in_order(filled: Array, seen: Array, axis: int, signs: Array) -> tuple[Array, Array]:
    filled, seen = np.moveaxis(filled, axis, -1), np.moveaxis(seen, axis, -1)
    rising = signs * filled
    low = _highest_before(np.where(seen, rising, -np.inf))
    high = _lowest_after(np.where(seen, rising, np.inf))
    rising = rising.clip(low, high)
    rising = (_highest_before(rising) + _lowest_after(rising)) / 2
    room = np.where((signs != 0) & ~seen, np.maximum(high - rising, rising - low), np.inf)
    return np.moveaxis(np.where(signs, signs * rising, filled), -1, axis), np.moveaxis(
        room, -1, axis
    )


def monotone_axes(evidence: Evidence) -> Iterator[Relation]:
    """Each of a few long series speaks for itself. Many fibres must all agree."""
    # The longest comes last, since its projection is the one that is sure to stand.
    for axis, length in sorted(enumerate(evidence.seen.shape), key=lambda pair: pair[1]):
        if length <= 2:
            continue
        values, seen = (np.moveaxis(a, axis, -1) for a in (evidence.values, evidence.seen))
        if length**2 >= SERIES_SHAPE * seen.size:
            rises, falls = _steps(values, seen)
            signs = np.sign(rises - falls) * (rises * falls == 0) * (rises + falls >= CONFIRMATIONS)
        else:
            some = np.unravel_index(
                np.arange(_PROBED) * (seen.size // length) // _PROBED, seen.shape[:-1]
            )
            if all(counts.any() for counts in _steps(values[some], seen[some])):
                continue
            up, down = (counts.sum() for counts in _steps(values, seen))
            signs = np.array(np.sign(up - down) * (up * down == 0) * (up + down >= CONFIRMATIONS))
        if signs.any():
            yield Relation(
                f"monotone along axis {axis}", partial(_in_order, axis=axis, signs=signs)
            )

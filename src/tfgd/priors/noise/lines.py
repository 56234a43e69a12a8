"""A detector's faults, which are the noise model's outliers: dead lines and stripes.

A dead line is constant, between lines that are noisy. A stripe is a line with an offset in one
slice that the other slices do not bear out. So stripes are found only where the tubes lie in a
small subspace: in a single picture, nothing tells one from a pole, or from the peak of a spectrum.

Here an array has its lines along the first axis, side by side along the second.
"""

import math

import numpy as np
import scipy.ndimage

from ..._checks import Array
from ...problem.losses import NORMAL_MEDIAN
from ..subspace import Components
from .model import Noise

_SHORTEST, _WIDEST = 24, 3  # the length of a line, and the number of dead ones side by side
_LIVE = 0.7  # the share of a noisy line's entries that differ from the next
_CLEAR = 5.0  # standard deviations, which chance exceeds at one line in two million
_REDUNDANCY = 4  # slices for each component, for the others to speak for one
_PARTS, _EVEN = 4, 0.4  # each part of a line shows at least this share of a stripe
_SAMPLED, _REWEIGHTINGS, _NEIGHBOURS = 64, 8, 7


def _between(lines: Array, is_dead: Array) -> Array:
    """Values for the dead lines, from the nearest live ones."""
    places = np.arange(len(is_dead)).reshape(-1, *[1] * (is_dead.ndim - 1))
    before = np.maximum.accumulate(np.where(is_dead, -1, places))
    after = np.minimum.accumulate(np.where(is_dead, len(places), places)[::-1])[::-1]
    sides = np.where(before < 0, after, before), np.where(after == len(places), before, after)
    by_place, slices = np.moveaxis(lines, 0, -1), np.nonzero(is_dead)[1:]
    return np.asarray(np.mean([by_place[side[is_dead], *slices] for side in sides], axis=0).T)


def _dead(lines: Array, levels: Array) -> Array:
    is_constant: Array = lines.max(axis=0) == lines.min(axis=0)
    if not is_constant.any():
        return is_constant
    # Padding is wide, or lies along an edge of every slice.
    everywhere = np.asarray(is_constant.reshape(len(is_constant), -1).all(axis=1))
    wide = np.ones((_WIDEST + 1, *[1] * (lines.ndim - 2)), bool)
    is_dead: Array = is_constant & ~scipy.ndimage.binary_opening(is_constant, wide)
    leading, trailing = (np.logical_and.accumulate(everywhere[::step])[::step] for step in (1, -1))
    is_dead[leading | trailing] = False
    nearby = _between(lines, is_dead)
    by_chance = np.median(levels, axis=0) / math.sqrt(len(lines))
    by_chance = np.broadcast_to(by_chance, is_dead.shape)[is_dead]
    is_far = np.abs(nearby.mean(axis=0) - lines[0][is_dead]) > _CLEAR * by_chance
    is_dead[is_dead] = is_far & ((np.diff(nearby, axis=0) != 0).mean(axis=0) > _LIVE)
    return is_dead


def _spread(values: Array, axis: int) -> Array:
    return np.asarray(np.median(np.abs(values), axis, keepdims=True) / NORMAL_MEDIAN)


def _offsets(lines: Array, levels: Array) -> Array:
    """What a robust regression on the tubes' subspace leaves of a line's mean, if it stands out."""
    length, count = lines.shape[:2]
    levels = levels.reshape(count, -1)
    units = np.maximum(levels.mean(axis=0), np.median(levels))  # or a precise slice explains itself
    sample = lines[:: -(-length // _SAMPLED)].reshape(-1, count, len(units)) / units
    components = Components.of((sample - sample.mean(axis=0)).mT)  # which holds no stripe
    basis = components.basis[:, : components.rank].astype(float)
    if _REDUNDANCY * components.rank > len(units):
        return np.zeros(lines.shape[1:])
    parts = np.array([part.mean(axis=0, dtype=float) for part in np.array_split(lines, _PARTS)])
    parts = parts.reshape(_PARTS, count, -1) / units
    parts -= np.median(parts, axis=1, keepdims=True)
    weights, least = np.ones_like(levels), np.maximum(levels / units, 1) / math.sqrt(length)
    for _ in range(_REWEIGHTINGS):
        weighted = basis.T * weights[:, None]
        scores = np.linalg.solve(weighted @ basis, weighted @ parts.transpose(1, 2, 0))
        by_part = parts - (basis @ scores).transpose(2, 0, 1)
        left = by_part.mean(axis=0)
        weights = 1 / (1 + (left / (2 * np.maximum(_spread(left, 1), least))) ** 2)
    by_part -= scipy.ndimage.median_filter(by_part, (1, _NEIGHBOURS, 1), mode="mirror")
    left = by_part.mean(axis=0)
    spread = np.maximum(np.maximum(_spread(left, 0), _spread(left, 1)), least)
    is_stripe = (np.abs(left) > _CLEAR * spread) & (by_part * left > _EVEN * left**2).all(axis=0)
    return np.asarray(left * is_stripe * units).reshape(lines.shape[1:])


def mend_lines(tensor: Array, noise: Noise, axes: tuple[int, ...]) -> Array | None:
    """In place, along both of a picture's axes. If there was any fault, flags for the entries that
    were dead."""
    if len(axes) < 2 or min(tensor.shape[axis] for axis in axes) < _SHORTEST:
        return None
    is_lost: Array | None = None
    for order in axes, axes[::-1]:
        means = tensor.mean(order[0], keepdims=True)
        levels = np.broadcast_to(np.sqrt(noise.variance(means)), means.shape)
        lines, levels = np.moveaxis(tensor, order, (0, 1)), np.moveaxis(levels, order, (0, 1))[0]
        if has_faults := (is_dead := _dead(lines, levels)).any():
            lines[:, is_dead] = _between(lines, is_dead)
        if levels[0].size >= _REDUNDANCY and (offsets := _offsets(lines, levels)).any():
            lines -= offsets.astype(lines.dtype)
            has_faults = np.True_
        if has_faults:
            flags = np.moveaxis(is_dead[None], (0, 1), order)
            is_lost = flags if is_lost is None else is_lost | flags
    return is_lost

"""Which measurements to hold out. They should be as hard to predict as what is missing."""

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array, Shape
from ..problem.problem import Problem

FEWEST_MEASUREMENTS = 5
_ONE_IN, _PER_ROOT, _LEAST, _MOST = 20, 7, 30, 20_000
_FEWEST_GROUPS = 40
_RUNS = 16


def _size(count: int) -> int:
    """What is held out is lost to the tuning, so a large problem spares a smaller share."""
    most = min(count // _ONE_IN, _PER_ROOT * math.isqrt(count), _MOST)
    return max(most, min(count // FEWEST_MEASUREMENTS, _LEAST), 1)


def _choose(count: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.choice(count, _size(count), replace=False))


def _held_entries(
    shape: Shape, positions: Array, smooth_axes: Sequence[int], rng: np.random.Generator
) -> Array:
    """Whole fibres or slices, if that is how entries are missing and smoothness can fill them."""
    if not smooth_axes:
        return _choose(len(positions), rng)
    groups = np.zeros(shape, bool)
    groups.put(positions, True)
    for axis in range(3) if not groups.all() else ():
        first = groups.take([0], axis)
        if (
            any(other != axis and groups.shape[other] > 1 for other in smooth_axes)
            and np.count_nonzero(first) >= _FEWEST_GROUPS
            and (groups == first).all()
        ):
            groups = first
    seen, held = np.flatnonzero(groups), np.zeros(groups.shape, bool)
    held.put(seen[_choose(len(seen), rng)], True)
    return np.flatnonzero(np.broadcast_to(held, shape).ravel()[positions])


def _held_rows(problem: Problem, rng: np.random.Generator) -> Array:
    """A row goes with its copies. Rows that overlap, as a view's rays do, go in runs."""
    scaled = problem.scaled
    originals = scaled.probes.originals
    distinct = np.flatnonzero(originals == np.arange(scaled.m))
    if scaled.gram_diagonal is None:
        length = max(1, _size(len(distinct)) // _RUNS)
        starts = rng.choice(len(distinct) // length, _size(len(distinct)) // length, replace=False)
        chosen = np.add.outer(starts * length, np.arange(length)).ravel()
    else:
        chosen = _choose(len(distinct), rng)
    return np.flatnonzero(np.isin(originals, distinct[chosen]))


def held_out(problem: Problem, smooth_axes: Sequence[int]) -> Array:
    """Ascending indices into y."""
    rng = problem.options.rng
    if problem.positions is None:
        return _held_rows(problem, rng)
    return _held_entries(problem.scaled.operator.shape, problem.positions, smooth_axes, rng)

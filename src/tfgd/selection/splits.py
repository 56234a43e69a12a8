"""Which measurements to hold out. They should be as hard to predict as what is missing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import FLOAT32, Array
from ..priors.constraint import correlated_axes
from ..problem.problem import Problem
from .gap_copies import copied_gaps
from .survey import Survey
from .variables import Variables

FEWEST_MEASUREMENTS = 5
_ONE_IN, _PER_ROOT, _LEAST, _MOST = 20, 7, 30, 20_000
# Neighbours in one gap err alike, and each variable errs in its own way, so more are needed.
_ONE_IN_WIDE, _ONE_IN_TABLE, _LEAST_IN_TABLE = 10, 7, 500
_RUNS = 16


class Split(NamedTuple):
    indices: Array  # into y, ascending
    gap_axes: Sequence[int] = ()  # the user's, along which the gaps extend
    copies: Array | None = None  # the copied gap that each index is in


def _size(count: int) -> int:
    """What is held out is lost to the tuning, so a large problem spares a smaller share."""
    most = min(count // _ONE_IN, _PER_ROOT * math.isqrt(count), _MOST)
    return max(most, min(count // FEWEST_MEASUREMENTS, _LEAST), 1)


def _choose(count: int, size: int, rng: np.random.Generator) -> Array:
    return np.sort(rng.choice(count, size, replace=False))


def _has_any(flags: Array, axis: int) -> Array:
    return np.asarray(flags.any(tuple(set(range(flags.ndim)) - {axis}), keepdims=True))


def _by_variable(variables: Variables, entries: int, size: int, rng: np.random.Generator) -> Array:
    """From each by its share of the gaps: one that is whole needs no model."""
    counts = np.bincount(variables.labels, minlength=len(variables.means))
    gaps = entries / len(counts) - counts + 1e-3
    sizes = np.minimum(np.ceil(size * gaps / gaps.sum()), counts // FEWEST_MEASUREMENTS).astype(int)
    chosen = [
        rng.choice(np.flatnonzero(variables.labels == label), wanted, replace=False)
        for label, wanted in enumerate(sizes)
    ]
    return np.sort(np.concatenate(chosen)) if sizes.any() else _choose(counts.sum(), size, rng)


def _held_entries(problem: Problem, survey: Survey) -> Split:
    positions, rng, count = problem.positions, problem.options.rng, len(problem.y)
    assert positions is not None
    size = _size(count)
    if survey.variables.are_uneven:
        size = max(size, min(count // _ONE_IN_TABLE, _LEAST_IN_TABLE))
    if not survey.is_dense:
        return Split(_choose(count, size, rng))
    seen = np.zeros(problem.scaled.operator.shape, bool)
    seen.put(positions, True)
    # Nothing can fill an empty slice along an unordered axis, so none is copied or made.
    gaps, unordered = ~seen, sorted(set(range(seen.ndim)) - set(survey.smooth_axes))
    for axis in unordered:
        gaps &= _has_any(seen, axis)
    axes = correlated_axes(np.subtract(gaps, gaps.mean(), dtype=FLOAT32))
    if axes:
        fixed = survey.variables.axis if survey.is_table else None
        held = copied_gaps(seen, gaps, axes, max(size, count // _ONE_IN_WIDE), rng, fixed)
        for axis in unordered:
            held *= _has_any(seen & (held == 0), axis)
        indices = np.flatnonzero(held.take(positions))
        if size / 3 < len(indices) < count / 2:
            return Split(indices, axes, held.take(positions[indices]))
    if survey.is_table:
        return Split(_by_variable(survey.variables, seen.size, size, rng), axes)
    return Split(_choose(count, size, rng), axes)


def _held_rows(problem: Problem) -> Array:
    """A row goes with its copies. Rows that overlap, as a view's rays do, go in runs."""
    scaled, rng = problem.scaled, problem.options.rng
    originals = scaled.probes.originals
    distinct = np.flatnonzero(originals == np.arange(scaled.m))
    size = _size(len(distinct))
    length = max(1, size // _RUNS) if scaled.gram_diagonal is None else 1
    starts = _choose(len(distinct) // length, size // length, rng)
    chosen = np.add.outer(starts * length, np.arange(length)).ravel()
    return np.flatnonzero(np.isin(originals, distinct[chosen]))


def held_out(problem: Problem, survey: Survey) -> Split:
    if problem.positions is None:
        return Split(_held_rows(problem))
    return _held_entries(problem, survey)

"""Along which axes the data are smooth, judged from a sample of the observed entries."""

import math
from collections.abc import Sequence

import numpy as np

from .._checks import OWN_SEED, Array
from .losses import winsorised
from .problem import Problem
from .slices import chunks
from .variables import MOST_CHANNELS, MOST_IN_TABLE, Variables

_SAMPLED_ENTRIES = 6000
_ALONE = 2.5  # times the margin of chance, for one fibre among several
_FEWEST_FIBRES = 8
_FEWEST_PAIRS = 300
_SAMPLED_BENDS = 15_000
_BEYOND_CHANCE = 3.5
_ALIKE = 6  # the ratio of roughness, within which variables can share a model
_FEWEST_STEPS, _MOST_GROUPS = 5, 4


def _sampled_fibres(
    problem: Problem, y: Array, axis: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The fibre, place in it and value of some fibres' entries, in that order."""
    shape = problem.shape
    assert problem.positions is not None
    length, stride = shape[axis], math.prod(shape[axis + 1 :])
    count = math.prod(shape) // length
    wanted = max(_FEWEST_FIBRES, count * _SAMPLED_ENTRIES // len(problem.y))
    chosen = np.zeros(count, bool)
    chosen[rng.choice(count, min(wanted, count), replace=False)] = True
    keys, values = [], []
    for chunk in chunks(len(problem.y)):
        positions, part = problem.positions[chunk], y[chunk]
        lines = positions // stride
        blocks = lines // length
        fibres = positions - (lines - blocks) * stride
        keep = np.flatnonzero(chosen[fibres])
        keys.append(fibres[keep] * length + lines[keep] % length)
        values.append(part[keep])
    key = np.concatenate(keys)
    order = np.argsort(key)
    return *np.divmod(key[order], length), np.concatenate(values)[order].astype(float)


def _is_smooth(problem: Problem, y: Array, axis: int) -> bool:
    """Whether successive entries are clearly closer than after a shuffle of each fibre."""
    robust, rng = problem.loss.is_robust, np.random.default_rng(OWN_SEED)
    fibres, places, values = _sampled_fibres(problem, y, axis, rng)
    pairs = np.flatnonzero(fibres[1:] == fibres[:-1])
    if not len(pairs) or not values.any():
        return False
    values = (winsorised(values) if robust else values) / np.abs(values).max()
    gaps = np.diff(places)[pairs]
    pairs = pairs[gaps <= np.sort(gaps)[: _FEWEST_PAIRS + 1][-1]]  # the closest ones
    shuffled = values[np.argsort(fibres + rng.random(len(fibres)) / 2)]
    near, far = (np.abs(np.diff(series)[pairs]) for series in (values, shuffled))
    length = problem.shape[axis]

    def is_ordered(chosen: Array | slice, margin: float) -> bool:
        # Chance alone orders a short axis a little, and a small sample too.
        chance = 0.5 / math.sqrt(length) + 2 / math.sqrt(len(near[chosen]))
        return bool(near[chosen].sum() < (1 - margin * chance) * far[chosen].sum())

    if is_ordered(slice(None), 1):
        return True
    # In a table, one smooth column is enough.
    is_table = problem.scaled.size <= MOST_IN_TABLE * length
    return is_table and any(
        is_ordered(fibres[pairs] == f, _ALONE) for f in np.unique(fibres[pairs])
    )


def find_smooth_axes(problem: Problem, y: Array) -> list[int]:
    return [
        axis
        for axis, length in enumerate(problem.shape)
        if length > MOST_CHANNELS and _is_smooth(problem, y, axis)
    ]


def _likeness_of_neighbours(rows: Array) -> float:
    """How far neighbouring rows are more alike than any two, in standard deviations of chance."""
    rows = rows - rows.mean(axis=0, dtype=float)
    rows /= np.abs(rows).max(axis=0) + 1e-300
    count, own = len(rows), np.square(rows).sum(axis=1)
    gram = rows @ rows.T if count < rows.shape[1] else rows.T @ rows
    pairs = count * (count - 1)
    mean, square = -own.sum() / pairs, (np.vdot(gram, gram) - own @ own) / pairs
    excess = np.vdot(rows[1:], rows[:-1]) / (count - 1) - mean
    return float(excess * math.sqrt((count - 1) / max(square - mean**2, 1e-30)))


def ordered_axes(tensor: Array) -> list[int]:
    """Those along which a whole tensor is smooth, by Mantel's test on its middle. White noise adds
    nothing to the products of two slices, so the test sees through it."""
    long = [axis for axis, length in enumerate(tensor.shape) if length > MOST_CHANNELS]
    side = max(64, round(_SAMPLED_BENDS ** (1 / max(len(long), 1))))
    part = tensor[tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in tensor.shape)]
    rows = (np.moveaxis(part, axis, 0).reshape(part.shape[axis], -1) for axis in long)
    return [
        a
        for a, own in zip(long, rows, strict=True)
        if _likeness_of_neighbours(own) > _BEYOND_CHANCE
    ]


def _roughness(problem: Problem, variables: Variables, axis: int) -> Array:
    """Each variable's mean second difference along the axis, in its spread. At most 1."""
    positions, count = problem.positions, len(variables.means)
    assert positions is not None
    rows = np.arange(len(positions))
    if len(rows) > _SAMPLED_BENDS:
        rows = np.sort(np.random.default_rng(OWN_SEED).choice(rows, _SAMPLED_BENDS))
    stride, length = math.prod(problem.shape[axis + 1 :]), problem.shape[axis]
    rows = rows[positions[rows] // stride % length < length - 2]
    wanted = positions[rows] + [[stride], [2 * stride]]
    later = positions.searchsorted(wanted).clip(max=len(positions) - 1)
    is_whole = (positions[later] == wanted).all(axis=0)
    middle, last = problem.y[later[:, is_whole]]
    labels, steps = variables.labels[rows[is_whole]], problem.y[rows[is_whole]] - 2 * middle + last
    counts = np.bincount(labels, minlength=count)
    means = np.bincount(labels, np.abs(steps), count) / counts.clip(1) / variables.units
    return np.where((counts < _FEWEST_STEPS) | (means == 0), 1, means.clip(max=1))


def alike_in_roughness(
    problem: Problem, variables: Variables, axes: Sequence[int]
) -> list[tuple[int, ...]]:
    """Groups of the variables, the roughest first."""
    steps = np.min([_roughness(problem, variables, axis) for axis in axes], axis=0)
    groups: list[tuple[int, ...]] = []
    while (left := steps > 0).any():
        is_last = len(groups) == _MOST_GROUPS - 1
        chosen = left if is_last else steps > steps.max() / _ALIKE
        groups.append(tuple(np.flatnonzero(chosen).tolist()))
        steps = np.where(chosen, 0, steps)
    return groups

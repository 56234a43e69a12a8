"""Along which axes the data are smooth, judged from a sample of the observed entries."""

import math

import numpy as np

from .._checks import OWN_SEED, Array
from .losses import tamed
from .problem import Problem
from .slices import chunks
from .variables import MOST_CHANNELS, MOST_IN_TABLE

_SAMPLED_ENTRIES = 15_000
_ALONE = 2.5  # times the margin of chance, for one fibre among several
_FEWEST_FIBRES = 8
_FEWEST_PAIRS = 300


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
    values = (tamed(values) if robust else values) / np.abs(values).max()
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

"""Which measurements to hold out. They should be as hard to predict as what is missing."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage

from .._checks import FLOAT32, OWN_SEED, Array
from ..algebra.entries import axis_indices
from ..algebra.norms import rms
from ..priors.consistency import correlated_axes
from ..priors.neighbours import ends_in_a_gap
from ..problem.boxes import Box
from ..problem.holdout import FEWEST_MEASUREMENTS, Split
from ..problem.problem import Problem
from ..problem.variables import MOST_CHANNELS, MOST_IN_TABLE, Variables
from .regions import axes_with_empty_slices
from .views import Reading

_ONE_IN, _PER_ROOT, _LEAST, _MOST = 20, 7, 30, 20_000
# More are needed where neighbours in one gap err alike, and where views must be told apart.
_ONE_IN_VIEWS, _ENOUGH = 7, 500
_ONE_IN_WIDE = 10
_RUNS, _WHOLE = 16, 0.99
_SAMPLED_PIECES, _PLACES_TRIED, _MOST_COPIES = 200, 8, 1500
_LARGEST_PIECE = 1.5  # times the entries wanted
_SHORT_RUN = 4096
_BY_CHANCE = 0.1  # runs of scattered gaps that may pass for wide ones
_FEWEST_RUNS, _ENOUGH_IN_ROWS = 3, 3000
_LEAST_SHARE = 0.3  # of the held-out entries
_RARE = 0.05  # of the gaps' entries


def _line(gaps: Array, point: tuple[int, ...], axis: int) -> Array:
    index: Any = (*point[:axis], slice(None), *point[axis + 1 :])
    return np.asarray(gaps[index])


def _leading(flags: Array) -> int:
    """How many are true before the first that is not. Most runs are short beside a long series."""
    for part in (flags[:_SHORT_RUN], flags) if len(flags) else ():
        if not part[first := int(part.argmin())]:
            return first
    return len(flags)


def _run(line: Array, place: int, reach: int) -> slice:
    """The stretch of true values around a place."""
    before, after = line[max(0, place - reach) : place][::-1], line[place : place + reach + 1]
    return slice(place - _leading(before), place + _leading(after))


def _piece(gaps: Array, point: tuple[int, ...], axes: list[int], most: float) -> tuple[Box, int]:
    """The box that the gap fills from this point along those axes, and the gap's size in it."""
    reach = [length * (axis in axes) for axis, length in enumerate(gaps.shape)]
    while True:
        box = tuple(_run(_line(gaps, point, a), point[a], reach[a]) for a in range(gaps.ndim))
        size = int(np.count_nonzero(gaps[box]))
        if size <= max(most, 1):
            return box, size
        # Cutting a gap short along a whole fibre would change its kind, so that comes last.
        sides = [part.stop - part.start for part in box]
        axis = max(range(gaps.ndim), key=lambda a: (1 < sides[a] < gaps.shape[a], sides[a]))
        reach[axis] = (sides[axis] - 1) // 3


def _moved(
    part: slice, run: slice, length: int, is_ordered: bool, rng: np.random.Generator
) -> slice:
    """A gap at an edge has data on one side only, and so must its copy. It is a part of `run`."""
    side = part.stop - part.start
    if side == length:
        return part
    if side > 1 and run.start == 0:
        start = min(run.stop - side * (1 - rng.integers(2)), length - side)
    elif side > 1 and run.stop == length:
        start = max(run.start - side * rng.integers(2), 0)
    elif is_ordered and (run.start == 0 or run.stop == length):
        start = (length - 1) * rng.integers(2)
    else:
        margin = min(max(side // 2, is_ordered), (length - side) // 2)
        start = rng.integers(margin, length - side - margin + 1)
    return slice(start, start + side)


def _uncut(gaps: Array, box: Box, axis: int) -> slice:
    """The box's range along the axis, or the whole gap's if that ends a series or a tensor."""
    part, length = box[axis], gaps.shape[axis]
    is_series = gaps.size <= MOST_IN_TABLE * length
    point = tuple((each.start + each.stop) // 2 for each in box)
    run = _run(_line(gaps, point, axis), point[axis], length)
    if (run.start == 0) == (run.stop == length) or run.stop - run.start <= part.stop - part.start:
        return part
    end = np.moveaxis(gaps, axis, 0)[-1 if run.start else 0]
    return run if (is_series and length > MOST_IN_TABLE) or end.all() else part


def _room(free: Array, shape: Array, place: Box) -> float:
    """For a copy, and around it: one that touched a gap would make both harder than any is."""
    around = tuple(
        slice(max(part.start - margin, 0), part.stop + margin)
        for part in place
        for margin in [(part.stop - part.start + 2) // 3]
    )
    rim = np.count_nonzero(free[around]) / free[around].size
    return float(np.count_nonzero(free[place] & shape) * rim)


def _copied_gaps(
    seen: Array,
    gaps: Array,
    axes: list[int],
    ordered: Sequence[int],
    wanted: int,
    rng: np.random.Generator,
    fixed: int | None,
) -> Array:
    """Numbers each copy's entries from 1, on about so many of those seen.

    Gaps extend along `axes`, and only by chance along the others. No copy moves along `fixed`.
    """
    points = np.unravel_index(rng.choice(np.flatnonzero(gaps), _SAMPLED_PIECES), gaps.shape)
    pieces = [
        _piece(gaps, point, axes, _LARGEST_PIECE * wanted) for point in zip(*points, strict=True)
    ]
    pieces.sort(key=lambda piece: -piece[1])
    # Each point stands for an equal share of the entries wanted, however large its piece.
    due = np.cumsum([wanted / len(pieces) / size for _, size in pieces])
    due *= min(1, _MOST_COPIES / due[-1])
    first = min(due[math.ceil(_RARE * len(pieces))], 0.5)
    held, free = np.zeros(seen.shape, np.int16), seen.copy()
    for number, index in enumerate(np.searchsorted(due, np.arange(first, due[-1])), 1):
        box, _ = pieces[index]
        shape, runs = gaps[box], [_uncut(gaps, box, a) for a in range(gaps.ndim)]
        places = [
            tuple(
                part if a == fixed else _moved(part, runs[a], gaps.shape[a], a in ordered, rng)
                for a, part in enumerate(box)
            )
            for _ in range(_PLACES_TRIED)
        ]
        place = max(places, key=partial(_room, free, shape))
        held[place][free[place] & shape] = number
        free[place] &= ~shape
    return held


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


def scattered(problem: Problem) -> Split:
    return Split(_choose(len(problem.y), _size(len(problem.y)), problem.options.rng))


def _has_wide_gaps(gaps: Array, axes: Sequence[int]) -> bool:
    """Whether more than a rare share of the gaps fill boxes that chance would not make."""
    if not axes or not 0 < (share := float(gaps.mean())) < 1:
        return False
    side = math.ceil((math.log(_BY_CHANCE / gaps.size) / math.log(share)) ** (1 / len(axes)))
    if any(side >= gaps.shape[axis] for axis in axes):
        return False
    box = [side if axis in axes else 1 for axis in range(gaps.ndim)]
    middles = scipy.ndimage.minimum_filter(gaps, box, mode="constant")
    return bool(middles.any() and scipy.ndimage.maximum_filter(middles, box).mean() > _RARE * share)


def _seen_and_gaps(problem: Problem, ordered: Sequence[int]) -> tuple[Array, Array]:
    assert problem.positions is not None
    seen = np.zeros(problem.shape, bool)
    seen.put(problem.positions, True)
    gaps = ~seen
    if problem.options.unused is not None:
        gaps &= ~problem.options.unused.reshape(gaps.shape)
    # Nothing can fill an empty slice along an unordered axis, so none is copied or made.
    for axis in set(range(seen.ndim)) - set(ordered):
        gaps &= _has_any(seen, axis)
    return seen, gaps


def _wide_axes(gaps: Array, ordered: Sequence[int]) -> list[int]:
    # Gaps that alternate with what is known, as in a colour mosaic, are not wide.
    pattern = np.subtract(gaps, gaps.mean(), dtype=FLOAT32)
    axes = correlated_axes(pattern, float)
    if not axes and not set(correlated_axes(pattern)) & set(ordered):
        axes = [axis for axis in ordered if _has_wide_gaps(gaps, [axis])]
        if len(axes) < len(ordered) > 1 and _has_wide_gaps(gaps, ordered):
            return list(ordered)
    return axes


def wide_axes(problem: Problem, reading: Reading) -> list[int]:
    """Those along which the gaps extend."""
    return _wide_axes(_seen_and_gaps(problem, reading.view.ordered)[1], reading.view.ordered)


def _whole_slices(
    problem: Problem, seen: Array, gaps: Array, axis: int, size: int, held: Array
) -> Array:
    """Runs of them like the empty ones, to bring those to their share of what is held out."""
    assert problem.positions is not None
    rng, places = problem.options.rng, axis_indices(problem.shape, problem.positions, axis)
    counts, is_empty = np.bincount(places, minlength=seen.shape[axis]), ~_has_any(seen, axis)
    is_left = counts > np.bincount(places[held], minlength=len(counts))
    share = float(np.count_nonzero(gaps & is_empty) / (np.count_nonzero(gaps) or 1))
    lengths = np.bincount(scipy.ndimage.label(counts == 0)[0])[1:]
    # Even rare ones get a fair sample, since they have weights of their own.
    wanted = max(share, _LEAST_SHARE) * size / counts[counts > 0].mean()
    wanted = max(wanted, _FEWEST_RUNS * lengths.mean()) * (share > 0)
    wanted = int(min(wanted, np.count_nonzero(counts) // _ONE_IN_WIDE))
    wanted -= int(np.count_nonzero((counts > 0) & ~is_left))
    chosen = np.zeros(len(counts), bool)
    while wanted > 0:
        length = min(int(rng.choice(lengths)), wanted)
        # With a slice to spare on either side.
        fits = scipy.ndimage.minimum_filter1d(is_left & ~chosen, length + 2, mode="constant")
        if fits.any():
            first = rng.choice(np.flatnonzero(fits)) - length // 2
            chosen[first : first + length] = True
        wanted -= length
    return np.flatnonzero(chosen[places])


def _like_the_gaps(
    problem: Problem, reading: Reading, seen: Array, gaps: Array, size: int
) -> Split:
    rng, count, variables = problem.options.rng, len(problem.y), reading.variables
    positions, ordered = problem.positions, reading.view.ordered
    assert positions is not None
    axes, ends = _wide_axes(gaps, ordered), np.empty(0, int)
    if axes:
        fixed = variables.axis if reading.is_table else None
        held = _copied_gaps(
            seen, gaps, axes, ordered, max(_size(count), count // _ONE_IN_WIDE), rng, fixed
        )
        for axis in set(range(seen.ndim)) - set(ordered):
            held *= _has_any(seen & (held == 0), axis)
        indices = np.flatnonzero(held.take(positions))
        if _size(count) / 3 < len(indices) < count / 2:
            return Split(indices, axes, held.take(positions[indices]))
        # A short gap at an end has room for one copy, which is too little alone.
        if len(indices) < count / 2 and any(ends_in_a_gap(seen, a) for a in ordered):
            ends = indices
    if variables.are_few:
        return Split(np.union1d(_by_variable(variables, seen.size, size, rng), ends), axes)
    return Split(np.union1d(_choose(count, size, rng), ends), axes)


def _joined(split: Split, more: Array) -> Split:
    indices = np.union1d(split.indices, more)
    if split.copies is None:
        return split._replace(indices=indices)
    copies = split.copies.max() + 1 + np.arange(len(indices))
    copies[indices.searchsorted(split.indices)] = split.copies
    return Split(indices, split.gap_axes, copies)


def _held_entries(problem: Problem, reading: Reading) -> Split:
    count, variables, ordered = len(problem.y), reading.variables, reading.view.ordered
    size = _size(count)
    if variables.are_uneven or variables.are_skewed or len(ordered) > 1:
        size = max(size, min(count // _ONE_IN_VIEWS, _ENOUGH))
    seen, gaps = _seen_and_gaps(problem, ordered)
    found = _like_the_gaps(problem, reading, seen, gaps, size)
    for axis in axes_with_empty_slices(problem, seen, ordered):
        found = _joined(found, _whole_slices(problem, seen, gaps, axis, size, found.indices))
    # Only a held-out spike can show whether spikes are faults. A peak can best spare its lowest.
    spikes = np.flatnonzero(~reading.counted)
    if reading.counted[found.indices].all() and len(spikes) >= FEWEST_MEASUREMENTS:
        sizes = np.abs(variables.standardised(problem.y)[spikes])
        return _joined(found, spikes[[sizes.argmin()]])
    return found


def _held_lines(problem: Problem, size: int) -> Array | None:
    """Whole lines, if orthogonal rows sample an axis fully, as Cartesian MRI does its readout.

    A random factor along such an axis mixes the rows of a line, and loses nothing.
    """
    scaled, rng = problem.scaled, problem.options.rng
    back = scaled.adjoint(problem.y).reshape(scaled.grid)
    plain = np.abs(scaled.forward(back))
    for axis in np.flatnonzero(np.array(scaled.grid) > MOST_CHANNELS):
        signs = np.random.default_rng(OWN_SEED).choice(
            [-1, 1], (scaled.grid[axis],) + (1,) * (back.ndim - 1 - axis)
        )
        mixed = np.abs(scaled.forward(signs * back))
        if rms(mixed) < _WHOLE * rms(plain) or rms(mixed - plain) < (1 - _WHOLE) * rms(plain):
            continue
        held, free = np.zeros(scaled.m, bool), mixed > 0
        while np.count_nonzero(held) < size and free.any():
            seed = np.arange(scaled.m) == rng.choice(np.flatnonzero(free))
            row = scaled.adjoint(seed).reshape(scaled.grid)
            image = np.abs(scaled.forward(rng.normal(size=signs.shape) * row))
            line = seed | (image > 1e-5 * image.max())
            free &= ~line
            # The strongest lines are never among those that are missing.
            held |= line & (rms(plain[line]) <= np.quantile(mixed, 1 - 1 / _ONE_IN_WIDE))
        if 0 < np.count_nonzero(held) < scaled.m / 4:
            return np.flatnonzero(held)
    return None


def _held_rows(problem: Problem) -> Split:
    """Repeated rows are held out together, since one would give the other away. So are the coils'
    readings of one sample, and neighbouring rows that overlap, such as rays in tomography."""
    scaled, rng, coils = problem.scaled, problem.options.rng, problem.scaled.operator._coil_count
    originals = scaled.probes.originals().reshape(coils if scaled.m > _LEAST * coils else 1, -1)
    is_distinct = originals == np.arange(scaled.m).reshape(originals.shape)
    samples = np.flatnonzero(is_distinct.any(axis=0))
    size, length = _size(len(samples)), 1
    if scaled.gram_diagonal is None:
        length = max(1, size // _RUNS)
    elif (lines := _held_lines(problem, _size(scaled.m))) is not None:
        return Split(lines, range(len(problem.shape)))
    starts = _choose(len(samples) // length, size // length, rng)
    chosen = originals[:, samples[np.add.outer(starts * length, np.arange(length))]]
    return Split(np.flatnonzero(np.isin(originals, chosen[chosen >= 0])))


def new_rows(gaps: Array) -> Iterator[tuple[Array, Array]]:
    """For a model of rows that it has not seen: folds of a table's rows, and flags for the entries
    in them to hide, until those are enough."""
    rng, count = np.random.default_rng(OWN_SEED), 0
    most = max(100, _ENOUGH_IN_ROWS * _ONE_IN_VIEWS // gaps.shape[1])
    for fold in np.array_split(rng.permutation(len(gaps)), min(FEWEST_MEASUREMENTS, len(gaps))):
        rows = fold[:most]
        chances = np.where(gaps[rows], 2, rng.random(gaps[rows].shape))
        held = chances <= np.maximum(1 / _ONE_IN_VIEWS, chances.min(1, keepdims=True)).clip(max=1)
        seen = np.where(gaps[rows], -1, chances)  # with no entry left, a row tells no model apart
        held &= (seen < seen.max(1, keepdims=True)) | (np.count_nonzero(seen >= 0, 1) == 1)[:, None]
        yield rows, held
        if (count := count + held.sum()) >= _ENOUGH_IN_ROWS:
            return


def split(problem: Problem, reading: Reading) -> Split:
    found = _held_rows(problem) if problem.positions is None else _held_entries(problem, reading)
    if problem.options.tubing.is_complex and found.copies is None:  # one part can tell the other
        return found._replace(indices=np.union1d(found.indices, found.indices ^ 1))
    return found

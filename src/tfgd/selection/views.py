"""The ways to read the data. A survey proposes them, the likeliest first; it removes none."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._checks import OWN_SEED, Array
from ..algebra.entries import axis_indices
from ..problem.arrangement import Arrangement
from ..problem.problem import Problem
from ..problem.smoothness import alike_in_roughness, find_smooth_axes
from ..problem.variables import MOST_CHANNELS, Variables, columns_of, most_uneven
from ..run.plan import View
from .tiles import Tiling

_FLOOR = 0.01  # under a logarithm, in standard deviations
_SPIKE, _ORDINARY = 5, 0.99  # a spike's size over this quantile of sizes
_GAIN, _JUMP = 1.5, 0.2  # in log-likelihood per entry: slices so unlike each other are no field's
_PRIOR_COUNT = 4  # the variance within a slice over that of its offset, as in ratings
_ENOUGH_TO_SURVEY, _AMPLE = 3000, 50_000  # entries: as for screening; and those of a sample
# Entries in a block; and the variance of its mean over chance's, when blocks explain 0.3 / 16 = 2%.
_IN_BLOCK, _PATCHY = 16, 1.3
_POINTED, _ROUNDING = 200, 1e-5  # a power that leaves few of a uniform draw's entries; float32's
_SPARSE = 0.25  # a share of the entries; at 0.3, the search adds only 60% to the fit's time


@dataclass(frozen=True)
class Reading:
    """A view, applied to a problem."""

    view: View
    variables: Variables
    counted: Array  # the measurements that are no faults

    @property
    def is_table(self) -> bool:
        return self.variables.are_few and len(self.view.ordered) == 1


def _ordinary(values: Array) -> Array:
    sizes = np.abs(values - np.median(values))
    if np.count_nonzero(sizes >= sizes.max() / _SPIKE) > (1 - _ORDINARY) * len(sizes) + 1:
        return np.ones(len(values), bool)
    return np.asarray(sizes <= (_SPIKE * np.quantile(sizes, _ORDINARY) or np.inf))


def read(problem: Problem, view: View) -> Reading:
    counted = np.ones(len(problem.y), bool)
    if problem.positions is None:
        return Reading(
            View(view.ordered, non_negative=view.non_negative), Variables.one(problem), counted
        )
    if view.faults:
        first = Variables.along(problem, view.variables, _ordinary(problem.y))
        counted = _ordinary(first.standardised(problem.y))
    return Reading(view, Variables.along(problem, view.variables, counted), counted)


def _has_faults(problem: Problem, reading: Reading) -> bool:
    # If the other values are all alike, the spikes are the only signal there is.
    if (
        problem.loss.is_likelihood
        or reading.counted.all()
        or not np.ptp(problem.y[reading.counted])
    ):
        return False
    if not reading.variables.are_skewed:
        return True
    # The peaks of a long tail are no spikes on its own scale.
    scores = reading.variables.standardised(problem.y)
    logs = np.log(scores - scores.min() + _FLOOR)
    return bool(logs.max() > np.quantile(logs, _ORDINARY) + _SPIKE * logs.std() / 2)


def long_axes(problem: Problem) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(problem.shape) if length > MOST_CHANNELS)


def _is_light(problem: Problem) -> bool:
    """Whether the measurements are sums with no negative weight, and lie against zero from above.

    A signed tensor would have to cancel exactly wherever they are dark. Held-out ones cannot judge
    this: with a kernel that is a little wrong, rings of either sign predict them best.
    """
    y, scaled = problem.y, problem.scaled
    if problem.options.bounds is not None or scaled.tubing.is_complex or y.min() < 0:
        return False
    sums = scaled.forward(np.ones(scaled.grid, np.float32))
    means = y[seen := sums > _ROUNDING * sums.max()] / sums[seen]  # rows may differ in size
    if not (seen.any() and np.median(means) < means.std()):
        return False
    points = np.random.default_rng(OWN_SEED).random(scaled.grid, np.float32) ** _POINTED
    image = scaled.forward(points)
    return bool(image.min() >= -_ROUNDING * image.max())


def survey(problem: Problem, is_rough: bool = False) -> list[View]:
    """Which axes may be ordered, and which may hold variables."""
    long, shape = long_axes(problem), problem.shape
    if problem.positions is None:
        is_light = _is_light(problem)
        return [View(axes, non_negative=is_light) for axes in [()] * is_rough + [long]]
    counted = _ordinary(problem.y)
    along = [Variables.along(problem, axis, counted) for axis in range(len(shape))]
    is_series = max(shape) * (1 + problem.options.tubing.is_complex) == problem.scaled.size

    def with_order(ordered: tuple[int, ...]) -> View:
        found = most_uneven([each for each in along if each.axis not in ordered])
        return View(ordered, found.axis if found else None)

    def smooth_in(variables: Variables | None) -> Sequence[int]:
        values = (variables or Variables.one(problem)).standardised(problem.y) * counted
        return long if is_series else find_smooth_axes(problem, values)

    def in_units_of(variables: Variables | None) -> View:
        smooth = smooth_in(variables)
        return with_order(tuple(a for a in smooth if not variables or a != variables.axis))

    views = [in_units_of(most_uneven([each for each in along if each.axis not in long]))]
    table = most_uneven(along)
    # Only order can fill an empty slice.
    can_apply = table and (table.counts.all() or table.axis not in views[0].ordered)
    if (
        table
        and can_apply
        and table.are_uneven
        and table.axis != views[0].variables
        and not is_series
    ):
        # A picture's rows can be as unlike, but each resembles the next even in its own units.
        is_field = table.axis in views[0].ordered and table.axis in smooth_in(table)
        if (table.gain > _GAIN or table.jump > _JUMP) and not is_field:
            views.insert(0, in_units_of(table))
        elif table.counts.all():
            views.append(View(tuple(a for a in views[0].ordered if a != table.axis), table.axis))
    # Skewed values make short rows look uneven, and the few in a row flatter its own spread.
    columns = columns_of(along)
    if columns and views[0].variables not in (None, columns.axis):
        views.insert(0, replace(in_units_of(columns), variables=columns.axis))
    own = None if views[0].variables is None else along[views[0].variables]
    views.append(with_order(long))  # few entries show no order to a survey
    if views[0].ordered and own and own.gain < _GAIN:
        views.append(View(views[0].ordered))
    faults = _has_faults(problem, read(problem, replace(views[0], faults=True)))
    return [replace(view, faults=faults) for view in dict.fromkeys(views)]


def _has_more_than_offsets(problem: Problem, axis: int) -> bool:
    """Whether the slices along this axis have units of their own, or resemble their neighbours."""
    assert problem.positions is not None
    labels = axis_indices(problem.shape, problem.positions, axis)
    deviations = problem.y - problem.y.mean()
    # An entry's own share of its slice's mean would hide the order where slices are thin.
    others = np.bincount(labels, deviations)[labels] - deviations
    rest = deviations - others / (np.bincount(labels)[labels] - 1 + _PRIOR_COUNT)
    slices = Variables.along(replace(problem, y=rest), axis)
    return slices.are_uneven or slices.are_skewed or axis in find_smooth_axes(problem, rest)


def _has_patches(problem: Problem, axes: Sequence[int]) -> bool:
    """Whether blocks differ by more than their offsets. This sees a field under heavy noise."""
    assert problem.positions is not None
    lines = [axis_indices(problem.shape, problem.positions, axis).astype(int) for axis in axes]
    rest, side = problem.y, math.isqrt(_IN_BLOCK * problem.scaled.size // len(problem.y))
    for labels in 2 * lines:
        rest = rest - (np.bincount(labels, rest) / np.bincount(labels).clip(1))[labels]
    blocks = lines[0] // side * (problem.shape[axes[1]] // side + 1) + lines[1] // side
    counts, sums = np.bincount(blocks), np.bincount(blocks, rest)
    return bool(np.mean(sums[counts > 0] ** 2 / counts[counts > 0]) > _PATCHY * np.mean(rest**2))


def is_like_ratings(problem: Problem) -> bool:
    """A sparse matrix in one unit, in which neighbours share no more than their lines' offsets.

    Offsets and low rank are all that can be learned of it, and they need no whole tensor.
    """
    options, long, m = problem.options, long_axes(problem), len(problem.y)
    is_matrix = len(long) == 2 and problem.scaled.size == math.prod(problem.shape[a] for a in long)
    is_sparse = _ENOUGH_TO_SURVEY <= m <= _SPARSE * problem.scaled.size
    if not (is_matrix and is_sparse) or options.layouts or options.times:
        return False
    if m > 2 * _AMPLE:
        problem = Tiling(problem, View(), _AMPLE * problem.scaled.size // m).busiest()[0]
    has_more = any(_has_more_than_offsets(problem, axis) for axis in long)
    return not (has_more or _has_patches(problem, long))


def _variants(reading: Reading, problem: Problem) -> Iterator[View]:
    """Of the likeliest view: spikes may be signal, and skewed values may suit another scale."""
    view = reading.view
    if problem.loss.is_robust or problem.loss.is_likelihood:
        return
    if view.faults:
        yield replace(view, faults=False)
    # A given noise model is about the values as they are.
    if reading.variables.are_skewed and problem.weights is None and not problem.noise:
        yield from (replace(view, power=power) for power in (0.5, 0.0))


class Arranged(NamedTuple):
    """What Problem.arranged gives."""

    problem: Problem
    rows: Array
    source: Array


class Readings:
    """Those of one problem, each made once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._readings: dict[View, Reading] = {}
        self._arranged: dict[object, Arranged] = {}

    def _some_variables(self, view: View) -> Arrangement:
        options = self.problem.options
        source = np.arange(math.prod(options.given_shape)).reshape(options.given_shape)
        times = {axis: at for axis, at in options.times.items() if axis != view.variables}
        return Arrangement(source.take(view.only, view.variables), times)

    def arranged(self, view: View) -> Arranged:
        if (key := view.arrangement) not in self._arranged:
            layouts = self.problem.options.layouts
            arrangement = self._some_variables(view) if view.only else layouts[view.layout]()
            self._arranged[key] = Arranged(*self.problem.arranged(arrangement))
        return self._arranged[key]

    def under(self, view: View) -> Reading:
        if (key := replace(view, power=1.0)) not in self._readings:
            problem = self.arranged(view).problem if any(view.arrangement) else self.problem
            self._readings[key] = read(problem, key)
        return self._readings[key]

    def _parts(self, view: View) -> list[View]:
        """One model for all can suit a rough variable and spoil a smooth one."""
        problem, variables = self.problem, self.under(view).variables
        if not view.ordered or variables.axis is None or problem.options.tubing.is_complex:
            return []
        groups = alike_in_roughness(problem, variables, view.ordered)
        return [replace(view, only=group) for group in groups[1:]]

    def views(self, is_rough: bool = False) -> list[View]:
        """All that are worth a trial, the likeliest first."""
        views = survey(self.problem, is_rough)
        views += [*_variants(self.under(views[0]), self.problem), *self._parts(views[0])]
        for layout in self.problem.options.layouts:
            with suppress(MemoryError):
                problem = self.arranged(View(layout=layout)).problem
                own = [replace(view, layout=layout) for view in survey(problem)]
                views += [*own, *_variants(self.under(own[0]), problem)]
        return views

    def for_plan(self, main: View, views: Sequence[View]) -> list[View]:
        """The first must be of the data as they came, and says how errors are weighed."""
        main = replace(self.nearest(main), only=())
        lead = survey(self.problem)[0] if main.layout else main
        lead = next((replace(view, only=()) for view in views if view.only), lead)
        return list(dict.fromkeys([lead, *views]))

    def nearest(self, view: View) -> View:
        """To that of a plan, which may have been made for other labels or other variables."""
        if view.layout and view.layout not in self.problem.options.layouts:
            return survey(self.problem)[0]
        if self.problem.options.tubing.is_complex or self.problem.options.bounds:
            view = replace(view, non_negative=False)
        lengths = dict(enumerate(self.problem.shape)) if self.problem.positions is not None else {}
        has_all = view.variables is not None and max(view.only, default=0) < lengths.get(
            view.variables, 0
        )
        whole = replace(view, only=())
        if view.only and has_all and self.under(whole).variables.counts[list(view.only)].any():
            return view
        return whole

"""The simple models that can apply to a task."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Generic, TypeVar

import numpy as np

from ..._checks import FLOAT32, Array
from ...run.plan import Settings
from ..consistency import DataConsistency, EntryConsistency
from ..layout import MOST_CHANNELS
from ..neighbours import SERIES_SHAPE, ends_in_a_gap, nearest_known
from ..task import Model, Option, Options, Task
from .means import effects, fibre_means, lines, trend
from .periods import periodic
from .regression import FibreRegression, step_cost
from .roots import RootRegression, long_tails
from .seasons import WAYS, seasonal
from .splines import spline
from .surface import surface
from .unfoldings import Unfoldings

Fill = Callable[[Array, Array], Array]  # of values and their mask
Found = TypeVar("Found")

_FIBRES_PER_ENTRY = 2  # the least for learning a covariance
_ROWS_PER_COLUMN = 10  # the least for learning one with roots
_COST_PER_ENTRY, _IF_ORDERED, _CHEAP = 5000, 100, 1e8  # of a regression's step
# Periods are sought along a series that is this long, and has at most so many entries.
_SHORTEST_SERIES, _LARGEST_SERIES = 48, 1 << 21
_QUICK_SERIES, _SHORTEST_SEASONS = 1 << 15, 16
_STIFFNESSES = 1e-3, 1.0, 30.0, 1e3
_NOT_ENTRIES = "cannot apply: the measurements are not entries"
_SHRINKAGE = 0.33  # the noise that unfoldings are rid of, in held-out errors


class Direct(Model):
    """A fit that needs no iterations."""

    extrapolates, uses_start, is_trained = True, False, True

    def __init__(self, settings: Settings, fill: Fill, task: Task) -> None:
        self.settings, self._fill = settings, fill
        self._fit(task.training)

    def _fit(self, consistency: DataConsistency) -> None:
        filled = self._fill(consistency.values * consistency.mask, consistency.mask)
        self._fitted, self.estimate = consistency, np.ascontiguousarray(filled, FLOAT32)

    @property
    def interpolates(self) -> bool:
        return True

    def restart(self, estimate: Array) -> None:
        """It has no use for a start."""

    def step(self, consistency: DataConsistency) -> None:
        if consistency is not self._fitted:
            self._fit(consistency)


def _detrended(values: Array, mask: Array, axes: Sequence[int], *, is_plate: bool) -> Array:
    plane = trend(values, mask, axes)
    rest = (values - plane) * mask
    fit = surface(rest, mask, axes, is_plate=is_plate)
    # Past the end of a series a plate would swing with the last value's noise.
    if is_plate and len(axes) == 1 and ends_in_a_gap(mask, axes[0]):
        _, before, after = nearest_known(mask, axes[0])
        is_inside = (before >= 0) & (after < mask.shape[axes[0]])
        fit = np.where(is_inside, fit, lines(rest, mask, axes[0]))
    return plane + fit


class _Shared(Generic[Found]):
    """A costly fill that several models build on, done once for each mask."""

    def __init__(self, fill: Callable[[Array, Array], Found]) -> None:
        self._fill = fill
        self._values = self._mask = np.empty(0)

    def __call__(self, values: Array, mask: Array) -> Found:
        if mask is not self._mask or not np.array_equal(values, self._values):
            self._filled = self._fill(values, mask)
            self._mask, self._values = mask, values
        return self._filled


def _with_lines(fill: Fill, values: Array, mask: Array, axis: int, times: Array) -> Array:
    waves = fill(values, mask)
    return waves + lines((values - waves) * mask, mask, axis, times)


def _bridged(
    fill: Fill, values: Array, mask: Array, axes: Sequence[int], uneven: Mapping[int, Array]
) -> Array:
    """For a fill that knows no order: an empty slice is interpolated from those beside it."""
    filled = fill(values, mask)
    for axis in axes:
        others = tuple(other for other in range(mask.ndim) if other != axis)
        if not (is_seen := mask.any(others, keepdims=True)).all():
            known = np.broadcast_to(is_seen, mask.shape).astype(mask.dtype)
            filled = lines(filled * known, known, axis, uneven.get(axis))
    return filled


def _fills(task: Task) -> Iterator[tuple[Settings, Fill]]:
    shape, axes = task.training.shape, task.smooth_axes
    for axis in sorted({*axes, *task.uneven}):
        yield (
            {"fill": "lines", "axis": axis},
            partial(lines, axis=axis, times=task.uneven.get(axis)),
        )
    for (axis, times), stiffness in product(task.uneven.items(), _STIFFNESSES):
        fill = partial(spline, axis=axis, times=times, stiffness=stiffness)
        yield {"fill": "spline", "axis": axis, "stiffness": stiffness}, fill
    bridged = partial(_bridged, axes=axes, uneven=task.uneven)
    yield {"fill": "effects"}, partial(bridged, effects)
    for axis in range(len(shape) * (min(shape) > 1)):
        yield {"fill": "means", "axis": axis}, partial(bridged, partial(fibre_means, axis=axis))
    if axes:
        yield {"fill": "plane"}, partial(trend, axes=axes, uneven=task.uneven)
    length, size = max(shape), math.prod(shape)
    axis = shape.index(length)
    times = task.uneven.get(axis, np.arange(length))
    is_series = length >= max(_SHORTEST_SERIES, SERIES_SHAPE * size / length)
    is_tried = axis in axes or size <= _QUICK_SERIES  # a fast wave shows no order to a survey
    if is_series and is_tried and size / length * times[-1] <= _LARGEST_SERIES:
        waves = _Shared(partial(periodic, axis=axis, times=times))
        yield {"fill": "waves"}, waves
        yield {"fill": "waves and lines"}, partial(_with_lines, waves, axis=axis, times=times)


def _fitted(fills: Iterable[tuple[Settings, Fill]]) -> list[Option]:
    return [(settings, partial(Direct, settings, fill)) for settings, fill in fills]


def direct_models(task: Task) -> Options:
    return _fitted(_fills(task)) if isinstance(task.training, EntryConsistency) else _NOT_ENTRIES


def seasons(task: Task) -> Options:
    """Along a series, or along an axis whose first or last slice is empty."""
    training = task.training
    if not isinstance(training, EntryConsistency):
        return _NOT_ENTRIES
    fills: list[tuple[Settings, Fill]] = []
    for axis in task.smooth_axes:
        length, size = training.shape[axis], training.mask.size
        times = task.uneven.get(axis, np.arange(length))
        is_series = bool(task.wide_axes) and length**2 >= SERIES_SHAPE * size
        is_long = length >= _SHORTEST_SEASONS and size / length * times[-1] <= _LARGEST_SERIES
        if is_long and (is_series or ends_in_a_gap(training.mask, axis)):
            shared = _Shared(partial(seasonal, axis=axis, times=times))
            for name in WAYS:
                fills.append(({"axis": axis, "beyond": name}, partial(_named, shared, name)))
    return _fitted(fills) if fills else "cannot apply: no series has a wide gap"


def _named(fills: _Shared[dict[str, Array]], name: str, values: Array, mask: Array) -> Array:
    return fills(values, mask)[name]


def surfaces(task: Task) -> Options:
    if not isinstance(task.training, EntryConsistency):
        return _NOT_ENTRIES
    # Kriging bridges a thin line from its sides.
    if not task.wide_axes or len(task.wide_axes) < len(task.smooth_axes) - 1:
        return "cannot apply: the gaps are no holes along the ordered axes"
    plate = partial(_detrended, axes=task.smooth_axes, is_plate=True)
    # A membrane is the safer across a very wide hole, but it seldom repays its time.
    is_planned = {"plate": False} in task.planned
    membrane = [({"plate": False}, partial(plate, is_plate=False))] * is_planned
    return _fitted([({"plate": True}, plate), *membrane])


def _takes_roots(task: Task, axis: int) -> bool:
    """Whether the axis holds the columns of a table, of which some are skewed."""
    shape = task.training.shape
    is_table = shape[axis] * max(shape) == math.prod(shape) and axis not in task.smooth_axes
    return (
        is_table
        and max(shape) >= _ROWS_PER_COLUMN * shape[axis]
        and bool(long_tails(task.training, axis).any())
    )


def _regression(axis: int, has_roots: bool, task: Task) -> Model:
    training = task.training
    # Across wide gaps, or with no order, a smooth fill would teach a false covariance.
    is_afresh = bool(task.wide_axes) or not task.smooth_axes or task.start is None
    if is_afresh:
        start = effects(training.values * training.mask, training.mask)
        error = task.error_of(start)
    else:
        start, error = task.started()
    needs_fallback = not training.mask.any(axis).all()
    fallback = task.start() if needs_fallback and task.start is not None else start
    start = start + training.misfit(start)
    model = (
        RootRegression(training, start, axis, error / 2, fallback)
        if has_roots
        else FibreRegression(start, axis, error / 2, fallback)
    )
    model.uses_start = needs_fallback or not is_afresh
    return model


def _affordable(task: Task, axis: int) -> float:
    """Along an ordered axis, kriging already knows much of the covariance."""
    size = task.training.mask.size
    return _IF_ORDERED * size if axis in task.smooth_axes else max(_CHEAP, _COST_PER_ENTRY * size)


def regressions(task: Task) -> Options:
    training, mask = task.training, task.training.mask
    if not isinstance(training, EntryConsistency):
        return _NOT_ENTRIES
    options: list[Option] = []
    for axis, length in enumerate(training.shape):
        counts = mask.sum(axis)
        if (
            ((counts > 0) & (counts < length)).any()
            and (counts > 1).sum() >= _FIBRES_PER_ENTRY * length  # a mosaic has no pairs
            and step_cost(mask, axis) <= _affordable(task, axis)
            and training.covers(axis)
        ):
            options.append(({"axis": axis}, partial(_regression, axis, False)))
            if _takes_roots(task, axis):
                options.append(({"axis": axis, "roots": True}, partial(_regression, axis, True)))
    return options or "cannot apply: along every axis the fibres are too few or too long"


def _unfoldings(axes: list[int], task: Task) -> Model:
    start, error = task.started()
    return Unfoldings(start, axes, _SHRINKAGE * error)


def unfoldings(task: Task) -> Options:
    shape, size = task.training.shape, math.prod(task.training.shape)
    axes = [axis for axis, n in enumerate(shape) if MOST_CHANNELS < n <= math.isqrt(size)]
    if not isinstance(task.training, EntryConsistency):
        return _NOT_ENTRIES
    if len(axes) <= 2 or not all(map(task.training.covers, axes)):
        return "cannot apply: it needs three long axes with no empty slice"
    return [({}, partial(_unfoldings, axes))]

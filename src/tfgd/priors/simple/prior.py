"""Which simple models suit a task."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._checks import Array
from ..constraint import Constraint
from ..layout import MOST_CHANNELS
from ..task import Model, Task
from .means import effects, fibre_means, lines, trend
from .periods import periodic
from .regression import FibreRegression, step_cost
from .splines import spline
from .surface import surface
from .unfoldings import Unfoldings

Fill = Callable[[Array, Array], Array]  # of values and their mask

_FIBRES_PER_ENTRY = 2  # the least for learning a covariance
_COST_PER_ENTRY, _CHEAP = 5000, 1e8  # of a regression's step
# Periods are sought along an axis that is this long, and this many times the count of fibres.
_SHORTEST_SERIES, _SERIES_SHAPE, _LARGEST_SERIES = 48, 8, 1 << 21
_STIFFNESSES = 1e-3, 1.0, 30.0, 1e3
_MOST_STEPS, _LEVELLED_OFF, _FAR_BEHIND = 25, 0.995, 1.5
_SHRINKAGE = 0.25  # the noise that unfoldings are rid of, in held-out errors


class Direct(Model):
    """A fit that needs no iterations."""

    def __init__(self, fill: Fill, constraint: Constraint) -> None:
        self._fill, self._fitted = fill, constraint
        self.estimate = fill(constraint.values * constraint.mask, constraint.mask)

    @property
    def interpolates(self) -> bool:
        return True

    def restart(self, estimate: Array) -> None:
        """It has no use for a start."""

    def step(self, constraint: Constraint) -> None:
        if constraint is not self._fitted:
            self._fitted = constraint
            self.estimate = self._fill(constraint.values * constraint.mask, constraint.mask)


def _detrended(values: Array, mask: Array, axes: Sequence[int], *, is_plate: bool) -> Array:
    plane = trend(values, mask, axes)
    return plane + surface((values - plane) * mask, mask, axes, is_plate=is_plate)


def _periodic_with_lines(values: Array, mask: Array, axis: int, times: Array) -> Array:
    waves = periodic(values, mask, axis, times)
    return waves + lines((values - waves) * mask, mask, axis, times)


def _fills(task: Task) -> Iterator[Fill]:
    shape, axes = task.training.shape, task.smooth_axes
    yield effects
    if min(shape) > 1:
        yield from (partial(fibre_means, axis=axis) for axis in range(len(shape)))
    for axis in sorted({*axes, *task.uneven}):
        yield partial(lines, axis=axis, times=task.uneven.get(axis))
    for axis, times in task.uneven.items():
        yield from (partial(spline, axis=axis, times=times, stiffness=s) for s in _STIFFNESSES)
    if axes:
        yield partial(trend, axes=axes, uneven=task.uneven)
    length, size = max(shape), math.prod(shape)
    axis = shape.index(length)
    times = task.uneven.get(axis, np.arange(length))
    is_series = length >= max(_SHORTEST_SERIES, _SERIES_SHAPE * size / length)
    if is_series and size / length * times[-1] <= _LARGEST_SERIES:
        yield from (partial(f, axis=axis, times=times) for f in (periodic, _periodic_with_lines))


def _judged(fill: Fill, task: Task) -> Model:
    model = Direct(fill, task.training)
    task.judge(model.estimate)
    return model


def direct_models(task: Task) -> Iterator[Model]:
    return (_judged(fill, task) for fill in _fills(task))


def surfaces(task: Task) -> Iterator[Model]:
    for is_plate in (False, True) if task.has_wide_gaps else ():
        yield _judged(partial(_detrended, axes=task.smooth_axes, is_plate=is_plate), task)


def _trained(model: Model, task: Task) -> Model:
    error = math.inf
    for _ in range(_MOST_STEPS):
        model.step(task.training)
        earlier, error = error, task.judge(model.estimate)
        if error > min(_LEVELLED_OFF * earlier, _FAR_BEHIND * task.error):
            break
    return model


def regressions(task: Task) -> Iterator[Model]:
    training, mask = task.training, task.training.mask
    for axis, length in enumerate(training.shape):
        fibres = mask.any(axis)
        if (
            length == 1
            or fibres.sum() < _FIBRES_PER_ENTRY * length
            or step_cost(mask, axis) > max(_CHEAP, _COST_PER_ENTRY * mask.size)
            or not training.covers(axis)
        ):
            continue
        assert task.start is not None
        start = task.start + training.misfit(task.start)
        yield _trained(FibreRegression(start, axis, task.error / 2), task)


def unfoldings(task: Task) -> Iterator[Model]:
    shape, size = task.training.shape, math.prod(task.training.shape)
    axes = [axis for axis, n in enumerate(shape) if MOST_CHANNELS < n <= math.isqrt(size)]
    if len(axes) > 2 and all(map(task.training.covers, axes)):
        assert task.start is not None
        yield _trained(Unfoldings(task.start, axes, _SHRINKAGE * task.error), task)

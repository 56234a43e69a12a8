"""What an axis's labels say of its order and spacing."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import Array

_TIE = 1e-3  # of the median step: how far apart equal coordinates are put
_DAY = 86400.0
_SHUFFLED = 0.25  # of the steps: if more go the other way, their sizes mean nothing
_SURVEYED = 512  # fibres
_TIME = re.compile(r"t|(.*[_ ])?(time|timestamp|date|datetime|year|month|week|day|hour)s?", re.I)
_CLOCK, _ISO = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?"), re.compile(r"\d{4}-\d\d")
_MONTH = re.compile(
    "(jan|january)|(feb|february)|(mar|march)|(apr|april)|(may)|(june?)|(july?)|(aug|august)|"
    "(sept?|september)|(oct|october)|(nov|november)|(dec|december)",
    re.I,
)


def is_time_name(name: Any) -> bool:
    return bool(_TIME.fullmatch(str(name)))


def _parsed(text: str) -> Any:
    if _CLOCK.fullmatch(text):
        parts = zip(text.split(":"), (3600, 60, 1), strict=False)
        return datetime.timedelta(seconds=sum(float(part) * unit for part, unit in parts))
    if month := _MONTH.fullmatch(text):
        return month.lastindex
    if not _ISO.match(text):
        return float(text)
    moment = datetime.datetime.fromisoformat(text + "-01" * (len(text) == len("2000-01")))
    return moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)


def _from_objects(labels: Array) -> tuple[Array, bool]:
    """Text, numbers, or dates of Python's or of a model's calendar; and whether they are times."""
    values, first, is_dated = np.full(len(labels), np.nan), None, False
    for place, label in enumerate(labels):
        if label is None or str(label) in ("", "nan", "NaT", "<NA>"):
            continue
        label = label.isoformat() if isinstance(label, datetime.time) else label
        label = _parsed(label) if isinstance(label, str) else getattr(label, "start_time", label)
        first = label if first is None else first
        is_dated = hasattr(step := label - first, "total_seconds")
        values[place] = step.total_seconds() if is_dated else step
    return values, is_dated


def _offsets(labels: Any) -> tuple[Array, bool]:
    """From the first label, with NaN for one that is missing. Times are in seconds."""
    values = np.asarray(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)
    if values.dtype.kind in "OU":
        return _from_objects(values)
    if values.dtype.kind in "mM":
        return (values - values[np.isnat(values).argmin()]) / np.timedelta64(1, "s"), True
    if values.dtype.kind not in "iuf":
        raise TypeError(values.dtype)
    return np.asarray(values if values.dtype.kind == "f" else values - values.min(), float), False


@dataclass(frozen=True)
class Coordinates:
    values: Array
    is_dated: bool = False  # they are seconds
    turn: float | None = None  # after which they start again

    @classmethod
    def of(cls, labels: Any, turn: float | None = None) -> Self | None:
        """If they are numbers or times. A missing one lies between its neighbours."""
        with suppress(TypeError, ValueError):
            values, is_dated = _offsets(labels)
            if len(known := np.flatnonzero(np.isfinite(values))) < max(2, len(values) / 2):
                return None
            places, step = np.arange(len(values)), np.median(np.diff(values[known]))
            beyond = places - places.clip(known[0], known[-1])
            values = np.interp(places, known, values[known]) + step * beyond
            if np.ptp(values):
                return cls(values, is_dated, _DAY if is_dated and np.ptp(values) < _DAY else turn)
        return None

    @property
    def is_monotone(self) -> bool:
        steps = np.diff(self.values)
        return bool((steps >= 0).all() or (steps <= 0).all())


@dataclass(frozen=True)
class Axis:
    """An axis of the tensor that is solved."""

    source: int  # the axis of the data that it comes from
    places: Array  # where each slice of the data lies on it
    at: Array | None = None  # the coordinates of its places, ascending
    is_dated: bool = False
    is_time: bool = False
    is_closed: bool = False  # its ends are neighbours

    @property
    def length(self) -> int:
        return int(self.places.max()) + 1

    @property
    def times(self) -> Array | None:
        """As in Options.times."""
        if self.at is None or len(self.at) < 3 or not np.ptp(self.at):
            return None
        steps = np.diff(self.at)
        return np.append(0, (steps / np.median(steps[steps > 0])).clip(_TIE).cumsum())


def _sorted(axis: Axis, values: Array) -> Axis:
    order = np.argsort(values, kind="stable")
    return replace(axis, places=np.argsort(order), at=values[order])


def _standing(axis: Axis, coordinates: Coordinates) -> Axis:
    """In the order given. A step backwards, as at midnight, is a step forwards."""
    steps = np.diff(coordinates.values)
    steps = -steps if (steps < 0).sum() > (steps > 0).sum() else steps
    turn = coordinates.turn
    steps = np.where(steps < 0, steps % turn if turn else np.median(steps[steps > 0]), steps)
    return replace(axis, at=np.append(0, steps.cumsum()))


def _fibres(axis: Axis, data: Array) -> Array:
    """Some of them, as rows, in the axis's order."""
    fibres = np.moveaxis(data, axis.source, -1).reshape(-1, len(axis.places))
    count = min(len(fibres), _SURVEYED)
    chosen = np.random.default_rng(0).choice(len(fibres), count, replace=False)
    return fibres[chosen][:, np.argsort(axis.places)].real.astype(float)


def _mean(values: Array, axis: int) -> Array:
    """Of those that are finite; 0 if none is."""
    is_known = np.isfinite(values)
    return np.asarray(values.sum(axis, where=is_known) / is_known.sum(axis).clip(1))


def roughness(axis: Axis, data: Array) -> float:
    """The error of taking each value from the one before it."""
    fibres = _fibres(axis, data)
    last = np.maximum.accumulate(np.where(np.isnan(fibres), 0, np.arange(axis.length)), 1)
    steps = fibres[:, 1:] - np.take_along_axis(fibres, last[:, :-1], 1)
    variances = _mean((fibres - _mean(fibres, 1)[:, None]) ** 2, 1)
    return float((_mean(steps**2, 1) / np.where(variances > 0, variances, 1)).sum())


def _around(axis: Axis, values: Array, turn: float) -> Axis:
    """In order round a circle, from the end of the widest arc with no label."""
    circle = np.sort(values % turn)
    arcs = np.diff(circle, append=circle[0] + turn)
    if arcs.max() < 1.5 * np.median(arcs):
        assert axis.at is not None
        is_in_order = axis.at[-1] <= turn
        return replace(axis if is_in_order else _sorted(axis, values), is_closed=True)
    turned = (values % turn - circle[(arcs.argmax() + 1) % len(arcs)]) % turn
    plain = Coordinates(turned)
    return _standing(axis, plain) if plain.is_monotone else _sorted(axis, turned)


def _cut_where_known(axis: Axis, data: Array) -> Axis:
    """A closed axis, turned so that its ends fall where the gaps are fewest."""
    fibres, length = _fibres(axis, data), axis.length
    steps = _mean((fibres - np.roll(fibres, 1, 1)) ** 2, 0)
    if steps[0] > 2 * steps[1:].max():  # the ends are further apart than any neighbours
        return axis
    gaps, reach = np.isnan(fibres).mean(0), max(2, length // 16)
    near = sum((np.roll(gaps, k + 1) + np.roll(gaps, -k)) / (k + 1) for k in range(reach))
    return replace(axis, places=(axis.places - np.argmin(near)) % length, at=None)


def readings(
    source: int, length: int, coordinates: Coordinates | None, name: Any, data: Array | None
) -> list[Axis]:
    """The orders that the labels suggest, the likeliest first. The data, if at hand, rank them."""
    is_dated = coordinates is not None and coordinates.is_dated
    axis = Axis(source, np.arange(length), None, is_dated, is_dated or is_time_name(name))
    if coordinates is None:
        return [axis]
    standing, ordered = _standing(axis, coordinates), _sorted(axis, coordinates.values)
    if coordinates.turn and not is_dated:
        around = _around(standing, coordinates.values, coordinates.turn)
        return [_cut_where_known(around, data) if around.is_closed and data is not None else around]
    if coordinates.is_monotone:
        return [standing]
    steps = np.diff(coordinates.values)
    if min((steps < 0).mean(), (steps > 0).mean()) > _SHUFFLED:
        standing = replace(standing, at=np.arange(length), is_dated=False)
    elif coordinates.turn and np.median(steps) > 0 and steps.min() < -_DAY / 2:
        return [standing]  # a clock that passes midnight
    both = [ordered, standing]
    return both if data is None else sorted(both, key=lambda each: roughness(each, data))


def coordinates_of(labels: Any) -> Array | None:
    found = Coordinates.of(labels)
    return None if found is None else found.values


@dataclass(frozen=True)
class Sorting:
    """How to bring an array's axes into order, and back, where no readings compete."""

    orders: Mapping[int, Array]
    times: Mapping[int, Array]  # as Options.times

    @classmethod
    def of(cls, coordinates: Mapping[int, Array]) -> Self:
        axes = [
            readings(a, len(at), Coordinates(at), None, None)[0] for a, at in coordinates.items()
        ]
        orders = {a.source: np.argsort(a.places) for a in axes if (np.diff(a.places) != 1).any()}
        return cls(orders, {a.source: a.times for a in axes if a.times is not None})

    def sorted(self, array: Array) -> Array:
        for axis, order in self.orders.items():
            array = array.take(order, axis)
        return array

    def restored(self, array: Array) -> Array:
        for axis, order in self.orders.items():
            array = array.take(np.argsort(order), axis)
        return array

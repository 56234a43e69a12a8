"""The ways to read a table's rows: as they stand, in the order of a label, or stacked by keys."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._checks import Array
from ..run.result import warn
from .axes import Axis, roughness
from .keys import Key, joined_time, time_fields
from .layouts import Layout, distinct

_CELLS_PER_ROW = 4  # the most, in a tensor whose axes the user did not name
_MOST_KEYS, _MOST_TRIED = 4, 10


def _joined(keys: Sequence[Key]) -> Array:
    return np.ravel_multi_index([key.codes for key in keys], [key.count for key in keys])


def _stacked(keys: Sequence[Key], axes: Sequence[Axis]) -> Layout:
    variables = tuple(place for key in keys for place in key.variables)
    return Layout(tuple(axes), keys=variables, is_declared=False)


def _crossed(keys: Sequence[Key], rows: int) -> Iterator[Layout]:
    """Of a long table, whose keys tell the rows apart and fill much of a grid."""
    for size in range(2, _MOST_KEYS + 1):
        for chosen in combinations(keys, size):
            cells = math.prod(key.count for key in chosen)
            if rows <= cells <= _CELLS_PER_ROW * rows and np.bincount(_joined(chosen)).max() == 1:
                ordered = sorted(chosen, key=lambda key: (not key.is_time, not key.coordinates))
                yield _stacked(chosen, [key.level() for key in ordered])


def _grouped(key: Key, order: Array) -> Iterator[Layout]:
    """Each group's rows side by side, in this order, where groups do not share their times."""
    rows, sizes = np.lexsort((order, key.codes)), np.bincount(key.codes)
    if sizes.max() * len(sizes) <= _CELLS_PER_ROW * len(rows):
        places = np.argsort(rows) - (sizes.cumsum() - sizes)[key.codes]
        yield _stacked([key], [Axis(0, places, is_time=True), Axis(0, key.codes)])
    else:
        yield _stacked([], [Axis(0, np.argsort(rows))])


def _wide(layouts: Sequence[Layout]) -> list[Layout]:
    """Those with a time and groups, with each group's variables as series in units of their own."""
    return [
        replace(layout, axes=axes, is_wide=True, is_declared=False)
        for layout in layouts
        for axes in [tuple(sorted(layout.axes, key=lambda a: (not a.is_dated, not a.is_time)))]
        if len(axes) > 1 and (axes[0].is_time or axes[0].at is not None)
    ]


def _take_turns(key: Key, order: Array) -> bool:
    """Whether rows that follow one another in this order are mostly of different groups."""
    return bool((np.diff(key.codes[np.argsort(order)]) != 0).mean() > 0.4)


def _restarts(clock: Key, key: Key) -> bool:
    """Whether time runs backwards where the group changes, and nowhere else."""
    is_back = np.diff(clock.level().places) < 0
    return bool(is_back.any() and np.diff(key.codes)[is_back].all() and is_back.sum() < key.count)


def _by_group(
    keys: Sequence[Key], repeating: Sequence[Key], table: Array
) -> tuple[list[Layout], list[Layout]]:
    """Of groups that fill no grid with the times: the layouts that are likely, and mere guesses."""
    rows, gappy = len(table), table[:, np.isnan(table).any(0)]
    clock = next((key for key in keys if key.is_time), None)
    order = clock.orders(table)[0].places if clock else np.arange(rows)

    def within(key: Key) -> float:
        return roughness(Axis(0, np.argsort(np.lexsort((order, key.codes)))), gappy)

    others = [key for key in repeating if not key.is_time]
    named = [key for key in others if not key.coordinates or str(key.name).lower().endswith("id")]
    # Numbers may name groups too, such as sensors 1 to 12, if each is much smoother than all.
    mixed = roughness(Axis(0, order), gappy) / 2 if clock else 0
    groups = named + [key for key in others if clock and key.coordinates and within(key) < mixed]
    if not groups:
        return [], []
    key = min(groups, key=lambda key: (within(key), -key.count))
    is_named = any(key is each for each in named)
    if is_named and clock and (clock.count <= rows / 2 or _restarts(clock, key)):
        return [*_grouped(key, clock.level().places)], []
    grouped = [*_grouped(key, order)] if clock or _take_turns(key, order) else []
    return [], _wide(grouped) or grouped


def _by_levels(index: Sequence[Key]) -> list[Layout]:
    """An axis for each level; before that, one for all the levels that make up a time."""
    levels = Layout(tuple(key.level() for key in index))
    if joined := joined_time(index):
        fields = time_fields(index).values()
        keys = [joined, *(key for key in index if not any(key is each for each in fields))]
        if len(np.unique(_joined(keys))) == len(joined.codes):
            timed = _stacked(keys, [key.level() for key in keys])
            return [*_wide([timed]), timed, levels]
    return [levels, *_wide([levels])]


def _warn_if_long(dated: Sequence[Key], rows: int) -> None:
    times = [key for key in dated if key.coordinates and not key.coordinates.turn]
    if times and all(key.count <= rows / 2 for key in times):
        warn(
            "data's times repeat, and no column tells their rows apart; if it is a long table, "
            "add the column that names each row's series"
        )


def row_layouts(index: Sequence[Key], columns: Sequence[Key], table: Array) -> list[Layout]:
    """The likeliest first. `index` has its levels, and is empty if it only counts the rows."""
    rows, keys = len(table), [*index, *columns]
    bare = Layout((Axis(0, np.arange(rows), np.arange(rows)),))
    if len(index) > 1:
        return [*_by_levels(index), bare]
    joined = joined_time(keys)
    # One that repeats is for stacking only: sorting a tall table by it is slow, and gains nothing.
    own = [joined] if joined and joined.count > rows / 2 else []
    times = [key for key in [*own, *keys] if key.is_dated]
    keys = [joined, *keys] if joined else keys
    # An index of plain numbers with no name may be left over from an earlier order.
    named = [key for key in index if key.name is not None and key.coordinates]
    dated = own or [key for key in index if key.is_dated]
    label = next(iter([*dated, *named, *times, *index]), None)
    declared = [Layout((axis,)) for axis in label.orders(table)] if label else [bare]
    guessed = [
        Layout((key.orders(table)[0],), is_declared=False)
        for key in columns
        if key.coordinates and key.count == rows and not times
        if key.is_time or (np.diff(key.values) > 0).all()
    ]
    repeating = [key for key in keys if 1 < key.count <= rows / 2]
    repeating.sort(key=lambda key: (not key.is_time, key.coordinates is not None))
    stacked = [*_crossed(repeating[:_MOST_TRIED], rows)][:1]
    # Then the fields of the time cross one another, as year and month do, and are no groups.
    fields = {place for key in time_fields(repeating).values() for place in key.variables}
    is_repeated = stacked and fields >= set(stacked[0].keys) and any(k.count == rows for k in times)
    is_one_series = stacked and (is_repeated or (joined is not None and joined.count == rows))
    if not stacked:
        stacked, grouped = _by_group(keys, repeating[:_MOST_TRIED], table)
        guessed = [*guessed[:1], *grouped] if grouped else guessed
        if not stacked and not grouped:
            _warn_if_long(times, rows)
    if is_one_series:
        return distinct([*declared, *stacked, bare, *guessed[:2]])
    return distinct([*_wide(stacked), *stacked, *declared, bare, *guessed[:2]])

"""Held-out entries shaped like the real gaps: pieces of those, copied onto what is known."""

import math
from typing import Any

import numpy as np

from .._checks import Array

_SAMPLED_PIECES, _PLACES_TRIED = 600, 6
_MOST_COPIES = 1500
_LARGEST_PIECE = 1.5  # times the entries wanted
_RARE = 0.05  # of the gaps' entries

Box = tuple[slice, ...]


def _line(gaps: Array, point: tuple[int, ...], axis: int) -> Array:
    index: Any = (*point[:axis], slice(None), *point[axis + 1 :])
    return np.asarray(gaps[index])


def _run(line: Array, place: int, reach: int) -> slice:
    """The stretch of true values around a place."""
    first, last = max(0, place - reach), min(len(line), place + reach + 1)
    before, after = np.flatnonzero(~line[first:place]), np.flatnonzero(~line[place:last])
    return slice(
        first + before[-1] + 1 if len(before) else first, place + after[0] if len(after) else last
    )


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


def _moved(part: slice, length: int, rng: np.random.Generator) -> slice:
    """A gap at an edge has data on one side only, and so must its copy."""
    side = part.stop - part.start
    if side == length:
        return part
    if side > 1 and part.start == 0:
        start = min(side * rng.integers(2), length - side)
    elif side > 1 and part.stop == length:
        start = max(part.start - side * rng.integers(2), 0)
    else:
        margin = min(side // 2, (length - side) // 2)
        start = rng.integers(margin, length - side - margin + 1)
    return slice(start, start + side)


def copied_gaps(
    seen: Array,
    gaps: Array,
    axes: list[int],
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
        shape = gaps[box]
        places = [
            tuple(
                part if a == fixed else _moved(part, gaps.shape[a], rng)
                for a, part in enumerate(box)
            )
            for _ in range(_PLACES_TRIED)
        ]
        place = max(places, key=lambda place: np.count_nonzero(free[place] & shape))
        held[place][free[place] & shape] = number
        free[place] &= ~shape
    return held

"""Cutting a large tensor into overlapping tiles."""

import math
from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np
import scipy.ndimage

from .._checks import FLOAT32, Array
from ..algebra.entries import axis_indices
from ..host.memory import available_bytes, fits_in_memory, format_bytes
from ..problem.boxes import Box, entries_in, sides_of
from ..problem.problem import Problem
from ..problem.slices import chunks
from ..run.plan import View

BYTES_PER_ENTRY = 450  # the most that a search has been seen to take, on a long series
_MOST_IN_PIECE, _MOST_IN_TILE, FEWEST = 1 << 22, 1 << 19, 1 << 16
_MARGIN = 16  # entries: the patches and their search windows reach about this far


def most_in_one_piece() -> int:
    return min(_MOST_IN_PIECE, max(available_bytes() // BYTES_PER_ENTRY, FEWEST))


class Tiling:
    """Cores that share out the tensor. Ordered axes are cut first, and the longest of them."""

    def __init__(self, problem: Problem, view: View, most: int | None = None) -> None:
        assert problem.positions is not None
        self._problem, self._positions, self._view = problem, problem.positions, view
        shape, most = problem.shape, most or min(_MOST_IN_TILE, most_in_one_piece() // 2)
        self._counts, axes = [1] * len(shape), range(len(shape))

        def side(axis: int) -> int:
            return -(-shape[axis] // self._counts[axis])

        while math.prod(map(side, axes)) > most:
            axis = max(axes, key=lambda a: (a in view.ordered and side(a) > 2 * _MARGIN, side(a)))
            self._counts[axis] += 1 + self._counts[axis] // _MARGIN
        self._cut = [axis for axis in axes if self._counts[axis] > 1]

    def obstacle(self) -> str | None:
        scaled = self._problem.scaled
        if len(self._cut) > 1 and not self._view.ordered:
            return "needs an ordered axis, or a table, to be fitted in tiles"
        needed = (2 * scaled.dtype.itemsize + FLOAT32.itemsize) * scaled.size
        return None if fits_in_memory(needed) else f"needs {format_bytes(needed)} for its answer"

    def _edges(self) -> list[Array]:
        pairs = zip(self._problem.shape, self._counts, strict=True)
        return [np.arange(count + 1) * length // count for length, count in pairs]

    def cores(self) -> Iterator[Box]:
        return product(
            *([slice(*ends) for ends in pairwise(edges.tolist())] for edges in self._edges())
        )

    def with_margins(self, margin: int) -> Iterator[tuple[Box, Box]]:
        """Each core, and its box."""
        for core in self.cores():
            sides = zip(core, self._problem.shape, strict=True)
            yield (
                core,
                tuple(slice(max(c.start - margin, 0), min(c.stop + margin, n)) for c, n in sides),
            )

    def busiest(self) -> tuple[Problem, Array]:
        """Of some cores, the one with the most to learn from and to fill."""
        shape, edges = self._problem.shape, self._edges()
        points = np.unravel_index(self._positions[:: len(self._positions) // _MARGIN**2 + 1], shape)
        cells = np.unique(
            [e.searchsorted(p, "right") for e, p in zip(edges, points, strict=True)], axis=1
        )
        cores = [
            tuple(slice(int(e[i - 1]), int(e[i])) for e, i in zip(edges, cell, strict=True))
            for cell in cells.T
        ]

        def worth(core: Box) -> float:
            values = self._problem.y[entries_in(shape, self._positions, core)[0]]
            gaps = math.prod(sides_of(core)) - len(values)
            return len(values) * (gaps + 1) * float(values.std())

        return self._problem.cropped(max(cores, key=worth))

    def _wide_gaps(self) -> list[Box]:
        """The boxes around blocks that hold no entry, where chance would have put many."""
        shape, scaled = self._problem.shape, self._problem.scaled
        side = max(_MARGIN, math.ceil((_MARGIN * scaled.size / scaled.m) ** (1 / len(self._cut))))
        steps = [side if axis in self._cut else length for axis, length in enumerate(shape)]
        is_empty = np.ones([-(-n // step) for n, step in zip(shape, steps, strict=True)], bool)
        for chunk in chunks(len(self._positions)):
            places = (axis_indices(shape, self._positions[chunk], a) for a in range(len(shape)))
            is_empty[
                tuple(p.astype(int) // step for p, step in zip(places, steps, strict=True))
            ] = False
        return [
            tuple(
                slice((p.start - 1) * step, (p.stop + 1) * step)
                for p, step in zip(box, steps, strict=True)
            )
            for box in scipy.ndimage.find_objects(scipy.ndimage.label(is_empty)[0])
        ]

    def tiles(self) -> Iterator[tuple[Box, Box]]:
        """Each core, and its box. A box takes in the wide gaps that reach its core, if it can."""
        shape, gaps = np.array(self._problem.shape), self._wide_gaps()
        ends = np.array([[(p.start, p.stop) for p in gap] for gap in gaps], int).reshape(
            -1, len(shape), 2
        )
        for core in self.cores():
            low, high = np.array([(part.start, part.stop) for part in core]).T
            near = ends[((ends[..., 0] < high) & (ends[..., 1] > low)).all(axis=1)]
            reach = (high - low) // 2
            first = np.vstack([near[..., 0], low]).min(axis=0).clip(low - reach) - _MARGIN
            last = np.vstack([near[..., 1], high]).max(axis=0).clip(max=high + reach) + _MARGIN
            yield core, tuple(map(slice, first.clip(0).tolist(), last.clip(max=shape).tolist()))

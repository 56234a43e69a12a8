"""Fitting one plan to a large tensor, in overlapping tiles."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product

import numpy as np
import scipy.ndimage

from .._checks import FLOAT32, Array
from ..algebra.entries import axis_indices
from ..algebra.factors import Factors, quick_factors
from ..algebra.norms import rms
from ..host.memory import available_bytes, fits_in_memory, format_bytes
from ..priors.base import Competitor
from ..priors.degenerate import end_if_degenerate
from ..problem.boxes import Box, entries_in, sides_of
from ..problem.problem import Problem
from ..problem.slices import chunks
from ..run.plan import Plan, View
from ..run.report import Deferred
from ..run.run import Run

BYTES_PER_ENTRY = 450  # the most that a blend has been seen to take, on a long series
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


def fit_tiles(
    run: Run,
    competitors: Sequence[Competitor],
    fit: Callable[[Run, Sequence[Competitor], Plan], None],
) -> None:
    """Each tile counts as an iteration."""
    problem, scaled, tubing, plan = (
        run.problem,
        run.problem.scaled,
        run.options.tubing,
        run.found.plan,
    )
    assert plan is not None and problem.positions is not None
    competitors = [
        c for c in competitors if any((s.prior, s.model) == (c.name, c.model) for s in plan.stages)
    ]
    tensor = np.full(problem.shape, problem.y.mean() * problem.y_unit, scaled.dtype)
    errors = np.full(problem.shape, problem.y.std() * scaled.gain, FLOAT32)
    rank, tiles, levels = run.options.rank, list(Tiling(problem, plan.view).tiles()), []

    def form() -> Factors | Array:
        whole = tubing.folded(tensor)
        return quick_factors(scaled.tubes(), whole / problem.unit, rank) if rank else whole

    shown = Deferred(rank or min(scaled.shape[:2]), form, is_in_user_units=True)
    run.begin(shown, tol=0.0, max_iter=run.n_iter + len(tiles) + 1)
    run.update(expected_error=tubing.moved(errors))
    for core, box in tiles:
        inner = tuple(
            slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, box, strict=True)
        )
        rows = entries_in(problem.shape, problem.positions, core)[0]
        if len(rows) == tensor[core].size and run.given.kept is not None:
            tensor[core], errors[core] = (
                (problem.y[rows] * problem.y_unit).reshape(sides_of(core)),
                0,
            )
        elif not len(entries_in(problem.shape, problem.positions, box)[0]):
            run.note(
                f"nothing is observed near {[(p.start, p.stop) for p in core]}, which has the mean"
            )
        else:
            piece = Run(problem.cropped(box)[0])
            piece.go_on(
                Factors.zero(piece.problem.scaled.tubes(), *piece.problem.scaled.shape[:2], False)
            )
            end_if_degenerate(piece)
            if piece.running:
                fit(piece, competitors, plan)
            if piece.stop_reason == "diverged":
                return run.stop(piece.stop_reason, piece.found.advice)
            values, spread = piece.in_parts()
            tensor[core], errors[core] = values[inner] * problem.y_unit, spread[inner] * scaled.gain
            levels.append(
                [
                    (piece.found.noise_level or 0) * piece.problem.y_unit,
                    piece.found.holdout_error or 0,
                ]
            )
            run.update(
                noise_level=rms(np.array(levels)[:, 0]), holdout_error=rms(np.array(levels)[:, 1])
            )
        run.record(
            shown,
            run.found.holdout_error or 0.0,
            1 / len(tiles),
            may_stop=False,
            reason="noise" if core == tiles[-1][0] else None,
        )
        if not run.running:
            return

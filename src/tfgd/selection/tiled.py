"""A plan, fitted to a large tensor one tile at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import FLOAT32, Array
from ..algebra.factors import Factors, quick_factors
from ..algebra.norms import rms
from ..priors.base import Ending, Final, Fit, Variance, Watch
from ..problem.boxes import Box, entries_in, sides_of
from ..problem.problem import Problem
from ..run.plan import Stage, View
from ..run.report import Deferred
from ..run.run import Run
from .tiles import Tiling


@dataclass(frozen=True, kw_only=True, eq=False)
class Tiled(Fit):
    """It predicts the held-out entries of the tile on which its plan was chosen."""

    problem: Problem
    cut_along: View  # its ordered axes
    planned: tuple[Stage, ...]
    solve: Callable[[Problem], Run]  # a tile, by that plan
    keeps_observed: bool
    can_start: bool = False
    stands_alone: bool = True

    def predict(self) -> Array:
        raise NotImplementedError("only its final fit forms the tensor")

    def stages(self) -> tuple[Stage, ...]:
        return self.planned

    def on_all(self, final: Final) -> Fit:
        problem, scaled = self.problem, self.problem.scaled
        fields: dict[str, Any] = vars(self) | {"ending": None}
        return _Filling(
            **fields,
            tensor=np.full(problem.shape, problem.y.mean() * problem.y_unit, scaled.dtype),
            errors=np.full(problem.shape, problem.y.std() * scaled.gain, FLOAT32),
            tiles=list(Tiling(problem, self.cut_along).tiles()),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Filling(Tiled):
    """Each tile is an iteration. The tensor is too large to copy, so later fits write into it."""

    tensor: Array  # in the user's units
    errors: Array
    tiles: Sequence[tuple[Box, Box]]
    done: int = 0
    levels: tuple[float, ...] = ()  # of the noise
    notes: tuple[str, ...] = ()

    def predict(self) -> Array:
        return self.tensor / self.problem.unit

    def variance(self) -> Variance:
        errors = self.errors
        return lambda: errors**2

    def shown(self, problem: Problem) -> Deferred:
        rank, scaled = problem.options.rank, problem.scaled

        def form() -> Factors | Array:
            whole = scaled.tubing.folded(self.tensor)
            return quick_factors(scaled.tubes(), whole / problem.unit, rank) if rank else whole

        return Deferred(rank or min(scaled.shape[:2]), form, is_in_user_units=True)

    def _with(self, core: Box, box: Box) -> "_Filling":
        problem, positions = self.problem, self.problem.positions
        assert positions is not None
        rows = entries_in(problem.shape, positions, core)[0]
        if len(rows) == self.tensor[core].size and self.keeps_observed:
            self.tensor[core] = (problem.y[rows] * problem.y_unit).reshape(sides_of(core))
            self.errors[core] = 0
            return self
        if not len(entries_in(problem.shape, positions, box)[0]):
            ends = [(part.start, part.stop) for part in core]
            note = f"nothing is observed near {ends}, which has the mean"
            return replace(self, notes=(*self.notes, note))
        piece = self.solve(problem.cropped(box)[0])
        if piece.stop_reason == "diverged":
            return replace(self, ending=Ending(piece.stop_reason, piece.found.advice))
        pairs = zip(core, box, strict=True)
        inner = tuple(slice(c.start - b.start, c.stop - b.start) for c, b in pairs)
        values, spread = piece.in_parts()
        self.tensor[core] = values[inner] * problem.y_unit
        self.errors[core] = spread[inner] * problem.scaled.gain
        levels = *self.levels, (piece.found.noise_level or 0) * piece.problem.y_unit
        return replace(self, levels=levels, noise=rms(np.array(levels)))

    def continued(self, budget: int, watch: Watch) -> Fit:
        fit = self
        for tile in self.tiles[self.done : self.done + budget]:
            fit = replace(fit._with(*tile), done=fit.done + 1, change=1 / len(self.tiles))
            if fit.done == len(self.tiles) and not fit.ending:
                fit = replace(fit, ending=Ending(notes=fit.notes))
            watch(fit)
            if fit.ending:
                break
        return fit

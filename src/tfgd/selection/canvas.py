"""A run's data as grids, and the way back from an estimate on them to the run's units."""

import math

import numpy as np

from .._checks import FLOAT32, FLOAT64, Array
from ..algebra.factors import Factors
from ..priors.grid import Grid, rms
from ..run.run import Deferred, Run
from .holdout import Holdout
from .truncation import Truncation, quick_factors


class Canvas:
    def __init__(self, run: Run, grid: Grid, holdout: Holdout, held_positions: Array) -> None:
        """`held_positions` are the held-out entries' places in the grid."""
        self.full, self.training = grid, grid.without(held_positions)
        self.tubes, self._bound = run.measured.tubes(FLOAT64), run.options.rank
        self._gain, self._held, self._holdout = run.measured.gain, held_positions, holdout
        self._counted = grid.mask.take(held_positions) > 0  # rejected outliers judge nothing
        self.size = math.hypot(grid.centre / grid.scale, 1)  # of an entry, with the centre back

    def predicted(self, estimate: Array) -> Array:
        """At the held-out entries, in the units of run.y."""
        return estimate.take(self._held).astype(FLOAT64) * self.full.scale + self.full.centre

    def standard_misses(self, predicted: Array) -> Array:
        misses: Array = (predicted - self._holdout.values)[self._counted] / self.full.scale
        return misses

    def error(self, estimate: Array) -> float:
        return rms(self.standard_misses(self.predicted(estimate)))

    def residual(self, grid: Grid, estimate: Array) -> float:
        return rms(grid.misfit(estimate)) / math.sqrt(grid.share or 1) / self.size

    def tensor(self, estimate: Array) -> Array:
        tensor = np.multiply(estimate, self.full.scale * self._gain, dtype=FLOAT64)
        tensor += self.full.centre * self._gain
        return tensor

    def estimate(self, factors: Factors) -> Array:
        standard = (factors.tensor() / self._gain - self.full.centre) / self.full.scale
        return standard.astype(FLOAT32)

    def energy(self, error: float) -> float:
        """The squared norm, as `tensor` would give it, of this error in every entry."""
        return (error * self.full.scale * self._gain) ** 2 * self.full.values.size

    def truncation(self, estimate: Array) -> Truncation:
        return Truncation(self.tubes, self.tensor(estimate), self._bound)

    def deferred(self, estimate: Array) -> Deferred:
        return Deferred(
            self._bound or min(estimate.shape[:2]),
            lambda: quick_factors(self.tubes, self.tensor(estimate), self._bound),
        )

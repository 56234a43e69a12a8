"""A stack of filters, applied to all the data one tile at a time; and its error bar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._checks import FLOAT32, FLOAT64, Array
from ..algebra.factors import Factors
from ..priors.base import Ending, Fit, Variance, Watch
from ..priors.filtering import Noisy
from ..priors.noise.blind import Axes
from ..priors.noise.model import within
from ..priors.separable import LocalMean
from ..problem.boxes import Box
from ..problem.problem import Problem
from ..run.plan import Stage
from ..run.report import Deferred
from ..run.start import spectral_factors
from .filtering import replayed
from .risk import STEP, twin_of
from .stack import Stack

_REACH = 2.0  # entries: the standard deviation of the window in which errors are averaged
_EVERYWHERE = 0.5  # the share of a slice's squared error that has no place in particular

Tile = tuple[Box, Box]  # a core, and its box


def _inner(core: Box, box: Box) -> Box:
    return tuple(slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, box, strict=True))


@dataclass(frozen=True, kw_only=True, eq=False)
class Denoised(Fit):
    """Each tile is an iteration. The tensor is too large to copy, so later fits write into it."""

    data: Noisy
    axes: Axes  # of the noise's picture
    best: Stack
    tiles: Sequence[Tile]  # none, if the stack has seen all the data
    factors_of_error: Array  # in each region: the squared error over the noise that passes
    tensor: Array
    done: int = 0

    def predict(self) -> Array:
        return self.tensor

    def stages(self) -> tuple[Stage, ...]:
        return self.best.stages()

    def _replayed(self, data: Noisy, box: Box) -> Array:
        return replayed(self.best, data, partial(within, places=box))

    def continued(self, budget: int, watch: Watch) -> Fit:
        fit = self
        for core, box in self.tiles[self.done : self.done + budget]:
            self.tensor[core] = self._replayed(self.data.part(box), box)[_inner(core, box)]
            ending = Ending() if fit.done + 1 == len(self.tiles) else None
            watch(fit := replace(fit, done=fit.done + 1, change=1 / len(self.tiles), ending=ending))
        return fit

    def _variances(self) -> Array:
        """From how far the estimate follows the probe."""
        whole = tuple(slice(0, length) for length in self.tensor.shape)
        variances, grid = np.empty(self.tensor.shape, FLOAT32), self.best.validation.regions.grid
        for core, box in self.tiles or [(whole, whole)]:
            data, estimate = self.data.part(box), self.tensor[box]
            twin = self.best.predicted.reshape(2, -1)[1]
            if self.tiles:
                twin = self._replayed(twin_of(data, self.axes)[0], box)
            inner = _inner(core, box)
            noise = np.broadcast_to(data.noise.variance(estimate), estimate.shape)[inner]
            passed = np.square((twin.reshape(estimate.shape) - estimate)[inner] / STEP) / noise
            local = LocalMean.gaussian_along(passed.shape, _REACH, self.axes)(
                passed.astype(FLOAT32)
            )
            even = (passed * noise).sum(self.axes, keepdims=True) / noise.sum(
                self.axes, keepdims=True
            )
            shares = (1 - _EVERYWHERE) * local + _EVERYWHERE * even
            variances[core] = shares * noise * self.factors_of_error[within(grid, core)]
        return variances

    def variance(self) -> Variance:
        return self._variances

    def shown(self, problem: Problem) -> Factors | Deferred:
        scaled, rank = problem.scaled, problem.options.rank

        def form() -> Factors | Array:
            tensor = scaled.tubing.folded(self.tensor)
            return spectral_factors(scaled.tubes(FLOAT64), tensor, rank, False) if rank else tensor

        return Deferred(rank or min(scaled.shape[:2]), form)

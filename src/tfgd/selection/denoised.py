"""A stack of filters, applied to all the data one tile at a time; and its error bar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._checks import FLOAT32, Array
from ..algebra.norms import norm
from ..priors.base import Ending, Fit, Variance, Watch
from ..priors.filtering import Noisy
from ..priors.noise.blind import Axes
from ..priors.noise.model import within
from ..priors.separable import LocalMean
from ..problem.boxes import Box
from ..problem.problem import Problem
from ..run.plan import Stage
from ..run.report import Deferred
from .filtering import Replay
from .risk import STEP, Risk, twin_of
from .stack import Stack

_REACH = 2.0  # entries: the standard deviation of the window in which errors are averaged
_EVERYWHERE = 0.5  # the share of a slice's squared error that has no place in particular
_LEAST_SHARE = 1e-6
_UNSEEN = 0.007  # of the noise's variance: finer detail is lost in the doubt about its level

Tile = tuple[Box, Box]  # a core, and its box


def whole(problem: Problem, tensor: Array) -> Deferred:
    scaled = problem.scaled
    return Deferred(min(scaled.shape[:2]), partial(scaled.tubing.folded, tensor))


def _inner(core: Box, box: Box) -> Box:
    return tuple(slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, box, strict=True))


@dataclass(frozen=True, kw_only=True, eq=False)
class Denoised(Fit):
    """Each tile is an iteration. The tensor is too large to copy, so later fits write into it."""

    data: Noisy
    axes: Axes  # of the noise's picture
    best: Stack
    tiles: Sequence[Tile]  # none, if the stack has seen all the data
    factors_of_error: Array  # in each region: the squared error over the divergence
    tensor: Array
    done: int = 0

    def predict(self) -> Array:
        return self.tensor

    @property
    def residual(self) -> float:
        """As on the sample."""
        removed, data = self.best.validation.residual(self.best.predicted)[0], self.best.validation
        assert isinstance(data, Risk)
        return norm(removed) / data.size

    def stages(self) -> tuple[Stage, ...]:
        return self.best.stages()

    def _replayed(self, data: Noisy, box: Box) -> Array:
        return Replay(data, box).estimate(self.best)

    def continued(self, budget: int, watch: Watch) -> Fit:
        fit = self
        for core, box in self.tiles[self.done : self.done + budget]:
            self.tensor[core] = self._replayed(self.data.part(box), box)[_inner(core, box)]
            ending = Ending() if fit.done + 1 == len(self.tiles) else None
            watch(fit := replace(fit, done=fit.done + 1, change=1 / len(self.tiles), ending=ending))
        return fit

    def _variances(self) -> Array:
        """The divergence gives their sum, and the noise that the estimate follows gives the map."""
        everything = tuple(slice(0, length) for length in self.tensor.shape)
        variances, grid = np.empty(self.tensor.shape, FLOAT32), self.best.validation.regions.grid
        divergences, logs, counts, totals = all_sums = np.zeros((4, len(self.factors_of_error)))
        for core, box in self.tiles or [(everything, everything)]:
            data, estimate, inner = self.data.part(box), self.tensor[box], _inner(core, box)
            other, probe = twin_of(data, self.axes)
            twin = (
                self._replayed(other, box) if self.tiles else self.best.predicted[estimate.size :]
            )
            passed = (twin.reshape(estimate.shape) - estimate)[inner] / STEP
            noise = np.broadcast_to(data.noise.variance(estimate), estimate.shape)[inner]
            variances[core] = self._map(passed**2, noise)
            regions = np.broadcast_to(within(grid, core), passed.shape).ravel()
            by_slice = np.broadcast_to(np.log(noise.mean(self.axes, keepdims=True)), noise.shape)
            terms = passed * probe[inner], by_slice, np.ones_like(passed), variances[core]
            all_sums += [np.bincount(regions, own.ravel(), len(totals)) for own in terms]
        # By the geometric mean, since the precise slices show the detail of the others.
        unseen = _UNSEEN * counts * np.exp(logs / counts)
        seen = 1.0 if self.data.seen is None else self.data.seen.mean()  # only those are probed
        squared = self.factors_of_error * divergences.clip(0) / seen + unseen
        variances *= (squared / (totals + 1e-100))[grid]
        return variances

    def _map(self, squares: Array, noise: Array) -> Array:
        local = LocalMean.gaussian_along(noise.shape, _REACH, self.axes)
        even = squares.sum(self.axes, keepdims=True) / noise.sum(self.axes, keepdims=True)
        shares = (1 - _EVERYWHERE) * local((squares / noise).astype(FLOAT32)) + _EVERYWHERE * even
        return np.asarray((shares + _LEAST_SHARE) * noise)

    def variance(self) -> Variance:
        return self._variances

    def shown(self, problem: Problem) -> Deferred:
        return whole(problem, self.tensor)

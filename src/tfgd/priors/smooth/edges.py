"""Kriging that does not smooth across edges.

The prior sum(c^2 / S) equals the sum over axes of |D G c|^2, for differences D and a filter G.
Each difference is then weighted down where its neighbours are large, and linearised ADMM
minimises the result. The bound on its step holds only along axes that keep the DCT.
"""

import math
from collections.abc import Sequence

import numpy as np

from ... import _core
from ..._checks import FLOAT32, Array
from ..._threads import current_threads
from ..grid import Grid
from .kriging import Kriging
from .separable import LocalMean, roughness

_LOOSENING = 2  # ADMM's level here over the kriging's
_LARGEST_WEIGHT = 3
_OVERSTEP = 1.5  # times the step that the largest weight allows; stable below 2
_RIDGE = 1e-3  # keeps G finite at frequency zero
_NEIGHBOURHOOD = 1.5
_FLAT = 0.1  # a local energy below this share of the mean is no edge
_SHARING = 0.85  # 1 would only share a fixed weight out between the axes
# The weights are frozen after a while, which leaves a convex problem.
_REWEIGH_EVERY, _REWEIGHINGS = 4, 6


class Edges:
    def __init__(self, kriging: Kriging, axes: Sequence[int]) -> None:
        shape = kriging.estimate.shape
        self._basis, self._axes = kriging.basis, axes
        self._strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes], np.int64)
        self._mean = LocalMean.gaussian(shape, _NEIGHBOURHOOD)
        self._weights = np.zeros((len(axes), *shape), FLOAT32)
        self._dual, level = kriging.dual * _LOOSENING, kriging.level * _LOOSENING
        self._filter = 1 / np.sqrt(kriging.variances * (roughness(shape, axes) + _RIDGE))
        step = 1 / (_LARGEST_WEIGHT / _OVERSTEP / kriging.variances + 1 / level)
        kept = 1 - step * (_RIDGE * self._filter**2 + 1 / level)
        self._gains = np.stack([kept, -step * self._filter, step / level])
        self.restart(kriging.estimate)

    def restart(self, estimate: Array) -> None:
        self.estimate, self._coefficients = estimate, self._basis.forward(estimate)
        self._age = 0

    def step(self, grid: Grid) -> None:
        basis, threads = self._basis, current_threads()
        field = basis.inverse(self._coefficients * self._filter)
        if self._age in range(0, _REWEIGH_EVERY * _REWEIGHINGS, _REWEIGH_EVERY):
            self._reweigh(field)
        self._age += 1
        pull = basis.forward(_core.weighted_laplacian(field, self._weights, self._strides, threads))
        target = basis.forward(grid.constraint_step(self.estimate, self._dual))
        _core.mix_into(self._coefficients, pull, target, self._gains, threads)
        self.estimate = basis.inverse(self._coefficients)

    def _flatness(self, field: Array, axis: int, stride: int) -> Array:
        """Large where the differences along the axis are small around an entry."""
        squares = np.empty_like(field)
        flat, out = field.ravel(), squares.ravel()
        np.subtract(flat[stride:], flat[:-stride], out=out[:-stride])
        np.moveaxis(squares, axis, 0)[-1] = 0
        squares *= squares
        out[stride:] = out[stride:] + out[:-stride]
        flatness = self._mean(squares)
        flatness *= 1 / (float(squares.mean()) + 1e-20)
        flatness += _FLAT
        flatness *= flatness
        return np.reciprocal(flatness, out=flatness)

    def _reweigh(self, field: Array) -> None:
        pairs = list(zip(self._axes, self._strides, strict=True))
        at_entries = np.stack([self._flatness(field, *pair) for pair in pairs])
        at_entries *= at_entries.sum(axis=0) ** -_SHARING
        at_entries *= 0.5 / at_entries.mean()
        for (axis, stride), halves, weights in zip(pairs, at_entries, self._weights, strict=True):
            flat = halves.ravel()
            np.add(flat[stride:], flat[:-stride], out=weights.ravel()[:-stride])
            np.moveaxis(weights, axis, 0)[-1] = 0
        np.minimum(self._weights, _LARGEST_WEIGHT, out=self._weights)

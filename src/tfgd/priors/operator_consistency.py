"""The data step for any operator: exact, or by preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._cached import cached_property
from .._checks import FLOAT32, OWN_SEED, Array
from .consistency import DataConsistency, State, correlated_axes, extrapolated
from .unit_rows import UnitRows

# Of conjugate gradients: the most steps, and the share of all their gain at which one is the last.
# In a data step, 3 steps and shares of 0.06 to 0.25 were no better.
_PLAIN, _QUICK, _THOROUGH = (4, 1e-6), (2, 0.12), (8, 0.002)
_LEAST_RIDGE = 1e-3
# For inexact steps, whose errors only the ridge keeps out of what no row sees. At 0.01, exact
# data under a valid blur lost 3 dB, and at 0.3, sparse-view CT lost 1 dB.
_SAFE_RIDGE = 0.05
# Of the dual, which gathers the errors of inexact steps; and of it under a split too. At 1 and at
# 0.93, a bounded fit ran away. At 0.8 and at 0.3, sparse-view CT and dim stars lost 0.3 dB.
_KEPT, _KEPT_IF_SPLIT = 0.93, 0.7
_FAR_NOISIER = 30  # than the split's ridge: such a row would stay where it started
_DEAD_ROW = 1e-10  # of the mean energy


class _Seen(NamedTuple):
    """What a data step keeps of white noise."""

    share: float
    covered: list[bool]  # for each axis, whether it keeps some at every index
    coloured: list[int]  # the axes along which neighbours are correlated
    mixed: list[int]  # those along which distant entries are


def _typical(ridge: Array, values: Array) -> float:
    """The geometric mean over the rows that carry the signal. Others converge more slowly."""
    if not ridge.ndim:
        return float(ridge)
    return math.exp(np.vdot(np.log(ridge) * values, values) / (np.vdot(values, values) or 1))


class _Correction:
    """The c of least sum(weights (residual - A c)^2) + ridge |c|^2. It takes over the residual."""

    def __init__(self, rows: UnitRows, weights: Array, ridge: float, residual: Array) -> None:
        self._rows, self._weights, self._ridge = rows, weights, ridge
        self._left = np.multiply(residual, weights, out=residual)
        self.change: Array = np.zeros(1, FLOAT32)
        self.image: Array = np.zeros(1, FLOAT32)
        self._gained = 0.0

    def move(self, direction: Array, image: Array) -> float:
        """To the least of the cost along a line. Gives what that gained."""
        spare, slope = self._weights * image, float(np.vdot(image, self._left))
        slope -= self._ridge * float(np.vdot(direction, self.change)) if self._gained else 0
        curvature = float(np.vdot(spare, image)) + self._ridge * float(
            np.vdot(direction, direction)
        )
        length = slope / (curvature or 1)
        self._left -= np.multiply(spare, length, out=spare)
        self.image = np.add(np.multiply(image, length, out=spare), self.image, out=spare)
        spare = length * direction
        self.change = np.add(spare, self.change, out=spare)
        self._gained += (gain := length * slope)
        return gain

    def descend(self, precondition: Callable[[Array], Array], steps: int, enough: float) -> None:
        """By conjugate gradients."""
        direction, energy = np.zeros(1, FLOAT32), math.inf
        for _ in range(steps):
            gradient = self._rows.adjoint(self._left)
            gradient -= self._ridge * self.change
            scaled = precondition(gradient)
            earlier, energy = energy, float(np.vdot(gradient, scaled))
            if not energy > 0:
                return
            direction = np.add(scaled, energy / earlier * direction, out=scaled)
            del gradient
            if self.move(direction, self._rows.apply(direction)) < enough * self._gained:
                return


@dataclass(frozen=True)
class OperatorConsistency(DataConsistency):
    rows: UnitRows
    effort: tuple[int, float] = _QUICK
    least_ridge: float = _SAFE_RIDGE

    def thorough(self) -> Self:
        return replace(self, effort=_THOROUGH, least_ridge=_LEAST_RIDGE)

    @property
    def projects(self) -> bool:
        return self.rows.diagonal is not None

    @property
    def hides_aliasing(self) -> bool:
        """Other coils have seen the same lines of k-space."""
        return not (self.projects or self.rows.are_local)

    def image(self, tensor: Array) -> Array:
        return self.rows.forward(tensor)

    def misfit(self, estimate: Array) -> Array:
        return self._least_change(self.residual(estimate))

    def least_squares(self) -> Array:
        """An entry that few rows see takes their level, and not the mean of the whole tensor."""
        coverage = None if self.projects else self.rows.coverage(self.mask)
        return self._least_change(self.values * self.mask, coverage)

    def new_state(self) -> State:
        return State(np.broadcast_to(np.float32(0), self.shape))

    def _multipliers(self, residual: Array, ridge: Array | float) -> Array:
        """Of orthogonal rows."""
        diagonal = self.rows.diagonal
        assert diagonal is not None
        return np.asarray(
            residual * self.mask / np.where(diagonal > _DEAD_ROW, diagonal + ridge, np.inf)
        )

    def _least_change(self, residual: Array, coverage: Array | None = None) -> Array:
        """With no filter to speed it, so that stopping early keeps the noise down."""
        if self.projects:
            return self.rows.adjoint(self._multipliers(residual, 0.0))
        fit = _Correction(self.rows, self.mask, _LEAST_RIDGE, residual)
        fit.descend(np.asarray if coverage is None else lambda slope: slope / coverage, *_PLAIN)
        return np.array(np.broadcast_to(fit.change, self.shape))

    def _corrected(self, state: State, residual: Array, ridge: Array | float) -> Array:
        """Makes the state's dual the correction that this residual calls for. Gives its image."""
        rows, least = self.rows, np.maximum(ridge, _LEAST_RIDGE)
        if rows.diagonal is not None:
            multipliers = self._multipliers(residual, ridge)
            state.dual = rows.adjoint(multipliers)
            return np.asarray(rows.diagonal * multipliers)
        if rows.solves and rows.are_local:  # the split has taken over the mask
            state.forget()
            state.dual = np.asarray(rows.solved(float(least), rows.adjoint(residual)))
            return rows.apply(state.dual)
        even = math.exp(np.log(least).mean())
        relative = even / least if least.ndim else None
        weights = self.mask if relative is None else self.mask * relative
        even = max(even, self.least_ridge)
        fit = _Correction(rows, weights, even, residual)
        # From the last correction itself, a few steps could end farther off than from zero.
        fit.move(state.dual, state.images[0])
        state.forget()
        fit.descend(partial(rows.preconditioned, even, relative), *self.effort)
        state.dual = fit.change
        return fit.image

    def step(
        self, estimate: Array, state: State, ridge: Array | float = 0.0, momentum: float = 0.0
    ) -> Array:
        """In the form of Douglas and Rachford: what the prior took from its last input is added to
        the values, and the estimate is corrected towards that sum. The correction is the dual.

        Noise and gaps that differ from place to place have no good preconditioner. One more split,
        z = A X, takes them over (Figueiredo and Bioucas-Dias, 2010), and leaves a single ridge.

        The state's images are those of the dual, of that input, and of the earlier estimate.
        """
        rows, image = self.rows, self.image(estimate)
        rows.claim(state)
        if not state.images:
            state.images = (rows.apply(state.dual) if state.dual.any() else 0 * image,)
            state.images += image + state.images[0], image
        earlier, ahead = state.earlier, extrapolated(image, state.images[2], momentum)
        is_split = not self.projects and (np.ndim(ridge) or rows.solves) and rows.are_local
        kept = 1 if self.projects else _KEPT_IF_SPLIT if is_split and not rows.solves else _KEPT
        residual, values, split = kept * (state.images[1] - image), self.values, None
        if is_split:
            ridge = np.maximum(ridge, _LEAST_RIDGE, dtype=FLOAT32)
            even: Array | float = _typical(ridge, self.values * self.mask)
            if not rows.solves and ridge.max() > _FAR_NOISIER * even:
                even = np.maximum(ridge / _FAR_NOISIER, even)
            values = image if state.split is None else state.split
            split, ridge = even / (even + ridge) * self.mask * (values - self.values), even
            values = values - 2 * split
            split -= residual
        residual += values - ahead
        del values
        dual_image = self._corrected(state, residual, ridge)
        state.images, state.earlier = (dual_image, ahead + dual_image, image), estimate
        state.split = None if split is None else np.add(split, state.images[1], out=split)
        return np.asarray(extrapolated(estimate, earlier, momentum) + state.dual)

    @cached_property
    def _seen(self) -> _Seen:
        """If a probe is dear, one answer serves all masks."""
        return self._probe() if self.projects else self.rows.once(self._probe)

    def _probe(self) -> _Seen:
        noise = np.random.default_rng(OWN_SEED).standard_normal(self.shape, np.float32)
        seen = self._least_change(self.rows.apply(noise))
        axes = range(seen.ndim)
        covered = [bool(np.einsum(seen * seen, axes, [axis]).all()) for axis in axes]
        share = float(np.vdot(noise, seen) / np.vdot(noise, noise))
        return _Seen(share, covered, correlated_axes(seen), correlated_axes(seen, reach=0.5))

    @property
    def share(self) -> float:
        return self._seen.share

    def covers(self, axis: int) -> bool:
        return self._seen.covered[axis]

    def is_coloured(self) -> bool:
        return bool(self._seen.coloured)

    def mixes(self, axis: int) -> bool:
        return axis in self._seen.mixed

"""Exact completion from barely enough entries, by MatrixIRLS (Kümmerle and Verdun, 2021).

Each step finds the tensor of least weighted norm that has the observed entries, where singular
values above a falling level weigh little. That is a second-order step in the factors' tangent
space, plus a sparse tensor, and its success does not depend on the condition number.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._checks import FLOAT64, Array
from ...algebra.entries import EntryPattern
from ...algebra.factors import Components, Factors, on_stacks, orthonormal, scaled_columns
from ...algebra.norms import norm
from ...problem.problem import Problem

_SPARE_PROBES, _FIRST_SWEEPS, _SWEEPS = 7, 20, 8
# What a step leaves of the level. A faster fall traps error in a few rows, and a slower one stalls.
_FASTEST, _SLOWEST = 0.6, 0.96
_SEPARATED = 0.003  # the level over the last wanted component, below which no other is kept
_EXACT = 1e-12
_PATIENCE, _PROGRESS = 40, 0.7  # steps, in which the residual must fall to this share
_MOST_STEPS, _STEP_GAIN = 500, 0.003  # of conjugate gradients, on the normal equations' residual


@dataclass(frozen=True)
class _Estimate:
    """A V^H + U B^H, plus what that misses at the observed entries."""

    pattern: EntryPattern
    tangent: Factors
    misses: Array

    def times(self, block: Array) -> Array:
        multiply, left, right = self.tangent.tubes.multiply, self.tangent.left, self.tangent.right
        low_rank = multiply(left, multiply(right, block, adjoint_a=True))
        return low_rank + self.pattern.times(self.misses, block)

    def adjoint_times(self, block: Array) -> Array:
        multiply, left, right = self.tangent.tubes.multiply, self.tangent.left, self.tangent.right
        low_rank = multiply(right, multiply(left, block, adjoint_a=True))
        return low_rank + self.pattern.adjoint_times(self.misses, block)

    def leading(self, right: Array, sweeps: int) -> Components:
        tubes = self.tangent.tubes
        for _ in range(sweeps):
            left = orthonormal(tubes, self.times(right))
            right = self.adjoint_times(left)
        return Factors(tubes, left, right, np.full(tubes.n_slices, left.shape[2])).components()


class _Step:
    """Its unknowns are A and B in one flat array, with B orthogonal to V."""

    def __init__(self, pattern: EntryPattern, factors: Factors, level: float) -> None:
        self._pattern, self._tubes = pattern, factors.tubes
        parts = factors.components()
        is_large = parts.values > level * (1 + 1e-9)
        self._u, self._v = (
            scaled_columns(self._tubes, side, is_large) for side in (parts.left, parts.right)
        )
        ratios = np.where(is_large, parts.values / level, 2)
        self._outer = 1 / (ratios - 1)
        self._core = 1 / (ratios[:, :, None] * ratios[:, None] - 1) - self._outer[:, None]
        weights = self._tubes.weights.repeat(self._tubes.planes)
        self._metric = np.concatenate([weights.repeat(side[0].size) for side in (self._u, self._v)])

    def _sides(self, flat: Array) -> tuple[Array, Array]:
        split = self._u.size
        return flat[:split].reshape(self._u.shape), flat[split:].reshape(self._v.shape)

    def _flat(self, a: Array, b: Array) -> Array:
        multiply = self._tubes.multiply
        b -= multiply(self._v, multiply(self._v, b, adjoint_a=True))
        return np.concatenate([a.ravel(), b.ravel()])

    def _image(self, flat: Array) -> Array:
        a, b = self._sides(flat)
        return self._pattern.values(a, self._v) + self._pattern.values(self._u, b)

    def _gradient(self, flat: Array, y: Array | float) -> Array:
        tubes, (a, b), misses = self._tubes, self._sides(flat), self._image(flat) - y
        core = tubes.multiply(self._u, a, adjoint_a=True)
        for stack, weights in zip(
            tubes.stacks(core), np.split(self._core, [tubes.n_real]), strict=True
        ):
            stack *= weights
        a = scaled_columns(tubes, a, self._outer) + tubes.multiply(self._u, core)
        a += self._pattern.times(misses, self._v)
        b = scaled_columns(tubes, b, self._outer) + self._pattern.adjoint_times(misses, self._u)
        return self._flat(a, b)

    def taken(self, earlier: _Estimate, y: Array) -> _Estimate:
        flat = self._flat(earlier.times(self._v), earlier.adjoint_times(self._u))
        direction = residual = -self._gradient(flat, y)
        first = energy = float(residual @ (self._metric * residual))
        for _ in range(_MOST_STEPS):
            if not energy > _STEP_GAIN**2 * first:
                break
            response = self._gradient(direction, 0.0)
            length = energy / float(direction @ (self._metric * response))
            flat += length * direction
            residual = residual - length * response
            before, energy = energy, float(residual @ (self._metric * residual))
            direction = residual + energy / before * direction
        a, b = self._sides(flat)
        left, right = on_stacks(
            self._tubes,
            lambda a, u, v, b: (np.concatenate([a, u], 2), np.concatenate([v, b], 2)),
            *(a, self._u, self._v, b),
        )
        tangent = Factors(self._tubes, left, right, np.full(self._tubes.n_slices, left.shape[2]))
        return _Estimate(self._pattern, tangent, y - self._image(flat))


def _reweighted(problem: Problem, rank: int) -> Iterator[tuple[Factors, float]]:
    """Each step's factors in the solver's units, and their relative residual."""
    scaled, tubes, (n1, n2, n) = problem.scaled, problem.scaled.tubes(FLOAT64), problem.scaled.shape
    assert problem.positions is not None
    pattern = EntryPattern(scaled.operator.shape, problem.positions, tubes)
    y = problem.y[pattern.order] * scaled.gain
    estimate = _Estimate(pattern, Factors.zero(tubes, n1, n2, False), y)
    probes = problem.options.rng.standard_normal((n, n2, min(rank + _SPARE_PROBES, n1, n2)))
    parts = estimate.leading(probes, _FIRST_SWEEPS)
    level = parts.values[:, rank].max()
    while level > 0:
        values = parts.values * (parts.values > level)
        if level < _SEPARATED * values[:, rank - 1].min():
            values[:, rank:] = 0
        large = parts.with_values(values).factors()
        factors = large.truncated(rank)
        yield factors, norm(pattern.values(factors.left, factors.right) - y) / scaled.gain
        estimate = _Step(pattern, large, level).taken(estimate, y)
        parts = estimate.leading(parts.right, _SWEEPS)
        level = np.clip(parts.values[:, rank].max(), _FASTEST * level, _SLOWEST * level)


def exact_fit(
    problem: Problem, rank: int, tick: Callable[[], None]
) -> tuple[Factors, float] | None:
    """Factors that fit every entry, and their residual. `tick` is called after each other step."""
    exact = max(_EXACT, 2 * float(np.finfo(problem.scaled.dtype).eps))
    best, deadline = math.inf, _PATIENCE
    for step, (factors, residual) in enumerate(_reweighted(problem, rank)):
        if residual <= exact:
            return factors, residual
        tick()
        if residual < _PROGRESS * best:
            best, deadline = residual, step + _PATIENCE
        if step >= deadline:
            break
    return None

"""The return to the measurements of any operator: exact, or by conjugate gradients."""

import math
from dataclasses import dataclass

import numpy as np

from .._cached import cached_property
from .._checks import FLOAT32, OWN_SEED, Array
from ..algebra.norms import rms
from ..problem.scaled import ScaledOperator
from .constraint import RELAXATION, Constraint, correlated_axes

_MOST_STEPS = 8  # the next return goes on from here, so none need be exact
_SMALL_STEP = 0.1  # of the change so far
_DEAD_ROW = 1e-10  # of the mean energy


class UnitRows:
    """The operator on float32 tensors, with rows of mean energy 1."""

    def __init__(self, scaled: ScaledOperator) -> None:
        self._scaled, self.factor = scaled, math.sqrt(scaled.m / scaled.size)
        self._latest: tuple[Array, Array] | None = None
        diagonal = scaled.gram_diagonal
        self.diagonal = None if diagonal is None else np.float32(diagonal * self.factor**2)

    def forward(self, tensor: Array) -> Array:
        """The latest image is kept: judging an estimate and stepping from it share a read."""
        if self._latest is None or self._latest[0] is not tensor:
            image = self._scaled.forward(tensor)
            self._latest = tensor, np.multiply(image, self.factor, dtype=FLOAT32)
        return self._latest[1]

    def adjoint(self, values: Array) -> Array:
        tensor = self._scaled.adjoint(values * self.factor).reshape(self._scaled.grid)
        return tensor.astype(FLOAT32, copy=False)


@dataclass(frozen=True)
class OperatorConstraint(Constraint):
    rows: UnitRows

    def image(self, tensor: Array) -> Array:
        return self.rows.forward(tensor)

    def misfit(self, estimate: Array) -> Array:
        return self._change(self.residual(estimate))

    def step(self, estimate: Array, dual: Array, ridge: float = 0.0) -> Array:
        change = self._change(self.residual(estimate), ridge, dual)
        dual += RELAXATION * change
        change += estimate
        change += dual
        return change

    def _change(self, residual: Array, ridge: float = 0.0, dual: Array | None = None) -> Array:
        """The c of least |residual - A c|^2 + ridge |c + dual|^2."""
        rows, dual = self.rows, dual if ridge else None
        if rows.diagonal is None:
            return self._conjugate_gradients(residual, ridge, dual)
        weights = self.mask / np.where(rows.diagonal > _DEAD_ROW, rows.diagonal + ridge, np.inf)
        if dual is None:
            return rows.adjoint(weights * residual)
        change: Array = rows.adjoint(weights * (residual + rows.forward(dual.copy()))) - dual
        return change

    def _conjugate_gradients(self, residual: Array, ridge: float, dual: Array | None) -> Array:
        """On the normal equations, which stay solvable when the measurements disagree."""
        change = direction = np.zeros(self.shape, FLOAT32)
        energy = math.inf
        for _ in range(_MOST_STEPS):
            pull = self.rows.adjoint(residual)
            if dual is not None:
                pull -= ridge * (change + dual)
            earlier, energy = energy, rms(pull) ** 2
            direction = pull + energy / earlier * direction
            image, size = self.mask * self.image(direction), rms(direction)
            curvature = rms(image) ** 2 * image.size / direction.size + ridge * size**2
            if not (energy and curvature):
                break
            length = energy / curvature
            change, residual = change + length * direction, residual - length * image
            if length * size < _SMALL_STEP * rms(change):
                break
        return change

    @cached_property
    def _probed(self) -> tuple[float, list[bool], list[int]]:
        """What a return to the measurements keeps of white noise."""
        noise = np.random.default_rng(OWN_SEED).standard_normal(self.shape, np.float32)
        seen = self._change(self.mask * self.image(noise))
        axes = range(seen.ndim)
        covered = [bool(np.einsum(seen * seen, axes, [axis]).all()) for axis in axes]
        share = float(np.vdot(noise, seen) / np.vdot(noise, noise))
        return share, covered, correlated_axes(seen)

    @property
    def share(self) -> float:
        return self._probed[0]

    def covers(self, axis: int) -> bool:
        return self._probed[1][axis]

    def is_coloured(self) -> bool:
        return bool(self._probed[2])

    def mixes(self, axis: int) -> bool:
        return axis in self._probed[2]

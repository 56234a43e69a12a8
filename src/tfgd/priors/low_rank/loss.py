"""The misfit of a residual: weighted, with the operator's mean damped, and perhaps robust."""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.special

from ..._checks import Array
from ...problem.rows import Rows, Spike

_HUBER_CORNER = 1.345  # standard deviations: 95% efficient
_MOST_FITTED = 0.9


class Misfit(NamedTuple):
    value: float
    influence: Array  # its derivative by the residual
    energy: float  # twice the value, for the squared loss
    spread: float  # as energy, but each row counts by what it adds to the gradient
    shed: float  # t of the spike


@dataclass
class Loss:
    y: Array
    weights: Array | None = None
    leverage: Array | None = None  # weight times row energy, of mean 1
    spike: Spike | None = None
    robust: bool = False
    corner: float = math.inf  # Huber's, on the weighted residual
    inliers: float = 1.0  # their share; dividing by it keeps the curvature at 1
    fitted: float = 0.0  # the unknowns for each measurement
    precisions: Array | None = None  # the user's weights, which the noise level refers to

    def changed(self, **fields: Any) -> Self:
        """A copy, whose corner is yet to be found."""
        other = copy.copy(self)
        vars(other).update(fields, corner=math.inf)
        return other

    def weighted(self, weights: Array, rows: Rows) -> Self:
        """With these weights and the rows' spike, scaled to a mean curvature of 1."""
        shares = weights / weights.mean()
        if rows.are_even:
            return self.changed(weights=shares, leverage=shares)
        spike = rows.spike(weights)
        curvature = Loss(self.y, weights, spike=spike)(rows.probe).energy
        if spike is not None:
            root = math.sqrt(curvature)
            spike = Spike(spike.direction * root, spike.stiffness, spike.gradient / root)
        leverage = shares if np.ptp(weights) else None
        if rows.energies is not None:
            leverage = weights * rows.energies / np.mean(weights * rows.energies)
        return self.changed(weights=weights / curvature, leverage=leverage, spike=spike)

    @property
    def is_plain(self) -> bool:
        return self.weights is None and self.spike is None and not self.robust

    def squared(self) -> "Loss":
        return Loss(self.y, self.weights, self.leverage, self.spike)

    def _scaled(self, values: Array) -> Array:
        return values if self.weights is None else values * np.sqrt(self.weights)

    def _without_spike(self, residual: Array) -> tuple[Array, float]:
        scaled = self._scaled(residual)
        if self.spike is None:
            return scaled, 0.0
        direction = self._scaled(self.spike.direction)
        shed = float(direction @ scaled) / (1 + self.spike.stiffness)
        for _ in range(20 if self.corner < math.inf else 0):
            trust = self.corner / np.maximum(np.abs(scaled - shed * direction), self.corner)
            trusted = trust * direction
            shed = float(trusted @ scaled / (trusted @ direction + self.spike.stiffness))
        return scaled - shed * direction, shed

    def fit_unknowns(self, unknowns: int) -> None:
        self.fitted = min(unknowns / len(self.y), _MOST_FITTED)

    def _deviation(self, sizes: Array) -> float:
        """From the median of those that the unknowns leave, since these could all be fitted."""
        share = (1 + self.fitted) / 2
        return float(np.quantile(sizes, share) / scipy.special.ndtri((1 + share) / 2))

    def fit_corner(self, residual: Array) -> None:
        sizes = np.abs(self._without_spike(residual)[0])
        # Data that are mostly zero would put the median at zero.
        typical = self._deviation(sizes) or float(sizes.mean()) or 1.0
        self.corner = _HUBER_CORNER * typical / math.sqrt(1 - self.fitted)
        self.inliers = float(np.mean(sizes <= self.corner))

    def shed(self, residual: Array) -> Array:
        """Without what the spike lets it shed."""
        if self.spike is None:
            return residual
        return np.asarray(residual - self._without_spike(residual)[1] * self.spike.direction)

    def working_weights(self, residual: Array) -> Array | None:
        """For a squared loss in its place: no weighted residual is beyond the corner."""
        if not self.robust:
            return self.weights
        self.fit_corner(residual)
        trust = self.corner / np.maximum(np.abs(self._without_spike(residual)[0]), self.corner)
        return trust**2 if self.weights is None else trust**2 * self.weights

    def noise_norm(self, residual: Array) -> float:
        """The residual's norm, were every row like those that the fit relies on, or of weight 1."""
        count = len(residual)
        if self.robust:
            residual = residual if self.precisions is None else residual * np.sqrt(self.precisions)
            return self._deviation(np.abs(residual)) * math.sqrt(count)
        residual = self.shed(residual)
        weights = self.weights if self.precisions is None else self.precisions
        return math.sqrt(count * np.average(residual**2, weights=weights))

    def __call__(self, residual: Array) -> Misfit:
        if self.is_plain:
            energy = float(residual.dot(residual))
            return Misfit(energy / 2, residual, energy, energy, 0.0)
        scaled, shed = self._without_spike(residual)
        price = 0.0 if self.spike is None else self.spike.stiffness * shed * shed
        influence = scaled
        if self.robust:
            clipped = scaled.clip(-self.corner, self.corner)
            value = float(clipped @ (scaled - clipped / 2) + price / 2) / self.inliers
            influence = clipped / self.inliers
        energy = float(influence @ influence) + price
        if not self.robust:
            value = energy / 2
        spread = energy if self.leverage is None else float(influence @ (self.leverage * influence))
        return Misfit(value, self._scaled(influence), energy, spread, shed)

"""From each variable's units to mean 0 and variance 1, perhaps through a root or logarithm."""

from typing import Any

import numpy as np

from .._checks import Array
from .variables import Variables

POWERS = 1.0, 0.5, 0.0  # 0 is the logarithm
_MARGIN = 0.05  # the origin lies this share of the way to the mean below the least value
_LARGEST_RISE = 2.0  # of the logarithm, beyond the largest value


class Scale:
    """`at` indexes the variables, and broadcasts against the values."""

    def __init__(self, variables: Variables, y: Array, counted: Array, power: float) -> None:
        self.power, labels, y = power, variables.labels[counted], y[counted]
        self._origin, self._unit = variables.means.copy(), variables.units
        if power != 1:
            np.minimum.at(self._origin, labels, y)
            self._origin -= _MARGIN * np.maximum(variables.means - self._origin, 0.01 * self._unit)
        warped, length = self._warped(y, labels), len(self._unit)
        counts = np.bincount(labels, minlength=length).clip(1)
        self._centre = np.bincount(labels, warped, length) / counts
        spread = np.sqrt(np.bincount(labels, (warped - self._centre[labels]) ** 2, length) / counts)
        self._spread = np.where(spread > 1e-12, spread, 1e-12)
        self._highest = warped.max() + _LARGEST_RISE

    def _warped(self, y: Array, at: Any) -> Array:
        shifted: Array = (y - self._origin[at]) / self._unit[at]
        if self.power == 1:
            return shifted
        shifted = shifted.clip(1e-6)
        return np.sqrt(shifted) if self.power else np.log(shifted)

    def forward(self, y: Array, at: Any) -> Array:
        return np.asarray((self._warped(y, at) - self._centre[at]) / self._spread[at])

    def inverse(self, standard: Array, at: Any) -> Array:
        y: Array = standard * self._spread[at]
        y += self._centre[at]
        if self.power != 1:
            y = y.clip(0) ** 2 if self.power else np.exp(y.clip(max=self._highest))
        y *= self._unit[at]
        y += self._origin[at]
        return y

    def slope(self, standard: Array, at: Any) -> Array:
        """Of `inverse`, over a tenth of a standard deviation."""
        if self.power == 1:
            return np.asarray(self._spread[at] * self._unit[at])
        return np.asarray(10 * (self.inverse(standard + 0.1, at) - self.inverse(standard, at)))

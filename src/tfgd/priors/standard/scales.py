"""From each variable's unit to a standard scale, perhaps through a root or logarithm, and back."""

from typing import Any

import numpy as np

from ..._checks import Array
from ...problem.holdout import Holdout

_MARGIN = 0.05  # a root's origin lies this share of the way to the mean below the least value
_STEP = 0.1  # in standard deviations
_POOLED = 10  # held-out values of all variables that count among each one's own
_REACH = 2  # beyond the largest value, on the root or log scale, for a fit with no error
_IMPRECISE = 0.5  # an error, in standard deviations, that leaves no reach


class Scale:
    """`at` indexes the variables, and broadcasts against the values."""

    def __init__(self, holdout: Holdout, y: Array, counted: Array, power: float) -> None:
        variables, self.power, self._holdout = holdout.variables, power, holdout
        labels, length = variables.labels, len(variables.means)
        self._origin, self._unit = variables.means.copy(), variables.units
        if power != 1:
            least, most = self._origin.copy(), self._origin.copy()
            np.minimum.at(least, labels[counted], y[counted])
            np.maximum.at(most, labels[counted], y[counted])
            self._origin = least - _MARGIN * np.maximum(
                variables.means - least, _STEP**2 * self._unit
            )
            self._origin[(least > 0) & (self._origin < 0)] = 0
            self._least, self._most = (self._warped(end, slice(None)) for end in (least, most))
        # A small variable's mean would give its held-out values away.
        counted = counted.copy()
        counted[holdout.indices] = False
        warped, labels = self._warped(y, labels)[counted], labels[counted]
        counts = np.bincount(labels, minlength=length)
        is_all_held, counts = (counts == 0) & (variables.counts > 0), counts.clip(1)
        self._centre = np.bincount(labels, warped, length) / counts
        self._centre[is_all_held] = self._warped(y[counted].mean(keepdims=True), is_all_held)
        spread = np.sqrt(np.bincount(labels, (warped - self._centre[labels]) ** 2, length) / counts)
        self._spread = np.where(variables.spreads > 0, np.where(spread > 1e-12, spread, 1), 1e-12)

    def _warped(self, y: Array, at: Any) -> Array:
        shifted: Array = (y - self._origin[at]) / self._unit[at]
        if self.power == 1:
            return shifted
        shifted = shifted.clip(1e-6)
        return np.sqrt(shifted) if self.power else np.log(shifted)

    def forward(self, y: Array, at: Any) -> Array:
        return np.asarray((self._warped(y, at) - self._centre[at]) / self._spread[at])

    def within_reach(self, standard: Array, at: Any) -> Array:
        """Of a fit under another view. It may miss a constant variable, or go below the least
        value, and the way here would magnify either."""
        varies = (self._holdout.variables.spreads > 0).astype(standard.dtype)
        if self.power != 1:
            least = ((self._least - self._centre) / self._spread).astype(standard.dtype)
            standard = np.maximum(standard, least[at])
        return standard if varies.all() else np.asarray(standard * varies[at])

    def inverse(self, standard: Array, at: Any) -> Array:
        y: Array = standard * self._spread[at]
        y += self._centre[at]
        if self.power != 1:
            y = y.clip(0) ** 2 if self.power else np.exp(y.clip(max=self._most[at] + _REACH))
        y *= self._unit[at]
        y += self._origin[at]
        return y

    def slope(self, standard: Array, at: Any) -> Array:
        """Of `inverse`, over a tenth of a standard deviation."""
        if self.power == 1:
            return np.asarray(self._spread[at] * self._unit[at])
        below, here, above = (self.inverse(standard + step, at) for step in (-_STEP, 0, _STEP))
        return np.asarray(np.maximum(above - here, here - below) / _STEP)  # each end is clipped

    def _shortfalls(self, held: Array) -> tuple[Array, Array]:
        """For each variable, the variance of these held-out predictions' errors; and what the
        square of a root, or a logarithm, lacks for the totals to be right."""
        holdout, variables = self._holdout, self._holdout.variables
        at = variables.labels[holdout.indices][holdout.counted]
        held, y = held[holdout.counted], holdout.values[holdout.counted]
        counts = np.bincount(at, minlength=len(self._unit))

        def means(values: Array) -> Array:
            return np.asarray(np.bincount(at, values, len(counts)) / counts.clip(1))

        squares = (held - self.forward(y, at)) ** 2
        own = counts / (counts + _POOLED * (len(counts) > 1) + 1e-9)
        variances = own * means(squares) + (1 - own) * squares.sum() / max(len(at), 1)
        fitted = self.inverse(held, at).clip(max=self.inverse(self._top(), slice(None))[at])
        # The mean of all values is known, which takes much of the chance out of the few held out.
        centred = y - means(y)[at]
        slopes = means((y - fitted) * centred) / (means(centred**2) + 1e-12 * self._unit**2)
        short = means(y - fitted) + slopes.clip(0, 1) * (variables.means - means(y))
        if self.power:
            found, normal = short / self._unit, variances * self._spread**2
        else:
            sizes = np.maximum(means(fitted - self._origin[at]), 1e-6 * self._unit)
            found, normal = np.log1p(short.clip(0) / sizes), variances * self._spread**2 / 2
        # Errors that are normal would lack `normal`. Far more than that is the sample's chance.
        return variances, own * found.clip(0, 2 * normal) + (1 - own) * normal

    def _top(self) -> Array:
        return np.asarray((self._most - self._centre) / self._spread)

    def as_mean(self, standard: Array, at: Any, held: Array) -> Array:
        """The predictions whose `inverse` is the expected value, where theirs is about the median.

        `held` are those of the held-out values. The inverse magnifies a wrong large prediction, so
        they keep to the observed range, unless the fit is precise.
        """
        variances, shortfalls = self._shortfalls(held)
        reach = _REACH * (1 - np.sqrt(variances) / _IMPRECISE).clip(0)
        reach = np.where(self._holdout.variables.are_well_seen, reach, _REACH)
        warped = standard * self._spread[at] + self._centre[at]
        if self.power:
            warped = np.sqrt(warped.clip(0) ** 2 + shortfalls[at])
        else:
            warped += shortfalls[at]
        warped = warped.clip((self._least - reach)[at], (self._most + reach)[at])
        return np.asarray((warped - self._centre[at]) / self._spread[at])

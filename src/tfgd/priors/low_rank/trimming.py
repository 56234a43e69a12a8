"""loss="huber" in the cautious descent: entries beyond a falling bar do not pull at all."""

import math

import numpy as np
import scipy.ndimage

from ..._checks import Array
from ...problem.losses import outlier_threshold, spread
from .loss import Loss, Misfit

_FIRST_BAR = 0.3  # of the values' spread
_BAR_FALL = 0.7  # per iteration: slower than the fit, so no good entry is left behind
_LINE_BAR, _LINE_BAR_FALL = 3, 0.85  # times the line's median residual; per iteration
_SLACK = 4  # how far above its bar a line's ceiling starts


class Lines:
    """The rows, or the columns.

    One that is mostly beyond the bar may only be fitted badly, and nothing would pull it back.
    It gets a bar of its own, which must fall, so a line that is truly corrupt leaves again.
    """

    def __init__(self, index: Array) -> None:
        self._index, self._counts = index, np.bincount(index)
        self._ceiling = np.full(len(self._counts), math.inf)

    def mostly(self, flags: Array) -> Array:
        return np.flatnonzero(2 * np.bincount(self._index, flags) > self._counts)

    def bars(self, sizes: Array, common: float) -> Array | float:
        behind = self.mostly(_LINE_BAR * sizes > common)
        if not behind.size:
            return common
        members, bars = np.isin(self._index, behind), np.zeros(len(self._counts))
        medians = scipy.ndimage.median(sizes[members], self._index[members], behind)
        bars[behind] = np.minimum(_LINE_BAR * np.asarray(medians), self._ceiling[behind])
        self._ceiling[behind] = _LINE_BAR_FALL * self._ceiling[behind].clip(
            max=_SLACK * bars[behind]
        )
        entry_bars: Array = np.maximum(bars, common)[self._index]
        return entry_bars


class TrimmedLoss(Loss):
    """Squared, and flat beyond the bar."""

    def __init__(self, y: Array, lines: list[Lines]) -> None:
        """The lines given may get bars of their own."""
        super().__init__(y, robust=True)
        self._lines = lines
        self._bars: Array | float = math.inf

    def fit_corner(self, residual: Array) -> None:
        sizes = np.abs(self._scaled(residual))
        least = _FIRST_BAR * spread(self.y) if self.corner == math.inf else _BAR_FALL * self.corner
        self.corner = outlier_threshold(sizes, least)
        self._bars = self.corner
        for lines in self._lines:
            self._bars = np.maximum(self._bars, lines.bars(sizes, self.corner))
        self.inliers = float(np.mean(sizes <= self._bars))

    def __call__(self, residual: Array) -> Misfit:
        residual = self._scaled(residual)
        clipped = residual.clip(-self._bars, self._bars)
        pull = np.where(clipped == residual, residual, 0) / self.inliers
        energy = float(pull @ pull)
        value, pull = float(clipped @ clipped) / (2 * self.inliers), self._scaled(pull)
        return Misfit(value, pull, energy, float(pull @ pull), 0.0)

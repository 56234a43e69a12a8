"""How a measurement may differ from its prediction, and which ones are outliers."""

import numpy as np

from .._checks import Array

# A residual this many times the given quantile of them is an outlier's.
OUTLIER_RATIO, _OUTLIER_QUANTILE = 6, 0.7
NORMAL_MEDIAN = 0.6745  # of |N(0, 1)|
_STUDENT_PEAK = 0.375  # the density at 0, with 4 degrees of freedom


def spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def outlier_threshold(sizes: Array, least: float) -> float:
    """The largest residual of a sound measurement."""
    threshold = max(OUTLIER_RATIO * float(np.quantile(sizes, _OUTLIER_QUANTILE)), least)
    return threshold or float(sizes.max())


def tamed(values: Array) -> Array:
    """Clipped to three times the range of the middle 80%."""
    low, high = np.quantile(values, [0.1, 0.9])
    clipped: Array = values.clip(2 * low - high, 2 * high - low) if high > low else values
    return clipped


def soundness(residual: Array, variance: Array, share: float, span: float) -> Array:
    """Each measurement's chance of being no outlier.

    Sound residuals follow Student's t. A `share` of all lie anywhere within `span`.
    """
    tail = 1 + residual**2 / (4 * variance)
    odds = tail**2 * np.sqrt(tail * variance) * (share / (1 - share) / _STUDENT_PEAK / span)
    return np.asarray(1 / (1 + odds))


class Loss:
    """The squared loss, which is that of Gaussian noise."""

    name, is_robust = "squared", False

    def inliers(self, residual: Array, harmless: float) -> Array:
        """A residual up to `harmless` is never an outlier's."""
        return np.ones(len(residual), bool)


class Huber(Loss):
    name, is_robust = "huber", True

    def inliers(self, residual: Array, harmless: float) -> Array:
        sizes = np.abs(residual)
        return np.asarray(sizes <= outlier_threshold(sizes, harmless))


LOSSES = {loss.name: loss for loss in (Loss(), Huber())}

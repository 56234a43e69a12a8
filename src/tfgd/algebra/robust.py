"""Sizes that wild values do not change."""

import numpy as np

from .._checks import Array

# A miss this many times the given quantile of them is an outlier's.
OUTLIER_RATIO, _OUTLIER_QUANTILE = 6, 0.7


def spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def outlier_bar(misses: Array, least: float) -> float:
    """The largest miss of a good measurement."""
    bar = max(OUTLIER_RATIO * float(np.quantile(misses, _OUTLIER_QUANTILE)), least)
    return bar or float(misses.max())


def tamed(values: Array) -> Array:
    """Clipped to three times the range of the middle 80%."""
    low, high = np.quantile(values, [0.1, 0.9])
    clipped: Array = values.clip(2 * low - high, 2 * high - low) if high > low else values
    return clipped

"""Sizes of arrays."""

import math

import numpy as np
import scipy.linalg

from .._checks import Array


def norm(array: Array) -> float:
    """The Frobenius norm, free of overflow."""
    return float(scipy.linalg.norm(array.ravel(), check_finite=False))


def rms(array: Array) -> float:
    return math.sqrt(float(np.vdot(array, array)) / max(array.size, 1))


def relative(size: float, reference: float) -> float:
    return size / reference if reference else math.inf if size else 0.0

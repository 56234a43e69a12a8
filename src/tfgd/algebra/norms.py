"""Sizes of arrays."""

import math

import numpy as np
import scipy.linalg

from .. import _core
from .._checks import Array


def norm(array: Array) -> float:
    """The Frobenius norm, free of overflow."""
    flat, limit = array.ravel(), _core.largest_blas_count()
    pieces = (flat[start : start + limit] for start in range(0, flat.size, limit))
    return math.hypot(*(scipy.linalg.norm(piece, check_finite=False) for piece in pieces))


def rms(array: Array) -> float:
    return math.sqrt(float(np.vdot(array, array)) / max(array.size, 1))


def relative(size: float, reference: float) -> float:
    return size / reference if reference else math.inf if size else 0.0


def kurtosis(array: Array) -> float:
    """3 for Gaussian entries, and more where a few stand out. 0 for a constant."""
    centred = array - array.mean()
    return rms((centred / (rms(centred) or 1)) ** 2) ** 2

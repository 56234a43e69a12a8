"""What a robust fit set aside."""

import math
from dataclasses import replace

import numpy as np

from .. import _checks
from .._checks import Array
from ..algebra.norms import rms
from ..algebra.robust import outlier_bar
from .result import Result
from .run import Run

# As for the priors: a tensor is formed only if it is small, or has this share of its entries.
_SMALL_TENSOR, _DENSE_SHARE = 1 << 24, 0.04


def _misses(result: Result, run: Run, positions: Array | None) -> Array:
    problem, operator = run.problem, run.problem.scaled.operator
    y, fit = problem.y * problem.y_unit, replace(result, _kept=None).tensor
    parts = _checks.as_parts(fit) if operator.has_parts else fit
    if positions is not None:
        return np.asarray(y - parts.take(positions))
    return np.asarray(
        y - operator._forward(_checks.native(parts, operator.dtype).reshape(operator.shape))
    )


def with_outliers(result: Result, run: Run) -> Result:
    """In the shape of what was measured, and zero where nothing was. Not for huge sparse data."""
    scaled, positions = run.problem.scaled, run.problem.positions if run.is_of_entries else None
    if scaled.size > max(_SMALL_TENSOR, scaled.m / _DENSE_SHARE) and run.is_of_entries:
        return result
    misses = _misses(result, run, positions).astype(scaled.dtype)
    if run.has_complex_values:
        misses = misses.view(_checks.complex_dtype(misses.dtype))
        positions = None if positions is None else positions[::2] // 2
    if not run.splits_exactly:
        rounding = math.sqrt(np.finfo(scaled.dtype).eps) * rms(result.tensor)
        sizes = np.abs(misses)
        misses[
            sizes <= outlier_bar(sizes, rounding * (1 if run.is_of_entries else scaled.gain))
        ] = 0
    if positions is None:
        return replace(result, outliers=misses)
    outliers = np.zeros(result.shape, misses.dtype)
    outliers.put(positions, misses)
    return replace(result, outliers=outliers)

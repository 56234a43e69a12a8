"""A known answer, against which a run is scored. No solver is shown it."""

from typing import Any

from .. import _checks
from .._checks import FLOAT64, Array
from ..algebra.norms import norm
from ..problem.options import Options


def _checked(name: str, value: Any, options: Options, or_else: str = "") -> Array:
    array = _checks.number_array(name, value, real=not options.tubing.is_complex)
    if array.shape != options.given_shape:
        raise ValueError(
            f"{name} has shape {array.shape}; expected the answer's, {options.given_shape}{or_else}"
        )
    truth = _checks.finite_array(name, array, FLOAT64)
    if not truth.any():
        raise ValueError(f"{name} is all zeros; expected a tensor that errors can be relative to")
    return truth


def checked_truths(truth: Any, options: Options, columns: int | None) -> list[Array | None]:
    """One for each of the columns of y, which are None for a vector."""
    if truth is None:
        return [None] * (columns or 1)
    if columns is None:
        return [_checked("truth", truth, options)]
    array = _checks.number_array("truth", truth)
    if array.shape == (columns, *options.given_shape):
        return [_checked(f"truth[{k}]", each, options) for k, each in enumerate(array)]
    or_else = f", or a list of {columns} such tensors, one for each column of y"
    return [_checked("truth", array, options, or_else)] * columns


def true_error(tensor: Array, truth: Array) -> float:
    return norm(tensor - truth) / norm(truth)

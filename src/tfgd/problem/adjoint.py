"""Checking the adjoint of a user's operator, on which every solver relies."""

import math
from collections.abc import Callable

from .._checks import Array
from ..operators.base import NativeOperator
from .scaled import ScaledOperator

_HARMLESS, _HOPELESS = 1e-3, 0.1  # relative mismatches; a GPU's projectors can differ by a few %


class _Rescaled(NativeOperator):
    def __init__(self, whole: NativeOperator, factor: float) -> None:
        self._whole, self._factor = whole, factor
        self.shape, self.m, self.dtype = whole.shape, whole.m, whole.dtype
        self.has_parts = whole.has_parts

    def _forward(self, tensor: Array) -> Array:
        return self._whole._forward(tensor)

    def _adjoint(self, values: Array) -> Array:
        return self._whole._adjoint(values) / self._factor


def with_checked_adjoint(scaled: ScaledOperator, warn: Callable[[str], None]) -> ScaledOperator:
    """One read, if all is well. An adjoint that is only wrongly scaled is corrected."""
    factor = scaled.probes.adjoint_factor()
    if abs(factor - 1) <= _HARMLESS:
        return scaled
    other = scaled.probes.adjoint_factor(from_values=True)
    if not (factor and math.isclose(factor, other, rel_tol=_HOPELESS)):
        raise ValueError(
            f"A's adjoint does not match its forward map: <X, M*(y)> is {factor:.3g} times "
            f"<M(X), y> in one test and {other:.3g} times in another; expected 1. It must be the "
            "conjugate transpose, not an inverse; tfgd.check_adjoint tests it"
        )
    warn(
        f"A's adjoint is about {factor:.4g} times the true one, and was divided by that; "
        "test it with tfgd.check_adjoint"
    )
    return scaled.derived(_Rescaled(scaled.operator, factor))

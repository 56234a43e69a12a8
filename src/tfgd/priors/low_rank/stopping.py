"""When the default solver has nothing left to gain."""

import math

import numpy as np

from ...algebra.factors import Factors
from ...algebra.norms import relative
from ...problem.scaled import ScaledOperator
from .models import Fit
from .noise import stiffness
from .stepper import Stepper

_EXACT = 1e-10
_SETTLED = 0.1  # of the squared residual: what the last step gained
# The steps after the last may change the squared error by the first share of its floor, and
# the squared residual by the second.
_EXCESS_ERROR, _EXCESS_RESIDUAL = 0.025, 0.003


class StoppingRule:
    def __init__(self, scaled: ScaledOperator) -> None:
        self._m, self._tol = scaled.m, scaled.options.tol
        self._rounding = 4 * float(np.finfo(scaled.dtype).eps)
        self._last_fall, self._stiffness = math.inf, 1.0

    def moved(self, fall: float, scale: float) -> None:
        self._last_fall, self._stiffness = fall, stiffness(scale)

    def rounding(self, fit: Fit) -> float:
        """How far the loss's value can be trusted."""
        misfit = fit.misfit
        return self._rounding * (math.sqrt(misfit.energy) + self._rounding) + 1e-14 * misfit.value

    def is_settled(self, fit: Fit) -> bool:
        return self._last_fall * self._stiffness <= _SETTLED * fit.misfit.energy

    def is_exact(self, fit: Fit, factors: Factors) -> bool:
        return math.sqrt(fit.misfit.energy) <= max(_EXACT, self._rounding) * factors.norm()

    def reason(self, fit: Fit, fall: float, factors: Factors, stepper: Stepper) -> str | None:
        """Given the planned step, which should lower the squared residual by `fall`."""
        if self._tol is not None:
            return "tol" if self._tol and factors.change_to(stepper.point()) <= self._tol else None
        if self.is_exact(fit, factors):
            return "exact"
        share = factors.freedom / max(1, self._m - factors.freedom)
        rate = max(min(0.95, relative(fall, self._last_fall)), min(2 * share, 0.7))
        # Under an uneven operator a step sees little of what its weak directions still hold.
        to_come = fall * rate / (1 - rate) * self._stiffness**2
        negligible = min(_EXCESS_ERROR * share, _EXCESS_RESIDUAL) * fit.misfit.energy
        return "noise" if to_come <= negligible else None

    def reason_when_stuck(self, fit: Fit, fall: float) -> str | None:
        """No step along the direction lowers the loss."""
        if self._tol == 0:
            return None
        if math.sqrt(fit.misfit.energy) <= 25 * self._rounding:
            return "exact"
        return "noise" if fall <= _EXCESS_RESIDUAL * fit.misfit.energy else "stalled"

"""Getting off a false noise floor.

With few measurements to spare, components that are not yet fitted look like noise. So the
noise edge is lowered, to fit more than seems safe. The new estimate stands once the error
that cross-validation predicts has halved; otherwise the earlier one returns.
"""

import math

import numpy as np

from ...algebra.factors import Factors, freedom
from ...problem.scaled import ScaledOperator
from .models import Fit

# Unfitted components stand out at about 2.6 spare measurements to each of their unknowns.
_SPARE_MEASUREMENTS = 3
_FEW = 50  # measurements, below which that average law says little
_LOWERED_EDGES = (0.75, 0.55)
_ITERATIONS_PER_EDGE = 30


class LoweredEdge:
    def __init__(self, scaled: ScaledOperator) -> None:
        self._scaled = scaled
        self._stage = self._iterations = 0
        self._earlier: tuple[Factors, Fit] | None = None
        self._score_to_beat = math.inf

    @property
    def is_on(self) -> bool:
        return self._earlier is not None

    @property
    def edge_share(self) -> float:
        return _LOWERED_EDGES[self._stage] if self.is_on else 1.0

    def _score(self, factors: Factors, fit: Fit) -> float:
        """Generalised cross-validation."""
        return fit.misfit.energy / max(1e-9, 1 - factors.freedom / self._scaled.m) ** 2

    def _may_hide_signal(self, factors: Factors, fit: Fit, bound: int) -> bool:
        scaled, (n1, n2, _) = self._scaled, self._scaled.shape
        ranks = np.minimum(bound, factors.ranks + (2 if fit.misfit.energy > 0.01 else 1))
        if scaled.options.rank or (fit.misfit.energy > 0.5 and scaled.m < scaled.size):
            ranks = np.maximum(ranks, bound)
        unfitted = freedom(factors.tubes, n1, n2, ranks, factors.psd) - factors.freedom
        spare = scaled.m - factors.freedom
        return unfitted > 0 and spare < _SPARE_MEASUREMENTS * unfitted + _FEW

    def begin(self, factors: Factors, fit: Fit, bound: int, is_false: bool | None) -> bool:
        """Start from this floor, unless it is surely real or an attempt from it has failed.

        Whether it `is_false` is known where the noise level is.
        """
        if not (self._may_hide_signal(factors, fit, bound) if is_false is None else is_false):
            return False
        if (score := self._score(factors, fit)) > 1.01 * self._score_to_beat:
            return False
        self._earlier, self._score_to_beat = (factors, fit), score / 2
        self._stage = self._iterations = 0
        return True

    def is_spent(self, factors: Factors, fit: Fit) -> bool:
        """Count an iteration, and end an attempt that has succeeded. True if the edge is spent."""
        self._iterations += 1
        if self.is_on and self._score(factors, fit) < self._score_to_beat:
            self._earlier = None
        return self.is_on and self._iterations > _ITERATIONS_PER_EDGE

    def lower_or_give_up(self) -> tuple[Factors, Fit] | None:
        """Go to the next edge. After the last, give back the estimate to return to."""
        self._stage, self._iterations = self._stage + 1, 0
        if self._stage < len(_LOWERED_EDGES):
            return None
        earlier, self._earlier = self._earlier, None
        return earlier

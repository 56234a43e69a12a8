"""The weight of a ridge, as the noise's variance over the prior's, by maximum marginal likelihood.

With d the fit's degrees of freedom, the prior's variance is |move|^2 / d, and the noise's is
|residual|^2 / (m - d) (MacKay, 1992). Where all singular values are equal, these cannot be told
apart, so the prior's leans towards a value that the caller expects.
"""

import math
from functools import partial

import scipy.optimize

from .ridge import RidgePath

# What the expected variance counts for, in degrees of freedom, where it is the lower one and where
# it is the higher. With 2 for both it collapsed under drowned rows; with 16, bars were narrow.
_LEANINGS = 0.5, 16
_REACH = math.log(30)  # of the weight in one tuning, since a subspace knows only nearby weights
_LEAST_WEIGHT, _TINY = 1e-14, 1e-300


class MarginalLikelihood:
    def __init__(self, m: int, noise: float | None, expected: float) -> None:
        """`noise` is a variance, if it is known."""
        self._m, self._noise, self._expected = m, noise, expected
        self.prior, self._weight = expected, 1.0

    def expect(self, variance: float) -> None:
        self._expected = variance

    def _mismatch(self, regression: RidgePath, log_weight: float) -> float:
        self._weight = math.exp(log_weight)
        moved, left = regression.energies(self._weight)
        freedom = min(max(regression.freedom(self._weight), 0), self._m * (1 - 1e-12))
        self.prior = max((moved + n * self._expected) / (freedom + n) for n in _LEANINGS) + _TINY
        noise = left / (self._m - freedom) if self._noise is None else self._noise
        return math.log(noise / self.prior + _TINY) - log_weight

    def tune(self, regression: RidgePath) -> float:
        """The weight, which also sets `prior`."""
        mismatch, start = partial(self._mismatch, regression), math.log(self._weight)
        first = mismatch(start)
        end = max(start + math.copysign(_REACH, first), math.log(_LEAST_WEIGHT))
        if mismatch(end) * first < 0:
            mismatch(scipy.optimize.brentq(mismatch, start, end, xtol=1e-3))
        return self._weight

"""Reporting the iterations of several competing fits as one run."""

import math

from .._checks import Array
from ..algebra.factors import Factors
from ..run.run import Deferred, Run
from .holdout import Holdout


class Stopped(Exception):
    """The callback or max_iter ended the run before the choice was made."""


class Monitor:
    """A later fit's estimates are shown only once they beat the earlier fits'."""

    def __init__(self, run: Run, holdout: Holdout, start: Factors) -> None:
        self.run, self.holdout = run, holdout
        self._shown: tuple[Factors | Deferred, float] = start, 1.0
        self._miss = self._bar = math.inf

    def next_fit(self) -> None:
        self._bar = self._miss

    def forget(self) -> None:
        self._miss = math.inf

    def report(
        self, estimate: Factors | Deferred, predicted: Array, residual: float, change: float
    ) -> None:
        """`predicted` is the estimate at the held-out entries."""
        if (miss := self.holdout.miss(predicted)) <= self._bar:
            self._shown, self._miss = (estimate, residual), miss
            self.run.holdout_error = self.holdout.relative_error(predicted)
        else:
            change = 0.0
        self.run.record(*self._shown, change, may_stop=False)
        if not self.run.running:
            raise Stopped

"""Reporting the iterations of several competing fits as one run."""

import math

from .._checks import Array
from ..algebra.factors import Factors
from ..run.report import Deferred
from ..run.run import Run
from .holdout import Holdout


class Stopped(Exception):
    """The callback or max_iter ended the run before the choice was made."""


class Monitor:
    """The run shows the estimate that has predicted best so far."""

    def __init__(self, run: Run, holdout: Holdout) -> None:
        assert run.estimate is not None
        self.run, self.holdout = run, holdout
        self._shown, self._miss = (run.estimate, 1.0), math.inf

    def forget(self) -> None:
        self._miss = math.inf

    def report(
        self, estimate: Factors | Deferred, predicted: Array, residual: float, change: float
    ) -> None:
        """`predicted` is the estimate's held-out measurements."""
        if (miss := self.holdout.miss(predicted)) <= self._miss:
            self._shown, self._miss = (estimate, residual), miss
            self.run.holdout_error = self.holdout.relative_error(predicted)
        else:
            change = 0.0
        self.run.record(*self._shown, change, may_stop=False)
        if not self.run.running:
            raise Stopped

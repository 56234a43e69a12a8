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
        self.unexplained = 0.0  # see Holdout

    def forget(self) -> None:
        self._miss = math.inf

    def settle_on(self, predicted: Array) -> None:
        """Give the run the errors of the fit that predicts these held-out measurements."""
        run, holdout, scaled = self.run, self.holdout, self.run.problem.scaled
        run.holdout_error, self.unexplained = (
            holdout.relative_error(predicted),
            holdout.unexplained(predicted),
        )
        units = scaled.tubing.moved(holdout.survey.variables.units[holdout.survey.variables.grid])
        run.expected_error = holdout.score(predicted) * units * math.sqrt(scaled.m / scaled.size)

    def report(
        self, estimate: Factors | Deferred, predicted: Array, residual: float, change: float
    ) -> None:
        """`predicted` is the estimate's held-out measurements."""
        if (miss := self.holdout.score(predicted)) <= self._miss:
            self._shown, self._miss = (estimate, residual), miss
            self.settle_on(predicted)
        else:
            change = 0.0
        self.keep(change)

    def keep(self, change: float = 0.0) -> None:
        """Count an iteration, and go on showing the best estimate."""
        self.run.record(*self._shown, change, may_stop=False)
        if not self.run.running:
            raise Stopped

"""Reporting the iterations of several competing fits as one run."""

import math

from .._checks import Array
from ..algebra.factors import Factors
from ..problem.holdout import Holdout
from .report import Deferred
from .run import Run


class Stopped(Exception):
    """The callback or max_iter ended the run before the choice was made."""


class Monitor:
    """The run shows the estimate that has predicted best so far. A quiet monitor shows none."""

    def __init__(self, run: Run, holdout: Holdout, *, quiet: bool = False) -> None:
        assert run.estimate is not None
        self.run, self.holdout, self.quiet = run, holdout, quiet
        self._shown, self._score = (run.estimate, 1.0), math.inf

    def report(
        self,
        prior: str,
        estimate: Factors | Deferred,
        predicted: Array,
        residual: float,
        change: float,
    ) -> None:
        """`predicted` is the estimate's held-out measurements."""
        is_best = (score := self.holdout.score(predicted)) <= self._score
        if is_best and not self.quiet:
            self._shown, self._score = (estimate, residual), score
            self.run.judged(self.holdout, predicted)
            self.run.update(prior=prior)
        self.keep(change if is_best else 0.0)

    def keep(self, change: float = 0.0) -> None:
        """Count an iteration, and go on showing the best estimate."""
        if self.quiet:
            return
        self.run.record(*self._shown, change, may_stop=False)
        if not self.run.running:
            raise Stopped

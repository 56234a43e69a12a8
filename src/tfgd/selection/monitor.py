"""Reporting the iterations of competing fits as those of one run."""

import math

import numpy as np

from ..priors.base import Fit
from ..problem.holdout import Holdout
from ..run.run import Run, Stopped


class Monitor:
    """A `Watch` for the search. The run shows the fit that has predicted best so far.

    The user's start may have seen the held-out measurements, so only a descent from it replaces it.
    """

    def __init__(self, run: Run, holdout: Holdout) -> None:
        assert run.estimate is not None
        self._run, self._holdout = run, holdout
        self._shown, self._score = (run.estimate, 1.0), math.inf
        self._best: Fit | None = None

    def __call__(self, fit: Fit | None) -> None:
        run, change = self._run, 0.0
        has_no_factors = fit is not None and fit.factors is None
        if isinstance(run.init, np.ndarray) or (isinstance(run.init, tuple) and has_no_factors):
            return
        is_whole = fit is not None and fit.covers is None
        if fit and is_whole and (score := self._holdout.score(fit.predicted)) <= self._score:
            self._best, self._score, change = fit, score, fit.change
            self._shown = fit.shown(run.problem), fit.residual
            if run.is_watched:
                self._publish()
        run.record(*self._shown, change, may_stop=False)
        if not run.running:
            raise Stopped

    def __enter__(self) -> None:
        pass

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """A search that is cut short leaves the best fit so far as the result."""
        if failure:
            self._publish()

    def _publish(self) -> None:
        """Tell the run what is known of the fit that it shows."""
        if self._best is not None:
            self._run.judged(self._holdout, self._best.predicted)
            stage = self._best.stage
            axes = stage.view.ordered if stage.view and not stage.view.layout else ()
            self._run.update(prior=stage.prior, smooth_axes=axes)

"""The loop around a solver's iterations: when it stops, and who is told of each."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..problem.holdout import Holdout
from ..problem.problem import Problem
from .checkpoint import Checkpoint
from .report import CONVERGED, Deferred, Given, Iteration, Report
from .result import Result
from .start import Start, checked_init
from .truth import true_error

MAX_ITER = 1000  # of method="auto", in each of its phases


class Stopped(Exception):
    """The callback or max_iter ended the run in the midst of a solver's work."""


class Run(Report):
    """Solvers tell it of their iterations and findings through its methods alone."""

    def __init__(
        self,
        problem: Problem,
        given: Given | None = None,
        init: Any = None,
        checkpoint: str | None = None,
        started: float = 0,
    ) -> None:
        super().__init__(problem, given or Given(problem))
        self.options, self.max_iter = problem.options, 0
        self.callback = self.options.callback if given else None  # a solver's own run is unheard
        self._state: Callable[[], Mapping[str, Any]] = dict
        self._watch: Callable[[Run], None] | None = None
        self._reached: Start | None = None
        self.resumed: Mapping[str, Array] = {}
        self.earlier: Result | None = None  # what the checkpoint holds
        self.init, self._started = checked_init(init, problem.scaled), started
        self.true_errors = None if self.given.truth is None else []
        self._checkpoint = Checkpoint(checkpoint, self.given) if checkpoint else None
        if self._checkpoint is not None and (saved := self._checkpoint.load()) is not None:
            self.earlier, self.resumed = saved
            self.init = checked_init(self.earlier, problem.scaled)
            self.history, self.earlier_passes = self.earlier.history.tolist(), self.earlier.n_passes
            self._started -= self.history[-1][-1] if self.history else 0
            if self.earlier.true_errors is not None:
                self.true_errors = self.earlier.true_errors.tolist()

    def update(self, **findings: Any) -> None:
        self.found = self.found._replace(**findings)

    def note(self, warning: str) -> None:
        self.update(notes=(*self.found.notes, warning))

    def withdraw_assessment(self) -> None:
        """The warnings and the stated error of a fit that another will replace."""
        self.update(notes=(), posterior_error=0.0, unseen_error=0.0, is_shrunk=False)

    def judged(self, holdout: Holdout, predicted: Array) -> None:
        """Take the errors of the fit that predicts these held-out measurements."""
        self.update(
            holdout_error=holdout.relative_error(predicted),
            holdout_size=holdout.error(predicted),
            holdout_residual=holdout.residual(predicted),
            split=holdout.split,
            expected_error=holdout.expected_error(predicted),
        )

    def show(self, estimate: Factors | Deferred) -> None:
        """Without counting an iteration."""
        self.estimate = estimate

    def stop(self, reason: str, advice: str = "") -> None:
        self.stop_reason = reason
        self.update(advice=advice)

    def saves_with(self, state: Callable[[], Mapping[str, Any]]) -> None:
        """What a checkpoint needs beyond the result."""
        self._state = state

    def save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(self.result, self._state)

    @property
    def was_finished(self) -> bool:
        """Whether the checkpoint holds the answer to this very call."""
        return "warnings" in self.resumed and str(self.resumed.get("tol")) == repr(self.options.tol)

    @property
    def finished_warnings(self) -> list[str]:
        return list(map(str, self.resumed["warnings"]))

    def save_as_finished(self, warnings: list[str]) -> None:
        if self._checkpoint and self.options.method == "auto" and self.stop_reason in CONVERGED:
            self.saves_with(
                lambda: {"tol": repr(self.options.tol), "warnings": np.array(warnings, str)}
            )
            self.save()

    @contextmanager
    def watched(self, watch: Callable[["Run"], None]) -> Iterator[None]:
        """`watch` is called after each iteration."""
        self._watch = watch
        try:
            yield
        finally:
            self._watch = None

    @property
    def factors(self) -> Factors:
        """The latest estimate of a low-rank solver."""
        assert isinstance(self.estimate, Factors)
        return self.estimate

    @property
    def fitted_factors(self) -> Factors | None:
        """Those of a low-rank answer, under whichever tubes it was made."""
        return self.estimate if isinstance(self.estimate, Factors) else self.found.other_factors

    @property
    def keeps_observed(self) -> bool:
        return self.given.kept is not None or self.given.is_part

    @property
    def is_watched(self) -> bool:
        """Whether results are made on the way."""
        return any(each is not None for each in (self.callback, self._checkpoint, self.true_errors))

    @property
    def running(self) -> bool:
        return self.stop_reason == "running"

    def start_from(self, factors: Factors, unit: float) -> None:
        """`unit` takes their product to the units of `init`."""
        root, inverse = math.sqrt(unit), factors.tubes.inverse
        self.init = root * inverse(factors.left), root * inverse(factors.right)

    def continue_from(self, factors: Start, history: Array) -> None:
        """Take over a descent. Unlike `init`, its factors are not a wish of the user's."""
        self._reached, self.history = factors, history.tolist()

    def count_on_from(self, history: Sequence[Iteration]) -> None:
        self.history = list(history)

    def next_start(self) -> Start:
        start, self._reached = self._reached or self.init, None
        return start

    def begin(self, estimate: Factors | Deferred, *, tol: float, max_iter: int) -> None:
        """Set the start, and the method's defaults for the user's two limits."""
        self.estimate = estimate
        self.tol = tol if self.options.tol is None else self.options.tol
        self.max_iter = max_iter if self.options.max_iter is None else self.options.max_iter
        self.stop_reason = "max_iter" if self.n_iter >= self.max_iter else "running"

    def go_on(self, estimate: Factors | Deferred, *, tol: float = 0.0) -> None:
        """Begin a phase of method="auto"."""
        self.begin(estimate, tol=tol, max_iter=self.n_iter + MAX_ITER)

    def record(
        self,
        estimate: Factors | Deferred,
        residual: float,
        change: float,
        *,
        may_stop: bool = True,
        reason: str | None = None,
    ) -> None:
        """Log an iteration. The run ends when 0 < tol, change <= tol and may_stop."""
        self.estimate = estimate
        seconds = time.perf_counter() - self._started
        iteration = residual, change, estimate.rank, self.n_passes, seconds
        self._score(iteration)
        self.history.append(iteration)
        if self._watch is not None:
            self._watch(self)
        if self.callback is not None:
            try:
                self.callback(self.result())
            except StopIteration:
                reason = reason or "callback"
        if reason is not None:
            self.stop_reason = reason
        elif may_stop and self.tol > 0 and change <= self.tol:
            self.stop_reason = "tol"
        elif self.n_iter >= self.max_iter:
            self.stop_reason = "max_iter"
        if self._checkpoint is not None and (not self.running or self._checkpoint.is_due()):
            self.save()

    def _score(self, iteration: Iteration) -> None:
        """Log the true error of the tensor that a callback is shown, with the clock stopped."""
        if self.true_errors is None or self.given.truth is None:
            return
        paused = time.perf_counter()
        # Without the earlier iterations, which each result would copy.
        latest = Report(self.problem, self.given, self.estimate, self.found, history=[iteration])
        self.true_errors.append(true_error(latest.result().tensor, self.given.truth))
        self._started += time.perf_counter() - paused

    def recount_reads(self) -> None:
        """Charge the last iteration with the reads that checked it."""
        residual, change, rank, _, seconds = self.history[-1]
        self.history[-1] = residual, change, rank, self.n_passes, seconds

    def estimate_noise(self, residual: float, dof: int) -> None:
        """From the residual's norm, and the number of parameters that were fitted."""
        spare = self.problem.scaled.m - dof
        self.update(noise_level=residual / math.sqrt(spare) if spare > 0 else None)

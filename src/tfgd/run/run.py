"""The loop around a solver's iterations: when it stops, and who is told of each."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..problem.problem import Problem
from .checkpoint import Checkpoint
from .report import Deferred, Report
from .start import checked_init


class Run(Report):
    def __init__(
        self, problem: Problem, init: Any = None, checkpoint: str | None = None, started: float = 0
    ) -> None:
        operator = problem.scaled.operator
        super().__init__(problem, operator.shape[: len(operator.shape) - operator.has_parts])
        self.options, self.max_iter = problem.options, 0
        self.state: Callable[[], Mapping[str, Any]] = dict  # what a checkpoint adds
        self.on_iteration: Callable[[Run], None] | None = None
        self.is_of_entries = self.has_complex_values = False  # what the user gave
        self.splits_exactly = False  # all that is not fitted counts as outliers
        self.resumed: Mapping[str, Array] = {}
        self.init, self._started = checked_init(init, problem.scaled), started
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, problem)
        if self._checkpoint is not None and (saved := self._checkpoint.load()) is not None:
            earlier, self.resumed = saved
            self.init = checked_init(earlier, problem.scaled)
            self.history, self.earlier_passes = earlier.history.tolist(), earlier.n_passes
            self._started -= self.history[-1][-1] if self.history else 0

    @property
    def factors(self) -> Factors:
        """The latest estimate of a low-rank solver."""
        assert isinstance(self.estimate, Factors)
        return self.estimate

    @property
    def running(self) -> bool:
        return self.stop_reason == "running"

    def start_from(self, factors: Factors, unit: float) -> None:
        """`unit` takes their product to the units of `init`."""
        root, inverse = math.sqrt(unit), factors.tubes.inverse
        self.init = root * inverse(factors.left), root * inverse(factors.right)

    def begin(self, estimate: Factors | Deferred, *, tol: float, max_iter: int) -> None:
        """Set the start, and the method's defaults for the user's two limits."""
        self.estimate = estimate
        self.tol = tol if self.options.tol is None else self.options.tol
        self.max_iter = max_iter if self.options.max_iter is None else self.options.max_iter
        self.stop_reason = "max_iter" if self.n_iter >= self.max_iter else "running"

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
        self.history.append((residual, change, estimate.rank, self.n_passes, seconds))
        if self.on_iteration is not None:
            self.on_iteration(self)
        if self.options.callback is not None:
            try:
                self.options.callback(self.result())
            except StopIteration:
                reason = reason or "callback"
        if reason is not None:
            self.stop_reason = reason
        elif may_stop and self.tol > 0 and change <= self.tol:
            self.stop_reason = "tol"
        elif self.n_iter >= self.max_iter:
            self.stop_reason = "max_iter"
        if self._checkpoint is not None and (not self.running or self._checkpoint.is_due()):
            self._checkpoint.save(self.result, self.state)

    def recount_reads(self) -> None:
        """Charge the last iteration with the reads that checked it."""
        residual, change, rank, _, seconds = self.history[-1]
        self.history[-1] = residual, change, rank, self.n_passes, seconds

    def expect_residual_as_error(self) -> None:
        """By generalised cross-validation, for a residual that may be signal."""
        scaled = self.problem.scaled
        error = self.history[-1][0] / max(1 - self.factors.freedom / scaled.m, self.history[-1][0])
        self.expected_error = np.full((1,) * len(scaled.grid), error / math.sqrt(scaled.size))

    def estimate_noise(self, residual: float, freedom: int) -> None:
        """From the residual's norm, and the number of parameters that were fitted."""
        spare = self.problem.scaled.m - freedom
        self.noise_level = residual / math.sqrt(spare) if spare > 0 else None

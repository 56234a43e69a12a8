"""One problem being solved: its units, history, stopping, callback and checkpoint."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from ..algebra.factors import Factors
from ..problem.measured import Measured, norm
from .checkpoint import Checkpoint
from .result import HISTORY_DTYPE, Result
from .start import checked_init

CONVERGED = {
    "exact": "the measurements are fitted to rounding error",
    "noise": "the fit reached the noise level",
    "tol": "the relative change fell to the tolerance",
}


class Deferred(NamedTuple):
    """Factors that are formed only if a callback, a checkpoint or an interrupt asks for them."""

    rank: int
    form: Callable[[], Factors]


class Run:
    """The solver works on y / |y| and an operator of unit scale; results are in user units."""

    def __init__(
        self, measured: Measured, y: Array, init: Any, checkpoint: str | None, started: float
    ) -> None:
        self.measured, self.options = measured, measured.options
        self.y_unit = norm(y) or 1.0
        self.unit = self.y_unit / measured.gain  # of the tensor
        limits = np.finfo(measured.dtype)
        if y.any() and not float(limits.tiny / limits.eps) < self.unit < float(limits.max) / 2:
            raise ValueError(
                f"the data have norm {self.y_unit:.3g} and A has scale {measured.gain:.3g}; "
                f"expected an answer that {measured.dtype} can hold, so rescale them"
            )
        self.y = y / self.y_unit
        self.shape: tuple[int, ...] = measured.operator.shape
        self.kept: tuple[Array, Array] | None = None
        self._factors: Factors | Deferred | None = None
        self.noise_level: float | None = None
        self.holdout_error: float | None = None
        self.stop_reason, self.advice = "running", ""
        self.notes: list[str] = []  # further warnings
        self.tol, self.max_iter = 0.0, 0
        self.state: Callable[[], Mapping[str, Any]] = dict  # what a checkpoint adds
        self.on_iteration: Callable[[Run], None] | None = None
        self.history: list[tuple[float, float, int, int, float]] = []
        self.resumed: Mapping[str, Array] = {}
        self._started, self._earlier_passes = started, 0
        self.init = checked_init(init, measured)
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, measured, y)
        if self._checkpoint is not None and (saved := self._checkpoint.load()) is not None:
            earlier, self.resumed = saved
            self.init = checked_init(earlier, measured)
            self.history, self._earlier_passes = earlier.history.tolist(), earlier.n_passes
            self._started -= self.history[-1][-1] if self.history else 0

    @property
    def factors(self) -> Factors | None:
        """The latest estimate."""
        if isinstance(self._factors, Deferred):
            self._factors = self._factors.form()
        return self._factors

    @factors.setter
    def factors(self, factors: Factors | Deferred) -> None:
        self._factors = factors

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def n_passes(self) -> int:
        return self._earlier_passes + math.ceil(self.measured.passes - 1e-9)

    @property
    def running(self) -> bool:
        return self.stop_reason == "running"

    def begin(self, factors: Factors | Deferred, *, tol: float, max_iter: int) -> None:
        """Set the start, and the method's defaults for the user's two limits."""
        self.factors = factors
        self.tol = tol if self.options.tol is None else self.options.tol
        self.max_iter = max_iter if self.options.max_iter is None else self.options.max_iter
        if self.n_iter >= self.max_iter:
            self.stop_reason = "max_iter"

    def record(
        self,
        factors: Factors | Deferred,
        residual: float,
        change: float,
        *,
        may_stop: bool = True,
        reason: str | None = None,
    ) -> None:
        """Log an iteration. The run ends when 0 < tol, change <= tol and may_stop."""
        self.factors = factors
        seconds = time.perf_counter() - self._started
        self.history.append((residual, change, factors.rank, self.n_passes, seconds))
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

    def message(self) -> str:
        reason = self.stop_reason
        if reason in CONVERGED:
            return f"converged after {self.n_iter} iterations: {CONVERGED[reason]}"
        if reason == "running":
            return f"at iteration {self.n_iter}"
        advice = self.advice
        if reason == "max_iter" and self.history:
            residual, change, *_ = self.history[-1]
            advice = f"the relative residual is {residual:.2g} and the change {change:.2g}"
            advice += f" against tol={self.tol:.2g}" * (self.tol > 0)
            advice += "; raise max_iter, or go on with init=result"
        stop = f"did not converge ({reason} after {self.n_iter} iterations)"
        return f"{stop}: {advice}" if advice else stop

    def result(self) -> Result:
        factors, options = self.factors, self.options
        assert factors is not None
        factors = factors.mapped(
            lambda spectrum: _checks.tubes_back(
                factors.tubes.inverse(spectrum) * math.sqrt(self.unit), options.axis
            ).astype(self.measured.dtype, copy=False)
        )
        return Result(
            factors=(factors.left, factors.right),
            shape=self.shape,
            slice_ranks=factors.ranks[factors.tubes.slice_of_frequency],
            method=options.method,
            converged=self.stop_reason in CONVERGED,
            stop_reason=self.stop_reason,
            message=self.message(),
            n_iter=self.n_iter,
            n_passes=self.n_passes,
            history=np.array(self.history, HISTORY_DTYPE).view(np.recarray),
            noise_level=None if self.noise_level is None else self.noise_level * self.y_unit,
            holdout_error=self.holdout_error,
            transform=options.transform,
            axis=options.axis,
            _kept=self.kept,
        )

    def estimate_noise(self, residual: float, freedom: int) -> None:
        """From the residual's norm, and the number of parameters that were fitted."""
        spare = self.measured.m - freedom
        self.noise_level = residual / math.sqrt(spare) if spare > 0 else None

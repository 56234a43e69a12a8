"""A run's state as the user sees it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..problem.problem import Problem
from .result import HISTORY_DTYPE, Result

CONVERGED = {
    "exact": "the measurements are fitted to rounding error",
    "noise": "the fit reached the noise level",
    "tol": "the relative change fell to the tolerance",
}
_EXACT = 1e-6  # a relative error


class Deferred(NamedTuple):
    """Factors or a whole tensor, formed only if a result, a callback or a checkpoint asks."""

    rank: int
    form: Callable[[], Factors | Array]


@dataclass
class Report:
    """In the solver's units."""

    problem: Problem
    shape: tuple[int, ...]
    estimate: Factors | Deferred | None = None
    prior: str = "low_rank"
    kept: tuple[Array, Array] | None = None  # entries that override the fit, in the user's units
    noise_level: float | None = None
    holdout_error: float | None = None
    expected_error: Array | None = None  # broadcasts against the grid
    floor: Array | None = None  # what the data suggest as a lower bound, in the user's layout
    stop_reason: str = "running"
    advice: str = ""
    notes: list[str] = field(default_factory=list)  # further warnings
    smooth_axes: list[int] = field(default_factory=list)  # the user's, where that was used
    tol: float = 0.0
    history: list[tuple[float, float, int, int, float]] = field(default_factory=list)
    earlier_passes: int = 0

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def n_passes(self) -> int:
        scaled = self.problem.scaled
        return self.earlier_passes + scaled.probes.passes + math.ceil(scaled.passes - 1e-9)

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

    def _outward(self, tensor: Array, scale: float) -> Array:
        scaled = self.problem.scaled
        return scaled.tubing.outward((tensor * scale).astype(scaled.dtype, copy=False))

    def _fit_and_ranks(self) -> tuple[tuple[Array, Array] | Array, Array]:
        assert self.estimate is not None
        fit = self.estimate.form() if isinstance(self.estimate, Deferred) else self.estimate
        if not isinstance(fit, Factors):
            return self._outward(fit, self.problem.unit), np.full(
                math.prod(self.problem.options.tubing.lengths), min(fit.shape[:2])
            )
        tubes, root = fit.tubes, math.sqrt(self.problem.unit)
        factors = fit.mapped(lambda spectrum: self._outward(tubes.inverse(spectrum), root))
        return (factors.left, factors.right), factors.ranks[tubes.slice_of_frequency]

    def _bounds(self) -> Array | None:
        if (given := self.problem.options.bounds) is not None:
            return np.reshape(given, (2,) + (1,) * len(self.problem.scaled.grid))
        is_exact = self.holdout_error is None or self.holdout_error < _EXACT
        if self.floor is None or (is_exact and self.history and self.history[-1][0] < _EXACT):
            return None
        if self.problem.options.tubing.is_complex:
            return None
        return np.stack([self.floor, np.full_like(self.floor, np.inf)])

    def _expected_error(self) -> Array | None:
        """With nothing held out, that of least squares on the fitted unknowns."""
        errors, scaled = self.expected_error, self.problem.scaled
        if errors is None:
            if self.noise_level is None or not isinstance(self.estimate, Factors):
                return None
            unknowns = self.estimate.freedom
            variance = unknowns / max(1 - unknowns / scaled.m, 1 / scaled.m) / scaled.size
            errors = np.full((1,) * len(scaled.grid), self.noise_level * math.sqrt(variance))
        errors = scaled.tubing.moved_back(errors * self.problem.unit)
        if scaled.tubing.is_complex:
            errors = np.sqrt(2 * np.mean(errors**2, axis=-1))
        return np.ascontiguousarray(errors.reshape(errors.shape[: len(self.shape)]), scaled.dtype)

    def result(self) -> Result:
        options, noise = self.problem.options, self.noise_level
        fit, slice_ranks = self._fit_and_ranks()
        if noise is not None:
            noise *= self.problem.y_unit * math.sqrt(1 + options.tubing.is_complex)
        return Result(
            shape=self.shape,
            slice_ranks=slice_ranks,
            method=options.method,
            prior=self.prior,
            converged=self.stop_reason in CONVERGED,
            stop_reason=self.stop_reason,
            message=self.message(),
            n_iter=self.n_iter,
            n_passes=self.n_passes,
            history=np.array(self.history, HISTORY_DTYPE).view(np.recarray),
            noise_level=noise,
            holdout_error=self.holdout_error,
            expected_error=self._expected_error(),
            transform=options.tubing.transform,
            axis=options.tubing.axis,
            _fit=fit,
            _kept=self.kept,
            _bounds=self._bounds(),
        )

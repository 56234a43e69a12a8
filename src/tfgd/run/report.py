"""A run's state as the user sees it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..problem.holdout import Split
from ..problem.problem import Problem
from ..tubes.tubing import Tubing
from .on_first_use import OnFirstUse
from .plan import Plan
from .result import HISTORY_DTYPE, Result

CONVERGED = {
    "exact": "the measurements are fitted to rounding error",
    "noise": "the fit reached the noise level",
    "tol": "the relative change fell to the tolerance",
}
CUT_SHORT = "callback", "interrupted", "diverged"  # such a run has no answer to judge
_EXACT = 1e-6  # a relative error

Iteration = tuple[float, float, int, int, float]  # a row of Result.history


def converged_message(reason: str, n_iter: int) -> str:
    return f"converged after {n_iter} iterations: {CONVERGED[reason]}"


def least_squares_error(noise: float, unknowns: int, m: int, size: int) -> float:
    """Of each of `size` entries, under a Gaussian operator of gain 1."""
    return noise * math.sqrt(unknowns / max(1 - unknowns / m, 1 / m) / size)


def shown_errors(
    errors: Array, tubing: Tubing, ndim: int, unit: float, dtype: np.dtype[Any]
) -> Array:
    """From the problem's axes and the solver's units to the user's."""
    if tubing.is_complex:
        errors = np.sqrt(2 * np.mean(errors**2, axis=-1))
    return np.multiply(errors.reshape(errors.shape[:ndim]), np.float64(unit)).astype(
        dtype, order="C", copy=False
    )


class Deferred(NamedTuple):
    """Factors or a whole tensor, formed only if a result, a callback or a checkpoint asks."""

    rank: int
    form: Callable[[], Factors | Array]
    is_in_user_units: bool = False  # of a whole tensor, which then needs no copy


@dataclass(frozen=True)
class Given:
    """How the user put the problem, and so wants the answer."""

    problem: Problem
    is_of_entries: bool = False
    has_complex_values: bool = False
    measured_shape: tuple[int, ...] = (-1,)  # of the data, or of one y
    measured_order: Any = "C"  # in which that was flattened
    kept: tuple[Array, Array] | None = None  # entries that override the fit, in the user's units
    splits_exactly: bool = False  # all that is not fitted counts as outliers
    split: Split | None = None  # the measurements to hold out, if they are settled
    is_part: bool = False  # of a larger problem, whose own observed entries override the fit
    truth: Array | None = None  # in the shape and units of the answer, only to score it


class Findings(NamedTuple):
    """What is known of the estimate, in the solver's units."""

    prior: str = "low_rank"
    plan: Plan | None = None
    scores: Mapping[str, float | str] = {}
    noise_level: float | None = None
    gain: float = 1.0  # under Poisson's loss, the reading that one count gives
    holdout_error: float | None = None
    holdout_size: float | None = None  # that error in the units of y
    holdout_residual: Array | None = None  # likewise, for each measurement of the split
    split: Split | None = None  # on which it was found
    expected_error: Array | None = None  # from that error; it broadcasts against the grid
    # Under an operator: the error's squared norm by the fit's own model, and the part of that which
    # measuring the answer again would not show.
    posterior_error: float = 0.0
    unseen_error: float = 0.0
    is_shrunk: bool = False  # the factors are no least-squares fit, and may be of any rank
    variance: Callable[[], Array] | None = None  # the fit's own, in the problem's shape
    error_bar: OnFirstUse | None = None  # which takes their place in a finished run
    other_factors: Factors | None = None  # of a whole tensor that has low rank under other tubes
    lower_bound: Array | None = None  # what the data suggest as a lower bound, in the user's layout
    smooth_axes: Sequence[int] = ()  # the user's, where that was used
    # If the answer was found in another layout: the problem there, and its smooth axes.
    arranged: tuple[Problem, Sequence[int]] | None = None
    is_rough: bool = False  # a first look at an operator's measurements found no order in them
    was_fitted_exactly: bool = False  # by that look, which was doubted
    noise_map: OnFirstUse | None = None  # if the noise has more than one level
    outliers: Array | None = None  # in the problem's shape
    # Of a tensor's noise, if filters have removed it. `variance` then runs them again.
    noise_variances: Callable[[Array], Array] | None = None
    notes: tuple[str, ...] = ()  # further warnings
    advice: str = ""  # for a run that did not converge


@dataclass
class Report:
    """In the solver's units."""

    problem: Problem
    given: Given
    estimate: Factors | Deferred | None = None
    found: Findings = field(default_factory=Findings)
    stop_reason: str = "running"
    tol: float = 0.0
    history: list[Iteration] = field(default_factory=list)
    earlier_passes: int = 0
    true_errors: list[float] | None = None

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def n_passes(self) -> int:
        return self.earlier_passes + math.ceil(self.problem.scaled.reads.count - 1e-9)

    def message(self) -> str:
        reason = self.stop_reason
        if reason in CONVERGED:
            return converged_message(reason, self.n_iter)
        if reason == "running":
            return f"at iteration {self.n_iter}"
        advice = self.found.advice
        if reason == "max_iter" and self.history:
            residual, change, *_ = self.history[-1]
            advice = f"the relative residual is {residual:.2g} and the change {change:.2g}"
            advice += f" against tol={self.tol:.2g}" * (self.tol > 0)
            advice += "; raise max_iter, or go on with init=result"
        stop = f"did not converge ({reason} after {self.n_iter} iterations)"
        return f"{stop}: {advice}" if advice else stop

    def _outward(self, tensor: Array, scale: float) -> Array:
        scaled = self.problem.scaled
        tensor = tensor if scale == 1 else tensor * scale
        return scaled.tubing.outward(tensor.astype(scaled.dtype, copy=False))

    def _given(self, tensor: Array) -> Array:
        """From the problem's shape."""
        options = self.problem.options
        return self._outward(options.tubing.folded(tensor), self.problem.unit).reshape(
            options.given_shape
        )

    def formed(self) -> Array:
        """The estimate, in the problem's shape."""
        assert self.estimate is not None
        fit = self.estimate.form() if isinstance(self.estimate, Deferred) else self.estimate
        tensor = self.problem.options.tubing.unfolded(
            fit.tensor() if isinstance(fit, Factors) else fit
        )
        is_given = isinstance(self.estimate, Deferred) and self.estimate.is_in_user_units
        return tensor / self.problem.unit if is_given and not isinstance(fit, Factors) else tensor

    def _fit_and_ranks(self) -> tuple[tuple[Array, Array] | Array, Array]:
        assert self.estimate is not None
        fit = self.estimate.form() if isinstance(self.estimate, Deferred) else self.estimate
        if not isinstance(fit, Factors):
            assert isinstance(self.estimate, Deferred)
            unit = 1 if self.estimate.is_in_user_units else self.problem.unit
            count = math.prod(self.problem.options.tubing.lengths)
            return self._outward(fit, unit), np.full(count, self.estimate.rank)
        tubes, root = fit.tubes, math.sqrt(self.problem.unit)
        factors = fit.mapped(lambda spectrum: self._outward(tubes.inverse(spectrum), root))
        return (factors.left, factors.right), factors.ranks[tubes.slice_of_frequency]

    def bounds(self) -> Array | None:
        if (given := self.problem.options.bounds) is not None:
            return np.reshape(given, (2,) + (1,) * len(self.problem.scaled.grid))
        is_exact = self.found.holdout_error is None or self.found.holdout_error < _EXACT
        if self.found.lower_bound is None or (
            is_exact and self.history and self.history[-1][0] < _EXACT
        ):
            return None
        if self.problem.options.tubing.is_complex:
            return None
        return np.stack([self.found.lower_bound, np.full_like(self.found.lower_bound, np.inf)])

    def plain_errors(self) -> Array | None:
        """With nothing held out, that of least squares on the fitted unknowns."""
        errors, scaled = self.found.expected_error, self.problem.scaled
        if errors is None:
            if self.found.noise_level is None or not isinstance(self.estimate, Factors):
                return None
            noise, unknowns = self.found.noise_level, self.estimate.dof
            error = least_squares_error(noise, unknowns, scaled.m, scaled.size)
            error = max(error, math.sqrt(self.found.posterior_error / scaled.size))
            errors = np.full((1,) * len(scaled.grid), error)
        ndim, tubing = len(scaled.options.given_shape), scaled.tubing
        return shown_errors(
            tubing.moved_back(errors), tubing, ndim, self.problem.unit, scaled.dtype
        )

    def in_parts(self) -> tuple[Array, Array]:
        """The estimate and its expected error, in the user's units and the problem's shape."""
        tubing, unit, found = self.problem.options.tubing, self.problem.unit, self.found
        values, spread = self.formed() * np.float64(unit), np.zeros(())
        if found.variance is not None:
            spread = np.sqrt(found.variance())
        elif found.expected_error is not None:
            spread = tubing.moved_back(found.expected_error)
        return values, np.broadcast_to(spread * unit, values.shape)

    def result(self) -> Result:
        options, noise, outliers = self.problem.options, self.found.noise_level, self.found.outliers
        fit, slice_ranks = self._fit_and_ranks()
        if options.noise is not None:
            noise = options.noise
        elif noise is not None:
            # Weights carry an operator's gains into the problem of its entries.
            given = self.given.problem if self.given.problem.weights is None else self.problem
            noise *= (
                given.y_unit
                * math.sqrt(given.weight_unit)
                * math.sqrt(1 + (options.tubing.is_complex and self.given.has_complex_values))
            )
        return Result(
            shape=self.problem.options.given_shape,
            slice_ranks=slice_ranks,
            method=options.method,
            prior=self.found.prior,
            plan=self.found.plan,
            scores=dict(self.found.scores),
            converged=self.stop_reason in CONVERGED,
            stop_reason=self.stop_reason,
            message=self.message(),
            n_iter=self.n_iter,
            n_passes=self.n_passes,
            history=np.array(self.history, HISTORY_DTYPE).view(np.recarray),
            true_errors=None if self.true_errors is None else np.array(self.true_errors),
            noise_level=noise,
            holdout_error=self.found.holdout_error,
            expected_error=cast(Any, self.found.error_bar) or self.plain_errors(),
            transform=options.tubing.transform,
            axis=options.tubing.axis,
            outliers=None if outliers is None else self._given(outliers),
            _noise_map=cast(Any, self.found.noise_map),
            _fit=fit,
            _kept=self.given.kept,
            _bounds=self.bounds(),
        )

"""Which estimate of the error a finished run gets. docs/errors.md has the methods."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from .._checks import FLOAT64, Array
from ..algebra.entries import EntryPattern
from ..algebra.factors import Factors
from ..algebra.norms import norm
from ..host.threads import ThreadScope, current_threads
from ..priors.base import Variance
from ..priors.low_rank.prior import LOW_RANK
from ..priors.low_rank.solver import leaves_more_than_noise
from ..problem.problem import Problem
from ..problem.ridge import can_decompose
from ..run.fingerprint import fingerprint
from ..run.on_first_use import OnFirstUse
from ..run.plan import Plan, Stage, View
from ..run.report import CUT_SHORT, Findings, least_squares_error, shown_errors
from ..run.result import Result, warn
from ..run.run import Run
from ..tubes.spectra import tubes_for
from ..tubes.tubing import Tubing
from .covariance import Covariance, are_ratings, can_map, laid_out, low_rank_fit, signal_share
from .simulation import simulated_energy, simulated_variances
from .undetermined import Undetermined

# Builds the problem again from the user's operator, or gives None if that is gone.
Source = Callable[[], Problem | None]

_SAME = 1e-4  # relative: an operator may work in float32, and in any order
_LEAST_CURVATURE = 1e-3  # of a likelihood, over its largest
_UNEXPLAINED = 2  # a squared held-out error over the one that noise explains


@dataclass(frozen=True)
class _Units:
    """What it takes to show variances to the user, without the problem and its operator."""

    tubing: Tubing
    ndim: int
    unit: float
    dtype: np.dtype[np.floating]

    @classmethod
    def of(cls, problem: Problem) -> "_Units":
        options = problem.options
        return cls(options.tubing, len(options.given_shape), problem.unit, problem.scaled.dtype)

    def shown(self, variances: Array) -> Array:
        return shown_errors(np.sqrt(variances), self.tubing, self.ndim, self.unit, self.dtype)


def _unwatched(problem: Problem) -> Problem:
    """With nothing of the caller's in it but the operator."""
    unused = dict.fromkeys(("init", "callback", "checkpoint", "weights"))
    scaled = problem.scaled.derived(problem.scaled.operator, method="auto", **unused)
    return replace(problem, scaled=scaled)


def _rebuilt(source: Source, probe: Array) -> Problem | None:
    if (problem := source()) is None:
        warn(
            "expected_error cannot be had: it needs A, which is large and has since been freed; "
            "read expected_error while A still exists"
        )
        return None
    image = problem.scaled.probes.probe_image
    if image.shape == probe.shape and norm(image - probe) <= _SAME * norm(probe):
        return _unwatched(problem)
    warn(
        "expected_error cannot be had: it needs A, which no longer gives what it gave in the fit; "
        "read expected_error before A is changed"
    )
    return None


def _later(run: Run, source: Source | None) -> Source:
    if run.problem.positions is not None or source is None:
        problem = _unwatched(run.problem)
        return lambda: problem
    return partial(_rebuilt, source, run.problem.scaled.probes.probe_image)


def _of_whole_tensor(later: Source, found: Findings, threads: int, result: Result) -> Array | None:
    with ThreadScope(threads):
        if (problem := later()) is None:
            return None
        variances = simulated_variances(problem, found, result)
    if found.variance is not None:
        # In a gap, held-out entries have shown what no simulation can.
        noise = ((found.noise_level or 0) * problem.scaled.gain) ** 2
        in_gaps = np.broadcast_to(found.variance(), problem.shape) - noise
        in_gaps.put(problem.positions, 0)
        variances = np.maximum(variances, in_gaps)
    return _Units.of(problem).shown(variances)


def _of_filters(variance: Variance, units: _Units, threads: int, _: Result) -> Array:
    with ThreadScope(threads):
        return units.shown(variance())


def _signal_share(run: Run, factors: Factors) -> float:
    """Of the residual's energy. That much of it counts as error."""
    problem, found = run.problem, run.found
    if run.stop_reason == "exact" or problem.loss.is_likelihood or not found.noise_level:
        return 0.0
    if problem.noise is not None:
        return max(1 - (problem.noise / found.noise_level) ** 2, 0) * leaves_more_than_noise(run)
    return signal_share(factors, found.noise_level, problem.scaled.m)


def _entry_noise(run: Run, factors: Factors) -> tuple[float, Array | None]:
    """An entry's variance at weight 1, and the weights. A likelihood gives both."""
    problem, gain = run.problem, run.problem.scaled.gain
    if not problem.loss.is_likelihood:
        return ((run.found.noise_level or 0) * gain) ** 2, problem.weights
    assert problem.positions is not None
    pattern, fitted = (
        EntryPattern(problem.shape, problem.positions, factors.tubes),
        problem.y.copy(),
    )
    fitted[pattern.order] = pattern.values(factors.left, factors.right) / gain
    weights = 1 / problem.linearised(fitted, _LEAST_CURVATURE)[1]
    return (
        gain**2 * run.found.gain,
        weights if problem.weights is None else weights * problem.weights,
    )


def _of_entries(run: Run, factors: Factors) -> OnFirstUse:
    problem, found, tubing = run.problem, run.found, factors.tubes.tubing
    positions, scaled, units, shape = (
        problem.positions,
        problem.scaled,
        _Units.of(problem),
        problem.shape,
    )
    assert positions is not None
    noise, weights = _entry_noise(run, factors)
    covariance = Covariance.of_entries(run, factors, noise, weights)
    unfitted, factor = noise * max(_signal_share(run, factors), are_ratings(run)), np.ones(1)
    is_judged = run.stop_reason != "exact" and not problem.loss.is_likelihood
    if is_judged and found.expected_error is not None and found.holdout_size is not None:
        due = noise + covariance.mean_observed(problem, factors)
        if (found.holdout_size * scaled.gain) ** 2 > _UNEXPLAINED * due > 0:
            held_out = np.square(scaled.tubing.moved_back(found.expected_error), dtype=FLOAT64)
            unfitted, factor = noise, held_out / due
    shows_kept = run.given.kept is not None and can_map(scaled.size, scaled.m)

    def errors(_: Result) -> Array:
        variances = (laid_out(covariance.variances(len(positions)), tubing) + unfitted) * factor
        if shows_kept:
            variances = np.broadcast_to(variances, shape).copy()
            variances.put(positions, noise if weights is None else noise / weights)
        return units.shown(variances)

    return OnFirstUse(errors)


def _of_measurements(run: Run, factors: Factors, source: Source | None) -> OnFirstUse:
    """One figure, since an operator sees all rows and columns. It has a formula if isotropic."""
    problem, found, scaled = run.problem, run.found, run.problem.scaled
    assert found.noise_level is not None
    units, m, size, tubing = _Units.of(problem), scaled.m, scaled.size, factors.tubes.tubing
    least, unfitted = found.posterior_error * found.is_shrunk / size, found.unseen_error / size
    if not found.is_shrunk:
        unfitted += _signal_share(run, factors) * found.noise_level**2 * m / size
    ndim, dtype = len(problem.shape), factors.tubes.dtype

    def shown(variance: float) -> Array:
        return units.shown(np.full((1,) * ndim, max(variance + unfitted, least)))

    is_plain = problem.weights is None and not problem.loss.is_likelihood
    if found.is_shrunk and (scaled.is_white or can_decompose(scaled)):
        return OnFirstUse(lambda _: shown(0.0))
    if run.stop_reason == "exact" or (is_plain and scaled.is_white):
        even = least_squares_error(found.noise_level, factors.dof, m, size) ** 2
        return OnFirstUse(lambda _: shown(max(even, found.posterior_error / size)))
    later, threads = _later(run, source), current_threads()
    plan = found.plan or Plan(units.ndim, View(), (Stage(LOW_RANK.name),))

    def errors(_: Result) -> Array | None:
        with ThreadScope(threads):
            if (again := later()) is None:
                return None
            own = replace(factors, tubes=tubes_for(tubing, dtype))
            return shown(simulated_energy(again, found._replace(plan=plan), own) / size)

    return OnFirstUse(errors)


def _while_unchanged(run: Run, simulate: Callable[[Result], Array | None]) -> OnFirstUse:
    """A simulation runs the user's priors again, so it needs them as they were in the fit."""
    assert run.found.plan is not None
    if not (own := run.found.plan._own):
        return OnFirstUse(simulate)
    if (before := fingerprint(own)) is None:  # no change would show, so it cannot wait
        errors = simulate(run.result())
        return OnFirstUse(lambda _: errors)

    def checked(result: Result) -> Array | None:
        if fingerprint(own) == before:
            return simulate(result)
        warn(
            "expected_error cannot be had: it needs your prior, which has changed since the fit; "
            "read expected_error before the prior is changed or used again"
        )
        return None

    return OnFirstUse(checked)


def _of_fit(run: Run, source: Source | None) -> OnFirstUse | None:
    """None where the held-out figure is the answer already."""
    found, is_of_entries = run.found, run.problem.positions is not None
    if run.stop_reason in CUT_SHORT:
        return None
    if found.variance is not None and run.given.kept is not None:
        variance, units = found.variance, _Units.of(run.problem)
        return OnFirstUse(lambda _: units.shown(variance()))
    if found.variance is not None and found.noise_variances:
        variance, units = found.variance, _Units.of(run.problem)
        return _while_unchanged(run, partial(_of_filters, variance, units, current_threads()))
    is_stack = found.plan is not None and sum(stage.share > 0 for stage in found.plan.stages) > 1
    if found.prior != LOW_RANK.name or is_stack:
        if found.plan is None or run.given.kept is not None:
            return None
        simulate = partial(_of_whole_tensor, _later(run, source), found, current_threads())
        return _while_unchanged(run, simulate)
    factors = run.fitted_factors if found.is_shrunk else low_rank_fit(run)
    if factors is None or found.noise_level is None or found.smooth_axes:
        return None
    if is_of_entries and factors.norm():
        return _of_entries(run, factors)
    return None if is_of_entries else _of_measurements(run, factors, source)


def error_bar(run: Run, source: Source | None, free: Sequence[Undetermined]) -> OnFirstUse | None:
    """An entry that the measurements leave free may be wrong by the data's whole spread."""
    bar, problem = _of_fit(run, source), run.problem
    if not (places := [each.where for each in free if each.where is not None]):
        return bar
    spread = float(problem.y.std()) * math.sqrt(problem.scaled.m / problem.scaled.size)
    units, plain = _Units.of(problem), run.plain_errors()

    def errors(result: Result) -> Array | None:
        found = plain if bar is None else bar.value(result)
        lower_bound = units.shown(spread**2 * reduce(np.logical_or, places))
        return found if found is None else np.asarray(np.maximum(found, lower_bound))

    return OnFirstUse(errors)

"""The error of a fit, from measuring its answer again and fitting the same plan."""

import math

import numpy as np

from .. import _checks
from .._checks import FLOAT32, FLOAT64, Array
from ..algebra.factors import Factors
from ..algebra.norms import norm, rms
from ..priors.separable import LocalMean
from ..problem.problem import Problem
from ..problem.variables import Variables
from ..run.plan import View
from ..run.report import Findings, Given
from ..run.result import Result
from ..run.run import Run
from ..selection.select import select
from .texture import texture

_SEED = _checks.OWN_SEED + 2
_REACH = 2.0  # entries: the standard deviation of the window in which squared errors are averaged
_EVERYWHERE = 0.1  # the share of the mean squared error that has no place in particular
_DROWNED = 0.7  # of the noise's variance: a held-out error below it says little; 0.05 to 1 tried


def relative_levels(problem: Problem, found: Findings) -> Array:
    """Of each measurement's noise. A learned level is the same share of each variable's spread."""
    view = found.plan.view if found.plan else View()
    is_learned = (
        problem.noise is None and problem.weights is None and not problem.loss.is_likelihood
    )
    if view.variables is None or view.layout or problem.positions is None or not is_learned:
        return np.ones(1)
    variables = Variables.along(problem, view.variables)
    return np.asarray(variables.units[variables.labels] / rms(variables.units))


def _refitted(problem: Problem, found: Findings, clean: Array, outliers: Array) -> Run:
    """`clean` and `outliers` are in the units of the problem's y."""
    rng, unit = np.random.default_rng(_SEED), problem.y_unit
    weights = problem.weight_unit * (
        np.ones(len(clean)) if problem.weights is None else problem.weights
    )
    level = problem.noise if problem.noise is not None else found.noise_level or 0.0
    level *= unit * math.sqrt(problem.weight_unit)
    precisions = weights / relative_levels(problem, found) ** 2 / found.gain
    y = problem.loss.sample(clean * unit, level, precisions, rng) + outliers * unit
    scaled = problem.scaled.derived(problem.scaled.operator, plan=found.plan, rng=rng)
    again = Problem.of(scaled, y, weights, problem.noise and level)
    run = Run(again, Given(again, split=found.split))
    select([run])
    return run


def _outliers(problem: Problem, fitted: Array) -> Array:
    residual = problem.y - fitted
    return np.where(problem.loss.inliers(problem.standardised(residual), 0.0), 0, residual)


def _calibration(real: Findings, simulated: Findings, unit: float) -> float:
    """The ratio of the two squared held-out errors, as far as they stand out of the noise.

    `unit` takes the simulated measurements to the real ones' units.
    """
    if real.holdout_size is None or simulated.holdout_size is None:
        return 1.0
    noises = (real.noise_level or 0) ** 2, ((simulated.noise_level or 0) * unit) ** 2
    errors = real.holdout_size**2, (simulated.holdout_size * unit) ** 2
    doubt = _DROWNED * max(noises) + 1e-30
    seen, made = (max(error - noise, 0) for error, noise in zip(errors, noises, strict=True))
    # The answer keeps what the measurements showed, so they meet some of that detail twice.
    return (seen + doubt) / (made - min(seen, made) / 2 + doubt)


def _in_parts(result: Result, problem: Problem) -> Array:
    """The fit alone, in the problem's shape."""
    tensor = result._with(_kept=None).tensor
    parts = _checks.as_parts(tensor) if tensor.dtype.kind == "c" else tensor
    return parts.reshape(problem.shape).astype(FLOAT64)


def simulated_variances(problem: Problem, found: Findings, result: Result) -> Array:
    """Of each entry of a whole-tensor fit, in the problem's shape and the solver's units."""
    assert found.plan is not None
    scaled, ordered = problem.scaled, tuple(found.smooth_axes)
    answer, rng = _in_parts(result, problem) / problem.unit, np.random.default_rng(_SEED + 1)
    truth = answer + texture(problem, answer, ordered, found.noise_level or 0.0, rng)
    if problem.options.bounds is not None:
        truth = truth.clip(*np.divide(problem.options.bounds, problem.unit))
    if found.plan.view.non_negative:
        truth = truth.clip(0)
    outliers = np.zeros(scaled.m)
    if problem.loss.is_robust:
        outliers = _outliers(problem, scaled.forward(scaled.tubing.folded(answer)))
    run = _refitted(problem, found, scaled.forward(scaled.tubing.folded(truth)), outliers)
    errors = _in_parts(run.result(), problem) / problem.unit - truth
    size = rms(errors) or 1.0
    squares = np.square(errors / size, dtype=FLOAT32)
    variables_axis = None if found.plan.view.layout else found.plan.view.variables
    local = LocalMean.gaussian(squares.shape, _REACH, but=variables_axis)(squares)
    others = tuple(axis for axis in range(squares.ndim) if axis != variables_axis)
    local = (1 - _EVERYWHERE) * local + _EVERYWHERE * squares.mean(others, keepdims=True)
    calibration = _calibration(found, run.found, run.problem.y_unit / problem.y_unit)
    return np.asarray(local.astype(FLOAT64) * (size**2 * calibration))


def simulated_energy(problem: Problem, found: Findings, factors: Factors) -> float:
    """The squared norm of a low-rank fit's error, in the solver's units."""
    scaled, tubes = problem.scaled, factors.tubes
    is_own = tubes.tubing.axes == scaled.tubing.axes and np.array_equal(
        tubes.tubing.transform, scaled.tubing.transform
    )

    def tensor() -> Array:
        return tubes.tubing.unfolded(factors.tensor())

    if scaled.acts_on_factors and is_own:
        clean = scaled.forward_factors(tubes.inverse(factors.left), tubes.inverse(factors.right))
    else:
        clean = scaled.forward(scaled.tubing.folded(tensor()))
    outliers = _outliers(problem, clean) if problem.loss.is_robust else np.zeros(scaled.m)
    run = _refitted(problem, found, clean, outliers)
    if not (is_own and isinstance(run.estimate, Factors)):
        return math.pow(norm(_in_parts(run.result(), problem) / problem.unit - tensor()), 2)
    root = math.sqrt(run.problem.unit / problem.unit)
    return run.factors.mapped(lambda spectrum: root * spectrum).distance(factors) ** 2

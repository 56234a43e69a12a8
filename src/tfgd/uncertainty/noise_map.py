"""Result.noise_map: the noise's standard deviation, in the shape of what was measured."""

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._checks import Array
from ..algebra.norms import rms
from ..priors.low_rank.prior import LOW_RANK
from ..priors.noise.held_out import law_of, sizes_of
from ..run.on_first_use import OnFirstUse
from ..run.report import CUT_SHORT, shown_errors
from ..run.result import Result
from ..run.run import Run
from .simulation import relative_levels

_SMALL_TENSOR, _DENSE_SHARE = 1 << 20, 0.04  # else a map of the entries would outweigh the fit
_INTERPOLATED = 0.3  # of the level: smaller residuals say nothing of the noise


def _predicted(run: Run) -> Array:
    """In the units of y as it was given. It is no read of the solver's."""
    given, operator = run.given.problem, run.given.problem.scaled.operator
    tensor = _checks.native(run.formed() * run.problem.unit, operator.dtype)
    return np.asarray(operator._forward(tensor.reshape(operator.shape)) / given.y_unit)


def gain_of(run: Run) -> float:
    """Of a camera whose readings are counts times that. It is Pearson's dispersion, with the
    residuals' size taken halfway to the held-out ones', since the fit has absorbed some noise."""
    given, found = run.given.problem, run.found
    if not given.loss.has_gain or run.stop_reason in CUT_SHORT:
        return 1.0
    predicted = _predicted(run).clip(0)
    weights = given.weight_unit * (1 if given.weights is None else given.weights)
    gain = given.y_unit * np.sum(weights * (given.y - predicted) ** 2) / (predicted.sum() or 1)
    fitted = rms(given.standardised(given.residual(predicted)))
    return float(gain * max((found.holdout_size or 0) / (fitted or 1), 1)) or 1.0


def _growth(run: Run) -> Array | None:
    """Each measurement's variance, over the square of the run's level."""
    given, level = run.given.problem, run.found.noise_level
    is_learned = level and given.noise is None and given.loss.name == "squared"
    if not is_learned or run.problem.positions is not None or run.found.prior == LOW_RANK.name:
        return None
    predicted = _predicted(run)
    sizes, residual = sizes_of(predicted, run.given.has_complex_values), predicted - given.y
    share = rms(residual) / (level or 1)
    if share < _INTERPOLATED or not (law := law_of(residual**2, sizes)):
        return None
    return np.asarray(law(sizes) * (max(share, 1) ** 2 / law(sizes).mean()))


def _of_model(run: Run, variances: Callable[[Array], Array]) -> OnFirstUse:
    problem, given = run.problem, run.given
    tubing, ndim = problem.options.tubing, len(problem.options.given_shape)
    shape, unit, dtype = problem.shape, problem.unit, problem.scaled.dtype
    operator = None if given.is_of_entries else given.problem.scaled.operator
    step, measured, order = 1 + given.has_complex_values, given.measured_shape, given.measured_order

    def levels(result: Result) -> Array:
        found = np.sqrt(
            variances(np.ascontiguousarray(result.tensor).view(dtype).reshape(shape) / unit)
        )
        if operator is None:
            return shown_errors(found, tubing, ndim, unit, dtype)
        picked = operator._forward(_checks.native(np.broadcast_to(found * unit, shape), dtype))
        return np.asarray(
            np.linalg.norm(picked.reshape(-1, step), axis=1).reshape(measured, order=order)
        )

    return OnFirstUse(levels)


def _of_level(run: Run) -> OnFirstUse | None:
    """Spread by the weights, and by the likelihood or the law that the residuals show."""
    given, problem, scaled = run.given, run.given.problem, run.given.problem.scaled
    is_huge = given.is_of_entries and scaled.size > max(_SMALL_TENSOR, scaled.m / _DENSE_SHARE)
    if is_huge or problem.loss.name == "logistic":
        return None
    is_counted, weights = problem.loss.is_likelihood, problem.weights
    variances = None if weights is not None else _growth(run)
    if given.is_of_entries and (relative := relative_levels(problem, run.found)).size > 1:
        variances = relative**2
    if is_counted:
        variances = _predicted(run).clip(0) * problem.y_unit * run.found.gain
    if variances is None and weights is None and problem.weight_unit == 1:
        return None
    positions, shape = scaled.positions if given.is_of_entries else None, given.measured_shape
    order = given.measured_order
    step, dtype, unit = 1 + given.has_complex_values, scaled.dtype, problem.weight_unit

    def levels(result: Result) -> Array | None:
        if (level := 1.0 if is_counted else result.noise_level) is None:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            own = (1.0 if variances is None else variances) / (1.0 if weights is None else weights)
            found = np.asarray(level * np.sqrt(own / unit), dtype)
        if not found.ndim:
            return found
        if positions is None:
            return found[::step].reshape(shape, order=order)
        laid = np.full(math.prod(shape), np.nan, dtype)
        laid[positions[::step] // step] = found[::step]
        return laid.reshape(shape)

    return OnFirstUse(levels)


def noise_map(run: Run) -> OnFirstUse | None:
    """None where one level says it all."""
    if run.stop_reason in CUT_SHORT:
        return None
    return (
        _of_model(run, run.found.noise_variances) if run.found.noise_variances else _of_level(run)
    )

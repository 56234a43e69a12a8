"""Whether the measurements contradict the operator.

Noise leaves a residual r whose neighbouring values are unrelated, however large it is. Its size
over the size that its differences suggest, sqrt(2 sum r[i]^2 / sum (r[i + 1] - r[i])^2), is then
1. That is von Neumann's ratio, or the Durbin-Watson statistic d as sqrt(2 / d). A wrong model
leaves a smooth residual, and a higher ratio. The check costs one read of the operator.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._checks import FLOAT64, Array
from ..algebra.norms import norm
from .report import CONVERGED
from .run import Run

_LARGE = 0.1  # of y. In CT, an offset of a tenth of the peak leaves that much
_STRUCTURED = 1.5  # sound real scans gave 1.0 to 1.3, and wrong models of CT, blur and MRI 1.5 to 7
_BY_CHANCE = 5  # standard deviations
_CHANNELS = 4  # that a flat y may interleave
_LIMITS = "rank", "bounds", "noise", "tol"


def structure(residual: Array, lag: int) -> float:
    """The ratio, between values so far apart. Zeros are gaps. It is 1 where chance explains it."""
    first, second = residual[:-lag], residual[lag:]
    products = first * second
    if products.sum() <= _BY_CHANCE * math.sqrt(products @ products):
        return 1.0
    shared, are_seen = float(products.sum()), products != 0
    differences = np.subtract(first, second, out=products, where=are_seen)
    return math.sqrt(1 + 2 * shared / max(differences @ differences, 1e-12 * shared))


def _lags(run: Run) -> set[int]:
    """The distances in y between neighbours, along each of its axes that is known."""
    shape = run.given.problem.scaled.operator._measured_shape or run.given.measured_shape
    is_reversed = run.given.measured_order == "F"
    strides = np.cumprod(shape[:-1] if is_reversed else shape[:0:-1], dtype=int).tolist()
    parts = 1 + run.given.has_complex_values
    return {parts * lag for lag in (*range(1, _CHANNELS + 1), *strides)}


def _residual(run: Run) -> tuple[Array, float]:
    """As if the noise were even, with zeros at gaps and outliers; and its size beside y's."""
    problem = run.given.problem  # which still has the missing rows, so neighbours stay neighbours
    residual = problem.scaled.forward(run.options.tubing.folded(run.formed())).astype(FLOAT64)
    residual *= run.problem.unit / problem.unit
    y, scales = problem.y, problem.standardised(np.ones(1))
    if problem.loss.is_likelihood:  # Pearson's residuals, since the deviance's have a mean
        y, variances = problem.linearised(residual)
        scales = scales * np.sqrt(variances.min() / variances)
    residual -= y
    residual *= scales
    seen = np.broadcast_to(scales > 0, y.shape).copy()
    seen[seen] = problem.loss.inliers(residual[seen], 0.0)
    residual *= seen
    return residual, norm(residual) / (norm((scales * y)[seen]) or 1)


def misfit(run: Run) -> Iterator[str]:
    """Under an operator: a warning, if the residual is both large and structured."""
    is_judged = run.options.method == "auto" and run.stop_reason in CONVERGED and run.history
    if run.problem.positions is not None or not is_judged:
        return
    size = max(run.history[-1][0], run.found.holdout_error or 0)
    if size < _LARGE or run.problem.scaled.is_white:  # random rows have no neighbours
        return
    residual, size = _residual(run)
    run.recount_reads()
    if size >= _LARGE and (ratio := max(structure(residual, k) for k in _lags(run))) > _STRUCTURED:
        limits = [name for name in _LIMITS if getattr(run.options, name) is not None]
        yield (
            f"the measurements do not fit A: the residual is {size:.0%} of y, and {ratio:.1f} "
            "times what the differences between its neighbours suggest, where noise gives 1; look "
            "for a logarithm that was not taken, a background or offset that was not removed, or "
            "a wrong kernel, geometry or order of the measurements"
            + f"; or the given {' or '.join(limits)} may hold the fit back"
            * bool(limits)
        )

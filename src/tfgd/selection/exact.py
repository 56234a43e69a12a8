"""Relations that the observed entries obey exactly are the last to compete.

Each projects the winner's tensor, and stays if the held-out entries bear it out. A relation that
the truth obeys can only bring the answer nearer to it, so it has the benefit of any doubt.
"""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from .._checks import FLOAT32, FLOAT64, Array
from ..algebra.factors import Factors
from ..host.memory import fits_in_memory
from ..priors.base import Variance
from ..priors.relations.base import Evidence, Relation
from ..priors.relations.linear import linear_relations
from ..priors.relations.monotone import monotone_axes
from ..priors.relations.ranges import attained_range, ranges
from ..priors.relations.symmetric import symmetries
from ..problem.holdout import Holdout
from ..run.report import CONVERGED, Deferred
from ..run.run import Run
from .screening import is_long
from .tiles import most_in_one_piece

_BYTES_PER_ENTRY = 100
_FAR_BEHIND = 1.3
_BY_CHANCE = 4  # over the root of the held-out count
_SAME = 1e-6  # a relative error


def _can_apply(run: Run) -> bool:
    """The observed values must stand as they are, and the answer be free to leave low rank."""
    problem, options, size = run.problem, run.options, run.problem.scaled.size
    return (
        run.given.kept is not None
        and run.stop_reason in CONVERGED.keys() - {"exact"}
        and not (options.rank or options.psd)
        and not (options.tubing.is_complex or problem.loss.is_robust)
        and (
            size <= most_in_one_piece()
            or (is_long(problem) and fits_in_memory(_BYTES_PER_ENTRY * size))
        )
    )


def _evidence(run: Run) -> Evidence:
    problem, estimate = run.problem, run.estimate
    assert run.given.kept is not None and estimate is not None
    values, seen = np.zeros(problem.shape), np.zeros(problem.shape, bool)
    values.put(*run.given.kept)
    seen.put(run.given.kept[0], True)
    bounds = run.bounds()
    low, high = np.array([-np.inf, np.inf]) if bounds is None else bounds
    has_own_range = False
    # Along an ordered axis, a trend can leave the range.
    if is_long(problem) and not run.found.smooth_axes and problem.options.bounds is None:
        least, most = attained_range(values, seen)
        has_own_range = bool((least > low).any() or (most < high).any())
        low, high = np.maximum(low, least), np.minimum(high, most)

    @cache
    def filled() -> Array:
        fit = estimate.form() if isinstance(estimate, Deferred) else estimate
        unit = 1 if isinstance(estimate, Deferred) and estimate.is_in_user_units else problem.unit
        tensor = problem.options.tubing.unfolded(fit.tensor() if isinstance(fit, Factors) else fit)
        return np.where(seen, values, np.multiply(tensor, unit, dtype=FLOAT64).clip(low, high))

    return Evidence(values, seen, filled, low, high, has_own_range)


def _relations(evidence: Evidence) -> Iterator[Relation]:
    for search in ranges, symmetries, monotone_axes, linear_relations:
        yield from search(evidence)


def _capped(variance: Variance, most: Array) -> Array:
    return np.asarray(np.minimum(variance(), most))


def keep_relations(run: Run, holdout: Holdout, predicted: Array) -> Array:
    """Of a finished run. Gives the winner's held-out predictions as the relations leave them."""
    if not _can_apply(run):
        return predicted
    problem, evidence, tubing = run.problem, _evidence(run), run.options.tubing
    fit, room, scores = None, np.full((1,) * len(problem.shape), np.inf), dict(run.found.scores)
    for name, project in _relations(evidence):
        start = evidence.filled() if fit is None else fit
        if not np.isnan(predicted).any():  # tiles predict only those of one tile
            assert problem.positions is not None
            held, trial, training = (
                problem.positions[holdout.indices],
                start.copy(),
                evidence.seen.copy(),
            )
            trial.put(held, predicted * problem.y_unit)
            training.put(held, False)
            projected = project(trial, training)[0].take(held) / problem.y_unit
            scores[f"view: {name}"] = score = holdout.relative_score(projected)
            margin = _FAR_BEHIND + _BY_CHANCE / math.sqrt(len(held))
            if score > margin * holdout.relative_score(predicted) + _SAME:
                continue
            predicted = projected
        fit, most = project(start, evidence.seen)
        room = np.minimum(room, most)
    run.update(scores=scores)
    if fit is not None:
        whole, found = np.ascontiguousarray(tubing.folded(fit)), run.found
        run.show(Deferred(min(whole.shape[:2]), lambda: whole, is_in_user_units=True))
        room = room / problem.unit
        if found.variance is not None:
            run.update(variance=partial(_capped, found.variance, room**2))
        if found.expected_error is not None:
            errors = np.minimum(found.expected_error, tubing.moved(room)).astype(FLOAT32)
            errors = np.broadcast_to(errors, problem.scaled.grid)
            run.update(expected_error=errors, other_factors=None)
    return predicted

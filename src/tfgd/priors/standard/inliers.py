"""The measurements that a robust loss lets whole-tensor models use."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._checks import Array
from ...problem.holdout import Holdout
from ...problem.losses import winsorised
from ..outliers import inlier_steps
from .standardised import standardise


def inliers_of(holdout: Holdout, ordered: Sequence[int], count: Callable[[], None]) -> Array:
    """Flags for all of y. `count` is told of each iteration."""
    problem, variables = holdout.problem, holdout.variables
    scores = clipped = variables.standardised(problem.y)
    if problem.positions is not None:  # an operator's may span many orders of magnitude
        clipped = winsorised(scores)
    values = problem.y + (clipped - scores) * variables.units[variables.labels]
    standard = standardise(holdout, values, np.ones(len(values), bool), 1.0)
    axes = [place for place, axis in enumerate(problem.scaled.user_axes) if axis in ordered]
    for _, inliers in inlier_steps(standard.full, axes, problem.options.rng):  # noqa: B007
        count()
    is_ordinary = np.abs(scores - clipped) <= 3 * (clipped.std() or 1)
    found: Array = is_ordinary & inliers.reshape(-1)[standard.places]
    return found if found.any() else is_ordinary

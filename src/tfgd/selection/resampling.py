"""More splits, where one is too small a sample to choose on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._checks import Array
from ..algebra.norms import rms
from ..priors.base import Fit
from ..run.plan import Stage
from .search import Outcome
from .stack import Stack, stack
from .validation import Errors, Validation

# Fits these stages on a new split.
Again = Callable[[Sequence[Stage]], tuple[Outcome, Validation]]

_STANDARD_ERRORS, _REGRET = 2, 0.3  # the regret is a share of the squared error
_MOST_SPLITS = 3
_CLOSE = 2  # times the least error


def _residual_of(best: Stack, fits: Sequence[Fit], errors: Errors) -> Array:
    own = errors.residuals[[fits.index(fit) for fit in best.members]]
    return np.asarray((best.weights[errors.regions].T * own).sum(axis=0))


def _is_enough(best: Stack, fits: Sequence[Fit], errors: Errors) -> bool:
    """Whether no fit can plausibly be far better than the stack, by the spread between gaps."""
    squares = _residual_of(best, fits, errors) ** 2
    gaps = np.unique(errors.gaps, return_inverse=True)[1]
    leads = np.array([np.bincount(gaps, squares - own**2) for own in errors.residuals])
    count = leads.shape[1]
    doubts = leads.std(axis=1, ddof=1) * math.sqrt(count) if count > 1 else np.abs(leads).sum(1)
    return bool((leads.sum(axis=1) + _STANDARD_ERRORS * doubts).max() <= _REGRET * squares.sum())


def settled(outcome: Outcome, again: Again) -> tuple[Stack, float]:
    """The stack on as many splits as it takes, and its error on all over that on the first."""
    best, fits = outcome.best, outcome.fits
    assert best is not None
    errors = best.validation.errors(fits)
    if any(fit.is_conclusive for fit in best.members) or _is_enough(best, fits, errors):
        return best, 1.0
    is_close = errors.sizes <= _CLOSE * errors.sizes.min()
    fits = [
        fit
        for fit, flag in zip(fits, is_close, strict=True)
        if (flag and fit.ending) or fit in best.members
    ]
    stages = list(dict.fromkeys(stage for fit in fits for stage in fit.as_start()))
    splits = [best.validation.errors(fits)]
    for _ in range(_MOST_SPLITS - 1):
        other, validation = again(stages)
        found = [other.tried.get(fit.stage, "") for fit in fits]
        if any(isinstance(each, str) for each in found):
            break
        twins = [
            replace(fit, predicted=p, covers=None if fit.covers is None else ~np.isnan(p))
            for fit, p in zip(fits, found, strict=True)
        ]
        splits.append(validation.errors(twins))
        best = stack(fits, best.validation, errors := Errors.pooled(splits))
        if _is_enough(best, fits, errors):
            break
    first, pooled = (rms(_residual_of(best, fits, e)) for e in (splits[0], Errors.pooled(splits)))
    return best, pooled / first if first else 1.0

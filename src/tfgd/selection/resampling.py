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


def _regrets(best: Stack, fits: Sequence[Fit], errors: Errors) -> Array:
    """The share of the stack's squared error that each fit can plausibly save, to judge by how
    its lead varies between gaps."""
    squares = _residual_of(best, fits, errors) ** 2
    gaps = np.unique(errors.gaps, return_inverse=True)[1]
    leads = np.array([np.bincount(gaps, squares - own**2) for own in errors.residuals])
    if (count := leads.shape[1]) < 2:
        return np.full(len(fits), np.inf)
    spreads = leads.std(axis=1, ddof=1) * math.sqrt(count)
    return np.asarray((leads.sum(axis=1) + _STANDARD_ERRORS * spreads) / (squares.sum() or 1))


def settled(outcome: Outcome, again: Again) -> tuple[Stack, float]:
    """The stack on as many splits as it takes, and its error on all over that on the first."""
    best, fits = outcome.best, outcome.fits
    assert best is not None
    if any(fit.is_conclusive for fit in best.members):
        return best, 1.0
    errors = best.validation.errors(fits)
    is_open = (_regrets(best, fits, errors) > _REGRET) & (
        errors.sizes < _CLOSE * errors.sizes.min()
    )
    if not is_open.any():
        return best, 1.0
    fits = [fit for fit, flag in zip(fits, is_open, strict=True) if flag or fit in best.members]
    stages = list(dict.fromkeys(stage for fit in fits for stage in fit.as_start()))
    splits = [best.validation.errors(fits)]
    for _ in range(_MOST_SPLITS - 1):
        other, validation = again(stages)
        tried = (other.tried.get(fit.stage) for fit in fits)
        if len(found := [each for each in tried if isinstance(each, np.ndarray)]) < len(fits):
            break
        twins = [
            replace(fit, predicted=p, covers=None if fit.covers is None else ~np.isnan(p))
            for fit, p in zip(fits, found, strict=True)
        ]
        splits.append(validation.errors(twins))
        best = stack(fits, best.validation, errors := Errors.pooled(splits))
        if _regrets(best, fits, errors).max() <= _REGRET:
            break
    first, pooled = (rms(_residual_of(best, fits, e)) for e in (splits[0], Errors.pooled(splits)))
    return best, pooled / first if first else 1.0

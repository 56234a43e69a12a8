"""Stacking: the convex weights of least held-out squared error."""

import numpy as np

from .._checks import Array
from .validation import Errors

_WORTH_ANOTHER = 0.015  # of the squared error, since each fit in the stack costs time
_ALIKE = 0.05  # a squared difference, over the squared error
_FAR_BEHIND = 3  # times the least error
_MINOR = 0.1  # a share of the stack, below which a fit must show that gain
_MOST_FITS = 6  # in a region
_POOLED = 10  # gaps of the other regions, which count among a region's own
_MOST_DOUBT = 4  # in squared error: what other regions can hold against a fit
_FEWEST = 3  # measurements of a kind


def _settled(grams: Array, weights: Array) -> Array:
    """The best weights for the fits in use, unless one of those would be negative."""
    used, identity = weights > 0, np.eye(weights.shape[1])
    blocks = np.where(used[:, :, None] & used[:, None], grams, identity)
    best = np.linalg.solve(blocks, used[..., None].astype(float))[..., 0]
    return np.where((best >= 0).all(1, keepdims=True), best / best.sum(1, keepdims=True), weights)


def convex_weights(grams: Array, allowed: Array) -> Array:
    """A row for each matrix of the products of the fits' errors.

    By forward selection, which keeps the stack small, and serves all the matrices at once.
    """
    rows, own = np.arange(len(grams)), np.where(allowed, grams.diagonal(0, 1, 2), np.inf)
    weights = np.zeros(own.shape)
    weights[rows, own.argmin(axis=1)] = 1
    for _ in range(min(_MOST_FITS, own.shape[1]) - 1):
        shared = (grams @ weights[..., None])[..., 0]
        error = (shared * weights).sum(axis=1, keepdims=True)
        steps = ((error - shared) / (error - 2 * shared + own).clip(1e-300)).clip(0, 1)
        gains = steps * (error - shared)
        best = gains.argmax(axis=1)
        step = steps[rows, best] * (gains[rows, best] > _WORTH_ANOTHER * error[:, 0])
        if not step.any():
            break
        weights *= 1 - step[:, None]
        weights[rows, best] += step
        weights = _settled(grams, weights)
    return weights


def _correlation(errors: Errors) -> float:
    """Between the best fit's errors at successive measurements of a gap."""
    order = np.argsort(errors.gaps, kind="stable")
    residuals = errors.residuals[errors.sizes.argmin(), order]
    is_pair = np.diff(errors.gaps[order]) == 0
    first, second = residuals[:-1][is_pair], residuals[1:][is_pair]
    return max(float(2 * first @ second / (first @ first + second @ second or 1)), 0.0)


def _independent_count(gaps: Array, correlation: float) -> float:
    """From Kish's effective number of the gaps, up to that of their measurements."""
    sizes = np.bincount(gaps - gaps.min())
    return float(len(gaps) / (correlation * (sizes @ sizes) / len(gaps) + 1 - correlation))


def _relative(grams: Array, allowed: Array) -> Array:
    """To the best allowed fit's squared error. What float64 resolves of the others is a floor."""
    own = grams.diagonal(0, 1, 2)
    least = np.where(allowed, own, np.inf).min(axis=1) + 1e-30 * own.max(axis=1).clip(max=1e10)
    return np.asarray(grams / (least + 1e-200)[:, None, None])


def _with_ridge(grams: Array, ridges: Array) -> Array:
    """Fits that predict alike share their ridge, or twins would gain by splitting their weight."""
    own = grams.diagonal(0, 1, 2)[..., None]
    distances = (own + own.mT - 2 * grams).clip(0)  # in the best fit's squared error
    reach = _ALIKE * own.min(axis=1, keepdims=True) + 1e-30
    likeness = np.exp(-distances / reach)
    identity = np.eye(grams.shape[1]) * (1e-9 * own + 1e-30)
    return np.asarray(grams + ridges[:, None, None] * likeness * np.sqrt(own * own.mT) + identity)


def _pruned(grams: Array, allowed: Array, importance: Array) -> Array:
    """The weights, without the fits that gain too little over all the regions."""

    def loss(weights: Array) -> float:
        return float(importance @ np.log(np.einsum("ri,rij,rj->r", weights, grams, weights)))

    weights = convex_weights(grams, allowed)
    shares, used = importance @ weights, np.asarray(weights.any(axis=0))
    minor = [fit for fit in np.argsort(shares).tolist() if used[fit] and shares[fit] < _MINOR]
    for dropped in [minor] * (len(minor) > 1) + [[fit] for fit in minor]:
        fewer = allowed & used
        fewer[:, dropped] = False
        if not (used[dropped].any() and fewer.any(axis=1).all()):
            continue
        if loss(trial := convex_weights(grams, fewer)) < loss(weights) + _WORTH_ANOTHER:
            weights, used = trial, np.asarray(trial.any(axis=0))
    return weights


def _in_the_running(squares: Array, allowed: Array, handicaps: Array) -> Array:
    """A fit with a handicap must beat all those with none by it. One that is far behind could
    offset the best one's errors by luck alone."""

    def least(flags: Array) -> Array:
        return np.asarray(np.where(flags, squares, np.inf).min(axis=1, keepdims=True))

    is_plain = handicaps <= 1
    allowed = allowed & (is_plain | (handicaps**2 * squares < least(allowed & is_plain)))
    return np.asarray(allowed & (squares <= _FAR_BEHIND**2 * least(allowed)))


def stacking_weights(
    errors: Errors, allowed: Array, kinds: Array, wanted: Array, handicaps: Array | None = None
) -> Array:
    """A row for each region, which allows some fits, has a kind, and has so many entries to fill.

    A region leans on the others of its kind, and a ridge evens out what few gaps cannot tell.
    """
    count, width = allowed.shape
    grams, counts = np.zeros((count, width, width)), np.zeros(count)
    sizes, correlation = np.bincount(errors.regions, minlength=count), _correlation(errors)
    for region in np.flatnonzero(sizes):
        chosen = errors.regions == region if count > 1 else slice(None)
        grams[region] = errors.residuals[:, chosen] @ errors.residuals[:, chosen].T
        counts[region] = errors.worth * _independent_count(errors.gaps[chosen], correlation)
    own = _relative(grams, allowed)
    if count > 1:
        peers = kinds[:, None] == kinds
        peers |= (peers @ sizes < _FEWEST)[:, None]
        common = _relative(np.tensordot(peers, grams, 1), allowed)
        caps = np.sqrt(_MOST_DOUBT / common.diagonal(0, 1, 2).clip(_MOST_DOUBT))
        common = np.where(counts[:, None, None], common * caps[:, None] * caps[..., None], common)
        pooled = np.minimum(peers @ counts - counts, np.where(counts, _POOLED, np.inf))
        own = own * counts[:, None, None] + common * pooled[:, None, None]
        counts += pooled
    allowed = _in_the_running(
        own.diagonal(0, 1, 2), allowed, np.ones(1) if handicaps is None else handicaps
    )
    own = _with_ridge(own, 1 / counts.clip(1))
    if count == 1:
        return convex_weights(own, allowed)
    # A region matters by its entries, and as much again by their errors.
    squares = np.where(allowed, grams.diagonal(0, 1, 2), np.inf).min(axis=1) / sizes.clip(1)
    importance = wanted / wanted.sum() + wanted * squares / (wanted @ squares or 1)
    return _pruned(own, allowed, importance / importance.sum())

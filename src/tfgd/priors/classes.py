"""Guesses for gaps whose values are classes: each gets one of them, never an average.

Classes are numbered, with NaN in the gaps. A predictor has its features along one more axis.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from .._checks import FLOAT32, OWN_SEED, Array
from ..run.plan import Settings
from .consistency import EntryConsistency
from .layout import MOST_CHANNELS
from .simple.surface import surface
from .smooth.kriging import LEARNING_STEPS, Kriging

_MOST_INDICATORS = 32  # classes
_MOST_DONORS, _MOST_DIMENSIONS, _MOST_PATTERNS = 20_000, 12, 8
_VOTERS = 15, 3

Guess = Callable[[Array, Array], Array]  # from the codes, the classes at these flat positions
Interpolator = Callable[[EntryConsistency, Sequence[int]], Array]  # along these axes


def _nearest(codes: Array, where: Array, *, only_along: int | None) -> Array:
    steps = [1 if only_along in (None, a) else sum(codes.shape) for a in range(codes.ndim)]
    places = distance_transform_edt(
        np.isnan(codes), steps, return_distances=False, return_indices=True
    )
    return np.asarray(codes[tuple(np.reshape(places, (codes.ndim, -1))[:, where])])


def _commonest(codes: Array, where: Array) -> Array:
    classes, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    return np.full(len(where), classes[counts.argmax()])


def _kriged(known: EntryConsistency, axes: Sequence[int]) -> Array:
    model = Kriging(known, axes, np.random.default_rng(OWN_SEED))
    for index in range(LEARNING_STEPS):
        model.learning_step(known, index)
    return model.estimate


def _plates(known: EntryConsistency, axes: Sequence[int]) -> Array:
    pairs = zip(known.values[:, None], known.mask[:, None], strict=True)
    return np.stack([surface(values, mask, axes, is_plate=True) for values, mask in pairs])


def _long_axes(codes: Array) -> list[int]:
    """As the indicators have them, after the axis of the classes."""
    return [axis + 1 for axis, length in enumerate(codes.shape) if length > MOST_CHANNELS]


def _by_indicators(interpolate: Interpolator, codes: Array, where: Array) -> Array:
    """The class whose indicator is interpolated to the largest value."""
    seen = ~np.isnan(codes)
    classes, counts = np.unique(codes[seen], return_counts=True)
    shape = (len(classes), *codes.shape, 1)[: max(3, codes.ndim + 1)]
    shares = (counts / counts.sum()).reshape(-1, *[1] * codes.ndim)
    values = (np.equal.outer(classes, codes) - shares) * seen
    spread, mask = values[:, seen].std() or 1, np.broadcast_to(seen, values.shape)
    known = EntryConsistency(
        shape, *(np.ascontiguousarray(a, FLOAT32).reshape(shape) for a in (values / spread, mask))
    )
    indicators = interpolate(known, _long_axes(codes)).reshape(len(classes), -1)
    found = indicators[:, where] * spread + shares.reshape(-1, 1)
    return np.asarray(classes[found.argmax(axis=0)])


def _voted(codes: Array, features: Array, gaps: Array, voters: int, by_regression: bool) -> Array:
    """The commonest class among the entries that are most alike in the features.

    By regression, alike means with the same predicted indicators: predictive mean matching.
    """
    seen = np.flatnonzero(~np.isnan(codes))
    donors = np.random.default_rng(OWN_SEED).permutation(seen)[:_MOST_DONORS]
    classes, given = np.unique(codes[donors], return_inverse=True)
    features -= features[donors].mean(0)
    gram = features[donors].T @ features[donors]
    if by_regression:
        sums = np.stack([np.bincount(given, column) for column in features[donors].T])
        slopes = np.linalg.solve(gram + np.eye(len(gram)), sums)
        directions, sizes, _right = np.linalg.svd(slopes, full_matrices=False)
        directions = directions * sizes
    else:
        directions = np.linalg.eigh(gram)[1][:, ::-1]
    points = features @ directions[:, :_MOST_DIMENSIONS]
    ranks = list(range(1, min(voters, len(donors)) + 1))
    votes = given[KDTree(points[donors]).query(points[gaps], ranks)[1]]
    support = np.stack([(votes == each[:, None]).sum(1) for each in votes.T], -1)
    return np.asarray(classes[votes[np.arange(len(votes)), support.argmax(1)]])


def _matched(
    predictors: Sequence[Array], codes: Array, where: Array, *, voters: int, by_regression: bool
) -> Array:
    """Each gap is matched on the predictors that its own entry has."""
    tables = [each.reshape(codes.size, -1) for each in predictors]
    lacks = np.stack([np.isnan(table[where, 0]) for table in tables], -1)
    patterns, kinds, counts = np.unique(lacks, return_inverse=True, return_counts=True, axis=0)
    found, kinds = np.empty(len(where)), kinds.ravel()
    centred = [np.nan_to_num(table - np.nanmean(table, axis=0)) for table in tables]
    # The rare patterns share one match, with means in what they lack.
    common = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    groups = [(kinds == kind, patterns[kind]) for kind in common]
    for chosen, lacking in [*groups, (~np.isin(kinds, common), np.zeros(len(tables), bool))]:
        if chosen.any():
            features = np.hstack([np.zeros((codes.size, 1)), *compress(centred, ~lacking)])
            found[chosen] = _voted(codes.ravel(), features, where[chosen], voters, by_regression)
    return found


def guesses(codes: Array, predictors: Sequence[Array]) -> Iterator[tuple[Settings, Guess]]:
    """The likeliest first, since a tie goes to the earlier."""
    for axis in [None, *range(codes.ndim * (codes.ndim > 1))]:
        yield {"guess": "nearest", "axis": axis}, partial(_nearest, only_along=axis)
    yield {"guess": "commonest"}, _commonest
    for by_regression in (True, False) if predictors else ():
        for voters in _VOTERS:
            settings = {"voters": voters, "by_regression": by_regression}
            yield (
                settings,
                partial(_matched, predictors, voters=voters, by_regression=by_regression),
            )
    if 1 < len(np.unique(codes[~np.isnan(codes)])) <= _MOST_INDICATORS:
        if len(_long_axes(codes)) > 1:
            yield {"guess": "plate"}, partial(_by_indicators, _plates)
        yield {"guess": "kriged"}, partial(_by_indicators, _kriged)

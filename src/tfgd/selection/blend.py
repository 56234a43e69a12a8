"""Weighing several fits by their held-out errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._checks import FLOAT32, OWN_SEED, Array
from ..priors.task import Model

Member = tuple[str, Model]  # with its prior's name

_WORTH_ANOTHER = 0.98  # a further fit must lower the squared error to this share
_POOLED, _RIDGE = 10, 0.02  # misses; of each fit's squared error
_MANY_COPIES, _DRAWS, _LEAST_WEIGHT = 100, 24, 0.05


def _convex_weights(gram: Array, chosen: list[int]) -> tuple[float, Array]:
    """The squared error and weights of the best blend of these, unless one would be negative."""
    block, weights = gram[np.ix_(chosen, chosen)], np.zeros(len(gram))
    ridge = np.diag(1e-6 * block.diagonal() + 1e-30)
    weights[chosen] = np.linalg.solve(block + ridge, np.ones(len(chosen)))
    weights /= weights.sum()
    return (float(weights @ gram @ weights) if weights.min() >= 0 else math.inf), weights


def _greedy_weights(gram: Array) -> Array:
    """Fits join the blend one at a time, while that pays."""
    least, best = math.inf, np.zeros(len(gram))
    while not best.all():
        chosen = np.flatnonzero(best).tolist()
        tried = (_convex_weights(gram, [*chosen, int(new)]) for new in np.flatnonzero(best == 0))
        error, weights = min(tried, key=lambda pair: pair[0])
        if chosen and not error < _WORTH_ANOTHER * least:
            break
        least, best = error, weights
    return best


def blend_weights(misses: Array, copies: Array | None) -> Array:
    """For one row of misses per fit.

    The misses in one copied gap go together, so a few gaps are a small sample. The weights are
    then averaged over Bayesian bootstraps of the gaps.
    """
    if copies is None or len(np.unique(copies)) > _MANY_COPIES:
        return _greedy_weights(misses @ misses.T)
    parts = [misses[:, copies == number] for number in np.unique(copies)]
    draws = np.random.default_rng(OWN_SEED).exponential(size=(_DRAWS, len(parts)))
    grams = np.tensordot(draws, [part @ part.T for part in parts], 1)
    weights = np.mean([_greedy_weights(gram) for gram in grams], axis=0)
    weights[weights < _LEAST_WEIGHT] = 0
    return np.asarray(weights / weights.sum())


def _least_squares_weights(gram: Array) -> Array:
    """The best convex ones. Unlike a greedy choice, they change little when the misses do."""
    from scipy.optimize import nnls  # slow to import, and only tables need it

    root = np.linalg.cholesky(gram + np.diag(_RIDGE * gram.diagonal() + 1e-30))
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(gram))))[0]
    weights = (weights / weights.sum() - _LEAST_WEIGHT / 5).clip(0)
    return np.asarray(weights / weights.sum())


def weights_by_variable(misses: Array, labels: Array, count: int) -> Array:
    """A column for each variable: from its own misses, and from a few that stand for all."""
    common = misses @ misses.T / misses.shape[1]
    columns = []
    for label in range(count):
        own = misses[:, labels == label]
        gram = own @ own.T
        # In the variable's own size of error, or one that is noise would drown one that is smooth.
        size = gram.diagonal().min() / own.shape[1] if own.size else 1.0
        pooled = common * (size / (common.diagonal().min() or 1))
        columns.append(_least_squares_weights(gram + _POOLED * pooled))
    return np.transpose(columns)


@dataclass(frozen=True)
class Blend:
    members: list[Member]
    weights: Sequence[Any] = ()  # numbers, or arrays that broadcast against the estimates

    @classmethod
    def of(
        cls, members: list[Member], misses: Array, copies: Array | None, required: str | None
    ) -> Self:
        """The best blend, of which a `required` prior makes most."""
        weights = blend_weights(misses, copies)
        is_own = np.array([prior == required for prior, _ in members])
        if is_own.any() and weights[is_own].sum() <= 0.5:
            weights = np.zeros(len(members))
            weights[is_own] = blend_weights(misses[is_own], copies)
        kept = np.flatnonzero(weights)
        return cls([members[index] for index in kept], weights[kept].tolist())

    @classmethod
    def by_variable(cls, members: list[Member], misses: Array, labels: Array, grid: Array) -> Self:
        weights = weights_by_variable(misses, labels, grid.size).astype(FLOAT32)
        kept = np.flatnonzero(weights.any(axis=1))
        return cls([members[index] for index in kept], [weights[index][grid] for index in kept])

    def share(self, is_counted: Callable[[str, Model], bool]) -> float:
        pairs = zip(self.members, self.weights, strict=True)
        return sum(float(np.mean(weight)) for member, weight in pairs if is_counted(*member))

    @property
    def prior(self) -> str:
        """The one that makes most of the answer."""
        names = [prior for prior, _ in self.members]
        return max(names, key=lambda name: self.share(lambda prior, _: prior == name))

    def weighed(self, part: Callable[[Model], Array]) -> Array:
        if len(self.members) == 1:
            return part(self.members[0][1])
        pairs = zip(self.members, self.weights, strict=True)
        return np.asarray(sum(weight * part(model) for (_, model), weight in pairs))

    def estimate(self) -> Array:
        return self.weighed(lambda model: model.estimate)

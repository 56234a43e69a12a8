"""Weighing several fits by their held-out errors."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._checks import Array
from ..priors.task import Model

Member = tuple[str, Model]  # with its prior's name

_WORTH_ANOTHER = 0.98  # a further fit must lower the squared error to this share


def blend_weights(misses: Array) -> Array:
    """The convex weights of least squared error, for one row of misses per fit."""
    gram, count = misses @ misses.T, len(misses)
    best: Array = np.eye(count)[0]
    least = math.inf
    for size in range(1, count + 1):
        least *= _WORTH_ANOTHER
        for chosen in map(list, itertools.combinations(range(count), size)):
            block, weights = gram[np.ix_(chosen, chosen)], np.zeros(count)
            ridge = (1e-9 * np.trace(block) + 1e-30) * np.eye(size)
            weights[chosen] = np.linalg.solve(block + ridge, np.ones(size))
            weights /= weights.sum()
            if weights.min() >= 0 and (error := weights @ gram @ weights) < least:
                best, least = weights, error
    return best


@dataclass(frozen=True)
class Blend:
    members: list[Member]
    weights: Sequence[float] = ()

    @classmethod
    def of(cls, members: list[Member], misses: Array, required: str | None) -> Self:
        """The best blend, of which a `required` prior makes most."""
        weights = blend_weights(misses)
        is_own = np.array([prior == required for prior, _ in members])
        if is_own.any() and weights[is_own].sum() <= 0.5:
            weights = np.zeros(len(members))
            weights[is_own] = blend_weights(misses[is_own])
        kept = np.flatnonzero(weights)
        return cls([members[index] for index in kept], weights[kept].tolist())

    def share(self, is_counted: Callable[[str, Model], bool]) -> float:
        pairs = zip(self.members, self.weights, strict=True)
        return sum(weight for member, weight in pairs if is_counted(*member))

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

"""Weighing several fits by their held-out errors."""

import itertools
import math

import numpy as np

from .._checks import Array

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

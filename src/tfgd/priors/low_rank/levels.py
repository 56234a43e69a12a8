"""Scaling down the rows and columns that are far larger than the rest.

That keeps the tubal rank. Without it, a few large rows bury their own components in sampling
noise, and the descent never starts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._checks import Array
from ...algebra.entries import entry_indices
from ...algebra.factors import Factors, on_stacks
from ...problem.problem import Problem

_UNEVEN = 4  # the largest line's root mean square over the median line's
_ROUNDS = 3


def _excess(index: Array, squares: Array, length: int) -> Array:
    counts = np.bincount(index, minlength=length)
    means = np.bincount(index, squares, length) / np.maximum(counts, 1)
    excess: Array = np.sqrt(np.maximum(means / np.median(means[means > 0]), 1))
    return excess


@dataclass(frozen=True)
class Levels:
    rows: Array
    columns: Array
    at_entries: Array

    @classmethod
    def if_uneven(cls, problem: Problem) -> Self | None:
        if (positions := problem.positions) is None or problem.loss.is_likelihood:
            return None
        (n1, n2, _), tubing = problem.scaled.shape, problem.options.tubing
        i, j = (
            entry_indices(problem.scaled.operator.shape, positions, tubing, side) for side in (0, 1)
        )
        rows, columns = np.ones(n1), np.ones(n2)
        for _ in range(_ROUNDS):
            rows *= _excess(i, (problem.y / rows[i] / columns[j]) ** 2, n1)
            columns *= _excess(j, (problem.y / rows[i] / columns[j]) ** 2, n2)
        if problem.options.psd:
            rows = columns = np.sqrt(rows * columns)
        if max(rows.max(), columns.max()) < _UNEVEN:
            return None
        return cls(rows, columns, rows[i] * columns[j])

    def restored(self, factors: Factors) -> Factors:
        """The factors of the data, from those of the levelled data."""

        def weighted(spectrum: Array, scales: Array) -> Array:
            return on_stacks(factors.tubes, lambda stack: (stack * scales[:, None],), spectrum)[0]

        left = weighted(factors.left, self.rows)
        right = left if factors.psd else weighted(factors.right, self.columns)
        return Factors(factors.tubes, left, right, factors.ranks)

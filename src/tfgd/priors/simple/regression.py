"""Each fibre along one axis as a draw from one Gaussian, learned by expectation-maximisation.

A gap is then filled by regression on the rest of its fibre.
"""

from itertools import pairwise

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ...host.threads import parallel_map
from ..consistency import DataConsistency
from ..task import Model

_CHUNK_ENTRIES = 1 << 18
_LEAST_VARIANCE = 1e-7
_ROWS_PER_PATTERN, _BITS = 16, 53  # on average; of a float64, which names a pattern


def step_cost(mask: Array, axis: int) -> float:
    """In multiply-adds."""
    length, counts = mask.shape[axis], mask.sum(axis, FLOAT64)
    return float((np.minimum(counts, length - counts) ** 3).sum() + mask.size * length)


def _solve_blocks(matrix: Array, chosen: Array, rhs: Array) -> tuple[Array, Array]:
    """For each row of flags, that block's inverse times that side; and the sum of the inverses."""
    length, counts = len(matrix), chosen.sum(axis=1)
    order = np.argsort(counts)[np.count_nonzero(counts == 0) :]
    solutions = np.zeros(rhs.shape)

    def solve(rows: Array) -> Array:
        width = counts[rows[-1]]
        places = np.argsort(~chosen[rows], axis=1, kind="stable")[:, :width]
        is_real = np.arange(width) < counts[rows, None]
        pairs, is_pair = (
            places[:, :, None] * length + places[:, None],
            is_real[:, :, None] & is_real[:, None],
        )
        inverses = np.linalg.inv(np.where(is_pair, matrix.take(pairs), np.eye(width))) * is_pair
        solutions[rows[:, None], places] = (inverses @ rhs[rows[:, None], places, None])[..., 0]
        return np.bincount(pairs.ravel(), inverses.ravel(), length**2).reshape(length, length)

    count = min(len(order), int((counts**2).sum()) // _CHUNK_ENTRIES + 1)
    sums = parallel_map(solve, np.array_split(order, count) if count else [], 10 * _CHUNK_ENTRIES)
    return solutions, sum(sums, np.zeros((length, length)))


class _Gaps:
    """Those of each fibre. In a tall table many share a pattern, and so an inverse."""

    def __init__(self, values: Array, seen: Array) -> None:
        length = seen.shape[1]
        self._counts = np.einsum("ij->i", seen, dtype=np.intp)
        self.used, self._sizes = np.flatnonzero(self._counts), None
        if length <= _BITS and len(self.used) >= _ROWS_PER_PATTERN:
            codes = (seen @ 2.0 ** np.arange(length))[self.used]
            order = np.argsort(codes, kind="stable")
            starts = np.flatnonzero(np.diff(codes[order], prepend=0))
            if _ROWS_PER_PATTERN * len(starts) <= len(order):
                self.used, self._sizes = self.used[order], np.diff(starts, append=len(order))
        self._values, self._seen = values[self.used], seen[self.used]

    def expected(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The `used` fibres, filled and less the mean; and the sum of their covariances."""
        fibres, length = self._values - mean, len(mean)
        precision, seen = np.linalg.inv(covariance), self._seen
        if self._sizes is not None:
            ends = np.cumsum(self._sizes)
            known = seen[ends - 1]
            is_pair = ~known[:, :, None] & ~known[:, None]
            doubts = np.linalg.inv(np.where(is_pair, precision, np.eye(length))) * is_pair
            maps = known[:, :, None] * (np.eye(length) - precision @ doubts)
            for (start, end), matrix in zip(pairwise([0, *ends.tolist()]), maps, strict=True):
                fibres[start:end] = fibres[start:end] @ matrix
            return fibres, np.tensordot(self._sizes, doubts, 1)
        # Invert the block of what is seen or of what is missing, whichever is smaller.
        fibres *= seen
        full = 2 * self._counts[self.used] > length
        fills, doubt = _solve_blocks(precision, ~seen[full], -fibres[full] @ precision)
        weights, known = _solve_blocks(covariance, seen[~full], fibres[~full])
        fibres[full] += fills
        fibres[~full] = weights @ covariance
        return fibres, doubt + len(weights) * covariance - covariance @ known @ covariance


class FibreRegression(Model):
    def __init__(self, start: Array, axis: int, error: float, fallback: Array) -> None:
        """The first covariance is that of the start, whose error is given.

        A fibre with nothing to regress on is taken from `fallback`.
        """
        self._fallback = fallback
        self._fitted: DataConsistency | None = None
        self.estimate, self._axis, self.settings = start, axis, {"axis": axis}
        fibres = self._fibres(start)
        self._mean = fibres.mean(axis=0)
        fibres -= self._mean
        self._covariance = fibres.T @ fibres / len(fibres) + error**2 * np.eye(len(self._mean))

    @property
    def gaussian(self) -> tuple[Array, Array]:
        """The fibres' mean and covariance."""
        return self._mean, self._covariance

    def _fibres(self, tensor: Array) -> Array:
        return (
            np.moveaxis(tensor, self._axis, -1)
            .astype(FLOAT64)
            .reshape(-1, tensor.shape[self._axis])
        )

    def step(self, consistency: DataConsistency) -> None:
        if consistency is not self._fitted:
            seen = self._fibres(consistency.mask) > 0
            self._fitted, self._gaps = consistency, _Gaps(self._fibres(consistency.values), seen)
        used, doubt = self._gaps.expected(self._mean, self._covariance)
        length = len(self._mean)
        moved = np.moveaxis(self._fallback, self._axis, -1).astype(FLOAT32, order="C")
        moved.reshape(-1, length)[self._gaps.used] = used + self._mean
        self.estimate = np.ascontiguousarray(np.moveaxis(moved, -1, self._axis))
        shift = np.ones(len(used)) @ used / len(used)
        used -= shift
        # As if `length` more fibres held only what regression cannot explain.
        unexplained = np.diag(length / np.linalg.inv(self._covariance).diagonal())
        scatter = used.T @ used + (doubt + doubt.T) / 2 + unexplained
        self._covariance = scatter / (len(used) + length) + _LEAST_VARIANCE * np.eye(length)
        self._mean = self._mean + shift

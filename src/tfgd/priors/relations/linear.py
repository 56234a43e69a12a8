"""Exact linear relations among the entries of each short fibre, such as parts of a total."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._checks import Array
from .base import CONFIRMATIONS, Evidence, Relation

_LONGEST = 64  # fibre
_SAMPLED, _CHUNK = 1000, 1 << 14  # fibres
_ROUNDING, _COARSEST = 3e-7, 1e-3  # of the values' size, as in float32; of their spread
_WEAK = 1e-3  # a singular value of the relations, whose rows are orthonormal
_ROUNDS = 4


def _rows(tensor: Array, axis: int) -> Array:
    return np.moveaxis(tensor, axis, -1).reshape(-1, tensor.shape[axis])


def _null_space(rows: Array, tolerance: float) -> Array:
    """A basis in which each relation has few terms, so that each can be checked on its own."""
    rows = rows[:: len(rows) // _SAMPLED + 1]
    _, sizes, vectors = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    null = vectors[sizes <= tolerance * np.sqrt(len(rows))]
    if len(null):
        pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
        null = np.linalg.solve(null[:, pivots], null)
    return np.asarray(null * (np.abs(null) > 10 * tolerance))


def _subsets(evidence: Evidence, axis: int, seen: Array) -> Iterator[Array]:
    """Flags for columns that enough rows hold together: all, or those that best predict one."""
    length = seen.shape[1]
    if np.count_nonzero(seen.all(axis=1)) >= 2 * length + CONFIRMATIONS:
        yield np.ones(length, bool)
    elif len(seen) in evidence.seen.shape:  # a table
        filled = _rows(evidence.filled(), axis)
        scores = (filled - filled.mean(axis=0)) / (filled.std(axis=0) + 1e-300)
        precision = np.linalg.inv(scores.T @ scores / len(scores) + 1e-6 * np.eye(length))
        for order in np.argsort(-np.abs(precision)):
            counts = np.logical_and.accumulate(seen[:, order], axis=1).sum(axis=0)
            yield np.isin(np.arange(length), order[counts > np.arange(length) + CONFIRMATIONS])


@dataclass(frozen=True)
class _Projection:
    """Onto terms @ scores = totals, where a fibre's scores are its standardised values."""

    axis: int
    means: Array
    spreads: Array
    terms: Array
    totals: Array
    low: Array
    high: Array

    def _moved(self, rows: Array, free: Array) -> tuple[Array, Array]:
        """The least move of the free entries, and which of them the relations determine."""
        keys = np.ascontiguousarray(np.packbits(free, axis=1)).view(f"V{(free.shape[1] + 7) // 8}")
        _, firsts, patterns = np.unique(keys[:, 0], return_index=True, return_inverse=True)
        left, sizes, right = np.linalg.svd(self.terms * free[firsts, None], full_matrices=False)
        right *= (sizes > _WEAK)[..., None]
        inverses = (left / sizes.clip(_WEAK)[:, None]) @ right
        lacking = self.totals - (rows - self.means) / self.spreads @ self.terms.T
        moves = np.einsum("rk,rkj->rj", lacking, inverses[patterns]) * self.spreads * free
        return rows + moves, ((right**2).sum(axis=1) > 1 - 1e-9)[patterns]

    def __call__(self, filled: Array, seen: Array) -> tuple[Array, Array]:
        rows, free = _rows(filled, self.axis).copy(), ~_rows(seen, self.axis)
        room, open_rows = np.full(rows.shape, np.inf), np.flatnonzero(free.any(axis=1))
        low, high = (
            _rows(np.broadcast_to(b, filled.shape), self.axis) for b in (self.low, self.high)
        )
        for start in range(0, len(open_rows), _CHUNK):
            at = open_rows[start : start + _CHUNK]
            for count in range(_ROUNDS):  # an entry that leaves its bounds is fixed at them
                moved, is_determined = self._moved(rows[at], free[at])
                if not count:
                    room[at] = np.where(is_determined, 0, np.inf)
                rows[at] = np.where(free[at], moved.clip(low[at], high[at]), moved)
                is_outside = rows[at] != moved
                free[at] &= ~is_outside
                if not len(at := at[is_outside.any(axis=1)]):
                    break
        shape = np.moveaxis(filled, self.axis, -1).shape
        fit, room = (np.moveaxis(a.reshape(shape), -1, self.axis) for a in (rows, room))
        return fit, room


def linear_relations(evidence: Evidence) -> Iterator[Relation]:
    """Along the shortest axis."""
    shape = evidence.seen.shape
    length, axis = min((n, -a) for a, n in enumerate(shape) if n > 1)
    axis, count = -axis, evidence.seen.size // length
    if length > _LONGEST or count <= length + CONFIRMATIONS:
        return
    values, seen = _rows(evidence.values, axis), _rows(evidence.seen, axis)
    counts = np.count_nonzero(seen, axis=0).clip(1)
    means = values.sum(axis=0) / counts
    scores = (values - means) * seen
    spreads = np.sqrt(np.einsum("ij,ij->j", scores, scores) / counts)
    varies = spreads > 1e-12 * np.abs(means)
    spreads[~varies] = 1
    scores /= spreads
    tolerance = min(_ROUNDING * np.linalg.norm(1 + np.abs(means / spreads)[varies]), _COARSEST)

    def held_together(columns: Array) -> Array:
        return np.asarray(scores[np.ix_(seen[:, columns].all(axis=1), columns)])

    found = []
    for columns in {
        (c & varies).tobytes(): c & varies for c in _subsets(evidence, axis, seen)
    }.values():
        for terms in _null_space(held_together(columns), tolerance) if columns.sum() > 1 else ():
            relation = np.zeros(length)
            relation[columns] = terms / np.linalg.norm(terms)
            rows = held_together(relation != 0)
            sums, unusual = rows @ relation[relation != 0], rows != np.median(rows, axis=0)
            # A column that is nearly always zero would fit into any relation.
            if np.ptp(sums) <= 20 * tolerance and unusual.sum(axis=0).min() >= CONFIRMATIONS:
                found.append(np.append(relation, sums.mean()))
    if found:
        left, sizes, right = np.linalg.svd(np.array(found)[:, :-1], full_matrices=False)
        kept = sizes > 100 * tolerance
        totals = (np.array(found)[:, -1] @ left)[kept] / sizes[kept]
        project = _Projection(
            axis, means, spreads, right[kept], totals, evidence.low, evidence.high
        )
        yield Relation(f"linear along axis {axis}", project)

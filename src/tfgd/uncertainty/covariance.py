"""The error of a low-rank fit, from the least-squares covariance of its factors.

An error in row i of the left factor reaches entry (i, j) in proportion to column j's leverage, and
likewise for the right factor. So four vectors give every entry's variance. A fit by empirical Bayes
has a posterior of that form for each component.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._checks import Array
from ..algebra.entries import entry_indices
from ..algebra.factors import Factors
from ..algebra.posterior import Shrunk
from ..priors.low_rank.noise import error_edge, resolved
from ..priors.low_rank.prior import LOW_RANK
from ..problem.problem import Problem
from ..problem.slices import chunks
from ..run.run import Run
from ..tubes.tubing import Tubing

_FIRST_RATIO, _SLOWEST = 0.5, 0.99  # of a singular value to the one before it
_STANDS_OUT = 1.5  # times the largest singular value of the noise
_MOSTLY_NOISE = 0.5  # the held-out error over the data's spread; ratings have 0.7 to 0.9
_SWEEPS = 30  # between the two factors; each costs a few operations a row
_REWEIGHTINGS, _SAMPLE = 2, 20_000
_SMALL_MAP, _PER_MEASUREMENT = 1 << 20, 10  # entries that a map may have


def can_map(entries: int, m: int) -> bool:
    return entries <= max(_SMALL_MAP, _PER_MEASUREMENT * m)


def laid_out(matrix: Array, tubing: Tubing) -> Array:
    """From rows by columns to the problem's axes."""
    return tubing.moved_back(matrix.reshape(matrix.shape + (1,) * len(tubing.grid)))


def are_ratings(run: Run) -> bool:
    """Offsets and much noise, kept as they came. What is wanted in a gap is then such an entry."""
    has_offsets = isinstance(fit := run.fitted_factors, Shrunk) and fit.has_offsets
    is_noisy = bool((run.found.holdout_size or 0) > _MOSTLY_NOISE * run.problem.y.std())
    return has_offsets and is_noisy and run.keeps_observed and not run.problem.loss.is_likelihood


def low_rank_fit(run: Run) -> Factors | None:
    """Under whichever tubes it was made. None if another prior made the answer."""
    factors = run.fitted_factors
    if factors is None or run.found.prior != LOW_RANK.name:
        return None
    return resolved(factors, run.found.noise_level)


def _leverages(factors: Factors) -> tuple[Array, Array]:
    """Of each row and each column, as a mean over the slices."""
    parts, tubes = factors.components(), factors.tubes
    shares = (parts.values > 0) * tubes.planes[:, None] / tubes.n
    left, right = (
        sum(np.abs(own) ** 2 @ share for own, share in zip(tubes.slices(side), shares, strict=True))
        for side in (parts.left, parts.right)
    )
    return np.asarray(left), np.asarray(right)


def signal_share(factors: Factors, noise: float, m: int) -> float:
    """How much of the residual is components too weak to fit, and not noise.

    Each slice's singular values are continued as a geometric series. If the next one would have
    stood out of the noise, the rank ends there.
    """
    values, ranks, tubes = factors.components().values, factors.ranks, factors.tubes
    if not (is_fitted := ranks > 0).any() or not noise:
        return 1.0
    values, ranks = values[is_fitted] / error_edge(factors, noise), ranks[is_fitted]
    last, before = (values[np.arange(len(ranks)), (ranks - k).clip(0)] for k in (1, 2))
    ratios = np.where(ranks > 1, last / before.clip(1e-300), _FIRST_RATIO).clip(max=_SLOWEST)
    tails = np.minimum(last * ratios, 1) ** 2 / (1 - ratios**2) * (last * ratios < _STANDS_OUT)
    residual = noise**2 * m / (error_edge(factors, noise) ** 2 * tubes.weights.sum())
    return float(np.average(np.minimum(tails / residual, 1), weights=tubes.planes[is_fitted]))


def _line_variances(counts: Array, noise: Array, prior: float) -> Array:
    """The variance of a line's fit at its own entries, given so many for each unknown.

    It solves 1 / v = 1 / prior + counts / (noise + v), which holds for a random design.
    """
    linear = noise + prior * (counts - 1)
    root = np.sqrt(linear**2 + 4 * prior * noise)
    stable = 2 * prior * noise / (root + np.abs(linear) + 1e-300)
    return np.asarray(np.where(linear > 0, stable, (root - linear) / 2))


@dataclass(frozen=True)
class Covariance:
    """Entry (i, j) has the variance rows[i] @ columns[j]."""

    rows: Array
    columns: Array

    @classmethod
    def of_entries(cls, run: Run, factors: Factors, noise: float, weights: Array | None) -> Self:
        """`noise` is an entry's variance at weight 1."""
        if isinstance(fit := run.fitted_factors, Shrunk):
            return cls(*fit.variances())
        problem = run.problem
        if weights is None:
            return cls._of_entries(problem, factors, noise, None, 0.0)
        # An entry is worth no more than the fit's own error lets it be, however large its weight.
        found, error = cls._of_entries(problem, factors, noise, weights, 0.0), 0.0
        for _ in range(_REWEIGHTINGS * bool(noise)):
            error = found.mean_observed(problem, factors) / noise
            found = cls._of_entries(problem, factors, noise, weights / (1 + error * weights), error)
        return found

    @classmethod
    def _of_entries(
        cls,
        problem: Problem,
        factors: Factors,
        noise: float,
        all_weights: Array | None,
        error: float,
    ) -> Self:
        """The weights allow for the fit's `error`, which is in units of the noise."""
        assert problem.positions is not None
        leverages, tubes = _leverages(factors), factors.tubes
        counts, reach, precision = ([np.zeros(len(side)) for side in leverages] for _ in range(3))
        for chunk in chunks(len(problem.y)):
            lines = [
                entry_indices(problem.shape, problem.positions[chunk], tubes.tubing, side)
                for side in (0, 1)
            ]
            weights = 1 if all_weights is None else all_weights[chunk]
            for side, length in enumerate(map(len, leverages)):
                others = leverages[1 - side][lines[1 - side]]
                counts[side] += np.bincount(lines[side], minlength=length)
                reach[side] += np.bincount(lines[side], others, length)
                precision[side] += np.bincount(lines[side], others * weights, length)
        unknowns, power = float(tubes.planes @ factors.ranks), factors.norm() ** 2
        # The two factors share the unknowns of their rotation.
        unknowns *= min(factors.dof / (unknowns * sum(map(len, leverages))), 1)
        power /= problem.scaled.size
        scales = [np.zeros(len(side)) for side in leverages]
        for side in (0, 1) * _SWEEPS:
            is_seen, typical = precision[side] > 0, leverages[1 - side].mean()
            seen = np.where(is_seen, reach[side] / counts[side].clip(1), typical)
            weight = np.where(is_seen, precision[side] / reach[side].clip(1e-300), 1)
            # A median, since a few undetermined lines spoil only their own entries.
            other = np.median(scales[1 - side][counts[1 - side] > 0]) * leverages[side]
            own = _line_variances(
                counts[side] / unknowns, noise * (1 / weight - error).clip(0) + other, power
            )
            scales[side] = np.minimum(own / seen, power / typical)
        return cls(np.c_[scales[0], leverages[0]], np.c_[leverages[1], scales[1]])

    def mean_observed(self, problem: Problem, factors: Factors) -> float:
        assert problem.positions is not None
        sample = problem.positions[:: len(problem.y) // _SAMPLE + 1]
        i, j = (entry_indices(problem.shape, sample, factors.tubes.tubing, side) for side in (0, 1))
        return float(np.mean(np.vecdot(self.rows[i], self.columns[j])))

    def variances(self, m: int) -> Array:
        """Rows by columns. A map far larger than m measurements has only its more varied side."""
        if can_map(len(self.rows) * len(self.columns), m):
            return np.asarray(self.rows @ self.columns.T)
        by_row, by_column = self.rows @ self.columns.mean(0), self.columns @ self.rows.mean(0)
        return np.asarray(by_row[:, None] if by_row.std() >= by_column.std() else by_column[None])

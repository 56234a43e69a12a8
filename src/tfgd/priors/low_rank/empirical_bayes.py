"""Offsets and shrunken low rank from entries, with every variance learned.

    y = a 1^T + 1 b^T + L R^H + noise in each slice,    L_ic ~ N(0, s_c),    R_jc ~ N(0, t_c)

This is probabilistic matrix factorisation with automatic relevance determination, fitted by
variational Bayes with a diagonal posterior (Ilin and Raiko, 2010). A sweep solves a ridge
regression for each row and then for each column, and MacKay's rule updates s and t. On a whole
matrix, the singular values shrink nearly as Gavish and Donoho (2017) found best.

A component is added when the residual has a larger singular value than it has with its signs
flipped at random, which is parallel analysis. One that the data do not support withers.

A sweep costs about 14 products over the m entries, each of m r n3 multiply-adds.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from ..._checks import FLOAT64, OWN_SEED, Array
from ...algebra.entries import Sampling
from ...algebra.factors import Components, Factors, batch_adjoint, on_stacks
from ...algebra.norms import norm
from ...algebra.posterior import OFFSETS, Shrunk, Side, rotated, squares
from ...problem.problem import Problem
from ...problem.weights import winsorised_weights
from ..noise.residual import levels, weighted
from .noise import CLEAR_GAP, resolved
from .rules import RULES

# The ranges were tried on ratings, heavy noise, and singular values that fall as 1/k and 2^-k.
_MOST_STEPS, _SOLVED = 8, 0.01  # the share of the squared gradient to leave; 0.001 to 0.1 do alike
# A sweep's squared move over the squared statistical error. Reviews do alike from 0.03 to 1.
# Settling at 0.03 costs up to 20% of the accuracy, and 0.0003 gains nothing.
_REVIEW, _SETTLED = 0.1, 0.003
# The share of the noise's variance that a sweep leaves. Below it, the fit's own error would pass
# for a component; 0.5 to 0.85 do alike.
_BRISK = 0.7
_STEADY = 0.99  # likewise, to stop; on barely enough exact entries it falls by only a few percent
# The share of the other factor's variance in a precision. Variational Bayes has 1, which loses weak
# components of very sparse data, and message passing has 0, which errs up to 4% more elsewhere.
_BLUR = 0.5
_WITHERED = 0.003  # the resolved share; 0.001 does alike, and 0.01 loses sparse data's components
_POWERS, _PROBES = 6, 4  # iterations, of which 3 to 12 do alike; and the fewest vectors
# The edge of noise wavers by size^(-2/3) (Tracy-Widom). After well resolved components, one near
# the edge is likelier to be noise, and must clear up to so many times more. 0 to 4 were tried.
_MARGIN = 3
# Components that fit noise lower the edge that the residual shows, so each would let in more. Once
# one is resolved so little, the edge rises by this times the unknowns per entry; of 0 to 0.5.
_WEAK, _ABSORBED = 0.1, 0.25
_CHANCE = 1e-3  # of finding offsets in noise; 1e-5 to 0.05 do alike
_TINY = 1e-300


class Learned(NamedTuple):
    """What a fit to more entries can start from."""

    sides: tuple[Side, ...]
    unknowns: tuple[float, ...] = (0.0, 0.0)  # the effective number in each side
    variance: float = 0.0  # of the noise
    has_settled: bool = False  # at least once


def _nearest_psd(factors: Factors) -> Factors:
    """Of no higher rank."""

    def parts(left: Array, right: Array) -> tuple[Array, Array]:
        basis = np.linalg.qr(np.dstack([left, right]))[0]
        core = (batch_adjoint(basis) @ left) @ (batch_adjoint(right) @ basis)
        values, vectors = np.linalg.eigh(core + batch_adjoint(core))
        return basis @ vectors[:, :, ::-1], values[:, ::-1].clip(0) / 2

    vectors, values = on_stacks(factors.tubes, parts, factors.left, factors.right)
    values *= np.arange(values.shape[1]) < factors.ranks[:, None]
    return Components(factors.tubes, vectors, values, vectors).factors()


class EmpiricalBayes:
    """A fit to some rows of a problem's y. Its factors have the units of that problem."""

    def __init__(self, problem: Problem, rows: Array, start: Learned | None = None) -> None:
        assert problem.positions is not None
        self._tubes = tubes = problem.scaled.tubes(FLOAT64)
        self._sampling = sampling = Sampling(problem.shape, problem.positions[rows], tubes)
        rows = rows[sampling.order]
        weights = None if problem.weights is None else winsorised_weights(problem.weights)[rows]
        self._problem = replace(problem, y=problem.y[rows], weights=weights)
        sizes = levels(sampling, self._problem.y**2, problem.loss.is_robust)
        zero = Learned(tuple(Side.zero(tubes.n_slices, each, sampling.dtype) for each in sizes))
        sides, unknowns, self._variance, self._has_settled = start or zero
        self._sides, self._unknowns = list(sides), list(unknowns)
        self._rng, self._weights = np.random.default_rng(OWN_SEED), np.empty(0)
        self._due, self._before_growth, self.change = _REVIEW, (-1, 0.0), math.inf
        self._predict()
        self._weigh()
        if start is None:
            self._review()

    @property
    def learned(self) -> Learned:
        return Learned(tuple(self._sides), tuple(self._unknowns), self._variance, self._has_settled)

    @property
    def noise(self) -> float:
        """The standard deviation at weight 1, in the units of y."""
        return math.sqrt(self._variance) / self._problem.scaled.gain

    @property
    def _ranks(self) -> Array:
        """Of each slice, without the offsets."""
        return np.asarray(np.count_nonzero(self._sides[0].prior[:, 0, OFFSETS:], axis=1))

    @property
    def _resolved(self) -> Array:
        """Of each component, the share of its prior variance that the data have explained."""
        return np.asarray(self._sides[0].resolved * self._sides[1].resolved)[:, :, OFFSETS:]

    @property
    def _is_exact(self) -> bool:
        rounding = 4 * float(np.finfo(self._problem.scaled.dtype).eps)
        return self.residual <= max(RULES.exact_residual, rounding)

    def factors(self) -> Factors:
        left, right = self._sides
        in_use = (left.prior + right.prior)[:, 0] > 0
        spectra = self._sampling.spectrum(left.mean), self._sampling.spectrum(right.mean)
        factors = Factors(self._tubes, *spectra, in_use.sum(1)).joined(None, in_use)
        factors = _nearest_psd(factors) if self._problem.options.psd else factors
        if self._is_exact:  # it has had no last review, so the components may hold its offsets too
            return resolved(factors, CLEAR_GAP * self.noise)
        return Shrunk(self._tubes, factors.left, factors.right, factors.ranks, (left, right))

    def _predict(self) -> None:
        self._fitted = self._sampling.values(0, self._sides[0].mean, self._sides[1].mean)

    def _weigh(self) -> None:
        sampling, most = self._sampling, [side.level[:, 0] for side in self._sides]
        absorbed = min(sum(self._unknowns) / len(self._fitted), 1) * self._variance
        self._targets, weights, self._variance, self.residual = weighted(
            self._problem, sampling, self._fitted, absorbed, most, self._has_settled
        )
        if not np.array_equal(weights, self._weights):
            self._weights, cells = weights, sampling.tube_means(weights)
            self._cells = cells, cells.T
            self._counts = [  # Kish's effective ones
                (sampling.totals(side, weights) ** 2 + _TINY)
                / (sampling.totals(side, weights**2) + _TINY)
                for side in (0, 1)
            ]

    def _sums(self, side: int, moments: Array) -> Array:
        """For each line, the weighted sum over the lines that it meets."""
        slices, lines, width = moments.shape
        sums = self._cells[side] @ moments.transpose(1, 0, 2).reshape(lines, -1)
        return np.asarray(sums.reshape(-1, slices, width).transpose(1, 0, 2))

    def _gradient(self, side: int, other: Array) -> Array:
        """Downhill."""
        return self._sampling.times(side, self._weights * (self._targets - self._fitted), other)

    def _solved(self, side: int, gradient: Array, ridge: Array, scales: Array) -> Array:
        """The move of each line, by conjugate gradients with `scales` as the preconditioner."""
        sampling, other = self._sampling, self._sides[1 - side].mean

        def dot(a: Array, b: Array) -> Array:
            return np.asarray(self._tubes.planes @ np.vecdot(a, b).real)[:, None]

        move, direction, before = np.zeros_like(gradient), np.zeros(()), np.ones(())
        enough = _SOLVED * dot(gradient, scales * gradient).sum()
        for _ in range(_MOST_STEPS):
            if (size := dot(gradient, scaled := scales * gradient)).sum() <= enough:
                break
            direction, before = scaled + size / before * direction, size + _TINY
            values = self._weights * sampling.values(side, direction, other)
            image = sampling.times(side, values, other) + ridge * direction
            step = size / (dot(direction, image) + _TINY)
            move, gradient = move + step * direction, gradient - step * image
        return move

    def _regress(self, side: int) -> None:
        """This side's posterior given the other's, and then its prior."""
        own, other, planes = self._sides[side], self._sides[1 - side], self._tubes.planes
        noise, is_free = self._variance * self._tubes.gain, own.prior > 0
        seen = self._sums(side, squares(other.mean)) * is_free
        # A line is surer of the entries that it has been fitted to than of the others.
        blur = self._sums(side, other.variance / (1 + other.doubt[:, None])) * is_free
        ridge = noise / np.where(is_free, own.prior, 1) / own.level
        gradient = self._gradient(side, other.mean)
        gradient -= ridge * (own.mean - own.centre) + blur * own.mean
        move = self._solved(side, gradient, ridge + blur, is_free / (seen + ridge + blur))
        mean, doubt = own.mean + move, own.doubt
        # The diagonal of the whole posterior covariance, as it would be under a random design.
        for _ in range(2):
            evidence = seen / (1 + doubt[:, None])
            precision = evidence + _BLUR * blur + ridge
            doubt = planes @ (seen / precision).sum(2) / self._counts[side]
        shares = evidence / precision
        self._unknowns[side] = float(planes @ shares.sum((1, 2)))
        shift = own.average(mean - own.centre) / (own.average(shares) + _TINY)
        shift *= np.arange(mean.shape[2]) == side
        mean, centre = mean + (1 - shares) * shift, own.centre + shift
        known = np.mean((evidence + _BLUR * blur) / precision, axis=1, keepdims=True)
        prior = own.average(squares(mean - centre)) / (known + _TINY)
        prior = np.maximum(prior, 1e-6 * noise / len(self._fitted)) * is_free  # zero would fix it
        self._sides[side] = Side(mean, noise / precision * is_free, centre, prior, own.level, doubt)
        self._predict()

    def _review_offsets(self, side: int) -> None:
        """They are in use in the slices where a chi-squared test finds more in them than the
        components could hold. Elsewhere the components take them over."""
        own, other, planes = self._sides[side], self._sides[1 - side], self._tubes.planes
        ones = np.ones((*other.mean.shape[:2], 1), own.mean.dtype)
        counts = self._sums(side, ones.real) + 1e-30
        wanted = own.mean[:, :, side, None] + self._gradient(side, ones) / counts
        columns = np.arange(own.mean.shape[2]) >= OFFSETS
        columns[1] = side == 0  # the columns' offsets come last, and can hold a constant
        basis = own.mean * columns
        adjoint = batch_adjoint(basis * counts)
        gram = adjoint @ basis + (counts * own.variance).sum(1)[:, None] * np.diag(columns)
        held = np.linalg.pinv(gram, hermitian=True) @ (adjoint @ wanted)
        variances = self._variance * self._tubes.gain * (1 + own.doubt[:, None]) / counts
        variances = variances + own.variance @ squares(held)
        scores = (squares(wanted - basis @ held) / variances).sum((1, 2))
        lines = np.count_nonzero(self._sampling.counts[side])
        is_found = planes * scores > scipy.special.chdtri(planes * lines, _CHANCE / len(planes))
        if not (flips := is_found != (own.prior[:, 0, side] > 0)).any():
            return
        prior = (counts * squares(wanted)).sum(1) / counts.sum(1) * is_found[:, None]
        other = other.shifted(batch_adjoint(held) * (flips & ~is_found)[:, None, None])
        self._sides[side] = own.with_column(side, flips, np.zeros(()), prior)
        self._sides[1 - side] = other.with_column(side, flips, is_found[:, None], 0.0)
        self._predict()
        self._regress(side)
        self._weigh()

    def _leading(self, values: Array, width: int) -> tuple[Array, Array]:
        """Singular values and right vectors of these entries, by subspace iteration."""
        sampling = self._sampling
        block = self._rng.standard_normal((self._tubes.n_slices, sampling.sizes[1], width))
        for _ in range(_POWERS):
            image = sampling.times(0, values, block)
            block = np.linalg.qr(sampling.times(1, values, image))[0]
        image = sampling.times(0, values, block)
        energies, vectors = np.linalg.eigh(batch_adjoint(image) @ image)
        return np.sqrt(energies[:, ::-1].clip(0)), block @ vectors[:, :, ::-1]

    def _grow(self) -> bool:
        """Whether any component stood out of the residual. The rank can double."""
        sampling, ranks, full = self._sampling, self._ranks, min(self._sampling.sizes)
        room = min(self._problem.options.rank or full, full) - ranks
        values = self._weights * (self._targets - self._fitted)
        if not room.any() or not values.any():
            return False
        # A line with many entries, or large ones, would pass for a component.
        energies = [sampling.totals(side, values**2) for side in (0, 1)]
        rows, columns = ((each + each.mean()) ** -0.5 for each in energies)
        values *= rows[sampling.lines[0]] * columns[sampling.lines[1]]
        width = min(max(_PROBES, int(ranks.max())), full)
        sizes, vectors = self._leading(values, width)
        signs = self._rng.choice([-1.0, 1.0], len(values))
        edge = self._leading(values * signs, min(_PROBES, full))[0].max()
        weakest = min(self._resolved[self._resolved > 0], default=0.0)
        edge *= 1 + (1 + _MARGIN * weakest**2) * sum(sampling.sizes) ** (-2 / 3)
        edge *= 1 + _ABSORBED * sum(self._unknowns) / len(values) * (weakest < _WEAK)
        is_new = (sizes > edge) & (np.arange(width) < room[:, None])
        if not is_new.any():
            return False
        is_new = is_new[:, None, : is_new.sum(1).max()]
        right = vectors[:, :, : is_new.shape[2]] * columns[:, None]
        seen = self._sums(0, squares(right))
        left = self._gradient(0, right) / (seen + seen.mean(1, keepdims=True) + _TINY)
        scales = np.sqrt(np.linalg.norm(left, axis=1) / np.linalg.norm(right, axis=1))[:, None]
        new = is_new * left / (scales + _TINY), is_new * right * scales
        self._sides = [side.widened(each) for side, each in zip(self._sides, new, strict=True)]
        self._rotate()
        return True

    def _rotate(self) -> None:
        left, right = self._sides
        self._sides = rotated(left, right, self._resolved > _WITHERED)
        self._predict()

    def _review(self) -> bool:
        """Whether components were added. If the last ones have all withered, no more are tried
        until the noise has fallen."""
        options = self._problem.options
        # Offsets would count against a bound on the rank, and are not T-PSD.
        for side in () if options.rank or options.psd else (0, 1):
            self._review_offsets(side)
        now, (count, variance) = (int(self._ranks.sum()), self._variance), self._before_growth
        if (now[0] <= count and now[1] > _BRISK * variance) or not self._grow():
            return False
        self._before_growth = now
        return True

    def sweep(self) -> str | None:
        """Returns the reason to stop, if there is one."""
        before, variance = self._fitted, self._variance
        self._regress(0)
        self._regress(1)
        self._rotate()
        self._weigh()
        self._problem.scaled.reads.add()
        step = self._fitted - before
        self.change = norm(step) / (norm(self._fitted) or 1)
        if self._is_exact:
            return "exact"
        move = self._weights @ step**2 / self._variance / max(sum(self._unknowns), 1)
        if move > self._due or self._variance < _BRISK * variance:
            return None
        if self._review():
            self._due = _REVIEW
            return None
        had_settled, self._has_settled, self._due = self._has_settled, True, _SETTLED
        is_steady = move <= _SETTLED and self._variance > _STEADY * variance
        return "noise" if had_settled and is_steady else None

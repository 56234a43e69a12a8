"""Offsets and shrunken low rank from entries, with every variance learned.

    y = a_i + b_j + (L * R^T)_ijk + noise,    L_ic ~ N(0, s_c),    R_jc ~ N(0, t_c)

This is probabilistic matrix factorisation in each slice of the t-SVD, with automatic relevance
determination. It is fitted by empirical Bayes. A sweep solves a ridge regression for each row and
then for each column, whose ridge also holds the other factor's posterior variance, as in
variational Bayes. The variances themselves are the cavity method's, so that on a whole matrix a
singular value shrinks just as Gavish and Donoho found best. MacKay's rule updates the priors.

A component is added when the residual has a singular value that it does not have with its signs
flipped at random, which is parallel analysis. One that the data do not support withers.

A sweep costs about 14 products over the entries, each of m r n3 multiply-adds.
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
from ...problem.problem import Problem
from ...problem.weights import winsorised_weights
from .entry_noise import levels, weighted
from .noise import CLEAR_GAP, resolved
from .posterior import OFFSETS, Side, rotated, squares
from .rules import RULES

_STEPS, _SOLVED, _BRISK = 8, 0.01, 0.7
_REVIEW, _SETTLED = 1.0, 0.003
_WITHERED = 0.01
_POWERS, _PROBES = 6, 4
_MARGIN = 1.0
_CHANCE = 1e-3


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


class Learned(NamedTuple):
    """What a fit to more entries can start from."""

    sides: tuple[Side, ...]
    unknowns: tuple[float, ...]  # the effective number in each side
    variance: float  # of the noise


class EmpiricalBayes:
    """A fit to some rows of a problem's y. Its factors have the units of that problem."""

    def __init__(self, problem: Problem, rows: Array, start: Learned | None = None) -> None:
        assert problem.positions is not None
        self._tubes, self._gain = problem.scaled.tubes(FLOAT64), problem.scaled.gain
        self._sampling = sampling = Sampling(problem.shape, problem.positions[rows], self._tubes)
        rows = rows[sampling.order]
        weights = None if problem.weights is None else winsorised_weights(problem.weights)[rows]
        self._problem = replace(problem, y=problem.y[rows], weights=weights)
        self._rng, self._planes = np.random.default_rng(OWN_SEED), self._tubes.planes[:, None, None]
        sizes = levels(sampling, self._problem.y**2, problem.loss.is_robust)
        zeros = (Side.zero(self._tubes.n_slices, each, sampling.dtype) for each in sizes)
        self.sides = list(start.sides if start else zeros)
        self._fitted = sampling.values(0, self.sides[0].mean, self.sides[1].mean)
        self._unknowns: list[float] = list(start.unknowns) if start else [0.0, 0.0]
        self._variance: float = start.variance if start else 0.0
        self._weights, self.change = np.empty(0), math.inf
        self._due, self._before_growth = _REVIEW, (-1, 0.0)
        self._weigh()
        if start is None:
            self._review()

    @property
    def learned(self) -> Learned:
        return Learned(tuple(self.sides), tuple(self._unknowns), self._variance)

    @property
    def ranks(self) -> Array:
        """Of each slice, without the offsets."""
        return np.asarray(np.count_nonzero(self.sides[0].prior[:, 0, OFFSETS:], axis=1))

    @property
    def noise(self) -> float:
        """The standard deviation at weight 1, in the units of y."""
        return math.sqrt(self._variance) / self._gain

    @property
    def _is_exact(self) -> bool:
        rounding = 4 * float(np.finfo(self._problem.scaled.dtype).eps)
        return self.residual <= max(RULES.exact_residual, rounding)

    def factors(self) -> Factors:
        left, right = (self._sampling.spectrum(side.mean) for side in self.sides)
        in_use = (self.sides[0].prior + self.sides[1].prior)[:, 0] > 0
        factors = Factors(self._tubes, left, right, in_use.sum(1)).joined(None, in_use)
        factors = _nearest_psd(factors) if self._problem.options.psd else factors
        # An exact fit ends with no review, so the components may hold its offsets too.
        return resolved(factors, CLEAR_GAP * self.noise) if self._is_exact else factors

    def _weigh(self) -> None:
        """The weighted squared loss that stands for the problem's at this fit, and its noise."""
        absorbed = min(sum(self._unknowns) / len(self._fitted), 1) * self._variance
        self._targets, weights, self._variance, self.residual = weighted(
            self._problem, self._sampling, self._fitted, absorbed, [side.level[:, 0] for side in self.sides]
        )
        if not np.array_equal(weights, self._weights):
            sampling, self._weights = self._sampling, weights
            self._cells = (cells := sampling.tube_means(weights)), cells.T
            self._counts = [
                (sampling.totals(side, weights) ** 2 + 1e-300)
                / (sampling.totals(side, weights**2) + 1e-300)
                for side in (0, 1)
            ]

    def _sums(self, side: int, moments: Array) -> Array:
        """For each line, the weighted sum over the lines that it meets."""
        slices, lines, width = moments.shape
        sums = self._cells[side] @ moments.transpose(1, 0, 2).reshape(lines, -1)
        return np.asarray(sums.reshape(-1, slices, width).transpose(1, 0, 2))

    def _gradient(self, side: int, other: Array) -> Array:
        return self._sampling.times(side, self._weights * (self._targets - self._fitted), other)

    def _solved(self, side: int, gradient: Array, ridge: Array, scales: Array) -> Array:
        """The move of each line, by conjugate gradients with `scales` as the preconditioner."""
        sampling, other = self._sampling, self.sides[1 - side].mean

        def dot(a: Array, b: Array) -> Array:
            return np.asarray(self._tubes.planes @ np.vecdot(a, b).real)[:, None]

        move, direction, before = np.zeros_like(gradient), np.zeros(()), np.ones(())
        enough = _SOLVED * dot(gradient, scales * gradient).sum()
        for _ in range(_STEPS):
            if (size := dot(gradient, scaled := scales * gradient)).sum() <= enough:
                break
            direction, before = scaled + size / before * direction, size + 1e-300
            values = self._weights * sampling.values(side, direction, other)
            image = sampling.times(side, values, other) + ridge * direction
            step = size / (dot(direction, image) + 1e-300)
            move += step * direction
            gradient = gradient - step * image
        return move

    def _regress(self, side: int) -> None:
        own, other = self.sides[side], self.sides[1 - side]
        noise, is_free = self._variance * self._tubes.gain, own.prior > 0
        seen = self._sums(side, squares(other.mean)) * is_free
        blur = self._sums(side, other.variance / (1 + other.doubt[:, None]))
        ridge = noise / np.where(is_free, own.prior, 1) / own.level
        gradient = self._gradient(side, other.mean)
        gradient -= ridge * (own.mean - own.centre) + blur * own.mean
        move = self._solved(side, gradient, ridge + blur, is_free / (seen + ridge + blur))
        mean, doubt = own.mean + move, own.doubt
        # A line's entries say less than their number, since its unknowns are not orthogonal.
        for _ in range(2):
            precision = seen / (1 + doubt[:, None]) + ridge
            unknowns = self._tubes.planes @ (seen / precision).sum(2)
            shares = seen / (1 + doubt[:, None]) / precision
            doubt = unknowns / self._counts[side]
        known = shares.sum(1, keepdims=True)
        self._unknowns[side] = float((self._planes * known).sum())
        pull = own.average(mean - own.centre) / (own.average(shares) + 1e-300)
        shift = pull * (np.arange(mean.shape[2]) == side) * is_free
        mean, centre = mean + (1 - shares) * shift, own.centre + shift
        prior = own.average(squares(mean - centre)) * len(doubt) / (known + 1e-300)
        prior = np.maximum(prior, 1e-6 * noise / len(self._fitted)) * is_free
        self.sides[side] = Side(mean, noise / precision * is_free, centre, prior, own.level, doubt)
        self._fitted = self._sampling.values(side, mean, other.mean)

    def _review_offsets(self, side: int) -> None:
        """They are in use in the slices where a chi-squared test finds more in them than the
        components could hold. Elsewhere the components take them over."""
        own, other, planes = self.sides[side], self.sides[1 - side], self._tubes.planes
        ones = np.ones((*other.mean.shape[:2], 1), own.mean.dtype)
        counts = self._sums(side, ones.real) + 1e-300
        offsets = own.mean[:, :, side, None]
        wanted = offsets + self._gradient(side, ones) / counts
        # The other side's offsets can hold a constant, and come last.
        columns = np.arange(own.mean.shape[2]) >= OFFSETS
        columns[1] = side == 0
        basis = own.mean * columns
        adjoint = batch_adjoint(basis * counts)
        held = np.linalg.pinv(adjoint @ basis, hermitian=True) @ (adjoint @ wanted)
        variances = self._variance * self._tubes.gain * (1 + own.doubt[:, None]) / counts
        variances = variances + own.variance @ squares(held)
        scores = (squares(wanted - basis @ held) / variances).sum((1, 2))
        lines = np.count_nonzero(self._sampling.counts[side])
        is_found = planes * scores > scipy.special.chdtri(planes * lines, _CHANCE / len(planes))
        if not (flips := is_found != (own.prior[:, 0, side] > 0)).any():
            return
        prior = (counts * squares(wanted)).sum(1) / counts.sum(1) * is_found[:, None]
        other = other.shifted(batch_adjoint(held) * (flips & ~is_found)[:, None, None])
        self.sides[side] = own.with_column(side, flips, np.zeros(()), prior)
        self.sides[1 - side] = other.with_column(side, flips, is_found[:, None], 0.0)
        self._fitted = self._sampling.values(0, self.sides[0].mean, self.sides[1].mean)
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
        sampling, ranks, full = self._sampling, self.ranks, min(self._sampling.sizes)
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
        edge *= 1 + _MARGIN * sum(sampling.sizes) ** (-2 / 3)
        is_new = (sizes > edge) & (np.arange(width) < room[:, None])
        if not is_new.any():
            return False
        is_new = is_new[:, None, : is_new.sum(1).max()]
        right = vectors[:, :, : is_new.shape[2]] * columns[:, None]
        seen = self._sums(0, squares(right))
        left = self._gradient(0, right) / (seen + seen.mean(1, keepdims=True) + 1e-300)
        scales = np.sqrt(np.linalg.norm(left, axis=1) / np.linalg.norm(right, axis=1))[:, None]
        new = is_new * left / (scales + 1e-300), is_new * right * scales
        self.sides = [side.widened(each) for side, each in zip(self.sides, new, strict=True)]
        self._rotate()
        return True

    def _rotate(self) -> None:
        left, right = self.sides
        is_kept = (left.resolved * right.resolved)[:, :, OFFSETS:] > _WITHERED
        self.sides = rotated(left, right, is_kept)
        self._fitted = self._sampling.values(0, self.sides[0].mean, self.sides[1].mean)

    def _review(self) -> bool:
        """Whether components were added. Once all that were have withered, no more are tried
        until the noise has fallen."""
        options = self._problem.options
        for side in () if options.rank or options.psd else (0, 1):  # offsets count in a rank
            self._review_offsets(side)
        count, variance = self._before_growth
        if self.ranks.sum() <= count and self._variance > _BRISK * variance:
            return False
        before = int(self.ranks.sum()), self._variance
        if has_grown := self._grow():
            self._before_growth = before
        return has_grown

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
        self.move = move = self._weights @ step**2 / self._variance / max(sum(self._unknowns), 1)
        if move > self._due or self._variance < _BRISK * variance:
            return None
        self._due = _REVIEW if self._review() else _SETTLED
        return "noise" if move <= self._due == _SETTLED else None

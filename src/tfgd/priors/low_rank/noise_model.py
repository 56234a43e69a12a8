"""A problem's weights, noise level and likelihood, as a series of weighted squared losses."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...algebra.factors import dof
from ...algebra.norms import norm, relative
from ...problem.losses import NORMAL_MEDIAN
from ...problem.problem import Problem
from ...problem.rows import Rows
from .loss import Loss

_MOST_REFITS, _MOST_IF_TOLD = 3, 60
_EVIDENCE = 10  # in log-likelihood, to depart from the weights that were given
_ALIKE = 1.25  # weights within this ratio of each other lose about 1% of the precision
_MOST_LEVERAGE = 0.5  # beyond it, a measurement has more say in its prediction than all others
_DAMPING = 0.003  # of 0.001 to 0.1; at 0.1, separable signs take nearly twice the reads
_SETTLED = 0.03  # a squared move over the squared statistical error; 0.01 to 0.1 differ little
_TOLERATED, _BY_CHANCE = 1.2, 4  # times the given noise; standard deviations of its estimate
ROUNDING = 1e-6  # a relative residual

EXCESS = (
    "the low-rank fit leaves a residual well above the noise that was given; the noise is "
    "larger, or the tensor has more components than the measurements or the rank allow"
)


def exceeds_noise(problem: Problem, level: float | None, unknowns: int) -> bool:
    """Whether the noise level that a fit of so many unknowns finds is above the given one."""
    if problem.noise is None or level is None:
        return False
    m = problem.scaled.m
    most = problem.noise * (_TOLERATED + _BY_CHANCE / math.sqrt(2 * max(m - unknowns, 1)))
    return level > max(most, ROUNDING / math.sqrt(m))


def _log_likelihood(residual: Array, weights: Array) -> float:
    return float(np.log(weights).sum() - len(weights) * np.log(weights @ residual**2 + 1e-300)) / 2


def _robust_log_likelihood(residual: Array, weights: Array) -> float:
    """Under Student's t with 4 degrees of freedom, and the scale from the median."""
    squares = weights * residual**2
    variance = float(np.median(squares)) / NORMAL_MEDIAN**2 or float(squares.mean()) or 1.0
    return float(np.log(weights / variance).sum() - 5 * np.log1p(squares / variance / 4).sum()) / 2


def _are_alike(weights: Array, others: Array) -> bool:
    ratios = weights / others
    return bool(ratios.max() < _ALIKE * ratios.min())


class NoiseModel:
    """A likelihood is fitted by iteratively reweighted least squares.

    The ridge that the noise edge sets keeps log-odds finite where the signs can be separated.

    All rows are in the order that `in_order` gives them.
    """

    def __init__(self, problem: Problem, rows: Rows, in_order: Callable[[Array], Array]) -> None:
        weights = None if problem.weights is None else in_order(problem.weights)
        self.problem = replace(problem, y=in_order(problem.y), weights=weights)
        self.is_told = weights is not None or problem.loss.is_likelihood
        self._rows, self._refits = rows, 0
        self._linearised_at: Array | float = 0.0
        self._whole = self._size(np.zeros(len(problem.y))) if self.is_told else 1.0

    def _size(self, predicted: Array) -> float:
        return norm(self.problem.standardised(self.problem.residual(predicted)))

    def first_loss(self) -> Loss:
        """At zero, a likelihood is the squared loss."""
        problem = self.problem
        loss = Loss(problem.y, robust=problem.loss.is_robust, precisions=problem.weights)
        if problem.weights is None and self._rows.are_even:
            return loss
        weights = self._wanted(0)
        if problem.weights is not None or self._rows.energies is not None:
            weights = self._likeliest(weights, problem.y)
        return loss.weighted(weights, self._rows)

    def as_told(self, loss: Loss) -> Loss:
        """Without what its weights have learned from a residual, and ready to learn afresh."""
        self._refits = 0
        if self.problem.loss.is_likelihood or loss.weights is None:
            return loss.changed()
        weights = self.problem.weights
        return loss.weighted(np.ones(len(loss.y)) if weights is None else weights, self._rows)

    def relative_residual(self, loss: Loss, residual: Array) -> float:
        if loss.robust:
            return relative(loss.noise_norm(residual), loss.noise_norm(loss.y) or self._whole)
        if not self.is_told:
            return math.sqrt(residual @ residual)
        return relative(self._size(loss.y + residual), self._whole)

    def refit(self, loss: Loss, residual: Array, unknowns: int) -> Loss | None:
        """The next loss, if the fit with this residual calls for one."""
        if self._refits == (_MOST_IF_TOLD if self.is_told else _MOST_REFITS):
            return None
        if self.problem.loss.is_likelihood:
            found = self._linearised(loss, loss.y + residual, unknowns)
        else:
            found = self._reweighted(loss, residual, unknowns)
        self._refits += found is not None
        return found

    def _wanted(self, unknowns: int) -> Array:
        """The user's weights, capped. A few heavy rows would hide every component, or be fitted
        even if they were outliers."""
        scaled, weights = self.problem.scaled, self.problem.weights
        if weights is None:
            return np.ones(scaled.m)
        unknowns = max(unknowns, dof(scaled.tubes(), *scaled.shape[:2], 1, scaled.options.psd))
        # A row's leverage is about the unknowns times its share of all the weight.
        ascending = np.sort(weights)
        below, above = np.cumsum(ascending), np.arange(scaled.m)[::-1]
        spare = min(unknowns / _MOST_LEVERAGE, scaled.m / 2) - above
        return weights.clip(max=np.min(below[spare > 0] / spare[spare > 0]))

    def _likeliest(self, wanted: Array, residual: Array) -> Array:
        """The wanted weights, unless the fit's own error still shows in the residual.

        That error adds to every variance, in proportion to the row's energy. To ignore it would
        rest the fit on a few large or precise rows, before it is good enough for them.
        """
        energies = np.ones(len(wanted)) if self._rows.energies is None else self._rows.energies
        likelihood = _robust_log_likelihood if self.problem.loss.is_robust else _log_likelihood
        seen = energies > 0
        sizes, residual = (energies * wanted)[seen].clip(1e-24), residual[seen]
        floors = np.geomspace(sizes.min() / 10, sizes.max() * 10, 30)
        scores = [likelihood(residual, wanted[seen] / (sizes + floor)) for floor in floors]
        if likelihood(residual, wanted[seen]) > max(scores) - _EVIDENCE:
            return wanted
        return np.asarray(1 / (energies + floors[np.argmax(scores)] / wanted))

    def _reweighted(self, loss: Loss, residual: Array, unknowns: int) -> Loss | None:
        if loss.weights is None or not (self.is_told or self._rows.energies is not None):
            return None
        wanted = self._wanted(unknowns)
        if self.is_told and _are_alike(loss.weights, wanted):
            return None
        weights = self._likeliest(wanted, residual)
        return None if _are_alike(loss.weights, weights) else loss.weighted(weights, self._rows)

    def _linearised(self, loss: Loss, predicted: Array, unknowns: int) -> Loss | None:
        problem = self.problem
        targets, variances = problem.linearised(predicted, _DAMPING)
        weights = (1 if problem.weights is None else problem.weights) / variances
        # In units of the variance, each unknown adds 1 to the predictions' squared error.
        moved = weights @ (predicted - self._linearised_at) ** 2 / problem.weight_unit
        if not unknowns or (self._refits and moved <= _SETTLED * unknowns):
            return None
        self._linearised_at = predicted
        return loss.changed(y=targets, precisions=None).weighted(weights, self._rows)

"""One problem's iterations. It asks for each evaluation, so many problems can share a read."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import Array
from ...algebra.factors import Factors
from ...problem.measured import relative
from ...run.run import Run
from .conditioning import Conditioner
from .locality import trailing_local
from .loss import Loss
from .lowered_edge import Gamble
from .models import Fit, Request
from .noise import Bulk
from .ranks import RankSearch, Revision
from .stepper import Stepper
from .stopping import StoppingRule

_MAX_ITER = 1000
_BACKTRACKS = 8
_LONGEST_REVIEW_GAP = 4
_REWEIGHTINGS = 3
_REBALANCE_EVERY = 40

Steps = Generator[Request, Fit, None]


@dataclass(frozen=True)
class _Move:
    stepper: Stepper
    ridge: Array
    fall: float  # of the squared residual, as predicted
    ceiling: float  # on the objective after the move


class Descent:
    def __init__(
        self,
        run: Run,
        loss: Loss,
        conditioner: Conditioner,
        search: RankSearch,
        start: Factors,
        *,
        doubts_local: bool = False,
    ) -> None:
        """With doubts_local, an exact fit must find its weakest local components again."""
        self._run, self._loss, self._conditioner, self._search = run, loss, conditioner, search
        self._factors, self._m = start, run.measured.m
        self._stopping, self._gamble = StoppingRule(run.measured), Gamble(run.measured)
        self._stepper: Stepper | None = None
        self._scale = 1.0  # the step length learnt so far
        self._next_review, self._review_gap = 0, 1
        self._reweightings, self._doubts_local = 0, doubts_local

    def steps(self) -> Steps:
        run = self._run
        run.begin(self._factors, tol=0.0, max_iter=_MAX_ITER)
        if not run.running:
            return
        self._fit = yield self._loss, self._factors
        while run.running:
            yield from self._iterate()

    def _iterate(self) -> Steps:
        factors, fit = self._factors, self._fit
        fit.accept()
        if self._gamble.is_spent(factors, fit):
            return self._raise_the_gamble()
        bulk = Bulk.of(factors, fit.misfit.spread, fit.gradient.energy(), self._m)
        bulk = bulk.adjusted(self._gamble.edge_share, self._scale)
        revision = self._review_if_due(bulk)
        move = self._plan(revision, bulk)
        if revision is None and (
            reason := self._stopping.reason(fit, move.fall, factors, move.stepper)
        ):
            revision = self._review(bulk, final=True)
            if revision is None:
                return (yield from self._settle(move, reason))
            move = self._plan(revision, bulk)
        yield from self._take(move, revised=revision is not None)

    def _review(self, bulk: Bulk, **stage: bool) -> Revision | None:
        bulk = replace(bulk, entry_edge=self._gamble.edge_share * self._fit.entry_edge)
        return self._search.review(self._factors, self._fit.gradient, bulk, **stage)

    def _review_if_due(self, bulk: Bulk) -> Revision | None:
        """Reviews thin out while they change nothing."""
        if self._run.n_iter < self._next_review:
            return None
        settled = self._stopping.is_settled(self._fit)
        revision = self._review(bulk, settled=settled)
        self._review_gap = 1 if revision else min(2 * self._review_gap, _LONGEST_REVIEW_GAP)
        self._next_review = self._run.n_iter + self._review_gap
        return revision

    def _plan(self, revision: Revision | None, bulk: Bulk) -> _Move:
        if self._stepper is None or revision is not None:
            base = revision.kept if revision else self._factors
            scale = min(self._scale, 1 / (1 + base.freedom / self._m))
            self._stepper = Stepper(base, scale, revision.added if revision else None)
        ridge = bulk.ridge(self._stepper.column_sizes())
        ceiling = self._objective(self._fit, self._stepper, ridge)
        ceiling += self._stopping.rounding(self._fit) + (revision.cost if revision else 0)
        return _Move(
            self._stepper, ridge, self._stepper.advance(self._fit.gradient, ridge), ceiling
        )

    def _objective(self, fit: Fit, stepper: Stepper, ridge: Array) -> float:
        penalties = (ridge * stepper.column_sizes()).sum(axis=1)
        return fit.misfit.value + float(self._factors.tubes.weights @ penalties)

    def _take(self, move: _Move, *, revised: bool) -> Steps:
        """Make the move, shortened until it does no harm."""
        energy = self._fit.misfit.energy
        for _ in range(_BACKTRACKS):
            point = move.stepper.point()
            fit = yield self._loss, point
            excess = self._objective(fit, move.stepper, move.ridge) - move.ceiling
            if excess <= 0:
                break
            move.stepper.shorten(_shortening(excess, move.fall, energy))
        else:
            if not revised:
                reason = self._stopping.reason_when_stuck(self._fit, move.fall)
                self._stepper = None  # under tol=0 the run goes on, from a fresh direction
                self._run.advice = "no step lowers the residual; test A with tfgd.check_adjoint"
                return self._record(self._factors, 0.0, reason)
        self._scale = self._secant_scale(point, fit) if revised else move.stepper.scale
        self._fit = fit
        self._stopping.moved(math.inf if revised else move.fall, self._scale)
        if revised:
            self._stepper = None
        elif self._run.n_iter % _REBALANCE_EVERY == _REBALANCE_EVERY - 1:
            # Columns drift towards each other, while the ridge takes them for singular vectors.
            self._stepper, point = None, point.truncated(None)
        self._record(point, 0.0, None)

    def _secant_scale(self, point: Factors, fit: Fit) -> float:
        """One over the curvature along a move that L-BFGS cannot learn from."""
        moved = self._factors.distance_to(point)
        response = self._loss.squared()(fit.residual - self._fit.residual).energy
        return moved * moved / response if moved and response else self._scale

    def _settle(self, move: _Move, reason: str) -> Steps:
        """The ranks are right and the steps have died out. End, unless the floor may be false."""
        if reason == "noise" or (
            reason == "tol" and not self._stopping.is_exact(self._fit, self._factors)
        ):
            if self._gamble.is_on:
                return self._raise_the_gamble()
            if self._gamble.begin(self._factors, self._fit, self._search.bound):
                return self._look_again()
            if self._reweightings < _REWEIGHTINGS and (
                loss := self._conditioner.refit(self._loss, self._fit.residual)
            ):
                self._reweightings += 1
                self._loss, self._gamble = loss, Gamble(self._run.measured)
                self._fit = yield loss, self._factors
                return self._look_again()
        if reason == "exact" and self._doubts_local:
            self._doubts_local, parts = False, self._factors.components()
            if (local := trailing_local(parts)).any():
                self._factors = parts.with_values(parts.values * ~local).factors()
                self._fit = yield self._loss, self._factors
                self._stopping.moved(math.inf, self._scale)
                return self._look_again()
        # So short a step needs no check, and no read.
        self._record(move.stepper.point(), move.fall, reason)

    def _raise_the_gamble(self) -> None:
        self._look_again()
        if (stake := self._gamble.lower_or_fold()) is not None:
            self._factors, self._fit = stake
            self._search.freeze()

    def _look_again(self) -> None:
        self._stepper, self._next_review = None, 0
        self._search.forget_drops()

    def _record(self, point: Factors, fall: float, reason: str | None) -> None:
        """`fall` is the part of the squared residual that an unchecked step removed."""
        residual = self._fit.residual
        left = math.sqrt(max(0.0, 1 - relative(fall, self._fit.misfit.energy)))
        change, self._factors = self._factors.change_to(point), point
        self._run.estimate_noise(left * self._loss.noise_norm(residual), point.freedom)
        size = left * float(np.linalg.norm(residual))
        self._run.record(point, size, change, may_stop=False, reason=reason)


def _shortening(excess: float, fall: float, energy: float) -> float:
    """The share of a failed step to try next: the parabola's minimum, or less if far off."""
    if not math.isfinite(excess):
        return 0.01
    return min(0.5, max(0.1 * min(1, math.sqrt(energy / excess)), fall / (2 * (excess + fall))))
